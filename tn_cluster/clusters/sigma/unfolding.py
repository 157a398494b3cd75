"""A TPS vector as a matrix: the states of one cluster against those of all the others.

This gives the cluster's reduced density matrix (TPSCI paper, eq. 25), and its change of basis.
"""

from collections.abc import Sequence

import numpy as np

from tn_cluster.clusters.kernels.packing import Groups, grouped
from tn_cluster.clusters.sigma.kernels.fibres import Blocks, Fibres, add_densities, rotated_fibres
from tn_cluster.clusters.sigma.tps_space import TPSSpace


def environments(space: TPSSpace, cluster: int) -> Groups:
    """Group the product states that differ only in the state of `cluster`."""
    rows = space.states.copy()
    rows[:, cluster] = space.focks.labels
    return grouped(rows)


class Unfolding:
    """The product states of a space, sorted for work on one cluster.

    `sectors` has that cluster's states in use. Lists of matrices follow its order.
    """

    def __init__(self, space: TPSSpace, cluster: int) -> None:
        in_use = space.in_use(cluster)
        groups = environments(space, cluster)
        first_columns = space.widths.cumsum() - space.widths
        self.sectors = in_use.sectors
        self._space = space
        self._cluster = cluster
        self._firsts = groups.firsts
        self._fibres = Fibres(
            starts=groups.starts,
            slots=in_use.slots[self._firsts],
            widths=space.widths[self._firsts],
            states=in_use.numbers_in_sector[groups.order],
            columns=first_columns[groups.order],
        )

    def densities(self, vectors: np.ndarray) -> list[np.ndarray]:
        """Find the density matrix between each sector's states in use, summed over `vectors`."""
        sizes = np.array([len(used) for used in self.sectors.values()])
        ends = np.cumsum(sizes**2)
        starts = ends - sizes**2
        values = np.zeros(ends[-1])
        add_densities(self._fibres, _as_rows(vectors), Blocks(starts, sizes, values))
        return [
            values[start:end].reshape(size, size)
            for start, end, size in zip(starts, ends, sizes, strict=True)
        ]

    def rotated(
        self, vectors: np.ndarray, overlaps: Sequence[np.ndarray], floor: float
    ) -> tuple[TPSSpace, np.ndarray]:
        """Give the space and the vectors over new cluster states, down to the weight `floor`.

        `overlaps` has ⟨state in use|new state⟩ for each sector.
        """
        sizes = np.array([matrix.size for matrix in overlaps])
        blocks = Blocks(
            starts=sizes.cumsum() - sizes,
            row_lengths=np.array([matrix.shape[1] for matrix in overlaps]),
            values=np.concatenate([matrix.ravel() for matrix in overlaps]),
        )
        labels, coefficients = rotated_fibres(self._fibres, _as_rows(vectors), blocks, floor)
        space = self._space[self._firsts[labels[:, 0]]]
        space.states[:, self._cluster] = labels[:, 1]
        return space, np.ascontiguousarray(coefficients.T)


def _as_rows(vectors: np.ndarray) -> np.ndarray:
    """Give the one type of array that the kernels are compiled for."""
    return np.require(vectors, float, ["C", "W"])
