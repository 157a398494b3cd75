"""The electrons of each cluster, when the user gives none."""

from collections.abc import Sequence

import numpy as np

from tn_cluster.hamiltonian import Hamiltonian
from tn_cluster.hamiltonian.hartree_fock import mean_field_densities


def default_occupations(
    ham: Hamiltonian, partition: Sequence[Sequence[int]], densities: np.ndarray | None = None
) -> tuple[tuple[int, int], ...]:
    """The clusters' Hartree–Fock populations, rounded to whole electrons that sum to `nelec`.

    Where that leaves the spins open, strongly coupled clusters get opposite ones.
    """
    members = np.array([np.isin(np.arange(ham.norb), orbitals) for orbitals in partition], float)
    sizes = members.sum(axis=1)
    alpha, beta = (
        np.einsum("spp->sp", mean_field_densities(ham) if densities is None else densities)
        @ members.T
    )
    totals = _apportioned(alpha + beta, sum(ham.nelec), 2 * sizes)

    bonds = members @ ham.h1**2 @ members.T * (1 - np.eye(len(sizes)))
    stagger = np.linalg.eigh(bonds).eigenvectors[:, 0]
    stagger *= 1e-2 * np.sign(stagger[np.argmax(np.abs(stagger) > 1e-6)])
    alphas = _apportioned((totals + alpha - beta) / 2 + stagger, ham.nelec[0], sizes)
    betas = _apportioned(totals - alphas - stagger, ham.nelec[1], sizes)
    return tuple(zip(alphas.tolist(), betas.tolist(), strict=True))


def _apportioned(shares: np.ndarray, total: int, room: np.ndarray) -> np.ndarray:
    """The counts nearest to `shares` that sum to `total`. Ties go to the earlier cluster."""
    counts = np.zeros(len(shares), int)
    for _ in range(total):
        counts[np.where(counts < room, np.round(shares - counts, 5), -np.inf).argmax()] += 1
    return counts
