"""The roots of several spins, ranked together by their energies to second order.

A *rung* is the roots of one spin, as in `tps/rungs`. A *symmetry* is a spin and an irrep. The
eigensolver finds each symmetry's roots from the bottom, so what is not held lies above all that is.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from tn_cluster.clusters.basis.cluster_basis import ClusterSector, SectorStates
from tn_cluster.clusters.sigma.fois import FOIS
from tn_cluster.clusters.spin.reduced_hamiltonian import ReducedHamiltonian
from tn_cluster.tps.problem import Solution
from tn_cluster.tps.rungs.common_space import common_fois
from tn_cluster.tps.selection.rivals import Ranking
from tn_cluster.tps.selection.selected_ci import Thresholds

N_IRREPS = 8
"""A symmetry is numbered 2S × this + its irrep."""


@dataclass(frozen=True, eq=False)
class Field:
    """The roots in the running. They are numbered end to end, rung after rung."""

    rungs: Sequence[Solution]
    foises: Sequence[FOIS]
    ranking: Ranking  # Its `irreps` are the symmetries.

    @classmethod
    def of(
        cls,
        ham: ReducedHamiltonian,
        rungs: Sequence[Solution],
        screen: float,
        select: float,
        executor: Executor | None,
        partitioning: str = "en",
    ) -> Self:
        """Add the second order to some rungs over common tuples, and list the Q above `select`."""
        foises = common_fois(
            ham, rungs, partitioning, screen=screen, select=select, executor=executor
        )
        rankings = [Ranking.of(*each) for each in zip(rungs, foises, strict=True)]
        symmetries = np.concatenate([N_IRREPS * (rung.spin or 0) + rung.irreps for rung in rungs])
        return cls(rungs, foises, Ranking.joined(rankings)._replace(irreps=symmetries))

    @property
    def dim(self) -> int:
        """The number of coupled states, over all the spins."""
        return sum(rung.space.dim for rung in self.rungs)

    @cached_property
    def e_vars(self) -> np.ndarray:
        return np.concatenate([rung.energies for rung in self.rungs])

    def by_rung(self, roots: np.ndarray) -> list[np.ndarray]:
        """Sort some roots by rung, and number them within it. Their order is kept."""
        sizes = [len(rung.energies) for rung in self.rungs]
        rung_of = np.repeat(np.arange(len(sizes)), sizes)[roots]
        return [roots[rung_of == rung] - sum(sizes[:rung]) for rung in range(len(sizes))]

    def contenders(self, nroots: int) -> np.ndarray:
        """List the roots that may be among the lowest, and the next of each of their symmetries.

        That one shows whether a state has come down from above them.
        """
        may_be_lowest = self.ranking.may_be_lowest(nroots)
        carried = []
        for symmetry in np.unique(self.ranking.irreps[may_be_lowest]):
            (roots,) = np.nonzero(self.ranking.irreps == symmetry)
            carried.append(roots[: np.flatnonzero(may_be_lowest[roots])[-1] + 2])
        return np.sort(np.concatenate(carried))

    def open_symmetries(self, nroots: int) -> list[int]:
        """List the symmetries in which even the highest root is among the lowest `nroots`."""
        others = np.delete(self.ranking.irreps, self.ranking.lowest(nroots))
        return np.setdiff1d(self.ranking.irreps, others).tolist()

    def mixed(self, roots: np.ndarray) -> list[Solution]:
        """Give these roots as second order mixes them, for each rung that has any."""
        mixed = []
        first = 0
        for rung, numbers in zip(self.rungs, self.by_rung(roots), strict=True):
            block = slice(first, first + len(rung.energies))
            mixing = self.ranking.mixing[block, block][:, numbers].T
            energies = self.ranking.energies[block][numbers]
            if len(numbers):
                mixed.append(replace(rung, vectors=mixing @ rung.vectors, energies=energies))
            first = block.stop
        return mixed


class Stage(NamedTuple):
    """The roots at one ε."""

    field: Field
    thresholds: Thresholds
    is_closed: bool = True  # Whether each symmetry has a root above the wanted ones, if it can.


def with_states_in_use(rungs: Sequence[Solution]) -> list[Solution]:
    """Drop the cluster states that no tuple has. Those of large clusters would fill a file."""
    basis = rungs[0].basis
    blocks: dict[ClusterSector, SectorStates] = {}
    renumbered = []
    for cluster in range(len(basis.local)):
        in_use = rungs[0].space.in_use(cluster)
        renumbered.append(in_use.numbers_in_sector)
        for sector, used in in_use.sectors.items():
            blocks[cluster, sector] = basis[cluster, sector].part(used)
    smaller = type(basis)(basis.local, blocks, truncated=True, orbsym=basis.orbsym)
    numbers = np.column_stack(renumbered).astype(np.int32)
    return [
        replace(rung, basis=smaller, space=replace(rung.space, states=numbers)).trimmed()
        for rung in rungs
    ]
