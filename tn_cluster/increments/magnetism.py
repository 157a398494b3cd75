"""Open shells whose spins are not all aligned, and so can couple in many nearly equal ways.

Whatever couples two of them then also decides how all the others turn, however far away those are.
So its energy counts as an error until it has been solved together with all of them.
"""

from collections.abc import Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np

from tn_cluster.clusters.terms import meanfield
from tn_cluster.increments.direct_terms import DirectTerms
from tn_cluster.increments.embedding import Embedding
from tn_cluster.increments.plan import ClusterTuple
from tn_cluster.tps.cmf.symmetry import leading_spin


class Magnets(NamedTuple):
    """The clusters with a spin. There are none here if the spins are aligned."""

    clusters: frozenset[int]
    exchange_energies: dict[ClusterTuple, float]  # About how much each pair's coupling can gain.

    @classmethod
    def of(cls, embedding: Embedding, direct: DirectTerms) -> "Magnets":
        """Find them, and estimate their couplings from the integrals."""
        ref = embedding.ref
        states = zip(ref.clusters, ref.occupations, ref.vectors, strict=True)
        spins = [leading_spin(len(own), sector, vector).twos for own, sector, vector in states]
        n_alpha, n_beta = ref.hamiltonian.nelec
        if sum(spins) == abs(n_alpha - n_beta):
            return cls(frozenset(), {})
        clusters = np.flatnonzero(spins).tolist()

        # It costs the splitting of the α and β levels to put a second electron in an open shell.
        splitting = embedding.fock_matrix[0] - embedding.fock_matrix[1]
        gaps = {
            own: np.linalg.norm(splitting[meanfield.block(ref.clusters[own])], 2)
            for own in clusters
        }
        energies: dict[ClusterTuple, float] = {}
        for pair in combinations(clusters, 2):
            hopping = direct.hopping[pair]
            gap = max(min(gaps[own] for own in pair), 2 * hopping, 1e-300)
            energies[pair] = float(4 * hopping**2 / gap + 2 * abs(direct.exchange[pair]))
        return cls(frozenset(clusters), energies)

    def are_coupled_in(self, clusters: ClusterTuple) -> bool:
        """Tell whether a tuple holds two or more of them."""
        return len(self.clusters.intersection(clusters)) > 1

    def spread(self, sizes: Mapping[ClusterTuple, float]) -> dict[ClusterTuple, float]:
        """Pass the size of each tuple that couples spins on to its union with all the spins."""
        passed: dict[ClusterTuple, float] = {}
        for clusters, size in [*self.exchange_energies.items(), *sizes.items()]:
            if self.are_coupled_in(clusters) and not self.clusters.issubset(clusters):
                union = tuple(sorted(self.clusters.union(clusters)))
                passed[union] = passed.get(union, 0.0) + size
        return passed
