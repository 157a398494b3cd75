"""The Hamiltonian inside a TPS space, and its lowest roots (TPSCI paper, step 3).

Nothing is screened here, so the energies are variational.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg

from tn_cluster.clusters.basis.cluster_basis import ClusterBasis
from tn_cluster.clusters.kernels.expectations import PartialSums, add_expectations
from tn_cluster.clusters.sigma.matrix_elements import RowBand, lower_rows, row_bands, row_workspace
from tn_cluster.clusters.sigma.rows import BYTES_PER_ELEMENT, LowerTriangle, multiplied
from tn_cluster.clusters.sigma.tps_space import TPSSpace
from tn_cluster.clusters.terms.clustered_hamiltonian import ClusteredHamiltonian
from tn_cluster.runtime.davidson import Roots, guided_roots, lowest_roots
from tn_cluster.runtime.machine import memory
from tn_cluster.runtime.machine.threads import parallel_map, thread_count

RowOperator = Callable[[np.ndarray], np.ndarray]
"""A matrix, as the function that applies it to each row of an array."""

_DENSE_DIM = 200
"""Up to this dimension, a dense eigensolver is quicker than Davidson's method for one root."""

_DENSE_BYTES_PER_ELEMENT = 100
"""With the copies and the workspace of the dense eigensolver."""


class ProjectedHamiltonian:
    """The matrix of H − constant in a TPS space that only grows.

    It is stored while it fits in half the memory budget. Past that, each product with a vector
    makes it anew, and a stored part guides the eigensolver so that it needs few such products.
    """

    def __init__(self, clustered_ham: ClusteredHamiltonian, basis: ClusterBasis) -> None:
        self._clustered_ham = clustered_ham
        self._basis = basis
        self._stored = empty_triangle()
        self._space: TPSSpace | None = None
        self.diagonal = np.empty(0)

    @property
    def is_stored(self) -> bool:
        """Whether the whole matrix is in memory."""
        return self._stored.is_whole

    def extend_to(self, space: TPSSpace, guesses: np.ndarray | None = None) -> None:
        """Add the rows of the product states that `space` has gained at its end.

        If not all can be stored, `guesses` of the roots say which elements matter.
        """
        n_known = len(self.diagonal)
        diagonal = np.concatenate([self.diagonal, np.zeros(len(space) - n_known)])
        weights = row_weights(len(space), guesses)
        for pieces in lower_rows(self._clustered_ham, self._basis, space, n_known, diagonal):
            self._stored.add(pieces, weights)
        self._space = space
        self.diagonal = diagonal

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        """Apply H to a vector, or to each row of a matrix."""
        rows = np.ascontiguousarray(np.atleast_2d(vectors))
        images = self._apply_stored_part(rows) if self.is_stored else self._apply_whole(rows)
        return images.reshape(vectors.shape)

    def _apply_whole(self, rows: np.ndarray) -> np.ndarray:
        assert self._space is not None
        return _apply_without_storing(self._clustered_ham, self._basis, self._space, rows)

    def _apply_stored_part(self, rows: np.ndarray) -> np.ndarray:
        return self.diagonal * rows + multiplied(self._stored.pieces, np.ascontiguousarray(rows))

    def dense(self) -> np.ndarray:
        """Write out the stored matrix."""
        lower = np.zeros((len(self.diagonal), len(self.diagonal)))
        for piece in self._stored.pieces:
            end = piece.ends[-1]
            rows = np.repeat(piece.rows, np.diff(piece.ends, prepend=0))
            lower[rows, piece.columns[:end]] = piece.values[:end]
        return lower + lower.T + np.diag(self.diagonal)

    def lowest(
        self,
        guesses: np.ndarray,
        residual: float,
        added: RowOperator | None = None,
        shift: float = 0.0,
    ) -> Roots:
        """Find as many of the lowest roots as `guesses` has rows.

        `added` is a further operator, such as a spin penalty, and `shift` stands for its diagonal.
        """
        if self._suits_dense(len(guesses)):
            matrix = self.dense()
            if added is not None:
                matrix = matrix + added(np.eye(len(matrix)))
            energies, vectors = scipy.linalg.eigh(matrix, subset_by_index=(0, len(guesses) - 1))
            return Roots(energies, np.ascontiguousarray(vectors.T), True)

        exact = _sum_of(self.__matmul__, added)
        diagonal = self.diagonal + shift
        if self.is_stored:
            return lowest_roots(exact, diagonal, guesses, residual, blocks=True)
        approximate = _sum_of(self._apply_stored_part, added)
        return guided_roots(exact, approximate, diagonal, guesses, residual)

    def _suits_dense(self, nroots: int) -> bool:
        """Choose the dense eigensolver or not. For many roots, Davidson pays only later."""
        dim = len(self.diagonal)
        has_room = _DENSE_BYTES_PER_ELEMENT * dim**2 < memory.budget()
        is_small = dim <= _DENSE_DIM or (has_room and dim <= _DENSE_DIM * min(nroots, 6))
        return is_small and self.is_stored


