"""Uncontracted multireference CI on an MPS with large end sites (Section II C 1)."""

from __future__ import annotations

import os
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tn_cluster.hamiltonian import Hamiltonian
from tn_cluster.hamiltonian.shifts import shift_fraction
from tn_cluster.mps.block2 import child
from tn_cluster.mps.block2.blocks import ExportedMPS
from tn_cluster.mps.block2.cost import Operator
from tn_cluster.mps.block2.jobs import MRCIAnswer, MRCIJob
from tn_cluster.mps.multireference import homing, runs
from tn_cluster.mps.multireference.active_space import ReferenceState
from tn_cluster.mps.multireference.preparation import Method, first_order_start, prepare
from tn_cluster.mps.multireference.problem import MultireferenceProblem
from tn_cluster.mps.multireference.references import checked_choice
from tn_cluster.mps.multireference.result import MRCIResult
from tn_cluster.mps.multireference.spaces import checked_spaces, is_cas_object
from tn_cluster.mps.placement import checked_placement
from tn_cluster.runtime.checks import choice, threshold
from tn_cluster.runtime.machine.threads import threaded
from tn_cluster.runtime.results.progress import Progress

if TYPE_CHECKING:
    from pyscf.mcscf.casci import CASBase


class _CorrelatedRoot(NamedTuple):
    """The MRCI state of one reference. `answer` is all that block2 returned for its job."""

    energy: float
    state: ExportedMPS
    reference_weight: float  # c0² of eq. 8.
    squared_overlap: float  # c0² of eq. 9.
    resembles_reference: bool
    answer: MRCIAnswer


