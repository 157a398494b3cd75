"""The αβ term of H for a pack, as a list of small dense blocks.

A *core* is a string with one electron missing, and its *slots* are its empty orbitals. The term
keeps an α core and a β core, and moves the other two electrons between their slots:

    σ[Kα + p, Kβ + q] += Σ_rs ± (pr|qs) c[Kα + r, Kβ + s].

So two cores make a *block* of determinants, whose matrix is symmetric, and is cut from that of the
integrals over (p, q) and (r, s). The signs belong to its *members*, the determinants. Its diagonal
is left to that of H. The other conventions are stated in `pack_sigma.py`.
"""

from typing import NamedTuple

import numpy as np

from tn_cluster.mbe.kernels.fci import N_IRREPS
from tn_cluster.mbe.kernels.packs import PACK_SIZE, entry, get, get_at, pack_of, prefetch, put
from tn_cluster.runtime.machine.jit import hot_kernel, inlined_kernel

AHEAD = 48
"""The coefficients are fetched into the cache so many members before they are used."""

_TILE = 4  # So many rows of a block are in registers at a time.


class Cores(NamedTuple):
    """The cores of one spin, by rising mask. The slots of each are sorted by irrep."""

    by_kind: np.ndarray  # An order in which cores with equally many slots of each irrep adjoin.
    irreps: np.ndarray  # (core,)
    ranks: np.ndarray  # (core,)
    slot_starts: np.ndarray  # (core, irrep): its first slot of that irrep, then their number.
    orbitals: np.ndarray  # (core, slot)
    strings: np.ndarray  # (core, slot): the string with that slot filled.
    is_odd: np.ndarray  # (core, slot): whether filling it gives a minus sign.


class AlphaBetaPairs(NamedTuple):
    """The pairs of an α orbital p and a β orbital q, and their matrices of integrals."""

    orbital_irreps: np.ndarray
    offsets: np.ndarray  # (p, q): its place among the pairs of its irrep.
    counts: np.ndarray  # (irrep,): of the pairs.
    matrix_starts: np.ndarray  # (irrep,): in `PackHamiltonian.alpha_beta`.


class Blocks(NamedTuple):
    """The blocks that σ needs up to some rank. In each, the members of that rank come last."""

    sizes: np.ndarray  # (block,): its number of members.
    n_wanted: np.ndarray  # (block,)
    kinds: np.ndarray  # (block,): the irrep of its pairs, plus N_IRREPS if it counts half.
    addresses: np.ndarray  # (member,), and AHEAD more.
    columns: np.ndarray  # (member,): the offset of its pair, times PACK_SIZE.
    is_odd: np.ndarray  # (member,)


@hot_kernel
def list_blocks(
    alpha: Cores,
    beta: Cores,
    pairs: AlphaBetaPairs,
    addresses: np.ndarray,
    state_irrep: int,
    is_spin_symmetric: bool,
    max_rank: int,
    n_wanted: int,
    out: Blocks,
) -> tuple[int, int]:
    """Fill `out`, for σ at the first `n_wanted` addresses. Return how many blocks and members.

    With spin symmetry only Kβ ≤ Kα is taken, and Kβ = Kα counts half. The α cores go by mask, so
    that neighbours share cache lines, and the β cores by kind, so that loops repeat their lengths.
    """
    norb = len(pairs.offsets)
    n_blocks = n_members = 0
    for a in range(len(alpha.ranks)):
        for turn in range(len(beta.ranks)):
            b = entry(beta.by_kind, turn)
            if entry(alpha.ranks, a) + entry(beta.ranks, b) > max_rank:
                continue
            if is_spin_symmetric and b > a:
                continue
            irrep = entry(alpha.irreps, a) ^ entry(beta.irreps, b) ^ state_irrep
            first = end = first_wanted = n_members
            for i in range(a * alpha.orbitals.shape[1], (a + 1) * alpha.orbitals.shape[1]):
                p = entry(alpha.orbitals, i)
                row = entry(alpha.strings, i) * addresses.shape[1]
                slots = b * (N_IRREPS + 1) + (irrep ^ entry(pairs.orbital_irreps, p))
                for slot in range(
                    entry(beta.slot_starts, slots), entry(beta.slot_starts, slots + 1)
                ):
                    j = b * beta.orbitals.shape[1] + slot
                    address = entry(addresses, row + entry(beta.strings, j))
                    place = np.uint64(end)
                    if address >= n_wanted:  # Move the first wanted member to the end.
                        last, place = place, np.uint64(first_wanted)
                        out.addresses[last] = out.addresses[place]
                        out.columns[last] = out.columns[place]
                        out.is_odd[last] = out.is_odd[place]
                        first_wanted += 1
                    out.addresses[place] = address
                    offset = entry(pairs.offsets, p * norb + entry(beta.orbitals, j))
                    out.columns[place] = offset * PACK_SIZE
                    out.is_odd[place] = entry(alpha.is_odd, i) ^ entry(beta.is_odd, j)
                    end += 1
            if end - first > 1 and end > first_wanted:
                out.sizes[n_blocks] = end - first
                out.n_wanted[n_blocks] = end - first_wanted
                out.kinds[n_blocks] = irrep + N_IRREPS * (is_spin_symmetric and a == b)
                n_blocks += 1
                n_members = end
    return n_blocks, n_members


