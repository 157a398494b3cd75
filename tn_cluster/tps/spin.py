"""S² between tensor product states, and roots of a chosen spin."""

from collections.abc import Callable

import numpy as np

from tn_cluster.clusters import multiplets
from tn_cluster.clusters.basis import Basis, Block
from tn_cluster.clusters.couplings import Couplings, couplings
from tn_cluster.clusters.projected import ProjectedHamiltonian
from tn_cluster.clusters.space import Space
from tn_cluster.clusters.terms import term_table
from tn_cluster.hamiltonian.integrals import replaced
from tn_cluster.runtime.davidson import Roots
from tn_cluster.tps.cmf import CMFResult
from tn_cluster.tps.problem import Solution

_PENALTY, _IMPURE = 0.03, 0.5


def _spin_terms(ref: CMFResult) -> Couplings:
    """S² = N(4 − N)/4 − ½ Σ p†q†pq, which is a Hamiltonian with (pq|qp) = −1."""
    ham, electrons = ref.hamiltonian, sum(ref.hamiltonian.nelec)
    eri, (p, q) = np.zeros(ham.eri.shape), np.indices(ham.h1.shape).reshape(2, -1)
    eri[p, q, q, p] = -1
    constant, entries = electrons * (4 - electrons) / 4, np.column_stack([p, q, q, p])
    return couplings(
        term_table(
            replaced(ham, h1=0 * ham.h1, eri=eri, ecore=constant, _nonzero=entries), ref.clusters
        )
    )


def _spin_matrix(
    terms: Couplings, basis: Basis, space: Space
) -> Callable[[np.ndarray], np.ndarray]:
    blocks, states = {}, []
    for cluster, local in enumerate(terms.table.local):
        use = space.in_use(cluster)
        states.append(use.numbers - use.starts[use.slots])
        for sector, used in use.sectors.items():
            vectors, count, m = (
                basis[cluster, sector].vectors[:, used],
                sum(sector),
                sector[0] - sector[1],
            )
            raised = multiplets.raising(local.norb, sector) @ vectors
            matrix = raised.T @ raised + (m * (m + 2) - count * (4 - count)) / 4 * np.eye(len(used))
            blocks[cluster, sector] = Block(
                np.ascontiguousarray(vectors), matrix.diagonal(), matrix
            )
    projected = ProjectedHamiltonian(terms, Basis(terms.table.local, blocks, truncated=True))
    projected.extend_to(Space.of(space.occupations, np.column_stack(states)))
    return lambda vectors: projected @ vectors + terms.table.constant * vectors


def spin_squares(ref: CMFResult, solution: Solution) -> np.ndarray:
    """⟨S²⟩ of each root."""
    apply = _spin_matrix(_spin_terms(ref), solution.basis, solution.space)
    return np.einsum("rt,rt->r", solution.vectors, apply(solution.vectors))


class SpinTarget:
    """Finds the lowest roots of H + λ (S² − S(S + 1))². λ stays as small as does the job."""

    def __init__(self, ref: CMFResult, twos: int) -> None:
        self._terms, self._square, self._penalty = _spin_terms(ref), twos * (twos + 2) / 4, _PENALTY
        self.is_met = True

    def lowest(
        self,
        matrix: ProjectedHamiltonian,
        basis: Basis,
        space: Space,
        guesses: np.ndarray,
        residual: float,
    ) -> Roots:
        """The vectors, with their expectation values of H alone."""
        spin = _spin_matrix(self._terms, basis, space)

        def excess(vectors: np.ndarray) -> np.ndarray:
            return spin(vectors) - self._square * vectors

        for penalty in self._penalty * 8.0 ** np.arange(4):

            def added(vectors: np.ndarray, penalty: float = penalty) -> np.ndarray:
                return penalty * excess(excess(vectors))

            _, vectors, converged = matrix.lowest(guesses, residual, added, 4 * penalty)
            self.is_met = np.square(excess(vectors)).sum(axis=1).max() < _IMPURE
            if self.is_met:
                break
        energies, turn = np.linalg.eigh(vectors @ (matrix @ vectors).T)
        return Roots(energies, turn.T @ vectors, converged)