def mrci(
    ham: Hamiltonian | CASBase,
    inactive: int | None = None,
    active: int | None = None,
    *,
    variant: str = "cisd",
    bond_dim: int = 500,
    large_sites: bool = True,
    nroots: int | None = None,
    root: int | None = None,
    c0: str = "space",
    frozen: int = 0,
    spin: int | None = None,
    wfnsym: int | str | None = None,
    ref_bond_dim: int | None = None,
    tol: float = 1e-9,
    max_sweeps: int = 40,
    min_occupation: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    launcher: str | Sequence[str] | None = None,
    scratch: str | os.PathLike[str] | None = None,
    progbar: bool = False,
) -> MRCIResult:
    r"""Correlate the states of an active space by uncontracted multireference CI.

    The wavefunction has the configurations C of the reference space, and the configurations E with
    up to two holes in the inactive orbitals and two electrons in the external ones:

    $$
    |\Psi\rangle = \sum_C c_C |C\rangle + \sum_E c_E |E\rangle
    $$

    It is an MPS whose first site is all the inactive orbitals, and whose last is all the external
    ones. ACPF and AQCC correct for size extensivity by a shift:

    $$
    H \to H + (1 - g) E_{corr} \sum_E |E\rangle \langle E|
    $$

    For N electrons, g is 2/N in ACPF, and 1 − (N − 2)(N − 3) / N(N − 1) in AQCC (Larsson et al.,
    J. Chem. Theory Comput. 18, 749, eqs. 2 to 11).

    Parameters
    ----------
    ham : Hamiltonian, or a PySCF CASSCF or CASCI object
        The orbitals come in the order inactive, active, external. A CAS object gives its states
        too: their spin, irrep and root, and all those of a state average, in its order.
    inactive, active : int, optional
        The numbers of those orbitals in a Hamiltonian. A CAS object gives them itself.
    variant : {"cisd", "cisdt", "acpf", "aqcc"}
        "cisdt" allows three holes and three external electrons.
    bond_dim : int
        The most spin multiplets on a bond.
    large_sites : bool
        False uses an ordinary MPS with restricted electron counts, which is slower.
    nroots : int, optional
        The number of states. By default one, or those of a CAS object.
    root : int, optional
        Only this state of the active space, counted from 0. Its correlated state is the one that
        overlaps it most, wherever that lies among the roots.
    c0 : {"space", "overlap"}
        c0² is the weight of the whole reference space (eq. 8), or of the reference state (eq. 9).
    frozen : int
        The number of core orbitals of a CAS object that stay uncorrelated.
    spin : int, optional
        2S. By default that of a CAS object's state, or else |nα − nβ|.
    wfnsym : int or str, optional
        The irrep, by PySCF's name or number, or "any". By default that of a CAS object's state,
        or `ham.wfnsym`, or else that of the lowest reference.
    ref_bond_dim : int, optional
        For the reference, which is an MPS too. By default `bond_dim`, and at least 250.
    tol : float
        Stop when the sweeps change the energy by less than this, or than the truncation can show.
    max_sweeps : int
        The most sweeps in one run of block2.
    min_occupation : float, optional
        Turn to the natural external orbitals of NEVPT2, and drop those with a lower occupation,
        such as 1e-5. Their share of the NEVPT2 energy is added, as `e_dropped`.
    checkpoint : path, optional
        Each sweep is saved here. A run resumes from the file if it exists, at any `bond_dim`.
    launcher : str or list of str, optional
        A command such as "mpirun -n 4" or "srun", to spread the operators over MPI ranks. It needs
        block2's MPI build. It is split into words, and never passed to a shell.
    scratch : path, optional
        The folder for block2's files, which all the nodes must share. By default TMPDIR.
    progbar : bool
        Show the memory and disk that the run expects, and then its progress.

    Returns
    -------
    MRCIResult
        The energies, states and size-extensivity corrections. If c0² is below 0.7, or no root
        resembles its reference, there is a warning and `converged` is False.

    Raises
    ------
    InputError
        If the orbital spaces do not fit the Hamiltonian, or the active space has no such state.
    SolverError
        If block2 is missing, its process fails, or its files would not fit on the disk.
    MemoryBudgetError
        If the run would not fit in memory, even with operators on disk.

    Examples
    --------
    For a molecule, pass the CASSCF object: `tnc.mrci(mc, frozen=1)`. Here a Hubbard ring is in its
    Hartree–Fock orbitals, with none of them active, so MRCI is CISD.

    >>> import numpy as np
    >>> import tn_cluster as tnc
    >>> ring = tnc.hubbard([(i, (i + 1) % 6) for i in range(6)], t=1.0, u=2.0, nelec=6)
    >>> ham = ring.rotated(np.linalg.eigh(ring.h1).eigenvectors)
    >>> result = tnc.mrci(ham, inactive=3, active=0)
    >>> round(result.e_ref, 5), round(result.energy, 5), round(result.c0_squared, 3)
    (-5.0, -5.38878, 0.927)
    """
    variant = choice("variant", variant, ("cisd", "cisdt", "acpf", "aqcc"))
    c0 = choice("c0", c0, ("space", "overlap"))
    limits = runs.checked_limits(bond_dim, tol, max_sweeps)
    rank = 3 if variant == "cisdt" else 2
    is_plain_ci = variant in ("cisd", "cisdt")
    if min_occupation is not None:
        min_occupation = threshold("min_occupation", min_occupation)
    placement = checked_placement(launcher, scratch)
    child.require_block2(placement)

    with threaded(), Progress("MRCI", progbar) as progress:
        # 1. The inactive, active and external orbitals (eq. 2).
        spaces = checked_spaces(ham, inactive, active, frozen)
        wanted = checked_choice(spaces.ham, spin, wfnsym, nroots, root)
        settings = {
            "variant": variant,
            "min_occupation": min_occupation,
            "large_sites": bool(large_sites),
        }
        saved = runs.saved_work(checkpoint, "mrci", spaces, settings)

        # 2. The references Ψ0 and their energies E0, and any natural external orbitals.
        method = Method(
            variant=variant,
            operators=[Operator()],
            rank=rank,
            large_sites=large_sites,
            bond_dim=limits.bond_dim,
            ref_bond_dim=ref_bond_dim,
            min_occupation=min_occupation,
            placement=placement,
            is_ci=True,
        )
        prepared = prepare(ham, spaces, wanted, method, saved, progress)
        problem = prepared.problem

        # 3. Minimise the energy of eq. 3, with the shift of eq. 10.
        g = 1.0 if is_plain_ci else shift_fraction(variant, sum(spaces.ham.nelec))
        root_of: dict[ReferenceState, _CorrelatedRoot] = {}
        for group in _grouped_into_jobs(problem.references, is_plain_ci):
            job = MRCIJob(
                space=problem.excitation_space(group[0], rank, large_sites),
                references=[reference.sites for reference in group],
                e_ref=group[0].energy,
                limits=limits,
                integrals=problem.integrals,
                g=g,
                nroots=len(group),
            )
            correlated = _correlate(problem, group, job, prepared.runner)
            root_of.update(zip(group, correlated, strict=True))

    # 4. The weight c0² of each reference (eq. 8 or 9), which the corrections are made from.
    references = problem.references
    energy_of = {state: root.energy + prepared.e_dropped[state] for state, root in root_of.items()}
    if not is_cas_object(ham):
        references = sorted(references, key=energy_of.__getitem__)
    roots = [root_of[reference] for reference in references]
    c0_squareds = np.array(
        [root.squared_overlap if c0 == "overlap" else root.reference_weight for root in roots]
    )
    answers = [root.answer for root in roots]
    doubts = prepared.doubts + _doubts(roots, c0_squareds)
    return MRCIResult(
        energy=energy_of[references[0]],
        energies=np.array([energy_of[reference] for reference in references]),
        e_dropped=prepared.e_dropped[references[0]],
        e_refs=np.array([reference.energy for reference in references]),
        c0_squareds=c0_squareds,
        _roots=tuple(root.state for root in roots),
        **runs.shared_fields(problem, references, answers, variant, limits, progress, doubts),
    )


