"""What every method on top of the cluster mean field works with: H, a cluster basis, and roots."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from typing import NamedTuple, Self

import numpy as np

from tn_cluster.clusters.basis.cluster_basis import ClusterBasis
from tn_cluster.clusters.basis.irreps import leading_irreps
from tn_cluster.clusters.basis.kinds import IDENTITY, KINDS
from tn_cluster.clusters.basis.links import reached
from tn_cluster.clusters.basis.partition import FockConfiguration, Partition, Sector
from tn_cluster.clusters.growth.expansion import grown, outside_energies
from tn_cluster.clusters.growth.seed import is_too_large
from tn_cluster.clusters.growth.sources import Roots
from tn_cluster.clusters.sigma.denominators import mean_field_energies
from tn_cluster.clusters.sigma.fois import FOIS, build_fois
from tn_cluster.clusters.sigma.targets import Sampling
from tn_cluster.clusters.sigma.tps_space import TPSSpace
from tn_cluster.clusters.sigma.tps_vector import TPSVector
from tn_cluster.clusters.spin.coupled_space import CoupledSpace
from tn_cluster.clusters.spin.fois import SpinGroup, build_coupled_fois
from tn_cluster.clusters.spin.multiplet_basis import MultipletBasis, TopProduct, leading_multiplets
from tn_cluster.clusters.spin.reduced_hamiltonian import ReducedHamiltonian, reduced_hamiltonian
from tn_cluster.clusters.spin.spin_complete import spin_complete
from tn_cluster.clusters.terms import meanfield
from tn_cluster.clusters.terms.clustered_hamiltonian import (
    ClusteredHamiltonian,
    clustered_hamiltonian,
)
from tn_cluster.clusters.terms.term_table import TermTable, term_table
from tn_cluster.hamiltonian import Hamiltonian, symmetry
from tn_cluster.runtime.errors import InputError
from tn_cluster.runtime.machine.threads import threads_if
from tn_cluster.tps.cmf.cmf import cmf
from tn_cluster.tps.cmf.result import CMFResult
from tn_cluster.tps.truncation import Truncation

ENERGY_DECIMALS = 10
"""Energies are sorted at this precision, so that rounding does not reorder a degenerate level."""

_SYMMETRY_NOISE = 1e-7
"""Integrals and densities below this break no symmetry."""

_MANY_INTEGRALS = 2e6

_LARGEST_COEFFICIENT = 0.3
"""First-order coefficients are cut off here, so that an intruder state cannot swamp a vector."""


class ClusterProblem(NamedTuple):
    """The clustered Hamiltonian, and the cluster states that it acts between."""

    clustered_ham: ClusteredHamiltonian
    basis: ClusterBasis


def checked_reference(ref: object, caller: str) -> CMFResult:
    """Return `ref` if it is a cluster mean field. A Hamiltonian gets one, in automatic clusters."""
    if isinstance(ref, Hamiltonian):
        return cmf(ref)
    if not isinstance(ref, CMFResult):
        raise InputError(
            f"{caller} starts from a cluster mean field, not a {type(ref).__name__}: "
            f"call {caller}(cmf(ham, clusters))."
        )
    return ref


def mean_field_problem(
    ref: CMFResult,
    focks: tuple[FockConfiguration, ...] = (),
    truncation: Truncation | None = None,
    earlier: "Solution | None" = None,
    grows: bool = False,
) -> ClusterProblem:
    """Split H over the clusters, and define the cluster states: step 1 of the TPSCI paper.

    H is normal-ordered against `ref` (eq. 5), and the cluster states are the eigenstates of each
    cluster's mean-field operator F_I. `focks` are further Fock configurations that a run starts
    from, and `earlier` is the solution that it restarts from. A basis that `grows` starts empty:
    see `selection/seeding.py`.
    """
    table = term_table(ref.hamiltonian, ref.clusters, ref.densities, ref._spin_field)
    orbsym = _cluster_orbsym(ref)
    if truncation is None or grows:
        basis = _eigenbasis(ref, table, orbsym)
        basis = _emptied(basis) if grows else _checked(basis, (ref.occupations, *focks))
        return ClusterProblem(clustered_hamiltonian(table), basis)
    clustered_ham = clustered_hamiltonian(table)
    if earlier is None:
        basis = truncation.basis(ref, table.local, focks, orbsym)
    else:  # A restart brings its cluster states with it.
        basis = ClusterBasis(table.local, truncated=True, orbsym=orbsym)
    return ClusterProblem(clustered_ham, basis)


def spin_adapted_problem(
    ref: CMFResult,
    truncation: Truncation | None = None,
    earlier: "Solution | None" = None,
    grows: bool = False,
) -> ClusterProblem:
    """Do the same in the reduced form, with whole multiplets in the spin-averaged field."""
    table = term_table(ref.hamiltonian, ref.clusters, spin_averaged_densities(ref))
    orbsym = _cluster_orbsym(ref)
    basis: ClusterBasis
    if truncation is None or grows:
        top = reference_multiplets(ref)
        anchors = dict(zip(enumerate(top.fock), top.vectors, strict=True))
        basis = MultipletBasis(table.local, anchors=anchors, orbsym=orbsym)
        basis = _emptied(basis) if grows else _checked(basis, (top.fock,))
    elif earlier is None:
        basis = truncation.multiplet_basis(ref, table.local, [ref.occupations], orbsym)
    else:
        basis = MultipletBasis(table.local, truncated=True, orbsym=orbsym)
    with threads_if(len(table.integrals) > _MANY_INTEGRALS):
        return ClusterProblem(reduced_hamiltonian(table, sum(ref.hamiltonian.nelec)), basis)


def spin_averaged_densities(ref: CMFResult) -> list[np.ndarray]:
    """Give both spins the mean of each cluster's two densities."""
    return [np.array([density.mean(axis=0)] * 2) for density in ref.densities]


