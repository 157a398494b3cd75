"""The cluster basis as whole multiplets, each held by its top member.

The sector (nα, nβ) has the multiplets of N = nα + nβ electrons and 2S = nα − nβ. F_I must be the
same for both spins.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tn_cluster.clusters.basis import multiplets
from tn_cluster.clusters.basis.cluster_basis import ClusterBasis, ClusterSector, SectorStates
from tn_cluster.clusters.basis.irreps import eigh_by_irrep
from tn_cluster.clusters.basis.partition import FockConfiguration, Partition, Sector
from tn_cluster.clusters.basis.sectors import sector_size


class TopProduct(NamedTuple):
    """One tuple of multiplets, as the sector and the vector of each cluster's top member."""

    fock: FockConfiguration
    vectors: tuple[np.ndarray, ...]


@dataclass(frozen=True, eq=False)
class MultipletBasis(ClusterBasis):
    """The multiplets of all clusters. They start as the eigenstates of the F_I."""

    def size(self, cluster_sector: ClusterSector) -> int:
        if self.truncated:
            return super().size(cluster_sector)
        cluster, (nalpha, nbeta) = cluster_sector
        norb = self.local[cluster].norb
        if nalpha < nbeta:
            return 0
        return sector_size(norb, (nalpha, nbeta)) - sector_size(norb, (nalpha + 1, nbeta - 1))

    def require(self, cluster_sectors: Iterable[ClusterSector]) -> list[ClusterSector]:
        missing = [key for key in cluster_sectors if key not in self.blocks and self.size(key)]
        return ClusterBasis(self.local).require(missing)  # They are made over all determinants.

    def densities_of(self, cluster_sector: ClusterSector, columns: np.ndarray) -> np.ndarray:
        """Average ⟨p†q⟩ over the members of each multiplet."""
        alpha, beta = np.hsplit(super().densities_of(cluster_sector, columns), 2)
        return np.tile((alpha + beta) / 2, 2)

    def _eigenstates(self, cluster_sector: ClusterSector) -> SectorStates:
        cluster, sector = cluster_sector
        local = self.local[cluster]
        functions = multiplets.top_functions(local.norb, sector)
        matrix = functions.rows @ (functions.rows @ local.dense(sector)).T
        irreps = self.determinant_irreps(cluster_sector)[functions.determinants]
        energies, vectors = eigh_by_irrep(matrix, irreps)
        return self._anchored(cluster_sector, energies, functions.columns @ vectors)


def leading_multiplets(
    partition: Partition, fock: FockConfiguration, vectors: Sequence[np.ndarray]
) -> TopProduct:
    """Take from each state of a product its largest part of one spin."""
    sectors = []
    tops = []
    for orbitals, sector, vector in zip(partition, fock, vectors, strict=True):
        norb = len(orbitals)
        parts = {
            spin: multiplets.spin_part(norb, sector, vector, spin)
            for spin in multiplets.spins(norb, sector)
        }
        spin = max(parts, key=lambda spin: round(float(np.linalg.norm(parts[spin])), 6))
        top = top_sector(sum(sector), spin)
        raised = multiplets.spin_partners(norb, sector, parts[spin], spin, top)
        sectors.append(top)
        tops.append(raised / np.linalg.norm(raised))
    return TopProduct(tuple(sectors), tuple(tops))


def top_sector(n_electrons: int, spin: int) -> Sector:
    """Find the sector of a multiplet's top member. It has 2Sz = `spin`."""
    return (n_electrons + spin) // 2, (n_electrons - spin) // 2
