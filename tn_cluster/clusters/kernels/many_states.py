"""Operators on many states of a large sector at once, as matrix products in vector registers.

A state is a matrix (α string, β string), and every operator is an α part times a β part. So only
links between strings are listed, and none between determinants.
"""

from typing import NamedTuple

import numpy as np

from tn_cluster.runtime.machine.jit import hot_kernel, inlined_kernel, kernel
from tn_cluster.runtime.machine.lanes import (
    TILE_HEIGHT,
    TILE_WIDTH,
    add_lanes,
    add_product_of_lanes,
    prefetch,
    sum_of_outer_products,
    sum_of_picked_products,
    tile_of_product,
)

_TILE = TILE_HEIGHT * TILE_WIDTH
_LANES = 8


class Excitations(NamedTuple):
    """The links ⟨bra|p†q|ket⟩ of each string of one spin. All are indexed by (string, link)."""

    others: np.ndarray  # The string at the other end.
    pairs: np.ndarray  # The index pq.
    signs: np.ndarray


class SplitProducts(NamedTuple):
    """Products of ladder operators between two sectors, each as an α part times a β part."""

    alpha_links: np.ndarray  # Rows (bra string, ket string, α part, sign), by bra.
    beta_links: np.ndarray  # The same for β, by part.
    beta_starts: np.ndarray  # The first link of each β part, and the total.
    products: np.ndarray  # Rows (product, β part, sign), by α part.
    product_starts: np.ndarray  # The first product of each α part, and the total.


