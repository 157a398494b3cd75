"""A multireference problem: the orbital spaces, with the reference states of the active one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tn_cluster.hamiltonian import Hamiltonian, hartree_fock, symmetry
from tn_cluster.hamiltonian.point_group import LINEAR
from tn_cluster.hamiltonian.pyscf import cas_state
from tn_cluster.mps.block2.jobs import ExcitationSpace
from tn_cluster.mps.block2.packed import ACTIVE, EXTERNAL, INACTIVE, PackedIntegrals, packed_eri
from tn_cluster.mps.long_runs.resume import SavedWork
from tn_cluster.mps.multireference.active_space import ActiveSpaceSolver, ReferenceState
from tn_cluster.mps.multireference.references import (
    StateChoice,
    chosen_references,
    closed_shell_reference,
)
from tn_cluster.mps.multireference.spaces import OrbitalSpaces, is_cas_object
from tn_cluster.mps.placement import Placement

if TYPE_CHECKING:
    from pyscf.mcscf.casci import CASBase

LEAST_REFERENCE_BOND_DIM = 250
"""By default the reference gets at least this: it is cheap, and its error is in every energy."""


class CoreField(NamedTuple):
    """What full inactive orbitals give: their energy, and the active h_eff of eq. 15."""

    energy: float
    h_eff: np.ndarray


@dataclass(frozen=True, eq=False)
class MultireferenceProblem:
    """All that `mrci` and `mrpt` need to write their jobs.

    Attributes
    ----------
    order : list of int
        The orbitals along the MPS. Only the active ones are reordered.
    needs_homing : bool
        Whether the references are particular states, and not just the lowest of their kind.
    """

    spaces: OrbitalSpaces
    core: CoreField
    order: list[int]
    references: list[ReferenceState]
    needs_homing: bool

    @cached_property
    def integrals(self) -> PackedIntegrals:
        """The whole Hamiltonian in the order of the sites, with zero where symmetry says so."""
        spaces = self.spaces
        ham = spaces.ham
        sizes = (spaces.n_inactive, spaces.n_active, ham.norb - spaces.external.start)
        return PackedIntegrals(
            h1=self.in_site_order(ham.h1),
            eri=packed_eri(ham.eri, self.order, spaces.orbsym),
            constant=ham.ecore,
            space_of=np.repeat([INACTIVE, ACTIVE, EXTERNAL], sizes),
            kept=np.ones((3, 3, 3, 3), bool),
        )

    def in_site_order(self, h1: np.ndarray) -> np.ndarray:
        """Reorder a one-electron matrix, and set what symmetry forbids to exactly zero."""
        labels = np.array(self.spaces.orbsym)
        return (h1 * (labels[:, None] == labels))[np.ix_(self.order, self.order)]

    def excitation_space(
        self, reference: ReferenceState, rank: int, large_sites: bool
    ) -> ExcitationSpace:
        """The configurations with the reference's spin and irrep, up to `rank` (eq. 3)."""
        space = self.spaces.excitation_space(rank, large_sites, reference.spin)
        orbsym = [space.orbsym[p] for p in self.order]
        return replace(space, orbsym=orbsym, irrep=reference.irrep)

    def key_of(self, references: Sequence[ReferenceState]) -> str:
        """What tells the job of these references from all others in a checkpoint."""
        states = [
            (state.spin, state.irrep, str(state.label.wfnsym), state.root_in_irrep)
            for state in references
        ]
        return f"states {states}, order {self.order}"

    def with_references(self, references: list[ReferenceState]) -> MultireferenceProblem:
        """The same problem, from better solutions for the same states."""
        return replace(self, references=references)


def solve_active_space(
    source: Hamiltonian | CASBase,
    spaces: OrbitalSpaces,
    wanted: StateChoice,
    bond_dim: int,
    ref_bond_dim: int | None,
    placement: Placement,
    saved: SavedWork,
) -> MultireferenceProblem:
    """Find the reference states that `wanted` asks for, or else those of a CAS object `source`."""
    ham = spaces.ham
    core = _core_field(spaces)
    order = list(range(ham.norb))
    if not spaces.n_active:
        reference = closed_shell_reference(ham, core.energy, wanted)
        return MultireferenceProblem(spaces, core, order, [reference], needs_homing=False)

    active_ham = _active_hamiltonian(spaces, core)
    ref_bond_dim = ref_bond_dim or max(bond_dim, LEAST_REFERENCE_BOND_DIM)
    orbsym = spaces.orbsym[spaces.active]
    solver = ActiveSpaceSolver(active_ham, orbsym, ref_bond_dim, placement, saved)
    order[spaces.active] = [spaces.n_inactive + p for p in solver.order]

    groupname = source.mol.groupname if is_cas_object(source) else ham.groupname
    wanted = wanted._replace(wfnsym=cas_state.in_subgroup(wanted.wfnsym, groupname, active_ham))
    cas_roots = None
    if is_cas_object(source):
        # With `spin` or `wfnsym`, `root` counts states of that kind, and not the object's.
        root = None if wanted.names_a_kind else wanted.root
        cas_roots = cas_state.cas_roots(source, active_ham, root)
    chosen = chosen_references(solver, cas_roots, wanted)

    # block2 does not tell Σ from Δ, so the lowest root of its irrep may have another Λ.
    is_linear = ham.orbsym is not None and ham.groupname in LINEAR
    needs_homing = chosen.are_particular or is_linear
    return MultireferenceProblem(spaces, core, order, chosen.states, needs_homing)


def _core_field(spaces: OrbitalSpaces) -> CoreField:
    ham = spaces.ham
    density = np.diag(1.0 * spaces.mask(spaces.inactive))  # Of each spin.
    fock = ham.h1 + hartree_fock.coulomb_exchange_of(ham, np.array([density, density]))[0]
    energy = ham.ecore + float(np.vdot(ham.h1 + fock, density))
    return CoreField(energy, fock[spaces.active, spaces.active])


def _active_hamiltonian(spaces: OrbitalSpaces, core: CoreField) -> Hamiltonian:
    """The CAS Hamiltonian, with the point group of the whole."""
    ham = spaces.ham
    active = spaces.active
    eri = ham.eri[active, active, active, active]
    h1, eri = symmetry.without_forbidden(spaces.orbsym[active], core.h_eff, eri)
    active_ham = Hamiltonian(h1, eri, core.energy, nelec=spaces.active_nelec)
    if ham.orbsym is None:
        return active_ham
    # Unlike `orbsym`, the group's irreps keep the tens that tell Δ from Σ.
    group = ham._point_group
    assert group is not None
    irreps = np.array(group.irreps)[np.abs(group.orbitals).argmax(axis=1)]
    return cas_state.with_conserved_group(active_ham, ham.groupname, irreps[active])
