"""Columns of the operator tensors Γ (TPSCI paper, eqs. 13 and 14), sorted for screening.

A column is ⟨bra|component|ket⟩ for one operator and one ket of a cluster, over the operator's
components and all the bras that it can reach. The norm of a bra is taken over the components.
"""

import math
from typing import NamedTuple

import numpy as np

from tn_cluster.clusters.kernels.ladders import N_LANES, aligned_rows, apply_components
from tn_cluster.runtime.machine.jit import hot_kernel, kernel
from tn_cluster.runtime.machine.lanes import TILE_HEIGHT, tile_of_product

_BATCH = 96
"""Components projected at a time: enough for BLAS to run at speed, and still in cache."""

_MOST_CACHED_VALUES = 1 << 17
"""Bras that take no more room stay in the cache, and are read as they stand. BLAS would copy them
for each batch, and most batches are short."""

_N_BUCKETS = 96
"""The powers of two that the sort of the squared norms tells apart."""

_ROUNDING = 1e-30
"""A squared norm that is smaller than the largest one by this factor is rounding error."""


class OperatorColumns(NamedTuple):
    """The columns of all clusters. The first four arrays are indexed by (ket, operator).

    For the column's i-th bra, ⟨bra|component|ket⟩ is values[value start + component × n_bras + i].
    The bras fall roughly in norm, so a loop over them can end at the first small `norms`.
    """

    ranks: np.ndarray  # How many leading components are kept.
    n_bras: np.ndarray  # How many bras are kept.
    bra_starts: np.ndarray  # Where the column begins in `bras` and `norms`.
    value_starts: np.ndarray  # Where it begins in `values`.
    bras: np.ndarray  # Each bra's number among the states of its sector.
    norms: np.ndarray  # The largest norm of that bra and of all later ones in its column.
    values: np.ndarray


@hot_kernel
def _store_column(
    column: np.ndarray,
    cutoff: float,
    squares: np.ndarray,
    buckets: np.ndarray,
    bucket_ends: np.ndarray,
    bras: np.ndarray,
    norms: np.ndarray,
    values: np.ndarray,
) -> int:
    """Keep the bras of a column, (component, bra), whose norm is above `cutoff`, and count them.

    They are written to the start of the last three arrays. The three before those are scratch.
    """
    rank, n_states = column.shape
    for bra in range(n_states):
        squares[bra] = 0.0
    for component in range(rank):
        row = column[component]
        for bra in range(n_states):
            squares[bra] += row[bra] * row[bra]
    largest = 0.0
    for bra in range(n_states):
        largest = max(largest, squares[bra])
    floor = max(cutoff * cutoff, _ROUNDING * largest)
    if largest <= floor:
        return 0

    # A counting sort by powers of two in the squared norm.
    for bucket in range(len(bucket_ends)):
        bucket_ends[bucket] = 0
    for bra in range(n_states):
        if squares[bra] > floor:
            buckets[bra] = min(int(math.log2(largest / squares[bra])), len(bucket_ends) - 2)
            bucket_ends[buckets[bra] + 1] += 1
    for bucket in range(1, len(bucket_ends)):
        bucket_ends[bucket] += bucket_ends[bucket - 1]
    n_kept = bucket_ends[-1]
    for bra in range(n_states):
        if squares[bra] > floor:
            bras[bucket_ends[buckets[bra]]] = bra
            bucket_ends[buckets[bra]] += 1

    largest = 0.0
    for i in range(n_kept - 1, -1, -1):
        largest = max(largest, squares[bras[i]])
        norms[i] = math.sqrt(largest)
    for component in range(rank):
        row = column[component]
        stored = values[component * n_kept :]
        for i in range(n_kept):
            stored[i] = row[np.uint32(bras[i])]  # An unsigned index needs no test of its sign.
    return n_kept


@hot_kernel
def _project(applied: np.ndarray, n_jobs: int, bras: np.ndarray, out: np.ndarray) -> None:
    """Write appliedᵀ bras to `out`, tile by tile. The last tile may overlap the one before it."""
    n_states = bras.shape[1]
    for group in range(0, n_states, N_LANES):
        for job in range(0, n_jobs, TILE_HEIGHT):
            corner = (job, min(group, n_states - N_LANES))
            tile_of_product(N_LANES, TILE_HEIGHT, applied, bras, corner, out)


