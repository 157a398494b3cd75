"""Two-electron integrals as three-index factors, which take n³ numbers in place of n⁴.

    (pq|rs) = Σ_P L[p, q, P] L[r, s, P]

L is symmetric in p and q, and the length of P is its *rank*. A *packed* L has one row for each
pair p ≥ q. Nothing here but `expanded` makes an array of n⁴ numbers.
"""

from collections.abc import Callable

import numpy as np

from tn_cluster.hamiltonian import checks
from tn_cluster.runtime.machine import memory

FITTED_TOLERANCE = 1e-8
"""The most that `compressed` changes an integral. The fit itself is good to about 1e-5."""

_EXACT_TOLERANCE = 1e-10
"""The largest (pq|pq) that `of_integrals` leaves out."""

_LARGEST_MISFIT = 1e-9
"""Factors that miss an integral by more are refused."""

_PIVOTS_AT_A_TIME = 256

_PIVOT_SPAN = 1e-2
"""A pivot must have this share of the largest diagonal element, or rounding errors would grow."""

_Block = Callable[[np.ndarray, np.ndarray | slice], np.ndarray]
"""A function that gives some rows and columns of the matrix (pq|rs), over pairs p ≥ q."""


def require_memory(norb: int, rank: int, copies: float, what: str) -> None:
    """Refuse a job that takes so many arrays of the factors' size, if they exceed the budget."""
    memory.require(
        copies * 8.0 * norb**2 * rank,
        f"{what} with {norb} orbitals and {rank} factors",
        "Choose a smaller active space.",
    )


def unpacked(packed: np.ndarray, norb: int) -> np.ndarray:
    """Write out packed factors, as (p, q, P)."""
    require_memory(norb, packed.shape[1], 1, "A Hamiltonian")
    return np.ascontiguousarray(packed[checks.pair_index(*np.ogrid[:norb, :norb])])


def expanded(factors: np.ndarray) -> np.ndarray:
    """Multiply the factors out, to (pq|rs) with four indices."""
    norb = len(factors)
    packed = factors[np.tril_indices(norb)]
    pair = checks.pair_index(*np.ogrid[:norb, :norb])
    eri = np.empty((norb,) * 4)
    for p in range(norb):
        eri[p, : p + 1] = eri[: p + 1, p] = (factors[p, : p + 1] @ packed.T)[:, pair]
    return eri


def among(factors: np.ndarray, orbitals: np.ndarray) -> np.ndarray:
    """Compute (pq|rs) among some orbitals."""
    size = len(orbitals)
    checks.require_memory(size, "A block of integrals")
    p, q = np.tril_indices(size)
    packed = factors[orbitals[p], orbitals[q]]
    pair = checks.pair_index(*np.ogrid[:size, :size]).ravel()
    return (packed @ packed.T)[np.ix_(pair, pair)].reshape((size,) * 4)


