"""The Fock configuration to start from, when the user gives no `occupations`."""

from collections.abc import Sequence

import numpy as np

from tn_cluster.hamiltonian import Hamiltonian
from tn_cluster.hamiltonian.hartree_fock import mean_field_densities

_TIE_BREAK = 1e-2
"""A spin population too small to overrule Hartree–Fock, and large enough to decide a tie."""

_NOISE = 1e-6


def default_occupations(
    ham: Hamiltonian, partition: Sequence[Sequence[int]], densities: np.ndarray | None = None
) -> tuple[tuple[int, int], ...]:
    """Round the clusters' Hartree–Fock populations to whole electrons that sum to `ham.nelec`.

    Where that leaves the spins open, strongly coupled clusters get opposite ones.
    """
    if densities is None:
        densities = mean_field_densities(ham)
    members = np.array([np.isin(np.arange(ham.norb), orbitals) for orbitals in partition], float)
    sizes = members.sum(axis=1)
    alpha, beta = np.einsum("spp->sp", densities) @ members.T

    # The charges are rounded first, and then shared between the spins.
    electrons = apportioned(alpha + beta, sum(ham.nelec), 2 * sizes)
    stagger = _staggered_spins(ham, members)
    nalpha = apportioned((electrons + alpha - beta) / 2 + stagger, ham.nelec[0], sizes)
    nbeta = apportioned(electrons - nalpha - stagger, ham.nelec[1], sizes)
    return tuple(zip(nalpha.tolist(), nbeta.tolist(), strict=True))


def _staggered_spins(ham: Hamiltonian, members: np.ndarray) -> np.ndarray:
    """Give each cluster a small spin, opposite to that of the clusters it hops to most.

    `members` is 1 at (cluster, orbital) if the cluster has that orbital.
    """
    hopping = members @ ham.h1**2 @ members.T * (1 - np.eye(len(members)))
    stagger = np.linalg.eigh(hopping).eigenvectors[:, 0]
    first_nonzero = np.argmax(np.abs(stagger) > _NOISE)
    return stagger * (_TIE_BREAK * np.sign(stagger[first_nonzero]))


def apportioned(populations: np.ndarray, total: int, capacities: np.ndarray) -> np.ndarray:
    """Find the counts nearest to `populations` that sum to `total`. Ties go to the earlier one."""
    counts = np.zeros(len(populations), int)
    for _ in range(total):
        shortfalls = np.round(populations - counts, 5)
        counts[np.where(counts < capacities, shortfalls, -np.inf).argmax()] += 1
    return counts
