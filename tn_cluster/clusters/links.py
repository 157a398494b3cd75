"""Sparse matrices of the operator products between the determinants of a cluster."""

from functools import lru_cache

import numpy as np

from tn_cluster.clusters.kernels.ladders import find_links
from tn_cluster.clusters.kinds import KINDS, family
from tn_cluster.clusters.partition import Sector
from tn_cluster.clusters.sectors import sector_size, strings
from tn_cluster.runtime import memory

NO_LINKS = np.empty((0, 4), np.int32)


def reached(sector: Sector, kind: int) -> Sector:
    """The sector that an operator of `kind` leads to."""
    change = KINDS[kind].change
    return sector[0] + change[0], sector[1] + change[1]


@lru_cache(maxsize=4096)
def links(norb: int, sector: Sector, kind: int) -> np.ndarray:
    """Rows (bra, ket, product, sign) for the kets in `sector` and the products in the family."""
    target = reached(sector, kind)
    codes = family(norb, kind)
    if not sector_size(norb, target):
        return NO_LINKS
    memory.require(
        4 * sector_size(norb, target) * len(codes),
        f"An operator on sector {sector} of a cluster of {norb} orbitals",
        "Use smaller clusters.",
    )
    return find_links(codes, *(strings(norb, count) for count in (*sector, *target)), sector[0])
