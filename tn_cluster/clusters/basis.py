"""The many-electron states of each cluster, made sector by sector when they are first needed."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from tn_cluster.clusters.local import Excited, LocalHamiltonian
from tn_cluster.clusters.partition import Sector
from tn_cluster.clusters.sectors import sector_size
from tn_cluster.runtime import memory
from tn_cluster.runtime.threads import parallel_map

Place = tuple[int, Sector]
"""A cluster and one of its sectors."""

_DEGENERATE = 1e-7


@dataclass(frozen=True, eq=False)
class Block:
    """The orthonormal states of one sector, and the cluster's operator F_I between them."""

    vectors: np.ndarray  # (determinant, state)
    energies: np.ndarray  # The diagonal of F_I.
    matrix: np.ndarray | None = None  # All of F_I, unless it is diagonal.

    @classmethod
    def spanning(cls, local: LocalHamiltonian, sector: Sector, vectors: np.ndarray) -> Self:
        """From any orthonormal columns."""
        if len(vectors) <= max(1000, 10 * vectors.shape[1]):
            images = local.dense(sector) @ vectors
        else:
            images = np.array([local.apply(Excited(local.norb, sector, v)) for v in vectors.T]).T
        matrix = vectors.T @ images
        return cls(np.ascontiguousarray(vectors), matrix.diagonal().copy(), matrix)

    def images(self, states: np.ndarray) -> np.ndarray:
        """F_I on the chosen states, projected on the block, as columns over determinants."""
        if self.matrix is None:
            return self.vectors.take(states, axis=1) * self.energies[states]
        return self.vectors @ self.matrix[:, states]

    def projected(self, columns: np.ndarray) -> np.ndarray:
        """F_I between combinations of the states."""
        if self.matrix is None:
            return columns.T @ (self.energies[:, None] * columns)
        return columns.T @ (self.matrix @ columns)


@dataclass(frozen=True, eq=False)
class Basis:
    """Cluster states. A sector that is not in `blocks` gets the eigenstates of its F_I.

    `anchors` picks the first state where the lowest level of a sector is degenerate.
    """

    local: tuple[LocalHamiltonian, ...]
    blocks: dict[Place, Block] = field(default_factory=dict)
    anchors: Mapping[Place, np.ndarray] = field(default_factory=dict)

    def __getitem__(self, place: Place) -> Block:
        if place not in self.blocks:
            self.prepare([place])
        return self.blocks[place]

    def size(self, place: Place) -> int:
        """The number of determinants."""
        return sector_size(self.local[place[0]].norb, place[1])

    def require(self, places: Iterable[Place]) -> list[Place]:
        """Those of `places` that are still to be made, largest first, if they fit in memory."""
        missing = {place for place in places if place not in self.blocks and self.size(place)}
        ordered = sorted(missing, key=lambda place: (-self.size(place), place))
        if ordered:
            cluster, sector = largest = ordered[0]
            # The states, their rotated copy with its F_I, and the eigensolver's workspace.
            squares = 3 * sum(self.size(place) ** 2 for place in ordered)
            memory.require(
                8 * (squares + 4 * self.size(largest) ** 2),
                f"Cluster {cluster} is too large: its {self.local[cluster].norb} orbitals have "
                f"{self.size(largest):,} states in the sector {sector}, and the cluster basis",
                "Split it into smaller clusters.",
            )
        return ordered

    def prepare(self, places: Iterable[Place]) -> None:
        """Make several sectors at once, in parallel."""
        missing = self.require(places)
        self.blocks.update(zip(missing, parallel_map(self._eigenstates, missing), strict=True))

    def replaced(self, blocks: Mapping[Place, Block]) -> Self:
        """A basis with other states in some sectors."""
        return type(self)(self.local, {**self.blocks, **blocks}, self.anchors)

    def _eigenstates(self, place: Place) -> Block:
        energies, vectors = np.linalg.eigh(self.local[place[0]].dense(place[1]))
        if place in self.anchors:
            level = int((energies < energies[0] + _DEGENERATE).sum())
            overlaps = vectors[:, :level].T @ self.anchors[place]
            turn = np.linalg.qr(overlaps[:, None], mode="complete").Q
            vectors[:, :level] = vectors[:, :level] @ turn
            if level > 1:
                return Block.spanning(self.local[place[0]], place[1], vectors)
        return Block(np.ascontiguousarray(vectors), energies)
