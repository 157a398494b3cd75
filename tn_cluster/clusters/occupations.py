"""The electrons of each cluster, when the user gives none."""

import numpy as np

from tn_cluster.clusters import meanfield
from tn_cluster.clusters.partition import FockConfiguration, Partition
from tn_cluster.hamiltonian import Hamiltonian


def default_occupations(ham: Hamiltonian, partition: Partition) -> FockConfiguration:
    """The clusters' Hartree–Fock populations, rounded to whole electrons that sum to `nelec`.

    Where that leaves the spins open, strongly coupled clusters get opposite ones.
    """
    members = np.array([np.isin(np.arange(ham.norb), orbitals) for orbitals in partition], float)
    sizes = members.sum(axis=1)
    alpha, beta = np.einsum("spp->sp", mean_field_densities(ham)) @ members.T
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


def mean_field_densities(ham: Hamiltonian) -> np.ndarray:
    """Rough densities of each spin, in one spin-averaged field. Optimal damping cannot diverge."""
    densities = np.multiply.outer(np.array(ham.nelec) / ham.norb, np.eye(ham.norb))

    def field(density: np.ndarray) -> np.ndarray:
        return meanfield.field(ham.eri, np.array([density.mean(0)] * 2))[0]

    fock = ham.h1 + field(densities)
    for cycle in range(30):
        levels, orbitals = np.linalg.eigh(fock)
        step = (
            np.array([orbitals * _filling(levels, n) @ orbitals.T for n in ham.nelec]) - densities
        )
        change = field(step)
        slope, curvature = np.vdot(fock, step.sum(0)), np.vdot(change, step.sum(0))
        length = 1.0 if cycle == 0 or curvature <= -slope else -slope / max(curvature, 1e-300)
        densities, fock = densities + length * step, fock + length * change
        if slope > -1e-5:
            break
    return densities


def _filling(levels: np.ndarray, count: int) -> np.ndarray:
    """Aufbau, with a degenerate highest level shared evenly."""
    filling = (np.arange(len(levels)) < count).astype(float)
    if count:
        shared = np.abs(levels - levels[count - 1]) < 1e-6
        filling[shared] = filling[shared].mean()
    return filling
