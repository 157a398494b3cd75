"""The energy ⟨Q|H|Q⟩ of product states that are made of low cluster states."""

from typing import NamedTuple

import numpy as np

from tn_cluster.clusters.basis.cluster_basis import ClusterBasis, ClusterSector
from tn_cluster.clusters.sigma.tps_space import StatesInUse, TPSSpace
from tn_cluster.clusters.terms.term_table import TermTable

_DECIMALS = 9
"""Energies are rounded before sorting, so that noise does not reorder a degenerate level."""


class LowStates(NamedTuple):
    """The lowest cluster states of one sector, by rising F_I."""

    states: np.ndarray  # Their numbers in the cluster basis.
    energies: np.ndarray
    changes: np.ndarray  # (state, p†q): its density, less that of the mean field.


class ProductEnergies:
    """The energies of products of the lowest `depth` states of each sector.

    `energies[cluster, sector]` gives those states. A state's rank is its position among them.
    """

    def __init__(self, table: TermTable, basis: ClusterBasis, depth: int) -> None:
        self._table = table
        self._basis = basis
        self._depth = depth
        self._density_terms = table.density_terms().tolist()
        self._low_states: dict[ClusterSector, LowStates] = {}

    def __getitem__(self, cluster_sector: ClusterSector) -> LowStates:
        if cluster_sector not in self._low_states:
            cluster, _ = cluster_sector
            states = self._basis[cluster_sector]
            lowest = np.argsort(states.energies.round(_DECIMALS), kind="stable")[: self._depth]
            densities = self._basis.densities_of(cluster_sector, states.vectors[:, lowest])
            changes = densities - self._table.densities[cluster].ravel()
            self._low_states[cluster_sector] = LowStates(lowest, states.energies[lowest], changes)
        return self._low_states[cluster_sector]

    def evaluated(self, ranked: TPSSpace) -> tuple[TPSSpace, np.ndarray]:
        """Evaluate product states whose cluster states are given by rank.

        Returns the same product states, numbered as in the cluster basis, and their total energies.
        """
        in_use = [ranked.in_use(cluster) for cluster in range(ranked.states.shape[1])]
        self._basis.prepare(
            (cluster, sector) for cluster, used in enumerate(in_use) for sector in used.sectors
        )
        energies = np.full(len(ranked), self._table.constant)
        states = []
        changes = []
        for cluster, used in enumerate(in_use):
            low = self._gathered(cluster, used)
            energies += low.energies[used.numbers]
            states.append(low.states[used.numbers])
            changes.append(low.changes)
        for term in self._density_terms:
            first, second = self._table.clusters[term, :2]
            interactions = changes[first] @ self._table.block(term) @ changes[second].T
            energies += interactions[in_use[first].numbers, in_use[second].numbers]
        return TPSSpace.of(ranked.occupations, np.column_stack(states)), energies

    def _gathered(self, cluster: int, in_use: StatesInUse) -> LowStates:
        """Join the states in use of all the sectors of one cluster."""
        sectors = [(self[cluster, sector], ranks) for sector, ranks in in_use.sectors.items()]
        return LowStates(
            states=np.concatenate([low.states[ranks] for low, ranks in sectors]),
            energies=np.concatenate([low.energies[ranks] for low, ranks in sectors]),
            changes=np.concatenate([low.changes[ranks] for low, ranks in sectors]),
        )


class LowestCouplings(ProductEnergies):
    """The same for tuples of multiplets, at the least that any coupling of two open shells has.

    The multiplets' own densities are averaged over spin, so they leave out the exchange J S₁·S₂.
    Top members have it at S₁·S₂ = S₁S₂, and the other extreme is at most three times that.
    """

    def __init__(self, table: TermTable, basis: ClusterBasis, depth: int) -> None:
        super().__init__(table, basis, depth)
        tops = ClusterBasis(basis.local, basis.blocks, truncated=True)
        self._aligned = ProductEnergies(table, tops, depth)

    def evaluated(self, ranked: TPSSpace) -> tuple[TPSSpace, np.ndarray]:
        space, averaged = super().evaluated(ranked)
        exchange = self._aligned.evaluated(ranked)[1] - averaged
        return space, averaged + np.minimum(exchange, -3 * exchange)
