"""The Tucker rotation, or higher-order SVD (HOSVD): section II D of the TPSCI paper.

Each cluster's states become the eigenvectors of its reduced density matrix. The same wavefunction
then needs far fewer product states. Start at `hosvd`.
"""

from collections.abc import Container, Mapping
from typing import NamedTuple

import numpy as np

from tn_cluster.clusters.basis.cluster_basis import ClusterBasis, ClusterSector, SectorStates
from tn_cluster.clusters.growth.expansion import grown
from tn_cluster.clusters.growth.sources import Roots
from tn_cluster.clusters.sigma.tps_space import TPSSpace
from tn_cluster.clusters.sigma.unfolding import Unfolding
from tn_cluster.clusters.terms.clustered_hamiltonian import ClusteredHamiltonian
from tn_cluster.runtime.machine.threads import parallel_map
from tn_cluster.tps.problem import Solution, TrialVectors
from tn_cluster.tps.selection.selected_ci import Thresholds

ClusterDensities = dict[ClusterSector, np.ndarray]
"""A reduced density matrix between the states of each sector in use, averaged over the roots."""

SMALLEST_WEIGHT = 1e-14
"""An eigenvalue of a density matrix below this is rounding error."""

_FIRST_ORDER_WEIGHT = 1e-4
"""First-order coefficients count towards the densities down to |c1|² of this times ε."""

_SHARE_OF_LEADING = 1e-2
"""However loose the threshold, a product state with this share of a root's largest |c|² stays."""


def hosvd(
    clustered_ham: ClusteredHamiltonian,
    solution: Solution,
    thresholds: Thresholds,
    partitioning: str,
    next_eps: float,
    diis: "DensityDIIS | None" = None,
) -> ClusterBasis:
    """Return the Tucker basis of a solution that was selected at `thresholds`.

    A basis that grows first takes the states that a run at `next_eps` may need.
    """
    corrected = first_order_roots(clustered_ham, solution, thresholds, partitioning)
    basis = grown(clustered_ham.table, solution.basis, [corrected], next_eps)
    # Eq. 24 and 25: each cluster's reduced density matrix, sector by sector.
    densities = densities_of(basis, *corrected)
    if diis is not None:
        densities = diis.extrapolated(basis, densities)
    # Eq. 21 to 23: its eigenvectors are the Tucker factor U, and the new cluster states.
    floor = max(10 * _FIRST_ORDER_WEIGHT * thresholds.select, SMALLEST_WEIGHT)
    return rotated_basis(basis, densities, floor)


def first_order_roots(
    clustered_ham: ClusteredHamiltonian,
    solution: Solution,
    thresholds: Thresholds,
    partitioning: str,
) -> Roots:
    """Add their first-order corrections to the variational vectors, with a norm of 1 in all.

    The corrections bring in the states that a tighter run will need, so a loose run is enough.
    """
    fois = solution.fois(
        clustered_ham,
        partitioning,
        screen=thresholds.pt2_screen / 3,
        select=_FIRST_ORDER_WEIGHT * thresholds.select,
    )
    corrected = solution.joined(fois)
    vectors = corrected.vectors
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True) * len(vectors) ** 0.5
    return Roots(corrected.space, vectors)


def densities_of(basis: ClusterBasis, space: TPSSpace, vectors: np.ndarray) -> ClusterDensities:
    """Find ρ[α′, α] = Σ c(α′, β, …) c(α, β, …), summed over the rows of `vectors` (eq. 25)."""
    _ = space.focks, space.widths  # Made once, before the threads ask for them.

    def of_cluster(cluster: int) -> ClusterDensities:
        unfolding = Unfolding(space, cluster)
        densities = {}
        for (sector, used), between_used in zip(
            unfolding.sectors.items(), unfolding.densities(vectors), strict=True
        ):
            n_states = len(basis[cluster, sector].energies)
            densities[cluster, sector] = np.zeros((n_states, n_states))
            densities[cluster, sector][np.ix_(used, used)] = between_used
        return densities

    all_densities: ClusterDensities = {}
    for part in parallel_map(of_cluster, range(space.states.shape[1])):
        all_densities.update(part)
    return all_densities


class NaturalStates(NamedTuple):
    """Eigenvectors of a cluster's density matrix, as columns, and their falling eigenvalues."""

    columns: np.ndarray
    weights: np.ndarray


def natural_states(density: np.ndarray, floor: float) -> NaturalStates:
    """Diagonalise a density matrix, and keep the eigenvectors with a weight above `floor`."""
    (support,) = np.nonzero(density.diagonal() > 1e-3 * floor)
    weights, eigenvectors = np.linalg.eigh(density[np.ix_(support, support)])
    kept = np.flatnonzero(weights > floor)[::-1]
    columns = np.zeros((len(density), len(kept)))
    columns[support] = eigenvectors[:, kept]
    return NaturalStates(columns, weights[kept])


def rotated_basis(
    basis: ClusterBasis,
    densities: Mapping[ClusterSector, np.ndarray],
    floor: float,
    fixed: Container[ClusterSector] = (),
) -> ClusterBasis:
    """Rotate each sector so that its natural states come first, by falling weight.

    A weight below `floor` is too little to define a state. F_I is diagonalised among those states
    instead, which keeps their perturbation denominators meaningful. The first state of each
    `fixed` sector stays as it is.
    """
    if basis.mirrored:
        densities = _averaged_over_spin_flip(basis, densities)

    def rotated(cluster_sector: ClusterSector) -> SectorStates:
        density = densities[cluster_sector]
        if cluster_sector in fixed:  # Uncouple the first state, and give it the largest weight.
            density = np.pad(density[1:, 1:], (1, 0))
            density[0, 0] = 1 + density.trace()
        return _rotated_states(basis[cluster_sector], basis.irreps(cluster_sector), density, floor)

    largest_first = sorted(densities, key=lambda cluster_sector: -len(densities[cluster_sector]))
    new_states = parallel_map(rotated, largest_first)
    return basis.replaced(dict(zip(largest_first, new_states, strict=True)))


