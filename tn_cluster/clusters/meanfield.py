"""The Coulomb and exchange field of the clusters' one-particle densities."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tn_cluster.clusters.partition import Partition


def field(eri: np.ndarray, density: np.ndarray) -> np.ndarray:
    """J[Dα + Dβ] − K[Dσ]. It and `density` have the shape (spin, orbital, orbital)."""
    n = len(eri)
    coulomb = (eri.reshape(n * n, -1) @ density.sum(0).ravel()).reshape(n, n)
    exchange = density.reshape(2, -1) @ eri.reshape(n, n * n, n)
    return coulomb - exchange.transpose(1, 0, 2)


def assembled(partition: Partition, densities: Sequence[np.ndarray]) -> np.ndarray:
    """The clusters' densities as blocks of the whole system's."""
    norb = sum(map(len, partition))
    total = np.zeros((2, norb, norb))
    for orbitals, density in zip(partition, densities, strict=True):
        total[block(orbitals)] = density
    return total


def block(orbitals: Sequence[int]) -> tuple[Any, ...]:
    """The index that cuts a cluster's block out of the last two axes of an array."""
    return (..., *np.ix_(orbitals, orbitals))
