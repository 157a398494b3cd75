"""F_I on many states of a large sector, and the operator products between two sets of them.

These prepare the work of `kernels/many_states.py`. States are columns over determinants.
"""

from functools import cache, lru_cache

import numpy as np

from tn_cluster.clusters.basis.kinds import DENSITY, family
from tn_cluster.clusters.basis.links import links, reached
from tn_cluster.clusters.basis.local import LocalHamiltonian
from tn_cluster.clusters.basis.partition import Sector
from tn_cluster.clusters.basis.sectors import strings
from tn_cluster.clusters.kernels.ladders import BETA_BIT, BRA, KET, PRODUCT, SIGN, find_links
from tn_cluster.clusters.kernels.many_states import (
    Excitations,
    SplitProducts,
    add_applied,
    apply_hamiltonian,
    fill_transitions,
)
from tn_cluster.runtime.machine.lanes import TILE_HEIGHT, TILE_WIDTH

FEWEST_WITHOUT_LINKS = 2000
"""From this many determinants on, tables of the links between them are too large to pay."""

# Beside one multiplication in a matrix product.
_COST_OF_LINK = 3
_COST_OF_COPY = 100

_JOBS_AT_A_TIME = 32


class BlockSigma:
    """A cluster's Hamiltonian in one sector. Call it to multiply (determinant, state) by it."""

    def __init__(self, local: LocalHamiltonian, sector: Sector) -> None:
        one, two = local._integrals
        n_alpha, n_beta = sector
        self._arguments = (
            _same_spin_matrix(local.norb, n_alpha, one[0], two),
            _same_spin_matrix(local.norb, n_beta, one[1], two),
            np.ascontiguousarray(two + two.T),
            _excitations(local.norb, n_alpha, BRA),
            _excitations(local.norb, n_beta, KET),
        )

    def __call__(self, columns: np.ndarray) -> np.ndarray:
        return apply_hamiltonian(*self._arguments, np.require(columns, float, ["C", "W"]))


@cache
def _excitations(norb: int, count: int, end: int) -> Excitations:
    """List the links of each string that has it at one `end`: as the `BRA`, or as the `KET`."""
    table = links(norb, (count, 0), DENSITY)
    table = table[table[:, PRODUCT] > 0].astype(np.int64)  # Product 0 is the identity.
    table = table[np.argsort(table[:, end], kind="stable")]
    table = table.reshape(len(strings(norb, count)), count * (norb - count + 1), 4)
    others = table[:, :, KET if end == BRA else BRA].copy()
    return Excitations(others, table[:, :, PRODUCT] - 1, table[:, :, SIGN].astype(float))


