"""The first states of a basis that grows: the mean field's, and the lowest few of each cluster."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from tn_cluster.clusters.basis import multiplets
from tn_cluster.clusters.basis.cluster_basis import ClusterBasis, ClusterSector, SectorStates
from tn_cluster.clusters.basis.local import LocalHamiltonian
from tn_cluster.clusters.basis.lowest import lowest_multiplets
from tn_cluster.clusters.basis.partition import Sector
from tn_cluster.clusters.basis.sectors import SMALL_SECTOR, sector_size
from tn_cluster.clusters.growth.addition import Addition
from tn_cluster.clusters.spin.multiplet_basis import MultipletBasis
from tn_cluster.clusters.spin.spin_complete import member_sectors
from tn_cluster.runtime.machine import memory

LARGEST_WHOLE = 1225
"""In determinants: the largest sector of seven orbitals. A larger one is too dear to keep whole."""

_VECTORS_PER_STATE = 20

_NEW_WEIGHT = 1e-4
"""A low state with less than this outside the mean field's is that state, but for convergence."""

Tops = Mapping[Sector, SectorStates]
"""The top members of some multiplets of one cluster."""


def largest_sector(norb: int, n_electrons: int) -> int:
    """Count the determinants of the sector with Sz = 0 or ½."""
    return sector_size(norb, ((n_electrons + 1) // 2, n_electrons // 2))


def is_too_large(norb: int, n_electrons: int) -> bool:
    """Whether a cluster has a sector too large to keep whole, within two electrons of these."""
    counts = range(n_electrons - 2, n_electrons + 3)
    return any(largest_sector(norb, count) > LARGEST_WHOLE for count in counts)


def lowest_tops(basis: ClusterBasis, cluster: int, n_electrons: int, count: int) -> Tops:
    """Find a cluster's lowest multiplets, in the mean of its fields for the two spins.

    Rough ones will do, since growth adds what they lack.
    """
    local = basis.local[cluster]
    size = largest_sector(local.norb, n_electrons)
    memory.require(
        8 * size * _VECTORS_PER_STATE * max(count, 16),
        f"Cluster {cluster} is too large: it has {size:,} determinants with {n_electrons} "
        "electrons, and even a basis that grows",
        "Split it into smaller clusters.",
    )
    averaged = LocalHamiltonian(np.array([local.h1.mean(axis=0)] * 2), local.eri)
    orbsym = None if basis.orbsym is None else basis.orbsym[cluster]
    return lowest_multiplets(averaged, n_electrons, count, orbsym=orbsym, is_rough=True)


def seed_blocks(
    basis: ClusterBasis, cluster: int, n_electrons: int, tops: Tops
) -> dict[ClusterSector, SectorStates]:
    """Make the sectors with these electrons. Small ones are whole, and the others hold `tops`."""
    norb = basis.local[cluster].norb
    whole = replace(basis, blocks={}, truncated=False, grows=False)
    empty = replace(basis, blocks={})
    blocks = {}
    for nalpha in range(n_electrons + 1):
        key = (cluster, (nalpha, n_electrons - nalpha))
        if not whole.size(key) or basis.original(key) != key:
            continue
        if sector_size(norb, key[1]) <= SMALL_SECTOR:
            blocks[key] = whole[key]
            continue
        offers = [basis.anchors[key][:, None]] if key in basis.anchors else []
        for columns in offers + _members(basis, key, tops):  # The mean field's state stays first.
            addition = Addition(replace(empty, blocks=blocks), key)
            addition.offer(columns, _NEW_WEIGHT)
            blocks.update(addition.block())
    return blocks


def _members(basis: ClusterBasis, cluster_sector: ClusterSector, tops: Tops) -> list[np.ndarray]:
    """Give the members that some multiplets have in a sector, as one array or none."""
    cluster, sector = cluster_sector
    if isinstance(basis, MultipletBasis):
        return [tops[sector].vectors] if sector in tops else []
    norb = basis.local[cluster].norb
    members = [
        multiplets.spin_partners(norb, top, states.vectors, top[0] - top[1], sector)
        for top, states in tops.items()
        if sector in member_sectors(top)
    ]
    return [np.hstack(members)] if members else []