@kernel
def _aligned(n_values: int) -> np.ndarray:
    """Allocate zeros that begin at a line of the cache."""
    buffer = np.zeros(n_values + 8)
    first = -np.int64(buffer.ctypes.data // buffer.itemsize) % 8
    return buffer[first : first + n_values]


@inlined_kernel
def _copy(values: np.ndarray, start: int, out: np.ndarray, out_start: int, length: int) -> None:
    for j in range(np.uint64(length)):
        out[np.uint64(out_start) + j] = values[np.uint64(start) + j]


@inlined_kernel
def _add_row(factor: float, tile: np.ndarray, row: int, out: np.ndarray, out_row: int) -> None:
    """Add a multiple of one row to another. Rows have the length `TILE_WIDTH`."""
    start = np.uint64(row * TILE_WIDTH)
    add_lanes(TILE_WIDTH, factor, tile, start, out, np.uint64(out_row * TILE_WIDTH))


@kernel
def _add_same_spin(
    matrix: np.ndarray, step: int, n_others: int, other_step: int, kets: np.ndarray, out: np.ndarray
) -> None:
    """Apply a matrix to one spin. Its strings are `step` rows apart, the other's `other_step`.

    `matrix` is (tile of bra strings, ket string, bra string in the tile).
    """
    n_strings = matrix.shape[1]
    gathered = _aligned(n_strings * TILE_WIDTH)
    fibre = gathered.reshape(n_strings, TILE_WIDTH)
    tile = _aligned(_TILE)
    square = tile.reshape(TILE_HEIGHT, TILE_WIDTH)
    corner = (np.int64(0), np.int64(0))
    for other in range(n_others):
        for string in range(n_strings):
            start = (other * other_step + string * step) * TILE_WIDTH
            _copy(kets, start, gathered, string * TILE_WIDTH, np.int64(TILE_WIDTH))
        for first in range(0, n_strings, TILE_HEIGHT):
            left = matrix[first // TILE_HEIGHT]
            tile_of_product(TILE_WIDTH, TILE_HEIGHT, left, fibre, corner, square)
            for i in range(min(TILE_HEIGHT, n_strings - first)):
                _add_row(1.0, tile, i, out, other * other_step + (first + i) * step)


@kernel
def _add_opposite_spin(
    integrals: np.ndarray, alpha: Excitations, beta: Excitations, kets: np.ndarray, out: np.ndarray
) -> None:
    """Apply Σ integrals[pq, rs] E^α_pq E^β_rs. `alpha` is listed by bra, and `beta` by ket."""
    n_alpha_strings, n_alpha_links = alpha.others.shape
    n_beta_strings, n_beta_links = beta.others.shape
    n_pairs = len(integrals)
    picks = np.zeros((n_beta_strings, n_beta_links + TILE_HEIGHT), np.int64)  # In whole tiles.
    for string in range(n_beta_strings):
        for link in range(n_beta_links):
            picks[string, link] = beta.pairs[string, link]
    signed = np.empty(n_alpha_links * n_pairs)
    pairs = np.empty((n_alpha_links, 2), np.int64)
    tile = _aligned(_TILE)
    slab = n_beta_strings * TILE_WIDTH
    for bra in range(n_alpha_strings):
        for link in range(n_alpha_links):
            pairs[link, 0] = link * n_pairs
            pairs[link, 1] = alpha.others[bra, link] * slab
            row = integrals[alpha.pairs[bra, link]]
            for pair in range(n_pairs):
                signed[link * n_pairs + pair] = alpha.signs[bra, link] * row[pair]
        _add_to_alpha_string(pairs, picks, signed, beta, kets, tile, out[bra * slab :])


@hot_kernel
def _add_to_alpha_string(
    pairs: np.ndarray,
    picks: np.ndarray,
    signed: np.ndarray,
    beta: Excitations,
    kets: np.ndarray,
    tile: np.ndarray,
    out: np.ndarray,
) -> None:
    """Sum over the α links that `pairs` lists, for each β link, and add that to the link's bra."""
    n_strings, n_links = beta.others.shape
    for ket in range(n_strings):
        fibre = kets[ket * TILE_WIDTH :]
        for first in range(0, n_links, TILE_HEIGHT):
            # The rows lie in more runs than the processor reads ahead in.
            for link in range(first, min(first + TILE_HEIGHT, len(pairs))):
                prefetch(TILE_WIDTH, fibre, pairs[link, 1] + 2 * TILE_WIDTH)
            chosen = picks[ket, first:]
            sum_of_picked_products(TILE_WIDTH, TILE_HEIGHT, pairs, chosen, signed, fibre, tile)
            for link in range(first, min(first + TILE_HEIGHT, n_links)):
                _add_row(beta.signs[ket, link], tile, link - first, out, beta.others[ket, link])


@kernel
def apply_hamiltonian(
    alpha_matrix: np.ndarray,
    beta_matrix: np.ndarray,
    integrals: np.ndarray,
    alpha: Excitations,
    beta: Excitations,
    columns: np.ndarray,
) -> np.ndarray:
    """Multiply `columns`, (determinant, state), by H^α + H^β + Σ integrals E^α_pq E^β_rs."""
    n_determinants, n_states = columns.shape
    n_alpha_strings = alpha_matrix.shape[1]
    n_beta_strings = beta_matrix.shape[1]
    images = np.empty((n_determinants, n_states))
    kets = _aligned(n_determinants * TILE_WIDTH)
    out = _aligned(n_determinants * TILE_WIDTH)
    one = np.int64(1)
    for first in range(0, n_states, TILE_WIDTH):
        n_in_tile = min(TILE_WIDTH, n_states - first)
        for determinant in range(n_determinants):
            for j in range(n_in_tile):
                kets[determinant * TILE_WIDTH + j] = columns[determinant, first + j]
                out[determinant * TILE_WIDTH + j] = 0.0
        _add_same_spin(alpha_matrix, n_beta_strings, n_beta_strings, one, kets, out)
        _add_same_spin(beta_matrix, one, n_alpha_strings, n_beta_strings, kets, out)
        _add_opposite_spin(integrals, alpha, beta, kets, out)
        for determinant in range(n_determinants):
            for j in range(n_in_tile):
                images[determinant, first + j] = out[determinant * TILE_WIDTH + j]
    return images


@kernel
def fill_transitions(
    split: SplitProducts, mixing: np.ndarray, bras: np.ndarray, kets: np.ndarray, out: np.ndarray
) -> None:
    """Write Σ_x ⟨bra|product x|ket⟩ mixing[x, operator] to `out`, (ket, bra, operator).

    `bras` and `kets` are (α string, β string, state).
    """
    n_bra_alpha, n_bra_beta, n_bras = bras.shape
    n_ket_alpha, n_ket_beta, n_kets = kets.shape

    # Where each β link finds its bra and its ket in a tile. A tile has the bras with both signs.
    pairs = np.empty((len(split.beta_links), 2), np.int64)
    for row in range(len(pairs)):
        bra, ket, _, sign = split.beta_links[row]
        pairs[row, 0] = TILE_HEIGHT * (2 * bra + (sign < 0))
        pairs[row, 1] = TILE_WIDTH * ket

    n_ket_tiles = -(-n_kets // TILE_WIDTH)
    ket_tiles = _aligned(n_ket_tiles * n_ket_alpha * n_ket_beta * TILE_WIDTH)
    ket_tiles = ket_tiles.reshape(n_ket_tiles, n_ket_alpha, n_ket_beta * TILE_WIDTH)
    for a in range(n_ket_alpha):
        for b in range(n_ket_beta):
            for ket in range(n_kets):
                ket_tiles[ket // TILE_WIDTH, a, b * TILE_WIDTH + ket % TILE_WIDTH] = kets[a, b, ket]
    bra_tile = _aligned(n_bra_alpha * n_bra_beta * 2 * TILE_HEIGHT).reshape(n_bra_alpha, -1)
    by_product = _aligned(len(mixing) * _TILE)
    tile = _aligned(_TILE)
    by_operator = np.empty((_TILE, mixing.shape[1]))

    for first_bra in range(0, n_bras, TILE_HEIGHT):
        height = min(TILE_HEIGHT, n_bras - first_bra)
        for a in range(n_bra_alpha):
            for b in range(n_bra_beta):
                for i in range(height):
                    bra_tile[a, 2 * b * TILE_HEIGHT + i] = bras[a, b, first_bra + i]
                    bra_tile[a, (2 * b + 1) * TILE_HEIGHT + i] = -bras[a, b, first_bra + i]
        for first_ket in range(0, n_kets, TILE_WIDTH):
            ket_tile = ket_tiles[first_ket // TILE_WIDTH]
            _sum_tile(split, pairs, bra_tile, ket_tile, tile, by_product)
            np.dot(by_product.reshape(-1, _TILE).T, mixing, by_operator)
            for i in range(height):
                for j in range(min(TILE_WIDTH, n_kets - first_ket)):
                    for operator in range(mixing.shape[1]):
                        element = by_operator[i * TILE_WIDTH + j, operator]
                        out[first_ket + j, first_bra + i, operator] = element


@hot_kernel
def _sum_tile(
    split: SplitProducts,
    pairs: np.ndarray,
    bras: np.ndarray,
    kets: np.ndarray,
    tile: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write ⟨bra|product|ket⟩ to `out`, as product × bra × ket, for the states of one tile."""
    for i in range(len(out)):
        out[i] = 0.0
    for link in range(len(split.alpha_links)):
        left = bras[split.alpha_links[link, 0]]
        right = kets[split.alpha_links[link, 1]]
        alpha_part = split.alpha_links[link, 2]
        for row in range(split.product_starts[alpha_part], split.product_starts[alpha_part + 1]):
            beta_part = split.products[row, 1]
            span = (split.beta_starts[beta_part], split.beta_starts[beta_part + 1])
            sum_of_outer_products(TILE_WIDTH, TILE_HEIGHT, pairs, span, left, right, tile, 0)
            sign = float(split.alpha_links[link, 3] * split.products[row, 2])
            for i in range(TILE_HEIGHT):
                _add_row(sign, tile, i, out, split.products[row, 0] * TILE_HEIGHT + i)


@kernel
def add_applied(
    split: SplitProducts, mixing: np.ndarray, kets: np.ndarray, jobs: np.ndarray, out: np.ndarray
) -> None:
    """Add Σ_x mixing[x, operator] × product x × ket to `out`, for each (ket, operator) in `jobs`.

    `kets` is (α string, β string, state), and `out` is (α string, β string, job).
    """
    n_ket_alpha, n_ket_beta, _ = kets.shape
    n_bra_alpha, n_bra_beta, _ = out.shape
    n_shares = 2 * len(mixing)  # Each product's, with both signs. The kets follow them.
    gathered = _aligned((n_shares + n_ket_alpha * n_ket_beta) * _LANES)
    applied = _aligned(n_bra_alpha * n_bra_beta * _LANES)
    offsets = np.empty((len(split.beta_links), 3), np.int32)  # Of the bra, the ket and the sign.
    for row in range(len(offsets)):
        offsets[row, 0] = _LANES * split.beta_links[row, 0]
        offsets[row, 1] = _LANES * split.beta_links[row, 1]
        offsets[row, 2] = _LANES * (split.beta_links[row, 3] < 0)

    for first in range(0, len(jobs), _LANES):
        n_jobs = min(_LANES, len(jobs) - first)
        for product in range(len(mixing)):
            for j in range(n_jobs):
                gathered[2 * product * _LANES + j] = mixing[product, jobs[first + j, 1]]
                gathered[(2 * product + 1) * _LANES + j] = -mixing[product, jobs[first + j, 1]]
        for a in range(n_ket_alpha):
            for b in range(n_ket_beta):
                start = (n_shares + a * n_ket_beta + b) * _LANES
                for j in range(n_jobs):
                    gathered[start + j] = kets[a, b, jobs[first + j, 0]]
        _apply_lanes(split, offsets, gathered, n_shares, n_ket_beta, applied, n_bra_beta)
        for a in range(n_bra_alpha):
            for b in range(n_bra_beta):
                for j in range(n_jobs):
                    out[a, b, first + j] += applied[(a * n_bra_beta + b) * _LANES + j]


@hot_kernel
def _apply_lanes(
    split: SplitProducts,
    offsets: np.ndarray,
    gathered: np.ndarray,
    n_shares: int,
    n_ket_beta: int,
    out: np.ndarray,
    n_bra_beta: int,
) -> None:
    """Do that for the jobs that stand side by side in `gathered`."""
    for i in range(len(out)):
        out[i] = 0.0
    for link in range(len(split.alpha_links)):
        bra_start = split.alpha_links[link, 0] * n_bra_beta * _LANES
        ket_start = (n_shares + split.alpha_links[link, 1] * n_ket_beta) * _LANES
        alpha_part = split.alpha_links[link, 2]
        for row in range(split.product_starts[alpha_part], split.product_starts[alpha_part + 1]):
            is_negative = split.alpha_links[link, 3] * split.products[row, 2] < 0
            share = (2 * split.products[row, 0] + is_negative) * _LANES
            beta_part = split.products[row, 1]
            first = np.uint64(split.beta_starts[beta_part])
            for i in range(first, np.uint64(split.beta_starts[beta_part + 1])):
                starts = (ket_start + offsets[i, 1], share ^ offsets[i, 2])
                add_product_of_lanes(_LANES, gathered, starts, out, bra_start + offsets[i, 0])
