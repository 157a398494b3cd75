"""Exact matrix elements of H between listed product states (TPSCI paper, eq. 12).

    ⟨bra|term|ket⟩ = (−1)^χ Σ_xy… core[x, y, …] Γ_x(I) Γ_y(J) …

Γ_x(I) is ⟨bra_I|O_x|ket_I⟩, and all other clusters must be in the same state on both sides. Only
the lower triangle is made: a ket is a row, and its bras are the columns up to the diagonal.
"""

from typing import NamedTuple

import numpy as np

from tn_cluster.clusters.kernels.contraction import contract, dot
from tn_cluster.clusters.kernels.ladders import BRA, KET, PRODUCT, SIGN
from tn_cluster.clusters.kernels.signs import fermion_sign
from tn_cluster.clusters.kernels.tables import Terms, change_code, first_term, rank_above
from tn_cluster.runtime.machine.jit import hot_kernel, inlined_kernel, kernel
from tn_cluster.runtime.machine.lanes import sum_of_outer_products

_TILE_BRAS = 4
_TILE_KETS = 8
"""Γ is made in tiles of this size, which fit in the vector registers."""

_ROUNDING = 1e-14
"""A smaller integral or matrix element is rounding error."""


class SortedSpace(NamedTuple):
    """The bras or the kets of a matrix: product states, sorted by Fock configuration."""

    focks: np.ndarray  # (Fock configuration, cluster, spin)
    starts: np.ndarray  # The first product state of each Fock configuration, and the total.
    sector_rows: np.ndarray  # (Fock configuration, cluster): for kets, a row of `OperatorTensors`.
    rows: np.ndarray  # Each product state's row in the matrix. They rise in a Fock configuration.
    states: np.ndarray  # (product state, cluster): the cluster state's number in its sector.
    indices: np.ndarray  # The same, counting only the states in use: the index into Γ.


class OperatorTensors(NamedTuple):
    """The tensors Γ of eqs. 13 and 14, between the cluster states in use.

    ⟨bra|component|ket⟩ is values[start + bra × bra stride + ket × ket stride + component]. The
    first three arrays are indexed by (the ket's cluster and sector, operator).
    """

    starts: np.ndarray
    bra_strides: np.ndarray
    ket_strides: np.ndarray
    values: np.ndarray


class RowWorkspace(NamedTuple):
    """One thread's scratch arrays for `fill_rows`. The last three hold its output."""

    pairs: np.ndarray  # (pair, 4): see `find_pairs`.
    unchanged: np.ndarray  # (cluster,): scratch for `find_pairs`.
    joined: np.ndarray  # (pair,): scratch for `add_term`.
    sums: np.ndarray  # (pair,): its matrix element so far.
    cache: np.ndarray  # The core, contracted with Γ of the first factor for some (bra, ket).
    cache_index: np.ndarray  # (ket, bra, 2): the `clock` when that was cached, and where it is.
    clock: np.ndarray  # (1,): a tick empties the cache.
    tensors: np.ndarray  # (2, element): the core after the second and the third factor.
    columns: np.ndarray  # (ket, entry): the nonzero elements of each row,
    values: np.ndarray  # their values,
    counts: np.ndarray  # and how many there are.


@kernel
def fill_operator_tensors(
    links: tuple[np.ndarray, ...],
    mixing: tuple[np.ndarray, ...],
    kets: np.ndarray,
    local_images: np.ndarray,
    bras: tuple[np.ndarray, ...],
    starts: np.ndarray,
    values: np.ndarray,
) -> None:
    """Compute Γ for the kets of one sector, as (bra, ket, component) from `values[starts[kind]]`.

    `links`, `mixing` and `bras` have one array for each kind. `kets`, `bras` and `local_images`,
    which is F_I times the kets, are columns over determinants.
    """
    for kind in range(len(links)):
        if mixing[kind].size and bras[kind].size and kets.size:
            # Kind 0 is the identity, and its one operator stands for F_I.
            states = kets if kind else local_images
            _fill_kind(links[kind], mixing[kind], bras[kind], states, values[starts[kind] :])