def empty_triangle() -> LowerTriangle:
    """Make the store of one matrix. One that suits the dense eigensolver always fits."""
    least_bytes = BYTES_PER_ELEMENT * _DENSE_DIM * (_DENSE_DIM + 1) // 2
    return LowerTriangle(max(memory.budget() / 2, least_bytes))


def row_weights(n_rows: int, guesses: np.ndarray | None) -> np.ndarray:
    """Estimate how large each row's coefficient will be, from `guesses` as (root, row)."""
    if guesses is None or not guesses.any():
        return np.ones(n_rows)
    weights = np.abs(guesses).max(axis=0)
    # A coefficient that is tiny in the guess need not stay so.
    return np.maximum(weights, np.quantile(weights[weights > 0], 0.25))


def quadratic_form(
    clustered_ham: ClusteredHamiltonian, basis: ClusterBasis, space: TPSSpace, vectors: np.ndarray
) -> float:
    """Sum ⟨v|H − constant|v⟩ over the rows of `vectors`, without storing the matrix."""
    images = _apply_without_storing(clustered_ham, basis, space, np.ascontiguousarray(vectors))
    return float(np.vdot(vectors, images))


def triangle_sums(
    clustered_ham: ClusteredHamiltonian,
    basis: ClusterBasis,
    space: TPSSpace,
    pairs: Sequence[tuple[np.ndarray, np.ndarray]],
) -> np.ndarray:
    """Measure the operator that goes with each element of the cores, over one triangle.

    For each (bra, ket) in `pairs`, this is Σ_{t≤u} bra[t] ket[u] ∂H[t, u]/∂core, with the diagonal
    counted half. The result is (pair, element of `terms.cores`). The F_I are left out.
    """
    vectors = np.array(pairs, float)
    total = np.zeros((len(pairs), len(clustered_ham.terms.cores)))
    for band in row_bands(clustered_ham, basis, space, 0):
        total += _band_sums(clustered_ham, band, vectors)
    return total


def _band_sums(
    clustered_ham: ClusteredHamiltonian, band: RowBand, vectors: np.ndarray
) -> np.ndarray:
    """Do `triangle_sums` for one band. Each thread takes tasks from one queue into its own sum."""
    terms = clustered_ham.terms
    queue = iter(band.task_starts)

    def share_of(_thread: int) -> np.ndarray:
        sums = np.zeros((len(vectors), len(terms.cores)))
        work = row_workspace(clustered_ham, band)
        n_bra_states = band.bras.indices.max() + 1
        partial = PartialSums(
            values=np.empty(max(len(work.cache), len(vectors) * work.tensors.shape[1])),
            slots=np.full(n_bra_states, -1),
            bra_states=np.empty(n_bra_states, np.int64),
        )
        for low in queue:
            high = min(low + band.rows_per_task, len(band.kets.rows))
            add_expectations(
                terms, band.gammas, band.kets, low, high, band.bras, work, partial, vectors, sums
            )
        return sums

    first, *others = parallel_map(share_of, range(thread_count()))
    return sum(others, first)


def _apply_without_storing(
    clustered_ham: ClusteredHamiltonian, basis: ClusterBasis, space: TPSSpace, rows: np.ndarray
) -> np.ndarray:
    """Apply H − constant to each of `rows`, making and dropping the matrix a batch at a time."""
    diagonal = np.zeros(len(space))
    images = np.zeros(rows.shape)
    for pieces in lower_rows(clustered_ham, basis, space, 0, diagonal):
        images += multiplied(pieces, rows)
    return images + diagonal * rows


def _sum_of(operator: RowOperator, added: RowOperator | None) -> RowOperator:
    if added is None:
        return operator
    return lambda rows: operator(rows) + added(rows)
