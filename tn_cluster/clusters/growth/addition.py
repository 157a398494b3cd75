"""Adding states to one sector of a truncated basis, each of its spin and of one irrep."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from tn_cluster.clusters.basis import multiplets
from tn_cluster.clusters.basis.cluster_basis import ClusterBasis, ClusterSector, SectorStates
from tn_cluster.clusters.basis.irreps import eigh_by_irrep, leading_irreps
from tn_cluster.clusters.basis.many_states import BlockSigma
from tn_cluster.clusters.spin.multiplet_basis import MultipletBasis
from tn_cluster.runtime.machine.threads import parallel_map

_RESOLUTION = 1e-12
"""Of a Gram matrix, beside its largest eigenvalue."""


class Addition:
    """One sector, and the states that it gains.

    Vectors here are columns over *functions*: determinants, or for multiplets the configuration
    state functions with S = Sz. So whatever is made of them has the sector's spin.
    """

    def __init__(self, basis: ClusterBasis, cluster_sector: ClusterSector) -> None:
        cluster, sector = self._key = cluster_sector
        self._local = basis.local[cluster]
        self._irreps = basis.determinant_irreps(cluster_sector)
        self._functions = None
        if isinstance(basis, MultipletBasis):
            self._functions = multiplets.top_functions(self._local.norb, sector)
            self._irreps = self._irreps[self._functions.determinants]
        self._old = basis.blocks.get(cluster_sector)
        no_columns = np.empty((len(self._irreps), 0))
        self._inside = [no_columns if self._old is None else self.over_functions(self._old.vectors)]
        self._images: list[np.ndarray] = []  # F_I times the new states, batch by batch.
        self._between_new = np.empty((0, 0))

    @cached_property
    def sigma(self) -> BlockSigma:
        """F_I, on columns over the determinants."""
        return BlockSigma(self._local, self._key[1])

    def over_functions(self, columns: np.ndarray) -> np.ndarray:
        return columns if self._functions is None else self._functions.rows @ columns

    def over_determinants(self, columns: np.ndarray) -> np.ndarray:
        return columns if self._functions is None else self._functions.columns @ columns

    def local_images(self, columns: np.ndarray) -> np.ndarray:
        """Apply F_I."""
        return self.over_functions(self.sigma(self.over_determinants(columns)))

    def outside(self, columns: np.ndarray) -> np.ndarray:
        """Project out the states so far."""
        for states in self._inside:
            columns = columns - states @ (states.T @ columns)
        return columns

    def by_irrep(self, columns: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the rows of each irrep."""
        for irrep in np.unique(self._irreps):
            yield columns[self._irreps == irrep] if self._irreps.any() else columns

    def add(self, outside: np.ndarray, least_square: float) -> np.ndarray:
        """Take the directions in which some columns `outside` have more than this squared norm.

        Returns what the columns hold of those directions, as (new state, direction).
        """
        directions, norms = self._leading(outside, least_square)
        # Normalising a short vector magnifies what rounding has left of the other states in it.
        states = self._leading(self.outside(directions), 0.5)[0]
        if states.size:
            images = self.local_images(states)
            border = np.vstack([new.T @ images for new in [*self._inside[1:], states]])
            self._between_new = np.pad(self._between_new, (0, states.shape[1]))
            self._between_new[:, -states.shape[1] :] = border
            self._between_new[-states.shape[1] :] = border.T
            self._inside.append(states)
            self._images.append(images)
        return states.T @ directions * norms

    def residuals(self, driven: np.ndarray, energy: float, least_gap: float) -> np.ndarray:
        """Solve (F_I − `energy`) x = `driven` among the new states, and give F_I x outside.

        `driven` has a row for each of the first new states.
        """
        energies, rotation = np.linalg.eigh(self._between_new)
        gaps = np.maximum(energies - energy, least_gap)
        responses = rotation / gaps @ (rotation[: len(driven)].T @ driven)
        last = self._images[-1]  # The images of the earlier ones have been taken.
        return self.outside(last @ responses[-last.shape[1] :])

    def offer(self, states: np.ndarray, least_weight: float) -> None:
        """Take what is new in some states, which are over the determinants."""
        self.add(self.outside(self.over_functions(states)), least_weight)

    def complete(self) -> None:
        """Take all the states that are left."""
        self.add(self.outside(np.eye(len(self._irreps))), least_square=0.5)

    def block(self) -> dict[ClusterSector, SectorStates]:
        """Follow the old states by the eigenstates of F_I among the new ones, if there are any."""
        if not self._images:
            return {}
        new = np.hstack(self._inside[1:])
        energies, rotation = eigh_by_irrep(self._between_new, leading_irreps(new, self._irreps))
        vectors = self.over_determinants(new @ rotation)
        if self._old is None:
            return {self._key: SectorStates(np.ascontiguousarray(vectors), energies)}
        coupling = np.hstack([self._inside[0].T @ images for images in self._images]) @ rotation
        between_old = self._old.between(np.arange(len(coupling)))
        matrix = np.block([[between_old, coupling], [coupling.T, np.diag(energies)]])
        vectors = np.hstack([self._old.vectors, vectors])
        return {self._key: SectorStates(vectors, matrix.diagonal().copy(), matrix)}

    def _leading(self, columns: np.ndarray, least_square: float) -> tuple[np.ndarray, np.ndarray]:
        """Find the left singular vectors of each irrep's rows, and their singular values."""
        directions = []
        norms = []
        for irrep, part in zip(np.unique(self._irreps), self.by_irrep(columns), strict=True):
            squares, mixtures = np.linalg.eigh(part.T @ part)
            is_kept = squares > max(least_square, _RESOLUTION * squares.max(initial=0))
            norms.append(squares[is_kept] ** 0.5)
            directions.append(np.zeros((len(columns), len(norms[-1]))))
            directions[-1][self._irreps == irrep] = part @ (mixtures[:, is_kept] / norms[-1])
        return np.hstack(directions), np.concatenate(norms)


def with_states_of(basis: ClusterBasis, other: ClusterBasis) -> ClusterBasis:
    """Add to each sector what it lacks of the states of `other`."""

    def enlarged(cluster_sector: ClusterSector) -> dict[ClusterSector, SectorStates]:
        addition = Addition(basis, cluster_sector)
        addition.offer(other[cluster_sector].vectors, least_weight=1e-8)
        return addition.block()

    originals = [key for key in other.blocks if basis.original(key) == key]
    blocks = parallel_map(enlarged, originals)
    return basis.replaced({key: states for block in blocks for key, states in block.items()})
