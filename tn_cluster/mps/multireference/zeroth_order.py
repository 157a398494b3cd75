"""Split H into a zeroth-order Hamiltonian H0 and a perturbation V (eqs. 14 to 18)."""

from dataclasses import replace

import numpy as np

from tn_cluster.hamiltonian import hartree_fock
from tn_cluster.mps.block2.cost import Operator
from tn_cluster.mps.block2.jobs import MRPTJob, SweepLimits
from tn_cluster.mps.block2.packed import ACTIVE, EXTERNAL, PackedIntegrals
from tn_cluster.mps.multireference.active_space import ReferenceState
from tn_cluster.mps.multireference.problem import MultireferenceProblem

MRPT_RANK = 2
"""V moves at most two electrons, so Ψ1 has only singles and doubles."""

_CONFINING_PENALTY = 1e7
"""In hartree: lifts the reference space so far that H acts as P H P does in eq. 18."""

_LIFTING_PENALTY = 1.0
"""For an H0 that does not lead into the reference space, but would be singular there."""


def operator_kinds(variant: str, order: int) -> list[Operator]:
    """What H0 and V will be like, for an estimate of their size."""
    is_dyall = variant == "nevpt"
    zeroth_order = Operator(has_scattering=not is_dyall, is_packed=variant != "rept")
    is_whole = is_dyall and order == 3
    return [zeroth_order, Operator(has_scattering=is_whole, is_symmetric=False, is_packed=is_whole)]


def mrpt_job(
    problem: MultireferenceProblem,
    reference: ReferenceState,
    variant: str,
    order: int,
    limits: SweepLimits,
    large_sites: bool,
) -> MRPTJob:
    """Write H0 − E0 and V, and the λ of a term λ P_ref that keeps Ψ1 out of the reference space."""
    whole = problem.integrals
    h0 = dyall_hamiltonian(problem, reference) if variant == "nevpt" else fink_hamiltonian(whole)
    constant = whole.constant - h0.constant
    perturbation = replace(whole, h1=whole.h1 - h0.h1, kept=~h0.kept, constant=constant)
    if order == 2:
        perturbation = _acting_on_reference(perturbation, sum(problem.spaces.ham.nelec))
    penalty = _LIFTING_PENALTY
    if variant == "lccm":  # Eq. 18. Its V Ψ0 is P H Ψ0, which is the same as Fink's.
        h0 = whole
        penalty = _CONFINING_PENALTY
    return MRPTJob(
        space=problem.excitation_space(reference, MRPT_RANK, large_sites),
        references=[reference.sites],
        e_ref=reference.energy,
        limits=limits,
        zeroth_order=replace(h0, constant=h0.constant - reference.energy),
        perturbation=perturbation,
        penalty=penalty,
        order=order,
    )


def dyall_hamiltonian(problem: MultireferenceProblem, reference: ReferenceState) -> PackedIntegrals:
    """Eq. 14: all of H in the active space, and the generalised Fock matrix in the other two."""
    spaces = problem.spaces
    ham = spaces.ham
    active = spaces.active
    density = np.diag(2.0 * spaces.mask(spaces.inactive))
    density[active, active] = reference.density
    fock = ham.h1 + hartree_fock.coulomb_exchange_of(ham, np.array([density / 2] * 2))[0]

    h1 = np.zeros_like(fock)
    for space in (spaces.inactive, spaces.external):
        h1[space, space] = fock[space, space]
    h1[active, active] = problem.core.h_eff  # Eq. 15.
    kept = np.zeros((3, 3, 3, 3), bool)
    kept[ACTIVE, ACTIVE, ACTIVE, ACTIVE] = True
    constant = problem.core.energy - 2 * float(fock.diagonal()[spaces.inactive].sum())  # Eq. 16.
    return replace(problem.integrals, h1=problem.in_site_order(h1), kept=kept, constant=constant)


def fink_hamiltonian(whole: PackedIntegrals) -> PackedIntegrals:
    """Eq. 17: the terms of H that keep the electron count of each space."""
    # With these ranks of the spaces, two moves of an electron cancel only if one undoes the other.
    rank = np.array([0, 1, 3])
    move = rank[:, None] - rank
    is_within_a_space = whole.space_of[:, None] == whole.space_of
    return replace(whole, h1=whole.h1 * is_within_a_space, kept=move[:, :, None, None] == -move)


def _acting_on_reference(operator: PackedIntegrals, n_electrons: int) -> PackedIntegrals:
    """Drop the terms that both fill and empty external orbitals.

    They vanish on the reference, and are most of what the external site stores. block2 can add
    no constant once that site's H is zero, so it is shared among the electrons.
    """
    # In (pq|rs), p and r are filled, and q and s are emptied.
    p, q, r, s = np.indices(operator.kept.shape) == EXTERNAL
    fills_and_empties = (p | r) & (q | s)
    is_external = operator.space_of == EXTERNAL
    both_external = is_external[:, None] & is_external
    shared_constant = np.diag(~is_external) * operator.constant / max(n_electrons, 1)
    h1 = operator.h1 * ~both_external + shared_constant
    return replace(operator, h1=h1, kept=operator.kept & ~fills_and_empties, constant=0.0)
