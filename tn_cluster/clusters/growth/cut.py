"""Cutting a grown basis down to its most important states."""

from dataclasses import replace

import numpy as np

from tn_cluster.clusters.basis.cluster_basis import ClusterBasis, ClusterSector
from tn_cluster.clusters.basis.irreps import eigh_by_irrep
from tn_cluster.clusters.growth.sources import Roots, sources_of
from tn_cluster.clusters.sigma.tps_space import TPSSpace
from tn_cluster.clusters.spin.multiplet_basis import MultipletBasis


def leading_states(basis: ClusterBasis, roots: Roots, count: int) -> ClusterBasis:
    """Keep the `count` natural states of largest weight, and stop growing.

    Multiplets are counted for each number of electrons, and other states for each sector.
    """
    natural = {}
    for key, source in sources_of([roots]).items():
        density = np.zeros((basis.size(key),) * 2)
        density[np.ix_(source.states, source.states)] = source.amplitudes @ source.amplitudes.T
        minus_weights, factor = eigh_by_irrep(-density, basis.irreps(key))
        natural[key] = (-minus_weights, factor)

    def group_of(cluster_sector: ClusterSector) -> tuple[object, ...]:
        cluster, sector = cluster_sector
        return cluster, sum(sector) if isinstance(basis, MultipletBasis) else sector

    blocks = {}
    for group in dict.fromkeys(map(group_of, natural)):
        keys = [key for key in natural if group_of(key) == group]
        weights = np.concatenate([natural[key][0] for key in keys])
        owners = np.repeat(np.arange(len(keys)), [basis.size(key) for key in keys])
        counts = np.bincount(owners[np.argsort(-weights, kind="stable")[:count]])
        for key, n_kept in zip(keys, counts.tolist(), strict=False):
            if n_kept:
                blocks[key] = basis[key].combined(natural[key][1][:, :n_kept])
    return replace(basis, blocks=blocks, grows=False, mirrored=False)


def up_to_those_in_use(basis: ClusterBasis, space: TPSSpace) -> ClusterBasis:
    """End each sector at the last state that `space` uses, so that its numbers stay valid."""
    counts: dict[ClusterSector, int] = {}
    for cluster in range(len(basis.local)):
        for sector, used in space.in_use(cluster).sectors.items():
            key = basis.original((cluster, sector))
            counts[key] = max(counts.get(key, 0), int(used.max()) + 1)
    blocks = {key: basis[key].part(np.arange(count)) for key, count in counts.items()}
    return replace(basis, blocks={}).replaced(blocks)