@kernel
def _fill_images(
    links: np.ndarray,
    mixing: np.ndarray,
    bras: np.ndarray,
    kets: np.ndarray,
    jobs: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write ⟨bra|component|ket⟩ to `out`, (job, bra), for each (ket, component) in `jobs`.

    `out` has room for whole groups of `N_LANES` jobs.
    """
    gathered = aligned_rows(len(kets) + 2 * len(mixing))
    applied = aligned_rows(len(bras))
    uses_blas = bras.size > _MOST_CACHED_VALUES or bras.shape[1] < N_LANES
    batch = np.empty((len(bras) if uses_blas else 0, len(jobs)))
    for first in range(0, len(jobs), N_LANES):
        group = jobs[first : first + N_LANES]
        apply_components(links, mixing, kets, group, gathered, applied)
        if uses_blas:
            for determinant in range(len(bras)):
                for j in range(len(group)):
                    batch[determinant, first + j] = applied[determinant, j]
        else:
            _project(applied, len(group), bras, out[first:])
    if uses_blas:
        np.dot(batch.T, bras, out[: len(jobs)])


@kernel
def fill_columns(
    links: tuple[np.ndarray, ...],
    mixing: tuple[np.ndarray, ...],
    kets: np.ndarray,
    local_images: np.ndarray,
    bras: tuple[np.ndarray, ...],
    kinds: np.ndarray,
    first_components: np.ndarray,
    cutoffs: np.ndarray,
    first_row: int,
    bra_start: int,
    value_start: int,
    out: OperatorColumns,
) -> None:
    """Compute the columns of some kets of one sector.

    Parameters
    ----------
    links, mixing, bras
        By kind: the links from this sector, the (product, component) matrix, and the states of
        the sector that the kind leads to, as (determinant, state).
    kets, local_images
        The kets, and F_I times the kets, as (determinant, ket).
    kinds, first_components
        By operator: its kind, and its first column in that kind's `mixing`.
    cutoffs
        (ket, operator): the norm below which a bra is dropped.
    first_row, bra_start, value_start
        Where these kets begin in `out`. Its `ranks` is read, and the rest is written.
    """
    capacity = _BATCH
    for ket in range(kets.shape[1]):
        for operator in range(len(kinds)):
            capacity = max(capacity, out.ranks[first_row + ket, operator])
    jobs = np.empty((capacity, 2), np.int64)  # (ket, component) for all of the batch.
    waiting = np.empty((capacity, 2), np.int64)  # (ket, operator) for each column in the batch.
    bucket_ends = np.empty(_N_BUCKETS, np.int64)

    for kind in range(len(links)):
        n_states = bras[kind].shape[1]
        if n_states == 0:
            continue
        projected = np.empty((capacity + N_LANES, n_states))
        squares = np.empty(n_states)
        buckets = np.empty(n_states, np.int64)

        n_jobs = n_waiting = 0
        n_steps = kets.shape[1] * len(kinds)
        for step in range(n_steps + 1):  # The extra step empties the last batch.
            ket, operator = divmod(step, len(kinds))
            rank = 0
            if step < n_steps and kinds[operator] == kind:
                rank = out.ranks[first_row + ket, operator]

            if n_jobs and (step == n_steps or n_jobs + rank > capacity):
                # Kind 0 is the identity, and its one operator stands for F_I.
                states = kets if kind else local_images
                batch = jobs[:n_jobs]
                _fill_images(links[kind], mixing[kind], bras[kind], states, batch, projected)
                job = 0
                for i in range(n_waiting):
                    column = (first_row + waiting[i, 0], waiting[i, 1])
                    n_kept = _store_column(
                        projected[job : job + out.ranks[column]],
                        cutoffs[waiting[i, 0], waiting[i, 1]],
                        squares,
                        buckets,
                        bucket_ends,
                        out.bras[bra_start:],
                        out.norms[bra_start:],
                        out.values[value_start:],
                    )
                    out.n_bras[column] = n_kept
                    out.bra_starts[column] = bra_start
                    out.value_starts[column] = value_start
                    job += out.ranks[column]
                    bra_start += n_kept
                    value_start += n_kept * out.ranks[column]
                n_jobs = n_waiting = 0

            if rank:
                for component in range(rank):
                    jobs[n_jobs + component, 0] = ket
                    jobs[n_jobs + component, 1] = first_components[operator] + component
                waiting[n_waiting, 0] = ket
                waiting[n_waiting, 1] = operator
                n_jobs += rank
                n_waiting += 1


@kernel
def store_columns(
    tensor: np.ndarray,
    operators: np.ndarray,
    first_components: np.ndarray,
    cutoffs: np.ndarray,
    first_row: int,
    bra_start: int,
    value_start: int,
    out: OperatorColumns,
) -> tuple[int, int]:
    """Do `fill_columns` for the `operators` of one kind, given Γ as (ket, component, bra).

    Returns where the next columns begin.
    """
    n_kets, _, n_states = tensor.shape
    squares = np.empty(n_states)
    buckets = np.empty(n_states, np.int64)
    bucket_ends = np.empty(_N_BUCKETS, np.int64)
    for ket in range(n_kets):
        for operator in operators:
            column = (first_row + ket, operator)
            rank = out.ranks[column]
            if rank:
                first = first_components[operator]
                n_kept = _store_column(
                    tensor[ket, first : first + rank],
                    cutoffs[ket, operator],
                    squares,
                    buckets,
                    bucket_ends,
                    out.bras[bra_start:],
                    out.norms[bra_start:],
                    out.values[value_start:],
                )
                out.n_bras[column] = n_kept
                out.bra_starts[column] = bra_start
                out.value_starts[column] = value_start
                bra_start += n_kept
                value_start += n_kept * rank
    return bra_start, value_start