def _grouped_into_jobs(
    references: list[ReferenceState], is_plain_ci: bool
) -> list[list[ReferenceState]]:
    """The references of each job. A job has one spin and irrep, and a shift fits only one state."""
    groups: dict[Hashable, list[ReferenceState]] = {}
    for reference in references:
        key = (reference.spin, reference.irrep) if is_plain_ci else reference
        group = groups.setdefault(key, [])
        if reference not in group:
            group.append(reference)
    return list(groups.values())


def _correlate(
    problem: MultireferenceProblem,
    references: list[ReferenceState],
    job: MRCIJob,
    runner: runs.JobRunner,
) -> list[_CorrelatedRoot]:
    """Solve one job for the MRCI state of each of its references, with more roots if need be."""
    numbers = [reference.root_in_irrep for reference in references]

    def solve(nroots: int) -> MRCIAnswer:
        key = problem.key_of(references)
        return runner.mrci(replace(job, nroots=nroots), key, numbers[0], first_order)

    def first_order() -> ExportedMPS | None:
        return first_order_start(problem, references[0], job, runner)

    def dimension() -> int:
        return problem.spaces.dimension(job.space.twos, job.space.irrep, job.space.rank)

    are_lowest = numbers == list(range(job.nroots))
    if are_lowest and not problem.needs_homing:
        homed = homing.HomedRoots(solve(job.nroots), numbers, is_found=True)
    else:
        homed = homing.home(solve, max(max(numbers) + 1, job.nroots), dimension)
    answer = homed.answer
    return [
        _CorrelatedRoot(
            energy=float(answer.energies[root]),
            state=answer.roots[root],
            reference_weight=answer.reference_weights[root],
            squared_overlap=overlaps[root],
            resembles_reference=homed.is_found,
            answer=answer,
        )
        for root, overlaps in zip(homed.roots, homing.squared_overlaps(answer), strict=True)
    ]


def _doubts(roots: list[_CorrelatedRoot], c0_squareds: np.ndarray) -> list[str]:
    """The reasons, if any, why these roots may not be the states that were asked for."""
    doubts = []
    if not all(root.resembles_reference for root in roots):
        doubts.append(
            "No MRCI root that was found resembles the reference state, so the energy may be "
            "that of another state. Enlarge the active space, or raise bond_dim."
        )
    if c0_squareds.min() < runs.LEAST_C0_SQUARED:
        doubts.append(f"c0² is only {c0_squareds.min():.3f}. Enlarge the active space.")
    return doubts
