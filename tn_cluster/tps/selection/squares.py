"""S² and Lz² between tensor product states. Each is written as a Hamiltonian."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tn_cluster.clusters.basis import multiplets
from tn_cluster.clusters.basis.cluster_basis import ClusterBasis, SectorStates
from tn_cluster.clusters.basis.local import LocalHamiltonian
from tn_cluster.clusters.basis.partition import Sector
from tn_cluster.clusters.sigma.tps_space import TPSSpace
from tn_cluster.clusters.spin.projected import projected_hamiltonian
from tn_cluster.clusters.spin.reduced_hamiltonian import reduced_hamiltonian
from tn_cluster.clusters.terms.clustered_hamiltonian import (
    ClusteredHamiltonian,
    clustered_hamiltonian,
)
from tn_cluster.clusters.terms.term_table import term_table
from tn_cluster.hamiltonian.integrals import replaced
from tn_cluster.hamiltonian.momentum import lz_generator, lz_square_integrals
from tn_cluster.tps.cmf.result import CMFResult
from tn_cluster.tps.problem import Solution

RowOperator = Callable[[np.ndarray], np.ndarray]
"""An operator that acts on each row of an array."""


class ClusteredOperator:
    """An operator of the form of a Hamiltonian, split over the clusters of a reference."""

    clustered_operator: ClusteredHamiltonian

    def within(self, basis: ClusterBasis, space: TPSSpace) -> RowOperator:
        """Project the operator on `space`. Only the cluster states in use are transformed."""
        table = self.clustered_operator.table
        used_states = {}
        renumbered = []
        for cluster, local in enumerate(table.local):
            in_use = space.in_use(cluster)
            renumbered.append(in_use.numbers - in_use.starts[in_use.slots])
            for sector, used in in_use.sectors.items():
                vectors = basis[cluster, sector].vectors[:, used]
                used_states[cluster, sector] = self._in_sector(local, sector, vectors)
        used_basis = ClusterBasis(table.local, used_states, truncated=True)
        matrix = projected_hamiltonian(self.clustered_operator, used_basis)
        matrix.extend_to(replace(space, states=np.column_stack(renumbered).astype(np.int32)))
        return lambda vectors: matrix @ vectors + table.constant * vectors

    def expectation_values(self, solution: Solution) -> np.ndarray:
        """Return the expectation value in each root."""
        apply = self.within(solution.basis, solution.space)
        return np.einsum("rt,rt->r", solution.vectors, apply(solution.vectors))

    def _in_sector(
        self, local: LocalHamiltonian, sector: Sector, vectors: np.ndarray
    ) -> SectorStates:
        """Evaluate the one-cluster part of the operator between the columns of `vectors`."""
        return SectorStates.spanning(local, sector, vectors)


class SpinSquare(ClusteredOperator):
    """S² = N(4 − N)/4 − ½ Σ p†q†pq, which is a Hamiltonian with (pq|qp) = −1."""

    def __init__(self, ref: CMFResult) -> None:
        ham = ref.hamiltonian
        n_electrons = sum(ham.nelec)
        p, q = np.indices(ham.h1.shape).reshape(2, -1)
        eri = np.zeros(ham.eri.shape)
        eri[p, q, q, p] = -1
        square = replaced(
            ham,
            h1=0 * ham.h1,
            eri=eri,
            ecore=n_electrons * (4 - n_electrons) / 4,
            _nonzero=np.column_stack([p, q, q, p]),
        )
        self.clustered_operator = clustered_hamiltonian(term_table(square, ref.clusters))

    def _in_sector(
        self, local: LocalHamiltonian, sector: Sector, vectors: np.ndarray
    ) -> SectorStates:
        """Use S² = S₋S₊ + Sz(Sz + 1), since S₊ is far cheaper than a general operator."""
        n_electrons = sum(sector)
        two_sz = sector[0] - sector[1]
        raised = multiplets.raising(local.norb, sector) @ vectors
        constant = (two_sz * (two_sz + 2) - n_electrons * (4 - n_electrons)) / 4
        matrix = raised.T @ raised + constant * np.eye(vectors.shape[1])
        return SectorStates(np.ascontiguousarray(vectors), matrix.diagonal(), matrix)


class LzSquare(ClusteredOperator):
    """Lz² of a linear molecule, between product states or between coupled ones."""

    def __init__(self, ref: CMFResult, is_spin_adapted: bool = False) -> None:
        generator = lz_generator(ref.hamiltonian)
        assert generator is not None, "Target.of has checked that H commutes with Lz."
        h1, eri = lz_square_integrals(generator)
        square = replaced(ref.hamiltonian, h1=h1, eri=eri, ecore=0.0, _nonzero=None)
        table = term_table(square, ref.clusters)
        if is_spin_adapted:
            self.clustered_operator = reduced_hamiltonian(table, sum(square.nelec))
        else:
            self.clustered_operator = clustered_hamiltonian(table)