def _averaged_over_spin_flip(
    basis: ClusterBasis, densities: Mapping[ClusterSector, np.ndarray]
) -> ClusterDensities:
    """Average the densities of (nα, nβ) and (nβ, nα), which share their states in `basis`."""
    pairs: dict[ClusterSector, list[np.ndarray]] = {}
    for cluster_sector, density in densities.items():
        pairs.setdefault(basis.original(cluster_sector), []).append(density)
    return {cluster_sector: np.mean(pair, axis=0) for cluster_sector, pair in pairs.items()}


def _rotated_states(
    states: SectorStates, irreps: np.ndarray, density: np.ndarray, floor: float
) -> SectorStates:
    """Apply the Tucker factor of one sector to its states, without mixing their `irreps`."""
    factor = np.eye(len(density))  # (old state, new state)
    weights = np.zeros(len(density))
    for irrep in np.unique(irreps):
        (rows,) = np.nonzero(irreps == irrep)
        natural = natural_states(density[np.ix_(rows, rows)], floor)
        if len(natural.weights):
            factor[:, rows] = _completed(states, rows, natural.columns)
            weights[rows[: len(natural.weights)]] = natural.weights
    if not weights.any():
        return states
    factor = factor[:, np.argsort(-weights, kind="stable")]
    if factor[0, 0] < 0:  # The leading state keeps its sign.
        factor[:, 0] *= -1
    return states.combined(factor)


def _completed(states: SectorStates, rows: np.ndarray, natural: np.ndarray) -> np.ndarray:
    """Follow the `natural` combinations of the states `rows` by F_I's eigenstates in the rest."""
    n_natural = natural.shape[1]
    factor = np.zeros((len(states.energies), len(rows)))
    factor[rows] = np.linalg.qr(natural, mode="complete").Q
    rest = factor[:, n_natural:]
    factor[:, n_natural:] = rest @ np.linalg.eigh(states.projected(rest)).eigenvectors
    return factor


def in_new_basis(
    solution: Solution,
    basis: ClusterBasis,
    weight: float,
    factors: Mapping[ClusterSector, np.ndarray] | None = None,
) -> TrialVectors:
    """Write the roots in another cluster basis: the core tensor of eq. 21.

    The product states with |c|² above `weight` in some root are kept. Nearly all of each root must
    arrive, or another state could be lower in the new space and take its place.

    `factors` may give each sector's ⟨old state|new state⟩, for the leading new states alone.
    """

    def overlaps(cluster_sector: ClusterSector, used: np.ndarray) -> np.ndarray:
        if factors is not None:
            return factors[cluster_sector][used]
        return solution.basis[cluster_sector].vectors[:, used].T @ basis[cluster_sector].vectors

    space = solution.space
    vectors = solution.vectors
    for cluster in range(space.states.shape[1]):
        leading_weight = space.weights(vectors).max(axis=1).min()
        # Small coefficients can still add up under the later clusters' rotations.
        floor = min(weight, _SHARE_OF_LEADING * leading_weight) / 30
        unfolding = Unfolding(space, cluster)
        matrices = [overlaps((cluster, sector), used) for sector, used in unfolding.sectors.items()]
        space, vectors = unfolding.rotated(vectors, matrices, floor)
    squares = space.weights(vectors)
    floors = np.minimum(weight, _SHARE_OF_LEADING * squares.max(axis=1, keepdims=True))
    (rows,) = np.nonzero((squares > floors).any(axis=0))
    return TrialVectors(basis, space[rows], vectors[:, space.columns(rows)])


class DensityDIIS:
    """DIIS on all the clusters' densities at once, for rotations repeated to self-consistency."""

    def __init__(self) -> None:
        from pyscf.lib.diis import DIIS

        self._diis = DIIS(incore=True)
        self._diis.verbose = 0
        # Over determinants, since the cluster states change from one rotation to the next.
        self._previous: ClusterDensities = {}

    def extrapolated(self, basis: ClusterBasis, densities: ClusterDensities) -> ClusterDensities:
        """Return better densities, given those that the previous ones led to."""
        present = {}
        for cluster_sector, density in densities.items():
            states = basis[cluster_sector].vectors
            present[cluster_sector] = states @ density @ states.T
        if not self._previous:
            self._previous = present
            return densities

        old = self._flattened(self._previous)
        new = self._flattened(present)
        if np.abs(new - old).max() < 1e-12:
            return densities
        # The error is scaled up, or PySCF would take small errors for linearly dependent ones.
        self._previous = self._unflattened(self._diis.update(new, xerr=(new - old) / 1e-3))

        better = dict(densities)
        for cluster_sector, density in self._previous.items():
            states = basis[cluster_sector].vectors
            better[cluster_sector] = states.T @ density @ states
        return better

    def _flattened(self, densities: ClusterDensities) -> np.ndarray:
        """Join the densities of the first rotation's sectors into one vector."""
        parts = [
            densities.get(cluster_sector, 0 * previous).ravel()
            for cluster_sector, previous in self._previous.items()
        ]
        return np.concatenate(parts)

    def _unflattened(self, vector: np.ndarray) -> ClusterDensities:
        densities = {}
        start = 0
        for cluster_sector, like in self._previous.items():
            densities[cluster_sector] = vector[start : start + like.size].reshape(like.shape)
            start += like.size
        return densities
