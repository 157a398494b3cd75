"""The order of the orbitals along a matrix product state."""

from collections.abc import Sequence

import numpy as np

from tn_cluster.hamiltonian import Hamiltonian
from tn_cluster.runtime.finite import finite


def couplings(ham: Hamiltonian) -> np.ndarray:
    """How strongly two orbitals interact: their squared hopping and exchange integrals."""
    return ham.h1**2 + np.einsum("pqqp->pq", ham.eri) ** 2


def fiedler_order(ham: Hamiltonian) -> np.ndarray:
    """By the Fiedler vector of the exchange matrix (Barcza et al., Phys. Rev. A 83, 012508)."""
    weight = np.abs(np.einsum("pqqp->pq", ham.eri)) + 1e-7 * np.abs(ham.h1)  # h1 for lattices.
    return np.argsort(_modes(weight)[:, min(1, ham.norb - 1)], kind="stable")


def banded_order(weight: np.ndarray, clusters: Sequence[Sequence[int]] | None = None) -> np.ndarray:
    """An order with a low Σ weight[p, q] (p − q)², in which each of `clusters` stays together.

    It is the best of the local minima, under swaps, reached from orders along several
    directions in the plane of the two lowest modes of the graph Laplacian.
    """
    norb = len(weight)
    if norb < 3:
        return np.arange(norb)
    owners = np.zeros(norb, int)
    for number, orbitals in enumerate(clusters or ()):
        owners[list(orbitals)] = number
    weight = weight * (1 - np.eye(norb))
    distance = np.subtract.outer(np.arange(norb), np.arange(norb)) ** 2.0
    modes, found = _modes(weight)[:, 1:3], []
    for angle in np.linspace(0, np.pi, 24, endpoint=False):
        places = modes @ (np.cos(angle), np.sin(angle))
        middles = np.bincount(owners, places) / np.bincount(owners)
        order = np.lexsort((places, owners, middles[owners]))
        found.append(_improved_by_swaps(order, weight, distance, owners[order]))
    return min(found, key=lambda order: np.vdot(weight[np.ix_(order, order)], distance))


def _modes(weight: np.ndarray) -> np.ndarray:
    finite(weight, "A weight between two orbitals")
    return np.linalg.eigh(np.diag(weight.sum(axis=0)) - weight).eigenvectors


def _improved_by_swaps(
    order: np.ndarray, weight: np.ndarray, distance: np.ndarray, owners: np.ndarray
) -> np.ndarray:
    for _ in range(len(order) ** 2):
        placed = weight[np.ix_(order, order)]
        cost = placed @ distance  # Of the orbital now at place i, were it at place j.
        moved = cost - np.diag(cost)[:, None]
        change = (moved + moved.T + 2 * placed * distance) * (owners[:, None] == owners)
        i, j = np.unravel_index(change.argmin(), change.shape)
        if change[i, j] >= -1e-12 * cost.max():
            break
        order[i], order[j] = order[j], order[i]
    return order
