"""H on the CI vectors of a pack: eight tuples whose orbitals have the same irreps.

They share every index and sign, so each multiplication serves all eight.

Conventions
-----------
- Irreps, strings and signs are as in `fci.py`. The *rank* of a string is the number of its
  electrons in orbitals that the reference leaves empty, and that of a determinant is the sum.
- Strings are sorted by irrep, then by rank.
- A CI vector holds a pack for each determinant, sorted by rank. So it starts with the reference,
  and the singles and doubles are a prefix. For a closed shell, a determinant and its image under a
  spin flip have one coefficient, at one address.
- The αβ term is in `pack_blocks.py`. The same-spin terms are sparse matrices over the strings.
"""

from typing import NamedTuple

import numpy as np

from tn_cluster.mbe.kernels.fci import N_IRREPS
from tn_cluster.mbe.kernels.pack_blocks import AlphaBetaPairs, Blocks, add_alpha_beta
from tn_cluster.mbe.kernels.packs import PACK_SIZE, entry, get, get_at, pack_of, prefetch, put
from tn_cluster.runtime.machine.jit import hot_kernel, inlined_kernel

TILE = 4
"""The same-spin terms take so many columns of a vector at a time."""


class SpinTables(NamedTuple):
    """The strings of one spin, and where H_σ couples two of them."""

    irrep_starts: np.ndarray  # The first string of each irrep, then the number of strings.
    ranks: np.ndarray  # (string,)
    element_starts: np.ndarray  # Each string's first off-diagonal element, then their number.
    element_kets: np.ndarray  # (element,): the other string, counted from the first of its irrep.


class PackTables(NamedTuple):
    """The indices that `sigma` follows. They depend only on irreps and on the electron counts."""

    alpha: SpinTables
    beta: SpinTables
    irrep: int  # Of the state.
    is_spin_symmetric: bool
    addresses: np.ndarray  # (α string, β string), where their irreps give the state's.
    rank_ends: np.ndarray  # (rank,): how many determinants have at most this rank.
    own_images: np.ndarray  # The addresses that a spin flip leaves alone, if it is a symmetry.
    weights: np.ndarray  # (address,): how many determinants it stands for.
    pairs: AlphaBetaPairs


class PackHamiltonian(NamedTuple):
    """H less the reference's energy, as arrays of packs."""

    diagonal: np.ndarray  # (address,)
    alpha: np.ndarray  # (element,), of H_α.
    beta: np.ndarray
    alpha_beta: np.ndarray  # (pr|qs), as a matrix over (p, q) and (r, s) for each irrep.


class SigmaWork(NamedTuple):
    """Work arrays."""

    columns: np.ndarray  # Packs (string, TILE): some columns of the vector.
    block: np.ndarray  # Packs: a block's coefficients, times their signs.
    block_sigma: np.ndarray
    signs: np.ndarray  # (1, −1, ½, −½)