def transformed(factors: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Transform p to the columns of `first`, and q to those of `second`."""
    norb, _, rank = factors.shape
    half = (first.T @ factors.reshape(norb, -1)).reshape(-1, norb, rank)
    if second.shape != (norb, norb):
        return second.T @ half
    for row in half:  # In place, to save a copy.
        row[:] = second.T @ row
    return half


def coulomb_exchange(factors: np.ndarray, density: np.ndarray) -> np.ndarray:
    """Compute J[Dα + Dβ] − K[Dσ] of each spin. Only the orbitals that D reaches cost time."""
    coulomb = factors @ np.tensordot(density.sum(0), factors, 2)
    alpha = _exchange(factors, density[0])
    beta = alpha if np.array_equal(*density) else _exchange(factors, density[1])
    return coulomb - np.array([alpha, beta])


def _exchange(factors: np.ndarray, density: np.ndarray) -> np.ndarray:
    """Compute K[p, s] = Σ (pq|rs) D[q, r], one q at a time."""
    norb, _, rank = factors.shape
    reached = np.flatnonzero(density.any(axis=0) | density.any(axis=1))
    rows = factors if len(reached) == norb else factors[reached]
    weighted = density[np.ix_(reached, reached)] @ rows.reshape(len(reached), norb * rank)
    exchange = np.zeros((norb, norb))
    for row, weighted_row in zip(rows, weighted.reshape(rows.shape), strict=True):
        exchange += row @ weighted_row.T
    return exchange


def obeys(factors: np.ndarray, pair_labels: np.ndarray) -> bool:
    """Whether (pq|rs) is zero, to rounding, wherever its two pairs have different labels.

    A density with one label and random signs must have a Coulomb field with that label alone.
    """
    signs = np.random.default_rng(0).choice([-1.0, 1.0], pair_labels.shape)
    signs = np.tril(signs)  # A pair and its mirror image must not cancel.
    for label in np.unique(pair_labels):
        field = factors @ np.tensordot(signs * (pair_labels == label), factors, 2)
        if (np.abs(field[pair_labels != label]) > checks.ROUNDING).any():
            return False
    return True


def compressed(packed: np.ndarray) -> np.ndarray:
    """Lower the rank of packed factors. An active space needs few of the auxiliary functions."""
    shorter = _cholesky(
        lambda rows, columns: packed[rows] @ packed[columns].T,
        np.einsum("xP,xP->x", packed, packed),
        FITTED_TOLERANCE,
        packed.shape[1],
    )
    return packed if shorter is None else shorter


def of_integrals(eri: np.ndarray) -> np.ndarray | None:
    """Find factors that give `eri` to 1e-9 in a quarter of its memory. Return None if none do.

    Coulomb integrals have such factors. Attractive or coarsely rounded ones do not.
    """
    norb = len(eri)
    p, q = np.tril_indices(norb)
    pairs = p * norb + q
    matrix = eri.reshape(norb**2, norb**2)

    def block(rows: np.ndarray, columns: np.ndarray | slice) -> np.ndarray:
        return matrix[np.ix_(pairs[rows], pairs[columns])]

    packed = _cholesky(block, matrix[pairs, pairs], _EXACT_TOLERANCE, norb**2 // 4)
    if packed is None:
        return None
    for rows in np.array_split(np.arange(len(pairs)), norb):
        earlier = slice(rows[-1] + 1 if len(rows) else 0)
        misfit = block(rows, earlier) - packed[rows] @ packed[earlier].T
        if (np.abs(misfit) > _LARGEST_MISFIT).any():
            return None
    return unpacked(packed, norb)


def _cholesky(
    block: _Block, diagonal: np.ndarray, tolerance: float, max_rank: int
) -> np.ndarray | None:
    """Factorise a matrix by pivoted Cholesky, until no diagonal element is above `tolerance`.

    Return the factor, with a row for each of the matrix's, or None if it passes `max_rank`.
    """
    import scipy.linalg

    residual = diagonal.copy()
    vectors = np.zeros((max(max_rank, 1), len(diagonal)))  # Unused rows take no memory.
    rank = 0
    while residual.max() > tolerance:
        # Choose the next pivots among the largest, from their small block alone.
        candidates = np.argsort(-residual, kind="stable")[:_PIVOTS_AT_A_TIME]
        known = vectors[:rank, candidates]
        small = block(candidates, candidates) - known.T @ known
        floor = max(tolerance, _PIVOT_SPAN * residual.max())
        triangle, order, count, _ = scipy.linalg.lapack.dpstrf(small, tol=floor, lower=True)
        if not count or rank + count > max_rank:
            return None
        chosen = order[:count] - 1  # LAPACK counts from 1.

        rows = block(candidates[chosen], slice(None)) - known[:, chosen].T @ vectors[:rank]
        new = scipy.linalg.solve_triangular(triangle[:count, :count], rows, lower=True)
        vectors[rank : rank + count] = new
        rank += count
        residual -= np.einsum("Px,Px->x", new, new)
    return np.ascontiguousarray(vectors[: max(rank, 1)].T)
