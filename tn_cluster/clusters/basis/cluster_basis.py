"""The cluster basis: the many-electron states of each cluster (TPSCI paper, step 1).

They start as the eigenstates of the cluster's mean-field Hamiltonian F_I, and a sector is
diagonalised only when it is first needed. A Tucker rotation (HOSVD) or a truncation replaces them.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import comb
from typing import Self

import numpy as np

from tn_cluster.clusters.basis.equal_clusters import Copy, copies
from tn_cluster.clusters.basis.irreps import determinant_irreps, eigh_by_irrep, leading_irreps
from tn_cluster.clusters.basis.local import LocalHamiltonian
from tn_cluster.clusters.basis.many_states import BlockSigma
from tn_cluster.clusters.basis.partition import Sector
from tn_cluster.clusters.basis.sectors import sector_size
from tn_cluster.clusters.basis.state_densities import state_densities
from tn_cluster.runtime.machine import memory
from tn_cluster.runtime.machine.threads import parallel_map, threads_if

ClusterSector = tuple[int, Sector]
"""A cluster and one of its sectors."""

_DEGENERATE = 1e-7
"""Cluster states that are closer in energy than this are one level."""

_SMALL_SECTOR = 50
"""Up to this many determinants, it does not pay to split F_I by spin parity, or to copy states."""

_SECTOR_WORTH_THREADS = 120


@dataclass(frozen=True, eq=False)
class SectorStates:
    """The orthonormal cluster states of one sector, and F_I between them."""

    vectors: np.ndarray  # (determinant, state)
    energies: np.ndarray  # The diagonal of F_I.
    matrix: np.ndarray | None = None  # All of F_I, unless it is diagonal.

    @classmethod
    def spanning(cls, local: LocalHamiltonian, sector: Sector, vectors: np.ndarray) -> Self:
        """Take any orthonormal columns as the states, and compute F_I between them."""
        n_determinants, n_states = vectors.shape
        # The dense matrix pays unless the states are a small part of a large sector.
        if n_determinants <= max(1000, 10 * n_states):
            images = local.dense(sector) @ vectors
        else:
            images = BlockSigma(local, sector)(vectors)
        matrix = vectors.T @ images
        return cls(np.ascontiguousarray(vectors), matrix.diagonal().copy(), matrix)

    @cached_property
    def leading_determinants(self) -> np.ndarray:
        """The determinant with the largest coefficient in each state."""
        return np.abs(self.vectors).argmax(axis=0)

    def images(self, chosen: np.ndarray) -> np.ndarray:
        """Apply F_I to the `chosen` states, within the span of all, as (determinant, state)."""
        if self.matrix is None:
            return self.vectors.take(chosen, axis=1) * self.energies[chosen]
        return self.vectors @ self.matrix[:, chosen]

    def between(self, chosen: np.ndarray) -> np.ndarray:
        """Give the matrix of F_I between the `chosen` states."""
        if self.matrix is None:
            return np.diag(self.energies[chosen])
        return self.matrix[np.ix_(chosen, chosen)]

    def projected(self, columns: np.ndarray) -> np.ndarray:
        """Give the matrix of F_I between combinations of the states, (state, combination)."""
        if self.matrix is None:
            return columns.T @ (self.energies[:, None] * columns)
        return columns.T @ (self.matrix @ columns)

    def combined(self, columns: np.ndarray) -> "SectorStates":
        """Take orthonormal combinations of the states, (state, combination), as the states."""
        matrix = self.projected(columns)
        return SectorStates(self.vectors @ columns, matrix.diagonal().copy(), matrix)

    def part(self, chosen: np.ndarray) -> "SectorStates":
        """Keep only the `chosen` states."""
        vectors = self.vectors.take(chosen, axis=1)
        return SectorStates(vectors, self.energies[chosen], self.between(chosen))


@dataclass(frozen=True, eq=False)
class ClusterBasis:
    """The cluster states of all clusters. `basis[cluster, sector]` gives those of one sector.

    Attributes
    ----------
    local : tuple of LocalHamiltonian
        F_I of each cluster.
    blocks : dict
        The sectors made so far. Any other gets the eigenstates of F_I when it is asked for.
    anchors : mapping
        A vector that picks the first state, where the lowest level of a sector is degenerate.
    truncated : bool
        Whether the basis has no states beyond its `blocks`.
    mirrored : bool
        Whether the states of (nβ, nα) are those of (nα, nβ) with every spin flipped.
    orbsym : tuple of ndarray, optional
        The irreps of each cluster's orbitals. With them, every state has one irrep.
    grows : bool
        Whether a truncated basis gains the states that H asks for: see `clusters/growth`.
    """

    local: tuple[LocalHamiltonian, ...]
    blocks: dict[ClusterSector, SectorStates] = field(default_factory=dict)
    anchors: Mapping[ClusterSector, np.ndarray] = field(default_factory=dict)
    truncated: bool = False
    mirrored: bool = False
    orbsym: tuple[np.ndarray, ...] | None = None
    grows: bool = False
    _densities: dict[ClusterSector, np.ndarray] = field(default_factory=dict, init=False)

    def __getitem__(self, cluster_sector: ClusterSector) -> SectorStates:
        if cluster_sector not in self.blocks:
            self.prepare([cluster_sector])
        return self.blocks[cluster_sector]

    def size(self, cluster_sector: ClusterSector) -> int:
        """Count the states of a sector, without making them."""
        if self.truncated:
            states = self.blocks.get(cluster_sector)
            return 0 if states is None else len(states.energies)
        cluster, sector = cluster_sector
        return sector_size(self.local[cluster].norb, sector)

    def determinant_irreps(self, cluster_sector: ClusterSector) -> np.ndarray:
        """Find the irrep of each determinant of a sector. Without `orbsym`, all are 0."""
        cluster, sector = cluster_sector
        if self.orbsym is None:
            return np.zeros(sector_size(self.local[cluster].norb, sector), int)
        return determinant_irreps(self.orbsym[cluster], sector)

    def irreps(self, cluster_sector: ClusterSector) -> np.ndarray:
        """Find the irrep of each state of a sector. Without `orbsym`, all are 0."""
        states = self[cluster_sector]
        if self.orbsym is None:
            return np.zeros(len(states.energies), int)
        return self.determinant_irreps(cluster_sector)[states.leading_determinants]

    def densities(self, cluster_sector: ClusterSector) -> np.ndarray:
        """Find ⟨p†q⟩ in every state of a sector, as (state, spin × p × q)."""
        if cluster_sector not in self._densities:
            vectors = self[cluster_sector].vectors
            self._densities[cluster_sector] = self.densities_of(cluster_sector, vectors)
        return self._densities[cluster_sector]

    def densities_of(self, cluster_sector: ClusterSector, columns: np.ndarray) -> np.ndarray:
        """Do the same for some states, given as columns over the determinants."""
        cluster, sector = cluster_sector
        return state_densities(self.local[cluster].norb, sector, columns)

    def require(self, cluster_sectors: Iterable[ClusterSector]) -> list[ClusterSector]:
        """List those of the sectors that are still to be made, largest first.

        Raises `MemoryBudgetError` if they would not fit.
        """
        sizes = {key: self.size(key) for key in cluster_sectors if key not in self.blocks}
        missing = sorted((key for key in sizes if sizes[key]), key=lambda key: (-sizes[key], key))
        if missing:
            cluster, sector = missing[0]
            largest = sizes[cluster, sector]
            n_kept = 3 * sum(size**2 for size in sizes.values())  # States, a rotated copy, its F_I.
            n_workspace = 4 * largest**2  # Of the eigensolver.
            memory.require(
                8 * (n_kept + n_workspace),
                f"Cluster {cluster} is too large: its {self.local[cluster].norb} orbitals have "
                f"{largest:,} states in the sector {sector}, and the cluster basis",
                "Split it into smaller clusters, or give tpsci max_states.",
            )
        return missing

    def prepare(self, cluster_sectors: Iterable[ClusterSector]) -> None:
        """Make several sectors at once, in parallel."""
        missing = self.require(cluster_sectors)
        if not missing:
            return
        originals = list(dict.fromkeys(map(self.original, missing)))
        made: dict[ClusterSector, SectorStates] = {}
        with threads_if(self.size(missing[0]) > _SECTOR_WORTH_THREADS):
            for part in parallel_map(self._eigenstates_of_equals, self._grouped(originals)):
                made.update(part)
        self.blocks.update(self._with_mirror_images({key: made[key] for key in originals}))

    def original(self, cluster_sector: ClusterSector) -> ClusterSector:
        """Name the sector that is computed for this one: itself, or its mirror with nα > nβ."""
        cluster, (nalpha, nbeta) = cluster_sector
        if self.mirrored and nalpha < nbeta:
            return cluster, (nbeta, nalpha)
        return cluster_sector

    def replaced(self, blocks: Mapping[ClusterSector, SectorStates]) -> Self:
        """Make a basis with other states in some sectors, and in their mirror images."""
        return replace(self, blocks=self.blocks | self._with_mirror_images(blocks))

    def _with_mirror_images(
        self, blocks: Mapping[ClusterSector, SectorStates]
    ) -> dict[ClusterSector, SectorStates]:
        images = {}
        for (cluster, (nalpha, nbeta)), states in blocks.items():
            if self.mirrored and nalpha > nbeta:
                n_alpha_strings = comb(self.local[cluster].norb, nalpha)
                by_string = states.vectors.reshape(n_alpha_strings, -1, len(states.energies))
                flipped = by_string.swapaxes(0, 1).reshape(states.vectors.shape)
                images[cluster, (nbeta, nalpha)] = replace(
                    states, vectors=np.ascontiguousarray(flipped)
                )
        return images | dict(blocks)

    @cached_property
    def _copies(self) -> dict[int, Copy]:
        # A copy could mix the irreps of a degenerate level.
        return copies(self.local) if self.orbsym is None else {}

    def _grouped(self, cluster_sectors: list[ClusterSector]) -> list[list[ClusterSector]]:
        """Group the sectors of equal clusters, each behind that of their original."""
        groups: dict[ClusterSector, list[ClusterSector]] = {}
        for cluster, sector in cluster_sectors:
            is_large = sector_size(self.local[cluster].norb, sector) > _SMALL_SECTOR
            copy = self._copies.get(cluster) if is_large else None
            if copy is not None and (copy.original, sector) in groups:
                groups[copy.original, sector].append((cluster, sector))
            else:
                groups[cluster, sector] = [(cluster, sector)]
        return list(groups.values())

    def _eigenstates_of_equals(
        self, group: list[ClusterSector]
    ) -> dict[ClusterSector, SectorStates]:
        """Diagonalise F_I in the first of these sectors, and copy its states to the others."""
        first = self._eigenstates(group[0])
        made = {group[0]: first}
        for cluster, sector in group[1:]:
            if first.matrix is None:
                vectors = self._copies[cluster].states(sector, first.vectors)
                made[cluster, sector] = self._anchored((cluster, sector), first.energies, vectors)
            else:  # An anchor has mixed the lowest level.
                made[cluster, sector] = self._eigenstates((cluster, sector))
        return made

    def _eigenstates(self, cluster_sector: ClusterSector) -> SectorStates:
        """Diagonalise F_I in one sector."""
        cluster, sector = cluster_sector
        local = self.local[cluster]
        matrix = local.dense(sector)
        irreps = self.determinant_irreps(cluster_sector)
        has_spin_parity = self.mirrored and sector[0] == sector[1]
        if has_spin_parity and len(matrix) > _SMALL_SECTOR and not irreps.any():
            energies, vectors = _eigh_by_spin_parity(matrix)
        else:
            energies, vectors = eigh_by_irrep(matrix, irreps)
        return self._anchored(cluster_sector, energies, vectors)

    def _anchored(
        self, cluster_sector: ClusterSector, energies: np.ndarray, vectors: np.ndarray
    ) -> SectorStates:
        """Take eigenstates of F_I, with the sector's anchor first if it has one."""
        cluster, sector = cluster_sector
        if cluster_sector in self.anchors:
            irreps = self.determinant_irreps(cluster_sector)
            degeneracy = int((energies < energies[0] + _DEGENERATE).sum())
            _align_lowest_level(vectors, degeneracy, self.anchors[cluster_sector], irreps)
            if degeneracy > 1:  # F_I is now only nearly diagonal.
                return SectorStates.spanning(self.local[cluster], sector, vectors)
        return SectorStates(np.ascontiguousarray(vectors), energies)