def reference_multiplets(ref: CMFResult) -> TopProduct:
    """Find the tuple of multiplets that a mean field stands for."""
    return leading_multiplets(ref.clusters, ref.occupations, ref.vectors)


def has_large_cluster(ref: CMFResult) -> bool:
    """Whether some cluster is too large to keep whole, so that the basis grows by default."""
    clusters = zip(ref.clusters, ref.occupations, strict=True)
    return any(is_too_large(len(orbitals), sum(sector)) for orbitals, sector in clusters)


def _eigenbasis(
    ref: CMFResult, table: TermTable, orbsym: tuple[np.ndarray, ...] | None
) -> ClusterBasis:
    """Make the basis of all cluster states."""
    is_unpolarised = all(np.abs(local.h1[0] - local.h1[1]).max() < 1e-10 for local in table.local)
    has_equal_spins = all(n_alpha == n_beta for n_alpha, n_beta in ref.occupations)
    return ClusterBasis(
        table.local,
        anchors=dict(zip(enumerate(ref.occupations), ref.vectors, strict=True)),
        mirrored=is_unpolarised and has_equal_spins and ref._spin_field is None,
        orbsym=orbsym,
    )


def _emptied(basis: ClusterBasis) -> ClusterBasis:
    return replace(basis, truncated=True, grows=True)


def _checked(basis: ClusterBasis, focks: tuple[FockConfiguration, ...]) -> ClusterBasis:
    """Return a complete basis, if the sectors that H reaches at once fit in memory."""
    kinds = range(len(KINDS)) if len(basis.local) > 1 else [IDENTITY]
    basis.require(
        (cluster, reached(sector, kind))
        for fock in focks
        for cluster, sector in enumerate(fock)
        for kind in kinds
    )
    return basis


def keeps_declared_irreps(ref: CMFResult) -> bool:
    """Whether the orbitals of `ref` have declared irreps, which its mean field obeys too."""
    orbsym = ref.hamiltonian.orbsym
    if orbsym is None:
        return False
    between_irreps = _density_sizes(ref)[np.not_equal.outer(orbsym, orbsym)]
    return not (between_irreps > _SYMMETRY_NOISE).any()


def _density_sizes(ref: CMFResult) -> np.ndarray:
    """The size of each element of the mean field's density, in the spin where it is larger."""
    return np.abs(meanfield.assembled(ref.clusters, ref.densities)).max(axis=0)


def _cluster_orbsym(ref: CMFResult) -> tuple[np.ndarray, ...] | None:
    """The irreps of each cluster's orbitals, declared or not, if the mean field obeys them too."""
    ham = ref.hamiltonian
    orbsym = ham.orbsym
    if not keeps_declared_irreps(ref):
        one_body = np.maximum(np.abs(ham.h1), _density_sizes(ref))
        if ref._spin_field is not None:
            one_body = np.maximum(one_body, np.abs(ref._spin_field))
        orbsym = symmetry.hidden_labels(one_body, ham.eri, _SYMMETRY_NOISE)
    if orbsym is None:
        return None
    return tuple(np.array(orbsym)[list(orbitals)] for orbitals in ref.clusters)


def damped_coefficients(fois: FOIS) -> np.ndarray:
    """The first-order coefficients as (root, Q), with those of intruder states cut off."""
    return np.clip(fois.coefficients, -_LARGEST_COEFFICIENT, _LARGEST_COEFFICIENT)


class TrialVectors(NamedTuple):
    """A variational space P that is yet to be diagonalised, and a guess for each root."""

    basis: ClusterBasis
    space: TPSSpace
    vectors: np.ndarray  # (root, product state)


