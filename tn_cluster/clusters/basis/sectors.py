"""The determinants of a cluster's sector.

Inside the solvers a determinant is an α string followed by a β string, each a bit mask whose
creators stand in rising order. Its address is `α address × number of β strings + β address`, as
in PySCF. A network's site interleaves the spins instead; `site_addresses` converts.
"""

from collections.abc import Sequence
from functools import cache, lru_cache
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np

from tn_cluster.clusters.basis.partition import Partition, Sector

SMALL_SECTOR = 400
"""In determinants: the largest sector of six orbitals."""

_MINORS_AT_A_TIME = 1 << 14


class SignedAddresses(NamedTuple):
    """Where determinants or strings stand in another order, and the sign of their reordering."""

    addresses: np.ndarray
    signs: np.ndarray


def sector_size(norb: int, sector: Sector) -> int:
    """Count the determinants of a sector. One that does not exist has none."""
    return 0 if min(sector) < 0 else comb(norb, sector[0]) * comb(norb, sector[1])


@cache
def strings(norb: int, count: int) -> np.ndarray:
    """List the bit masks of `count` electrons of one spin, in rising order."""
    bits = [1 << orbital for orbital in range(norb)]
    choices = combinations(bits, count) if count >= 0 else ()
    return np.sort(np.fromiter(map(sum, choices), np.int64))


def string_occupations(norb: int, count: int) -> np.ndarray:
    """Spell out the strings of `count` electrons as zeros and ones, (string, orbital)."""
    return (strings(norb, count)[:, None] >> np.arange(norb)) & 1


def site_addresses(order: Sequence[int], sector: Sector) -> SignedAddresses:
    """Find each determinant on a network's site whose orbitals come in `order`.

    The site's digit for an orbital is nα + 2 nβ, and its creators stand orbital by orbital,
    α before β. Both arrays have the shape (α strings, β strings).
    """
    norb = len(order)
    orbitals = np.asarray(order)
    alpha = string_occupations(norb, sector[0])[:, orbitals]
    beta = string_occupations(norb, sector[1])[:, orbitals]
    digit_values = 4 ** np.arange(norb - 1, -1, -1)
    addresses = (alpha @ digit_values)[:, None] + 2 * (beta @ digit_values)[None, :]

    # Each β creator passes the α creators that come later on the site.
    is_earlier = np.triu(np.ones((norb, norb), np.int64), 1)
    later_alphas = alpha @ is_earlier.T % 2
    n_swaps = later_alphas.astype(float) @ beta.T.astype(float)
    # Two creators of one spin swap if the site has their orbitals in falling order.
    is_inverted = is_earlier * (orbitals[:, None] > orbitals[None, :])
    alpha_swaps = ((alpha @ is_inverted) * alpha).sum(1)
    beta_swaps = ((beta @ is_inverted) * beta).sum(1)
    n_swaps += alpha_swaps[:, None] + beta_swaps
    return SignedAddresses(addresses, 1.0 - 2.0 * (n_swaps % 2))


def in_rotated_orbitals(vector: np.ndarray, sector: Sector, u: np.ndarray) -> np.ndarray:
    """Write a state over the determinants of new orbitals, which are the columns of `u`."""
    alpha = string_overlaps(u, sector[0])
    beta = alpha if sector[0] == sector[1] else string_overlaps(u, sector[1])
    return (alpha.T @ vector.reshape(len(alpha), len(beta)) @ beta).reshape(vector.shape)


def string_overlaps(u: np.ndarray, count: int) -> np.ndarray:
    """Compute ⟨old string|new string⟩, the minors of `u`."""
    occupations = string_occupations(len(u), count)
    filled = np.nonzero(occupations)[1].reshape(len(occupations), count)
    batches = np.array_split(filled, len(filled) ** 2 // _MINORS_AT_A_TIME + 1)
    minors = [np.linalg.det(u[rows[:, None, :, None], filled[:, None]]) for rows in batches]
    return np.concatenate(minors)


@lru_cache(maxsize=4096)
def joined_strings(partition: Partition, counts: tuple[int, ...]) -> SignedAddresses:
    """Find each choice of one string per cluster among the strings of the whole system.

    Cluster I has `counts[I]` electrons, and the last cluster's string runs fastest. The sign is
    that of sorting the creators from cluster order into orbital order.
    """
    masks = np.zeros(1, np.int64)
    n_swaps = np.zeros(1, np.int64)
    for orbitals, count in zip(partition, counts, strict=True):
        cluster_strings = strings(len(orbitals), count)
        added = np.tile(cluster_strings, len(masks))
        masks = np.repeat(masks, len(cluster_strings))
        n_swaps = np.repeat(n_swaps, len(cluster_strings))
        for position, orbital in enumerate(orbitals):
            is_filled = (added >> position) & 1
            n_swaps += is_filled * np.bitwise_count(masks >> orbital)  # Higher orbitals so far.
            masks |= is_filled << orbital
    all_strings = strings(sum(map(len, partition)), sum(counts))
    return SignedAddresses(np.searchsorted(all_strings, masks), 1 - 2 * (n_swaps & 1))
