"""Cutting a weighted graph into small groups with little weight between them.

A partition is held as `labels`, the group of each vertex. `gains[p, q]` is what it earns by
putting p and q in one group.
"""

import numpy as np

from tn_cluster.orbitals.kernels.partitions import improve, merge
from tn_cluster.runtime.finite import finite

_ATTEMPTS = 12

_NOISE = 0.25
"""Each attempt but the first starts from gains whose logarithms are shaken by about this much."""

_ROUNDING = 1e-12


def groups(weights: np.ndarray, max_size: int, penalty: float) -> list[list[int]]:
    """Find a partition with a high Σ (weight − penalty) over the pairs inside its groups."""
    n_vertices = len(weights)
    gains = finite(weights - penalty, "A weight between two orbitals") * (1 - np.eye(n_vertices))
    gains = np.ascontiguousarray(gains)
    max_size = min(max_size, n_vertices)
    noise = np.random.default_rng(0).normal(size=(_ATTEMPTS, *gains.shape)) * _NOISE
    noise[0] = 0
    least_gain = _ROUNDING * np.abs(gains).max()
    scratch = (np.empty(gains.shape), np.empty(n_vertices, np.int64))
    candidates = []
    for shaken in gains * np.exp(noise + noise.mT):
        labels = np.arange(n_vertices)
        merge(shaken, labels, max_size, *scratch)
        improve(gains, labels, max_size, least_gain, *scratch)
        merge(gains, labels, max_size, *scratch)
        improve(gains, labels, max_size, least_gain, *scratch)
        candidates.append(labels)

    def total_gain(labels: np.ndarray) -> float:
        return round(gains[labels[:, None] == labels].sum(), 10)  # So that ties go to the first.

    best = max(candidates, key=total_gain)
    return sorted(np.flatnonzero(best == label).tolist() for label in np.unique(best))
