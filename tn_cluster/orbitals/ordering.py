"""The order of the orbitals along a matrix product state."""

from collections.abc import Sequence

import numpy as np

from tn_cluster.hamiltonian import Hamiltonian, blocks
from tn_cluster.runtime.finite import finite

_HOPPING_SHARE = 1e-7
"""A lattice has no exchange integrals. This much hopping orders it, and leaves molecules alone."""

_N_DIRECTIONS = 24
_ROUNDING = 1e-12


def interaction_weights(ham: Hamiltonian) -> np.ndarray:
    """Measure how strongly two orbitals interact, by their squared hopping and exchange."""
    return ham.h1**2 + blocks.exchange_integrals(ham) ** 2


def fiedler_order(ham: Hamiltonian) -> np.ndarray:
    """Sort by the Fiedler vector of the exchange matrix (Barcza et al., PRA 83, 012508)."""
    weights = np.abs(blocks.exchange_integrals(ham)) + _HOPPING_SHARE * np.abs(ham.h1)
    fiedler_vector = _laplacian_modes(weights)[:, min(1, ham.norb - 1)]
    return np.argsort(fiedler_vector, kind="stable")


def banded_order(
    weights: np.ndarray, clusters: Sequence[Sequence[int]] | None = None
) -> np.ndarray:
    """Find an order with a low Σ weights[p, q] (p − q)², in which each cluster stays together.

    It is the best of the local minima, under swaps, reached from orders along several
    directions in the plane of the two lowest modes of the graph Laplacian.
    """
    norb = len(weights)
    if norb < 3:
        return np.arange(norb)
    cluster_of = np.zeros(norb, int)
    for cluster, orbitals in enumerate(clusters or ()):
        cluster_of[list(orbitals)] = cluster
    weights = weights * (1 - np.eye(norb))
    squared_distances = np.subtract.outer(np.arange(norb), np.arange(norb)) ** 2.0
    modes = _laplacian_modes(weights)[:, 1:3]  # Mode 0 is constant.
    candidates = []
    for angle in np.linspace(0, np.pi, _N_DIRECTIONS, endpoint=False):
        positions = modes @ (np.cos(angle), np.sin(angle))
        centres = np.bincount(cluster_of, positions) / np.bincount(cluster_of)
        order = np.lexsort((positions, cluster_of, centres[cluster_of]))
        candidates.append(_improved_by_swaps(order, weights, squared_distances, cluster_of[order]))
    return min(
        candidates, key=lambda order: np.vdot(weights[np.ix_(order, order)], squared_distances)
    )


def _laplacian_modes(weights: np.ndarray) -> np.ndarray:
    finite(weights, "A weight between two orbitals")
    return np.linalg.eigh(np.diag(weights.sum(axis=0)) - weights).eigenvectors


def _improved_by_swaps(
    order: np.ndarray, weights: np.ndarray, squared_distances: np.ndarray, site_clusters: np.ndarray
) -> np.ndarray:
    """Swap two sites of one cluster in `order`, for as long as that lowers the cost."""
    in_one_cluster = site_clusters[:, None] == site_clusters
    for _ in range(len(order) ** 2):
        site_weights = weights[np.ix_(order, order)]
        costs = site_weights @ squared_distances  # Of the orbital now on site i, were it on j.
        move_costs = costs - np.diag(costs)[:, None]
        swap_costs = move_costs + move_costs.T + 2 * site_weights * squared_distances
        swap_costs *= in_one_cluster
        i, j = np.unravel_index(swap_costs.argmin(), swap_costs.shape)
        if swap_costs[i, j] >= -_ROUNDING * costs.max():
            break
        order[i], order[j] = order[j], order[i]
    return order
