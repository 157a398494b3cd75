"""The matrices of the operator products between the determinants of a cluster, as lists of links.

A link is one nonzero element ⟨bra|product|ket⟩ = ±1. Tables of them are made once and cached.
"""

import numpy as np

from tn_cluster.clusters.basis.kinds import KINDS, family
from tn_cluster.clusters.basis.partition import Sector
from tn_cluster.clusters.basis.sectors import sector_size, strings
from tn_cluster.clusters.kernels.ladders import find_links
from tn_cluster.runtime.machine import memory

NO_LINKS = np.empty((0, 4), np.int32)

# A table for ten orbitals takes 0.2 GB, so the cache may hold only this share of the budget.
_CACHE_SHARE = 1 / 6
_SMALL_TABLE_BYTES = 1e6  # For these it is not worth adding up the cache's size.

_cache: dict[tuple[int, Sector, int], np.ndarray] = {}


def reached(sector: Sector, kind: int) -> Sector:
    """Find the sector that an operator of `kind` leads to."""
    change = KINDS[kind].change
    return sector[0] + change[0], sector[1] + change[1]


def links(norb: int, sector: Sector, kind: int) -> np.ndarray:
    """List the links from the kets in `sector`, as rows (bra, ket, product, sign), by product.

    The products are counted as in `family(norb, kind)`.
    """
    key = (norb, sector, kind)
    table = _cache.get(key)
    if table is None:
        table = _computed_links(norb, sector, kind)
        if table.nbytes > _SMALL_TABLE_BYTES and _cache_is_full():
            _cache.clear()
        _cache[key] = table
    return table


def _cache_is_full() -> bool:
    tables = list(_cache.values())  # A copy, since other threads may add to it.
    return sum(table.nbytes for table in tables) > _CACHE_SHARE * memory.budget()


def _computed_links(norb: int, sector: Sector, kind: int) -> np.ndarray:
    bra_sector = reached(sector, kind)
    n_bras = sector_size(norb, bra_sector)
    if not n_bras:
        return NO_LINKS
    codes = family(norb, kind)
    memory.require(
        4 * n_bras * len(codes),
        f"An operator on sector {sector} of a cluster of {norb} orbitals",
        "Use smaller clusters.",
    )
    ket_strings = [strings(norb, count) for count in sector]
    bra_strings = [strings(norb, count) for count in bra_sector]
    return find_links(codes, *ket_strings, *bra_strings, sector[0])
