"""The lowest state of one cluster in its mean field, with a pure irrep and spin."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

from tn_cluster.clusters.basis.irreps import determinant_irreps
from tn_cluster.clusters.basis.local import LocalHamiltonian
from tn_cluster.clusters.basis.lowest import WorkingOrbitals, better_orbitals
from tn_cluster.clusters.basis.multiplets import spin_part
from tn_cluster.clusters.basis.partition import Sector
from tn_cluster.clusters.basis.sectors import in_rotated_orbitals, sector_size
from tn_cluster.runtime.davidson import generic_vector, lowest_roots
from tn_cluster.runtime.finite import finite
from tn_cluster.tps.cmf.functional import ClusterFrame, ExcitedState, pair_links
from tn_cluster.tps.cmf.integrals import pairs_of
from tn_cluster.tps.cmf.kernels import determinants
from tn_cluster.tps.cmf.kernels.pairs import one_electron_terms
from tn_cluster.tps.cmf.symmetry import leading_irrep, orbital_irreps

_LARGEST_DENSE = 500
"""A sector with more determinants is solved by Davidson's method."""

_LARGEST_IN_GIVEN_ORBITALS = 5000

_SAME_FIELD = 1e-11
"""In hartree. Fields on α and β that differ by less are one."""

_DEGENERATE = 1e-10


class EvenStates:
    """The states (|a, b⟩ + |b, a⟩) / √2 and |a, a⟩ of α and β strings, which a spin flip keeps."""

    def __init__(self, n_strings: int) -> None:
        pairs = pairs_of(n_strings)
        self._state_of = pairs.address.ravel()
        self._weights = pairs.orders[self._state_of] ** -0.5

    def vector(self, coefficients: np.ndarray) -> np.ndarray:
        """Write a sum of these states over the determinants."""
        return self._weights * coefficients.take(self._state_of)

    def coefficients(self, vector: np.ndarray) -> np.ndarray:
        """Project a vector over the determinants on these states."""
        return np.bincount(self._state_of, self._weights * vector)


class FlipBlocks(NamedTuple):
    """F_I between the states that keep their sign when all spins flip, and between the others."""

    even: np.ndarray
    odd: np.ndarray
    states: EvenStates


class ClusterState(NamedTuple):
    """An eigenvalue of F_I, and its vector over the sector's determinants."""

    energy: float
    vector: np.ndarray