@hot_kernel
def sigma(
    tables: PackTables,
    ham: PackHamiltonian,
    work: SigmaWork,
    blocks: Blocks,
    max_rank: int,
    vector: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write σ = H `vector` to `out`, up to `max_rank`. That takes `vector` to two ranks higher.

    The `blocks` are those for `max_rank`.

    With spin symmetry, half of H is applied. The other half gives the spin-flipped image of that,
    which the shared addresses add by themselves, except where a determinant is its own image.
    """
    n_wanted = entry(tables.rank_ends, max_rank)
    for address in range(n_wanted):
        put(out, address, get(ham.diagonal, address) * get(vector, address))
    _scale(tables.own_images, n_wanted, 0.5, out)
    for spin in range(1 if tables.is_spin_symmetric else 2):
        _add_same_spin(tables, ham, work.columns, spin, max_rank, vector, out)
    add_alpha_beta(
        blocks, tables.pairs, ham.alpha_beta, work.block, work.block_sigma, work.signs, vector, out
    )
    _scale(tables.own_images, n_wanted, 2.0, out)


@inlined_kernel
def _scale(addresses: np.ndarray, n_wanted: int, factor: float, out: np.ndarray) -> None:
    for i in range(len(addresses)):
        address = entry(addresses, i)
        if address < n_wanted:
            put(out, address, factor * get(out, address))


@hot_kernel
def _add_same_spin(
    tables: PackTables,
    ham: PackHamiltonian,
    columns: np.ndarray,
    spin: int,
    max_rank: int,
    vector: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the off-diagonal part of H_σ. A row is a string of this spin, a column of the other."""
    addresses = tables.addresses
    n_wanted = entry(tables.rank_ends, max_rank)
    if spin == 0:
        moving, resting, elements = tables.alpha, tables.beta, ham.alpha
        row_stride, column_stride = addresses.shape[1], 1
    else:
        moving, resting, elements = tables.beta, tables.alpha, ham.beta
        row_stride, column_stride = 1, addresses.shape[1]
    for irrep in range(N_IRREPS):
        first_row = entry(moving.irrep_starts, irrep)
        end_row = entry(moving.irrep_starts, irrep + 1)
        end_column = entry(resting.irrep_starts, (irrep ^ tables.irrep) + 1)
        for column in range(entry(resting.irrep_starts, irrep ^ tables.irrep), end_column, TILE):
            rank_left = max_rank - entry(resting.ranks, column)
            if rank_left < 0:
                break
            width = TILE if column + TILE < end_column else end_column - column
            for row in range(first_row, end_row):
                if entry(moving.ranks, row) > rank_left + 2:
                    break
                for j in range(width):
                    address = entry(addresses, row * row_stride + (column + j) * column_stride)
                    put(columns, (row - first_row) * TILE + j, get(vector, address))

            totals = (end_row - first_row) * TILE  # After the last row.
            for row in range(first_row, end_row):
                if entry(moving.ranks, row) > rank_left:
                    break
                for j in range(2 * TILE if column + 2 * TILE <= end_column else width):
                    address = entry(addresses, row * row_stride + (column + j) * column_stride)
                    prefetch(out if j < TILE else vector, address)  # For now, or for the next tile.
                total0 = total1 = total2 = total3 = pack_of(0.0)
                first_element = entry(moving.element_starts, row)
                for element in range(first_element, entry(moving.element_starts, row + 1)):
                    value = get(elements, element)
                    ket = entry(moving.element_kets, element) * TILE * PACK_SIZE
                    total0 += value * get_at(columns, ket, 0)
                    total1 += value * get_at(columns, ket, PACK_SIZE)
                    total2 += value * get_at(columns, ket, 2 * PACK_SIZE)
                    total3 += value * get_at(columns, ket, 3 * PACK_SIZE)
                put(columns, totals, total0)
                put(columns, totals + 1, total1)
                put(columns, totals + 2, total2)
                put(columns, totals + 3, total3)
                for j in range(width):
                    address = entry(addresses, row * row_stride + (column + j) * column_stride)
                    if address < n_wanted:
                        put(out, address, get(out, address) + get(columns, totals + j))


@hot_kernel
def fill_diagonal(
    strings: np.ndarray,
    alpha_field: np.ndarray,
    beta_changes: np.ndarray,
    beta_energies: np.ndarray,
    out: np.ndarray,
) -> None:
    """Compute each determinant's energy above the reference's.

    `strings` is (address, spin). The packs alpha_field[α string] are the Coulomb field of its
    change in occupations on each orbital, then its own energy. `beta_changes` is (β string,
    orbital).
    """
    norb = beta_changes.shape[1]
    for address in range(len(strings)):
        field = entry(strings, 2 * address) * (norb + 1)
        beta = entry(strings, 2 * address + 1)
        energy = get(alpha_field, field + norb) + get(beta_energies, beta)
        for q in range(norb):
            energy += entry(beta_changes, beta * norb + q) * get(alpha_field, field + q)
        put(out, address, energy)
