"""Loops over the fibres of a TPS vector, along one cluster.

A *fibre* is the product states that differ only in the state of that cluster. They share their Fock
configuration, and so their number of paths.
"""

from typing import NamedTuple

import numpy as np

from tn_cluster.runtime.machine.jit import hot_kernel, kernel


class Fibres(NamedTuple):
    """The product states of a space, fibre after fibre."""

    starts: np.ndarray  # The first product state of each fibre, and the total.
    slots: np.ndarray  # (fibre,): which of the cluster's sectors in use it is in.
    widths: np.ndarray  # (fibre,): its number of paths.
    states: np.ndarray  # (product state,): the cluster's state, among those in use in its sector.
    columns: np.ndarray  # (product state,): its first column in a vector.


class Blocks(NamedTuple):
    """A matrix for each sector in use, with a row for each state in use. They stand end to end."""

    starts: np.ndarray
    row_lengths: np.ndarray
    values: np.ndarray


@hot_kernel
def add_densities(fibres: Fibres, vectors: np.ndarray, out: Blocks) -> None:
    """Add Σ c(α′, β, …) c(α, β, …) to out[α′, α], summed over the fibres, paths and `vectors`."""
    for vector in vectors:
        for fibre in range(len(fibres.slots)):
            low, high = np.uint64(fibres.starts[fibre]), np.uint64(fibres.starts[fibre + 1])
            slot = fibres.slots[fibre]
            for path in range(fibres.widths[fibre]):
                for bra in range(low, high):
                    row = out.starts[slot] + fibres.states[bra] * out.row_lengths[slot]
                    coefficient = vector[fibres.columns[bra] + path]
                    for ket in range(low, high):
                        product = coefficient * vector[np.uint64(fibres.columns[ket] + path)]
                        out.values[np.uint64(row + fibres.states[ket])] += product


@kernel
def rotated_fibres(
    fibres: Fibres, vectors: np.ndarray, overlaps: Blocks, floor: float
) -> tuple[np.ndarray, np.ndarray]:
    """Write each fibre over new cluster states, given ⟨old state|new state⟩ as `overlaps`.

    A new product state is kept if its weight is above `floor` in some vector.

    Returns
    -------
    labels : ndarray, shape (product state, 2)
        Its fibre, and its new cluster state.
    coefficients : ndarray, shape (column, vector)
    """
    n_vectors = len(vectors)
    widest = longest = 1
    for fibre in range(len(fibres.slots)):
        widest = max(widest, fibres.widths[fibre])
        longest = max(longest, overlaps.row_lengths[fibres.slots[fibre]])
    rotated = np.empty((n_vectors, widest, longest))
    weights = np.empty((2, longest))

    # The first pass only counts.
    n_rows = n_columns = 0
    for is_counted in range(2):
        labels = np.empty((n_rows, 2), np.int64)
        coefficients = np.empty((n_columns, n_vectors))
        n_rows = n_columns = 0
        for fibre in range(len(fibres.slots)):
            width = fibres.widths[fibre]
            _rotate_fibre(fibres, fibre, vectors, overlaps, rotated, weights)
            for state in range(overlaps.row_lengths[fibres.slots[fibre]]):
                if weights[0, state] <= floor:
                    continue
                if is_counted:
                    labels[n_rows, 0] = fibre
                    labels[n_rows, 1] = state
                    for path in range(width):
                        for root in range(n_vectors):
                            coefficients[n_columns + path, root] = rotated[root, path, state]
                n_rows += 1
                n_columns += width
    return labels, coefficients


@hot_kernel
def _rotate_fibre(
    fibres: Fibres,
    fibre: int,
    vectors: np.ndarray,
    overlaps: Blocks,
    rotated: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Fill `rotated`, (vector, path, new state), and `weights[0]` with each state's largest."""
    slot = fibres.slots[fibre]
    n_new = overlaps.row_lengths[slot]
    for state in range(n_new):
        weights[0, state] = 0.0
    for root in range(len(vectors)):
        for state in range(n_new):
            weights[1, state] = 0.0
        for path in range(fibres.widths[fibre]):
            sums = rotated[root, path]
            for state in range(n_new):
                sums[state] = 0.0
            for old in range(fibres.starts[fibre], fibres.starts[fibre + 1]):
                coefficient = vectors[root, fibres.columns[old] + path]
                row = overlaps.values[overlaps.starts[slot] + fibres.states[old] * n_new :]
                for state in range(n_new):
                    sums[state] += coefficient * row[state]
            for state in range(n_new):
                weights[1, state] += sums[state] * sums[state]
        for state in range(n_new):
            weights[0, state] = max(weights[0, state], weights[1, state])


@kernel
def pivoted_cholesky(matrix: np.ndarray, floor: float) -> np.ndarray:
    """Find rows L, as few as leave no diagonal element of `matrix` − LᵀL above `floor`."""
    size = len(matrix)
    rows = np.empty((size, size))
    left = np.empty(size)
    for i in range(size):
        left[i] = matrix[i, i]
    for rank in range(size):
        pivot = 0
        for i in range(size):
            pivot = i if left[i] > left[pivot] else pivot
        if left[pivot] <= floor:
            return rows[:rank]
        row = rows[rank]
        for i in range(size):
            row[i] = matrix[pivot, i]
        for earlier in range(rank):
            share = rows[earlier, pivot]
            for i in range(size):
                row[i] -= share * rows[earlier, i]
        scale = 1 / np.sqrt(left[pivot])
        for i in range(size):
            row[i] *= scale
            left[i] -= row[i] * row[i]
    return rows