@kernel
def _fill_kind(
    links: np.ndarray, mixing: np.ndarray, bras: np.ndarray, kets: np.ndarray, out: np.ndarray
) -> None:
    """Compute ⟨bra|product|ket⟩ tile by tile, and mix the products into components.

    The links are sorted by product. A tile of bras and kets is summed in vector registers.
    """
    n_products, width = mixing.shape
    n_bras, n_kets = bras.shape[1], kets.shape[1]

    # Where each link finds its bra and its ket in a tile. A tile has the kets with both signs.
    pairs = np.empty((len(links), 2), np.int64)
    ends = np.zeros(n_products + 1, np.int64)
    for row in range(len(links)):
        pairs[row, 0] = _TILE_BRAS * links[row, BRA]
        pairs[row, 1] = _TILE_KETS * (2 * links[row, KET] + (links[row, SIGN] < 0))
        ends[links[row, PRODUCT] + 1] = row + 1
    for product in range(n_products):
        ends[product + 1] = max(ends[product + 1], ends[product])

    bra_tiles = np.zeros((-(-n_bras // _TILE_BRAS), len(bras), _TILE_BRAS))
    for determinant in range(len(bras)):
        for bra in range(n_bras):
            bra_tiles[bra // _TILE_BRAS, determinant, bra % _TILE_BRAS] = bras[determinant, bra]
    ket_tile = np.zeros((len(kets), 2, _TILE_KETS))
    tile_size = _TILE_BRAS * _TILE_KETS
    by_product = np.empty((n_products, tile_size))
    by_component = np.empty((tile_size, width))

    for first_ket in range(0, n_kets, _TILE_KETS):
        n_in_tile = min(_TILE_KETS, n_kets - first_ket)
        for determinant in range(len(kets)):
            for j in range(n_in_tile):
                ket_tile[determinant, 0, j] = kets[determinant, first_ket + j]
                ket_tile[determinant, 1, j] = -kets[determinant, first_ket + j]
        for first_bra in range(0, n_bras, _TILE_BRAS):
            _sum_tile(pairs, ends, bra_tiles[first_bra // _TILE_BRAS], ket_tile, by_product)
            np.dot(by_product.T, mixing, by_component)
            for i in range(min(_TILE_BRAS, n_bras - first_bra)):
                for j in range(n_in_tile):
                    start = np.uint64(((first_bra + i) * n_kets + first_ket + j) * width)
                    for component in range(np.uint64(width)):
                        out[start + component] = by_component[i * _TILE_KETS + j, component]


@hot_kernel
def _sum_tile(
    pairs: np.ndarray, ends: np.ndarray, bras: np.ndarray, kets: np.ndarray, out: np.ndarray
) -> None:
    """Write ⟨bra|product|ket⟩ to `out`, (product, bra × ket), for the states of one tile."""
    for product in range(len(out)):
        span = (ends[product], ends[product + 1])
        start = product * out.shape[1]
        sum_of_outer_products(_TILE_KETS, _TILE_BRAS, pairs, span, bras, kets, out, start)


@hot_kernel
def find_pairs(
    kets: SortedSpace,
    low: int,
    high: int,
    source: int,
    bras: SortedSpace,
    target: int,
    work: RowWorkspace,
) -> int:
    """List the pairs of product states that H can join, and count them: the Slater–Condon rules.

    The kets are those from `low` to `high`, of the Fock configuration `source`. The bras are those
    of `target`. A cluster is excited if it keeps its sector and changes its state, which takes two
    of a term's four ladder operators. A row of `work.pairs` becomes (ket, bra, an excited cluster,
    another one), with -1 for none.

    So a term joins a pair only if it acts on the excited clusters. If it acts on one, it has at
    most three factors, and if on two, just those two.
    """
    ket_fock, bra_fock = kets.focks[source], bras.focks[target]
    pairs, unchanged = work.pairs, work.unchanged
    n_ladders = n_unchanged = 0
    for cluster in range(len(ket_fock)):
        change = abs(bra_fock[cluster, 0] - ket_fock[cluster, 0])
        change += abs(bra_fock[cluster, 1] - ket_fock[cluster, 1])
        n_ladders += change
        unchanged[n_unchanged] = cluster
        n_unchanged += change == 0
    most_excited = (4 - n_ladders) // 2

    n_pairs = np.uint64(0)
    first_bra = end_bra = np.uint64(bras.starts[target])
    for ket in range(np.uint64(low), np.uint64(high)):
        while end_bra < np.uint64(bras.starts[target + 1]) and bras.rows[end_bra] <= kets.rows[ket]:
            end_bra += np.uint64(1)
        for bra in range(first_bra, end_bra):  # No branch here depends on the states.
            n_excited = 0
            excited = also_excited = -1
            for i in range(np.uint64(n_unchanged)):
                cluster = unchanged[i]
                differs = kets.states[ket, cluster] != bras.states[bra, cluster]
                n_excited += differs
                also_excited = excited if differs else also_excited
                excited = np.int64(cluster) if differs else excited
            pairs[n_pairs, 0], pairs[n_pairs, 1] = ket, bra
            pairs[n_pairs, 2], pairs[n_pairs, 3] = excited, also_excited
            n_pairs += np.uint64(n_excited <= most_excited)
    return np.int64(n_pairs)


@inlined_kernel
def locate_factor(
    terms: Terms, term: int, factor: int, gammas: OperatorTensors, sector_rows: np.ndarray
) -> tuple[int, int, int, int]:
    """Find the cluster of a factor, and the start, the bra stride and the ket stride of its Γ."""
    cluster = terms.clusters[term, factor]
    tensor = (sector_rows[cluster], terms.operators[term, factor])
    return cluster, gammas.starts[tensor], gammas.bra_strides[tensor], gammas.ket_strides[tensor]


@hot_kernel
def add_term(
    terms: Terms,
    term: int,
    gammas: OperatorTensors,
    kets: SortedSpace,
    source: int,
    bras: SortedSpace,
    n_pairs: int,
    work: RowWorkspace,
) -> None:
    """Add one term to the matrix element of each pair in the workspace.

    The first factor is the widest, and costs most. So the core is contracted with it only once for
    each (bra, ket) of its cluster, and the result is cached.
    """
    order, clusters, widths = terms.orders[term], terms.clusters[term], terms.widths[term]
    sign = fermion_sign(terms, term, kets.focks[source])
    sector_rows = kets.sector_rows[source]
    rank = rank_above(terms, term, np.int64(0), _ROUNDING)
    cached_size = 1
    for factor in range(1, order):
        cached_size *= widths[factor]
    core_start = terms.core_starts[term]
    first = locate_factor(terms, term, np.int64(0), gammas, sector_rows)
    second = locate_factor(terms, term, min(1, order - 1), gammas, sector_rows)
    third = locate_factor(terms, term, min(2, order - 1), gammas, sector_rows)
    last = locate_factor(terms, term, order - 1, gammas, sector_rows)
    lead = np.uint64(first[0])
    last_width = widths[order - 1]
    gamma, cache, cache_index = gammas.values, work.cache, work.cache_index
    after_second, after_third = work.tensors[0], work.tensors[1]
    zero, one = np.int64(0), np.int64(1)

    # The pairs that this term joins, listed without a branch.
    n_joined = np.uint64(0)
    for pair in range(np.uint64(n_pairs)):
        excited, also_excited = work.pairs[pair, 2], work.pairs[pair, 3]
        has_excited = (excited == clusters[0]) | (excited == clusters[1]) | (excited == clusters[2])
        has_other = (also_excited == clusters[0]) | (also_excited == clusters[1])
        work.joined[n_joined] = pair
        n_joined += np.uint64(((excited < 0) | has_excited) & ((also_excited < 0) | has_other))

    cache_end = len(cache)  # As if full, so that the last term's entries are dropped.
    for position in range(n_joined):
        pair = work.joined[position]
        ket, bra = np.uint64(work.pairs[pair, 0]), np.uint64(work.pairs[pair, 1])
        if cache_end + cached_size > len(cache):
            work.clock[0] += 1
            cache_end = 0
        b, k = np.uint64(bras.indices[bra, lead]), np.uint64(kets.indices[ket, lead])
        if cache_index[k, b, 0] != work.clock[0]:
            cache_index[k, b, 0] = work.clock[0]
            cache_index[k, b, 1] = cache_end
            vector = (gamma, _gamma_start(first, bras, bra, kets, ket), one, rank)
            contract(*vector, terms.cores, core_start, cached_size, cache, cache_end, cached_size)
            cache_end += cached_size

        start = cache_index[k, b, 1]
        at_last = _gamma_start(last, bras, bra, kets, ket)
        if order == 1:
            element = cache[start]
        elif order == 2:
            element = dot(gamma, at_last, cache, start, last_width)
        else:
            size = last_width * widths[2] if order == 4 else last_width
            vector = (gamma, _gamma_start(second, bras, bra, kets, ket), one, widths[1])
            contract(*vector, cache, start, size, after_second, zero, size)
            if order == 3:
                element = dot(gamma, at_last, after_second, zero, last_width)
            else:
                vector = (gamma, _gamma_start(third, bras, bra, kets, ket), one, widths[2])
                contract(*vector, after_second, zero, last_width, after_third, zero, last_width)
                element = dot(gamma, at_last, after_third, zero, last_width)
        work.sums[pair] += sign * element


@inlined_kernel
def _gamma_start(
    factor: tuple[int, int, int, int], bras: SortedSpace, bra: int, kets: SortedSpace, ket: int
) -> int:
    """Find where the Γ of a pair begins, for a factor from `locate_factor`."""
    cluster, start, bra_stride, ket_stride = factor
    start += bras.indices[bra, np.uint64(cluster)] * bra_stride
    return start + kets.indices[ket, np.uint64(cluster)] * ket_stride


@hot_kernel
def fill_rows(
    terms: Terms,
    gammas: OperatorTensors,
    kets: SortedSpace,
    low: int,
    high: int,
    bras: SortedSpace,
    work: RowWorkspace,
) -> None:
    """Write to the workspace the lower triangle's rows for the kets from `low` to `high`."""
    for row in range(high - low):
        work.counts[row] = 0
    for source in range(len(kets.focks)):
        first_ket = max(low, kets.starts[source])
        end_ket = min(high, kets.starts[source + 1])
        if first_ket >= end_ket:
            continue
        for target in range(len(bras.focks)):
            code = change_code(bras.focks[target], kets.focks[source])
            term = first_term(terms, code)
            if term < 0:
                continue
            n_pairs = find_pairs(kets, first_ket, end_ket, source, bras, target, work)
            for pair in range(n_pairs):
                work.sums[pair] = 0.0
            while n_pairs and term < len(terms.codes) and terms.codes[term] == code:
                add_term(terms, term, gammas, kets, source, bras, n_pairs, work)
                term += 1
            for pair in range(n_pairs):
                if abs(work.sums[pair]) > _ROUNDING:
                    row = work.pairs[pair, 0] - low
                    work.columns[row, work.counts[row]] = bras.rows[work.pairs[pair, 1]]
                    work.values[row, work.counts[row]] = work.sums[pair]
                    work.counts[row] += 1


@hot_kernel
def compact_rows(
    work: RowWorkspace,
    rows: np.ndarray,
    ends: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    diagonal: np.ndarray,
) -> None:
    """Move the workspace's `rows` into the form of `sparse_rows`, and set their diagonal apart."""
    end = 0
    for i in range(len(rows)):
        for j in range(work.counts[i]):
            if work.columns[i, j] == rows[i]:
                diagonal[rows[i]] = work.values[i, j]
            else:
                columns[end], values[end] = work.columns[i, j], work.values[i, j]
                end += 1
        ends[i] = end
