"""The next space: the large product states of a first-order vector, in its own Tucker basis.

A sector has hundreds of states, and only some tens have any weight. So nothing here diagonalises a
whole sector, as `tps/tucker.py` does: the rest are F_I's eigenstates, turned as little as can be.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tn_cluster.clusters.basis.cluster_basis import ClusterBasis, ClusterSector, SectorStates
from tn_cluster.clusters.basis.irreps import eigh_by_irrep, leading_irreps
from tn_cluster.clusters.sigma.kernels.fibres import pivoted_cholesky
from tn_cluster.clusters.sigma.unfolding import Unfolding
from tn_cluster.runtime.machine.threads import parallel_map, threads_if
from tn_cluster.tps import tucker
from tn_cluster.tps.problem import Solution, TrialVectors

_NATURAL_WEIGHT = 0.3
"""Times ε. No product with a lighter cluster state can be selected, now or by a small change."""

_CHOLESKY_WEIGHT = 0.1
"""Times that weight. A density matrix is decomposed until no state has more left."""

_MIXING_WEIGHT = 1 / 30
"""Times ε. Smaller coefficients hardly add up to selected ones in the new basis."""

_MANY_PRODUCT_STATES = 20_000
_MANY_CLUSTER_STATES = 250


class _SectorDensity(NamedTuple):
    """The density matrix between the states of one sector that are in use."""

    cluster_sector: ClusterSector
    used: np.ndarray
    matrix: np.ndarray


class _RotatedSector(NamedTuple):
    states: SectorStates
    factor: np.ndarray  # (old state, natural state)


def reselected(corrected: TrialVectors, eigenbasis: ClusterBasis, eps: float) -> TrialVectors:
    """Rotate `corrected` to its Tucker basis, and keep the product states with |c|² above `eps`.

    `eigenbasis` holds the eigenstates of the F_I, or makes them.
    """
    basis, space, vectors = corrected
    floor = max(_NATURAL_WEIGHT * min(eps, 1e-3), tucker.SMALLEST_WEIGHT)
    _ = space.focks, space.widths  # Made once, before the threads ask for them.

    def densities_of(cluster: int) -> list[_SectorDensity]:
        unfolding = Unfolding(space, cluster)
        by_sector = zip(unfolding.sectors.items(), unfolding.densities(vectors), strict=True)
        return [
            _SectorDensity((cluster, sector), used, matrix) for (sector, used), matrix in by_sector
        ]

    def rotated(density: _SectorDensity) -> _RotatedSector:
        old = basis[density.cluster_sector]
        factor = _natural_states(density, basis.irreps(density.cluster_sector), floor)
        if not factor.size:
            return _RotatedSector(old, factor)
        if old.matrix is None:
            return _RotatedSector(_completed(factor, old), factor)
        eigenstates = eigenbasis[density.cluster_sector]
        over_eigenstates = eigenstates.vectors.T @ (old.vectors @ factor)
        return _RotatedSector(_completed(over_eigenstates, eigenstates), factor)

    # Sectors that were first reached since the last rotation are still eigenstates.
    for cluster_sector, states in basis.blocks.items():
        if states.matrix is None:
            eigenbasis.blocks.setdefault(cluster_sector, states)
    with threads_if(len(space) > _MANY_PRODUCT_STATES):
        by_cluster = parallel_map(densities_of, range(len(basis.local)))
    densities = [density for densities in by_cluster for density in densities]
    densities.sort(key=lambda density: -len(density.used))
    cluster_sectors = [density.cluster_sector for density in densities]
    eigenbasis.prepare(cluster_sectors)
    with threads_if(max(map(basis.size, cluster_sectors)) > _MANY_CLUSTER_STATES):
        sectors = dict(zip(cluster_sectors, parallel_map(rotated, densities), strict=True))

    blocks = basis.blocks | {key: sector.states for key, sector in sectors.items()}
    new_basis = replace(basis, blocks=blocks, mirrored=False)
    factors = {key: sector.factor for key, sector in sectors.items()}
    leading_part = Solution(*corrected, np.empty(0)).trimmed(_MIXING_WEIGHT * min(eps, 1e-3))
    return tucker.in_new_basis(leading_part, new_basis, eps, factors)


def _natural_states(density: _SectorDensity, irreps: np.ndarray, floor: float) -> np.ndarray:
    """Find the eigenvectors with a weight above `floor`, as (state, natural state), by weight."""
    rows = pivoted_cholesky(density.matrix, _CHOLESKY_WEIGHT * floor)
    if not len(rows):
        return np.empty((len(irreps), 0))
    weights, mixing = eigh_by_irrep(rows @ rows.T, leading_irreps(rows.T, irreps[density.used]))
    (kept,) = np.nonzero(weights > floor)
    natural = np.zeros((len(irreps), len(kept)))
    # Rounding leaves the light ones not quite orthogonal to the heavy ones.
    natural[density.used] = np.linalg.qr(rows.T @ mixing[:, kept[::-1]]).Q
    if len(kept) and natural[0, 0] < 0:  # The leading state keeps its sign.
        natural[:, 0] *= -1
    return natural


def _completed(natural: np.ndarray, eigenstates: SectorStates) -> SectorStates:
    """Follow the `natural` combinations of the eigenstates by the rest of the sector.

    The eigenstates that the natural states cover best are given up. The others are projected off
    the natural states, and orthonormalised by Löwdin's rule. That keeps F_I nearly diagonal among
    them, and so their denominators meaningful.
    """
    n_states, n_natural = natural.shape
    pivots = np.abs(pivoted_cholesky(natural @ natural.T, 0.5 / n_states)).argmax(axis=1)
    kept = np.delete(np.arange(n_states), pivots)

    # With natural[pivots] = U C Wᵀ, the rule turns the kept unit vectors by −turn @ sinesᵀ.
    u, cosines, wt = np.linalg.svd(natural[pivots])
    sines = natural[kept] @ wt.T
    turn = np.empty(natural.shape)
    turn[pivots] = u
    turn[kept] = sines / (1 + cosines)

    # So the factor is a choice of unit vectors plus left @ right, which is of low rank.
    left = np.hstack([natural, turn])
    left[pivots, np.arange(n_natural)] -= 1
    right = np.zeros((2 * n_natural, n_states))
    right[:n_natural, :n_natural] = np.eye(n_natural)
    right[n_natural:, n_natural:] = -sines.T
    return _updated(eigenstates, np.concatenate([pivots, kept]), left, right)


def _updated(
    eigenstates: SectorStates, order: np.ndarray, left: np.ndarray, right: np.ndarray
) -> SectorStates:
    """Apply the factor 1[:, order] + left @ right, with no product of two whole matrices."""
    vectors = eigenstates.vectors @ left @ right
    vectors += eigenstates.vectors.take(order, axis=1)
    images = eigenstates.energies[:, None] * left
    half = (images[order] + right.T @ (left.T @ images / 2)) @ right
    matrix = half + half.T
    matrix[np.diag_indices(len(order))] += eigenstates.energies[order]
    return SectorStates(vectors, matrix.diagonal().copy(), matrix)