def _same_spin_matrix(norb: int, count: int, one: np.ndarray, two: np.ndarray) -> np.ndarray:
    """Build Σ one E_pq + Σ two E_pq E_rs between strings, as (tile of bras, ket, bra)."""
    others, pairs, signs = _excitations(norb, count, KET)
    n_padded = -(-len(others) // TILE_HEIGHT) * TILE_HEIGHT
    rows = n_padded * np.arange(len(others))[:, None]
    size = len(others) * n_padded
    matrix = np.zeros(size)
    np.add.at(matrix, rows + others, signs * one[pairs])
    twice = signs[:, :, None] * signs[others] * two[pairs[others], pairs[:, :, None]]
    matrix += np.bincount((rows[:, :, None] + others[others]).ravel(), twice.ravel(), size)
    return np.ascontiguousarray(matrix.reshape(len(others), -1, TILE_HEIGHT).swapaxes(0, 1))


def transitions(
    norb: int, sector: Sector, kind: int, mixing: np.ndarray, bras: np.ndarray, kets: np.ndarray
) -> np.ndarray:
    """Compute ⟨bra|operator|ket⟩ for kets of `sector`, as (ket, bra, operator).

    The operators are the columns of `mixing`, over `family(norb, kind)`.
    """
    (used,) = np.nonzero(mixing.any(axis=1))
    out = np.zeros((kets.shape[1], bras.shape[1], mixing.shape[1]))
    if len(used):
        bra_sector = reached(sector, kind)
        split = _split(norb, sector, bra_sector, family(norb, kind)[used])
        states = (_by_strings(norb, bra_sector, bras), _by_strings(norb, sector, kets))
        fill_transitions(split, np.ascontiguousarray(mixing[used]), *states, out)
    return out


def add_images(
    norb: int,
    sector: Sector,
    kind: int,
    mixing: np.ndarray,
    kets: np.ndarray,
    jobs: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add an operator times a ket to each column of `out`, for each (ket, operator) in `jobs`."""
    by_strings = out.reshape(len(strings(norb, reached(sector, kind)[0])), -1, len(jobs))
    states = _by_strings(norb, sector, kets)
    split = _split_family(norb, sector, kind)
    add_applied(split, np.ascontiguousarray(mixing), states, np.ascontiguousarray(jobs), by_strings)


def wanted_transitions(
    norb: int,
    sector: Sector,
    kind: int,
    mixing: np.ndarray,
    bras: np.ndarray,
    kets: np.ndarray,
    is_wanted: np.ndarray,
) -> np.ndarray:
    """Do `transitions` the cheaper way, if only some of its (ket, operator) are needed."""
    split = _split_family(norb, sector, kind)
    n_products = np.diff(split.product_starts)  # Of each α part.
    beta_counts = np.diff(split.beta_starts)[split.products[:, 1]]
    alpha_counts = np.repeat(
        np.bincount(split.alpha_links[:, PRODUCT], minlength=len(n_products)), n_products
    )
    n_links = int(alpha_counts @ beta_counts)
    jobs = np.argwhere(is_wanted)
    n_bras = bras.shape[1]
    n_tiles = -(-kets.shape[1] // TILE_WIDTH) * -(-n_bras // TILE_HEIGHT)
    all_at_once = n_links * n_tiles * TILE_WIDTH * TILE_HEIGHT
    one_by_one = (len(jobs) + 4) * (_COST_OF_LINK * n_links + len(bras) * (n_bras + _COST_OF_COPY))
    if all_at_once < one_by_one:
        return transitions(norb, sector, kind, mixing, bras, kets)

    out = np.zeros((kets.shape[1], n_bras, mixing.shape[1]))
    for first in range(0, len(jobs), _JOBS_AT_A_TIME):
        batch = jobs[first : first + _JOBS_AT_A_TIME]
        images = np.zeros((len(bras), len(batch)))
        add_images(norb, sector, kind, mixing, kets, batch, images)
        out[batch[:, 0], :, batch[:, 1]] = images.T @ bras
    return out


@lru_cache(maxsize=512)
def _split_family(norb: int, sector: Sector, kind: int) -> SplitProducts:
    return _split(norb, sector, reached(sector, kind), family(norb, kind))


def _by_strings(norb: int, sector: Sector, columns: np.ndarray) -> np.ndarray:
    """Reshape states to (α string, β string, state)."""
    columns = np.require(columns, float, ["C", "W"])
    return columns.reshape(len(strings(norb, sector[0])), -1, columns.shape[1])


def _split(norb: int, sector: Sector, bra_sector: Sector, codes: np.ndarray) -> SplitProducts:
    """Split each of the products `codes` into its α and its β operators."""
    is_beta = (codes >= 0) & (codes & BETA_BIT > 0)
    is_alpha = (codes >= 0) & ~is_beta
    # Each β operator passes the α electrons present when it acts. Only parities matter.
    acted_before = is_alpha[:, ::-1].cumsum(axis=1)[:, ::-1]
    signs = 1 - 2 * ((is_beta * (sector[0] + acted_before)).sum(axis=1) % 2)

    tables = []
    part_of_product = []
    no_electrons = strings(norb, 0)
    for spin, has_spin in enumerate([is_alpha, is_beta]):
        as_alpha = np.where(has_spin, codes & ~BETA_BIT, -1)
        parts, numbers = np.unique(as_alpha, axis=0, return_inverse=True)
        kets, bras = strings(norb, sector[spin]), strings(norb, bra_sector[spin])
        table = find_links(np.ascontiguousarray(parts), kets, no_electrons, bras, no_electrons, 0)
        tables.append(table.astype(np.int64))
        part_of_product.append(numbers.ravel())

    alpha_links, beta_links = tables
    alpha_parts, beta_parts = part_of_product
    order = np.argsort(alpha_parts, kind="stable")
    return SplitProducts(
        alpha_links=alpha_links[np.lexsort((alpha_links[:, KET], alpha_links[:, BRA]))],
        beta_links=beta_links,
        beta_starts=np.searchsorted(beta_links[:, PRODUCT], np.arange(beta_parts.max() + 2)),
        products=np.column_stack([order, beta_parts[order], signs[order]]),
        product_starts=np.searchsorted(alpha_parts[order], np.arange(alpha_parts.max() + 2)),
    )