@dataclass(frozen=True, eq=False)
class Solution:
    """Eigenvectors of H in a variational space P of tensor product states, or of coupled ones."""

    basis: ClusterBasis
    space: TPSSpace
    vectors: np.ndarray  # (root, product state)
    energies: np.ndarray  # The total energy of each root.
    converged: bool = True

    @classmethod
    def of_reference(cls, ref: CMFResult, basis: ClusterBasis) -> Self:
        """The mean-field state |0⟩, in which each cluster has the first state of its sector."""
        return cls(basis, TPSSpace.of([ref.occupations]), np.ones((1, 1)), np.array([ref.energy]))

    @cached_property
    def irreps(self) -> np.ndarray:
        """The irrep of each root, by the labels of the basis."""
        return leading_irreps(self.vectors.T, self.space.spread(self.space.irreps(self.basis)))

    def of_roots(self, roots: np.ndarray) -> Self:
        """Keep only these roots, in the same space."""
        return replace(self, vectors=self.vectors[roots], energies=self.energies[roots])

    def trimmed(self, weight: float = 0.0) -> Self:
        """Drop the product states whose |c|² is at most `weight` in every root."""
        (rows,) = np.nonzero((self.space.weights(self.vectors) > weight).any(axis=0))
        return self._of_rows(rows)

    def within_sectors_of(self, basis: ClusterBasis) -> Self:
        """Drop the product states that have a sector in which `basis` has no states."""
        focks = self.space.focks
        is_held = [
            all(basis.size((cluster, tuple(sector))) for cluster, sector in enumerate(fock))
            for fock in self.space.occupations[focks.firsts].tolist()
        ]
        return self._of_rows(np.flatnonzero(np.array(is_held)[focks.labels]))

    def _of_rows(self, rows: np.ndarray) -> Self:
        vectors = self.vectors.take(self.space.columns(rows), axis=1)
        return replace(self, space=self.space[rows], vectors=vectors)

    @property
    def spin(self) -> int | None:
        """2S of the roots, if the space is spin-adapted."""
        return self.space.spin if isinstance(self.space, CoupledSpace) else None

    def uncoupled(self, nelec: Sector) -> "Solution":
        """Write the roots over ordinary product states, as the members with these electrons."""
        if not isinstance(self.space, CoupledSpace):
            return self
        members = spin_complete(self.basis, self.space, self.vectors, nelec[0] - nelec[1])
        return Solution(*members, self.energies, self.converged)

    def tps_vector(self, partition: Partition, root: int) -> TPSVector:
        """Give one root in the form that the networks read. It must be `uncoupled`."""
        return TPSVector.in_basis(partition, self.basis, self.space, self.vectors[root].copy())

    def zeroth_order(self, clustered_ham: ClusteredHamiltonian, partitioning: str) -> np.ndarray:
        """Find each root's zeroth-order energy, less the Hamiltonian's constant."""
        if partitioning == "mp":  # Eq. 18: Σ_I ⟨Ψ|F_I|Ψ⟩.
            return mean_field_energies(self.basis, self.space, self.vectors)
        return self.energies - clustered_ham.table.constant  # Eq. 17: the variational energy.

    def with_grown_basis(self, clustered_ham: ClusteredHamiltonian, eps: float) -> Self:
        """Let a basis that grows take the cluster states that H makes of these roots, down to ε."""
        roots = Roots(self.space, self.vectors)
        return replace(self, basis=grown(clustered_ham.table, self.basis, [roots], eps))

    def outside_energies(self, clustered_ham: ClusteredHamiltonian, eps: float) -> np.ndarray:
        """Estimate how far each root would fall if a truncated basis had all its states."""
        roots = Roots(self.space, self.vectors)
        return outside_energies(clustered_ham.table, self.basis, [roots], eps)

    def as_trial(self) -> TrialVectors:
        """The roots as the start of another run."""
        return TrialVectors(self.basis, self.space, self.vectors)

    def joined(self, fois: FOIS) -> TrialVectors:
        """Add the product states that `fois` lists to P, with their first-order coefficients."""
        vectors = np.hstack([self.vectors, damped_coefficients(fois)])
        return TrialVectors(self.basis, self.space.joined(fois.space), vectors)

    def fois(
        self,
        clustered_ham: ClusteredHamiltonian,
        partitioning: str,
        *,
        screen: float,
        component_screen: float = 0.0,
        search: float = 0.0,
        select: float = inf,
        coupling: float = inf,
        sampling: Sampling | None = None,
        executor: Executor | None = None,
    ) -> FOIS:
        """Apply H to each root, and return its first-order interacting space (FOIS).

        In the TPSCI paper, `search` is εc of eq. 15 and `screen` is εs of eq. 16. The result holds
        the second-order energy (eq. 20). It lists the product states Q with |c1|² above `select`
        (eq. 19), or with |⟨Q|H|Ψ⟩| above `coupling`.
        """
        zeroth_order = self.zeroth_order(clustered_ham, partitioning)
        if isinstance(clustered_ham, ReducedHamiltonian):
            assert isinstance(self.space, CoupledSpace)
            group = SpinGroup(self.space, self.vectors, zeroth_order)
            (fois,) = build_coupled_fois(
                clustered_ham,
                self.basis,
                [group],
                partitioning,
                screen=screen,
                component_screen=component_screen,
                search=search,
                select=select,
                coupling=coupling,
                sampling=sampling,
                executor=executor,
            )
            return fois
        return build_fois(
            clustered_ham,
            self.basis,
            self.space,
            self.vectors,
            zeroth_order,
            partitioning,
            screen=screen,
            component_screen=component_screen,
            search=search,
            select=select,
            coupling=coupling,
            sampling=sampling,
            executor=executor,
        )