@hot_kernel
def add_alpha_beta(
    blocks: Blocks,
    pairs: AlphaBetaPairs,
    integrals: np.ndarray,
    block: np.ndarray,
    block_sigma: np.ndarray,
    signs: np.ndarray,
    vector: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the blocks' matrices times `vector` to `out`. `signs` is (1, −1, ½, −½)."""
    first = 0
    for number in range(len(blocks.sizes)):
        size = entry(blocks.sizes, number)
        for i in range(size):
            later = entry(blocks.addresses, first + i + AHEAD)
            prefetch(vector, later)
            prefetch(out, later)
            sign = entry(signs, entry(blocks.is_odd, first + i))
            put(block, i, sign * get(vector, entry(blocks.addresses, first + i)))
            put(block_sigma, i, pack_of(0.0))

        kind = entry(blocks.kinds, number)
        matrix = entry(pairs.matrix_starts, kind % N_IRREPS) * PACK_SIZE
        stride = entry(pairs.counts, kind % N_IRREPS)
        first_wanted = size - entry(blocks.n_wanted, number)
        _multiply(
            integrals, matrix, stride, blocks.columns, first, first_wanted, size, block, block_sigma
        )

        share = 2 * (kind // N_IRREPS)
        for i in range(first_wanted, size):
            address = entry(blocks.addresses, first + i)
            sign = entry(signs, share + entry(blocks.is_odd, first + i))
            put(out, address, get(out, address) + sign * get(block_sigma, i))
        first += size


@inlined_kernel
def _multiply(
    integrals: np.ndarray,
    matrix: int,
    stride: int,
    columns: np.ndarray,
    first: int,
    first_wanted: int,
    size: int,
    block: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add to `out` one block's matrix times `block`, in the rows from `first_wanted` on.

    Each integral below the diagonal is read once and used twice. The rows go from the last, a tile
    at a time. `matrix` and `columns` count doubles, so that the processor need not scale them.
    """
    top = size
    while top > first_wanted and top >= _TILE:
        top -= _TILE
        column0, column1 = entry(columns, first + top), entry(columns, first + top + 1)
        column2, column3 = entry(columns, first + top + 2), entry(columns, first + top + 3)
        row0, row1 = matrix + stride * column0, matrix + stride * column1
        row2, row3 = matrix + stride * column2, matrix + stride * column3
        c0, c1 = get(block, top), get(block, top + 1)
        c2, c3 = get(block, top + 2), get(block, top + 3)

        # Within the tile.
        g10 = get_at(integrals, row1, column0)
        g20 = get_at(integrals, row2, column0)
        g30 = get_at(integrals, row3, column0)
        g21 = get_at(integrals, row2, column1)
        g31 = get_at(integrals, row3, column1)
        g32 = get_at(integrals, row3, column2)
        total0 = get(out, top) + g10 * c1 + g20 * c2 + g30 * c3
        total1 = get(out, top + 1) + g10 * c0 + g21 * c2 + g31 * c3
        total2 = get(out, top + 2) + g20 * c0 + g21 * c1 + g32 * c3
        total3 = get(out, top + 3) + g30 * c0 + g31 * c1 + g32 * c2

        # To its left, and by symmetry above it.
        for j in range(top):
            column = entry(columns, first + j)
            g0 = get_at(integrals, row0, column)
            g1 = get_at(integrals, row1, column)
            g2 = get_at(integrals, row2, column)
            g3 = get_at(integrals, row3, column)
            c = get(block, j)
            total0 += g0 * c
            total1 += g1 * c
            total2 += g2 * c
            total3 += g3 * c
            put(out, j, get(out, j) + g0 * c0 + g1 * c1 + g2 * c2 + g3 * c3)
        put(out, top, total0)
        put(out, top + 1, total1)
        put(out, top + 2, total2)
        put(out, top + 3, total3)

    # Two or three rows may be left.
    if top <= first_wanted or top < 2:
        return
    column0, column1 = entry(columns, first), entry(columns, first + 1)
    c0, c1 = get(block, 0), get(block, 1)
    g10 = get_at(integrals, matrix + stride * column1, column0)
    total0 = get(out, 0) + g10 * c1
    total1 = get(out, 1) + g10 * c0
    if top == 3:
        row2 = matrix + stride * entry(columns, first + 2)
        g20 = get_at(integrals, row2, column0)
        g21 = get_at(integrals, row2, column1)
        total0 += g20 * get(block, 2)
        total1 += g21 * get(block, 2)
        put(out, 2, get(out, 2) + g20 * c0 + g21 * c1)
    put(out, 0, total0)
    put(out, 1, total1)
