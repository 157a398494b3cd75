"""The cluster states that some roots use: the natural states, each scaled by its amplitude."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tn_cluster.clusters.basis.cluster_basis import ClusterSector
from tn_cluster.clusters.sigma.tps_space import TPSSpace
from tn_cluster.clusters.sigma.unfolding import Unfolding

_ROUNDING = 1e-15


class Roots(NamedTuple):
    """Some wavefunctions over one space."""

    space: TPSSpace
    vectors: np.ndarray  # (root, product state)


class Source(NamedTuple):
    """The natural states of one sector. Their density matrix is `amplitudes @ amplitudes.T`."""

    states: np.ndarray  # The numbers of the cluster states in use.
    amplitudes: np.ndarray  # (state in use, natural state)


Sources = dict[ClusterSector, Source]


def sources_of(groups: Sequence[Roots]) -> Sources:
    """Find the natural states of all the roots. Each gets its largest weight in any one of them."""
    sources = {}
    for cluster in range(groups[0].space.states.shape[1]):
        unfoldings = [Unfolding(roots.space, cluster) for roots in groups]
        states: dict[ClusterSector, np.ndarray] = {}
        for unfolding in unfoldings:
            for sector, used in unfolding.sectors.items():
                states[cluster, sector] = np.union1d(states.get((cluster, sector), used), used)

        totals = {key: np.zeros((len(used), len(used))) for key, used in states.items()}
        for key, rows, density in _densities(cluster, groups, unfoldings, states):
            totals[key][np.ix_(rows, rows)] += density
        natural = {key: np.linalg.eigh(total).eigenvectors for key, total in totals.items()}

        weights = {key: np.zeros(len(used)) for key, used in states.items()}
        for key, rows, density in _densities(cluster, groups, unfoldings, states):
            columns = natural[key][rows]
            weights[key] = np.maximum(weights[key], (density @ columns * columns).sum(axis=0))
        for key, weight in weights.items():
            is_used = weight > _ROUNDING * weight.max()
            if is_used.any():
                sources[key] = Source(
                    states[key], natural[key][:, is_used] * weight[is_used] ** 0.5
                )
    return sources


def _densities(
    cluster: int,
    groups: Sequence[Roots],
    unfoldings: Sequence[Unfolding],
    states: dict[ClusterSector, np.ndarray],
) -> Iterator[tuple[ClusterSector, np.ndarray, np.ndarray]]:
    """Yield each root's density in each sector, with its rows among that sector's `states`."""
    for roots, unfolding in zip(groups, unfoldings, strict=True):
        for vector in roots.vectors:
            densities = unfolding.densities(vector[None] / np.linalg.norm(vector))
            for (sector, used), density in zip(unfolding.sectors.items(), densities, strict=True):
                yield (cluster, sector), np.searchsorted(states[cluster, sector], used), density