@dataclass(frozen=True, eq=False)
class SectorProblem:
    """The eigenvalue problem of one cluster's F_I in one sector."""

    local: LocalHamiltonian
    sector: Sector
    orbsym: np.ndarray  # The irreps of the cluster's orbitals.
    residual: float  # The norm at which Davidson's method stops.

    @classmethod
    def of_cluster(
        cls, frame: ClusterFrame, cluster: int, local: LocalHamiltonian, residual: float
    ) -> Self:
        """Set up the problem in the sector and orbitals that `frame` gives the cluster."""
        orbsym = orbital_irreps(frame)[list(frame.partition[cluster])]
        return cls(local, frame.fock[cluster], orbsym, residual)

    def lowest(self, irrep: int | None = None, twos: int | None = None) -> ClusterState:
        """Find the lowest state of this irrep and 2S, which must exist. None admits any.

        It has one irrep even where the level is degenerate. `twos` needs an `irrep`, and an F_I
        that is the same for both spins.
        """
        if sector_size(self.local.norb, self.sector) > _LARGEST_IN_GIVEN_ORBITALS:
            return self._in_better_orbitals(irrep, twos)
        if irrep is None:
            return self._lowest_of_any_irrep()
        return self._by_eigh(irrep, twos) if self._is_small else self._by_davidson(irrep, twos)

    def is_surely_above(self, energy: float) -> bool:
        """Whether a Cholesky factorisation, far cheaper than a state, shows that none is lower."""
        if not self._is_small:
            return False
        halves = self.flip_blocks
        blocks = [self._matrix] if halves is None else [halves.even, halves.odd]
        return all(cholesky_above(block, energy) is not None for block in blocks)

    @cached_property
    def _eri(self) -> np.ndarray:
        return pairs_of(self.local.norb).packed(self.local.eri)

    @cached_property
    def flip_blocks(self) -> FlipBlocks | None:
        """The two halves of the matrix, if α and β have equal numbers and feel the same field."""
        h1 = self.local.h1
        n_alpha, n_beta = self.sector
        if n_alpha != n_beta or not self._is_small or np.abs(h1[0] - h1[1]).max() > _SAME_FIELD:
            return None
        links = pair_links(self.local.norb, n_alpha)
        one = np.empty((2, len(self._eri)))
        one_electron_terms(h1, self._eri, one)
        one_spin, scratch = np.zeros((2, len(links), len(links)))
        determinants.add_one_spin(links, one[0], self._eri, one_spin)
        n_odd = len(links) * (len(links) - 1) // 2
        n_even = n_odd + len(links)
        even = np.empty((n_even, n_even))
        odd = np.empty((n_odd, n_odd))
        determinants.spin_flip_blocks(links, one_spin, self._eri, scratch, even, odd)
        return FlipBlocks(finite(even, "A cluster's Hamiltonian"), odd, EvenStates(len(links)))

    @cached_property
    def _irreps(self) -> np.ndarray:
        """The irrep of each determinant."""
        return determinant_irreps(self.orbsym, self.sector)

    @property
    def _is_small(self) -> bool:
        return sector_size(self.local.norb, self.sector) <= _LARGEST_DENSE

    @cached_property
    def _matrix(self) -> np.ndarray:
        return finite(self.local.dense(self.sector), "A cluster's Hamiltonian")

    def _apply(self, vector: np.ndarray) -> np.ndarray:
        return ExcitedState(self.local.norb, self.sector, vector).image(self.local.h1, self._eri)

    def _normalised(self, vector: np.ndarray) -> ClusterState:
        vector = vector / np.linalg.norm(vector)
        return ClusterState(float(vector @ self._apply(vector)), vector)

    def _lowest_of_any_irrep(self) -> ClusterState:
        has_irreps = self.orbsym.any()
        if has_irreps and self._is_small:
            states = [self._by_eigh(irrep, None) for irrep in np.unique(self._irreps)]
            lowest_energy = min(state.energy for state in states)
            # In a degenerate level the first irrep wins, whatever the rounding error.
            return next(state for state in states if state.energy <= lowest_energy + _DEGENERATE)
        even = self._lowest_if_even()
        if even is not None:
            return even
        ground = self.local.ground_state(self.sector, None, self.residual)
        vector = ground.vectors[0]
        if not has_irreps:
            return ClusterState(float(ground.energies[0]), vector)
        return self._normalised(vector * (self._irreps == leading_irrep(self._irreps, vector)))

    def _in_better_orbitals(self, irrep: int | None, twos: int | None) -> ClusterState:
        """Iterate in the mean-field orbitals, where the diagonal is a far better guide."""
        given = WorkingOrbitals(self.local, self.orbsym, None)
        local, orbsym, rotation = better_orbitals(given, self.sector)
        problem = SectorProblem(local, self.sector, orbsym, self.residual)
        if irrep is None:
            diagonal = local.diagonal(self.sector)
            start = generic_vector(diagonal)[None]
            (vector,) = lowest_roots(problem._apply, diagonal, start, self.residual).vectors
            irreps = problem._irreps
            state = problem._normalised(vector * (irreps == leading_irrep(irreps, vector)))
        else:
            state = problem._by_davidson(irrep, twos)
        if rotation is None:
            return state
        return state._replace(vector=in_rotated_orbitals(state.vector, self.sector, rotation.T))

    def _lowest_if_even(self) -> ClusterState | None:
        """Find the lowest state in half of the matrix, if a spin flip keeps it, as a singlet's."""
        if self.flip_blocks is None:
            return None
        even, odd, states = self.flip_blocks
        energies, vectors = scipy.linalg.eigh(even, subset_by_index=(0, 0), check_finite=False)
        if cholesky_above(odd, energies[0] + _DEGENERATE) is None:
            return None
        return ClusterState(float(energies[0]), states.vector(vectors[:, 0]))

    def _by_eigh(self, irrep: int, twos: int | None) -> ClusterState:
        """Diagonalise F_I in the span of the states of this irrep and spin."""
        kept = np.flatnonzero(self._irreps == irrep)
        matrix = self._matrix[np.ix_(kept, kept)]
        span = np.eye(len(kept))
        if twos is not None:
            unit_vectors = np.eye(len(self._irreps))[:, kept]
            projector = spin_part(self.local.norb, self.sector, unit_vectors, twos)[kept]
            zero_or_one, eigenvectors = np.linalg.eigh(projector)
            span = eigenvectors[:, zero_or_one > 0.5]
            matrix = span.T @ matrix @ span
        energies, vectors = scipy.linalg.eigh(matrix, subset_by_index=(0, 0))
        vector = np.zeros(len(self._irreps))
        vector[kept] = span @ vectors[:, 0]
        return ClusterState(float(energies[0]), vector)

    def _by_davidson(self, irrep: int, twos: int | None) -> ClusterState:
        """Iterate on F_I, with the states of other irreps and spins shifted up out of the way."""
        diagonal = self.local.diagonal(self.sector)

        def projected(vector: np.ndarray) -> np.ndarray:
            vector = vector * (self._irreps == irrep)
            return vector if twos is None else spin_part(self.local.norb, self.sector, vector, twos)

        start = self._normalised(projected(generic_vector(diagonal)))
        energy_of_others = start.energy + 1.0

        def apply(vector: np.ndarray) -> np.ndarray:
            wanted = projected(vector)
            return self._apply(wanted) + energy_of_others * (vector - wanted)

        roots = lowest_roots(apply, diagonal, start.vector[None], self.residual)
        return self._normalised(projected(roots.vectors[0]))


def cholesky_above(matrix: np.ndarray, energy: float) -> np.ndarray | None:
    """Find the lower factor of matrix − energy, which exists if every eigenvalue is higher."""
    if not matrix.size:
        return matrix
    shifted = matrix.copy()
    shifted.flat[:: len(shifted) + 1] -= energy
    factor, failure = scipy.linalg.lapack.dpotrf(shifted.T, lower=1, clean=0, overwrite_a=1)
    return None if failure else factor