def _align_lowest_level(
    vectors: np.ndarray, degeneracy: int, anchor: np.ndarray, irreps: np.ndarray
) -> None:
    """Mix the first `degeneracy` columns in place, so that the first lies closest to `anchor`.

    The state most like the anchor goes first, and only those of its irrep mix with it.
    """
    overlaps = vectors[:, :degeneracy].T @ anchor
    order = np.argsort(-np.abs(overlaps), kind="stable")
    vectors[:, :degeneracy] = vectors[:, order]
    overlaps = overlaps[order]
    level_irreps = leading_irreps(vectors[:, :degeneracy], irreps)
    (alike,) = np.nonzero(level_irreps == level_irreps[0])
    rotation = np.linalg.qr(overlaps[alike, None], mode="complete").Q
    vectors[:, alike] = vectors[:, alike] @ rotation


def _eigh_by_spin_parity(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Diagonalise a matrix that commutes with flipping all spins, in two halves.

    With α string i and β string j, the halves are spanned by |i j⟩ + |j i⟩ and by |i j⟩ − |j i⟩.
    """
    n_strings = round(len(matrix) ** 0.5)
    energies = []
    vectors = []
    for parity in (1, -1):
        i, j = np.triu_indices(n_strings, 0 if parity == 1 else 1)
        direct = i * n_strings + j
        flipped = j * n_strings + i
        norms = np.where(i == j, 0.5, 0.5**0.5)
        rows = matrix[direct]
        half = 2 * norms[:, None] * (rows[:, direct] + parity * rows[:, flipped]) * norms
        half_energies, half_vectors = np.linalg.eigh(half)
        over_determinants = np.zeros((len(matrix), len(half_energies)))
        over_determinants[direct] = norms[:, None] * half_vectors
        over_determinants[flipped] += parity * norms[:, None] * half_vectors
        energies.append(half_energies)
        vectors.append(over_determinants)
    order = np.argsort(np.concatenate(energies), kind="stable")
    return np.concatenate(energies)[order], np.hstack(vectors)[:, order]
