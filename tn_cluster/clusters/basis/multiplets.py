"""The spin of one cluster's states. Spins are doubled, so that they are integers: `twos` is 2S."""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse

from tn_cluster.clusters.basis.kinds import family, kind_of
from tn_cluster.clusters.basis.links import reached
from tn_cluster.clusters.basis.partition import Sector
from tn_cluster.clusters.basis.sectors import sector_size, site_addresses, strings
from tn_cluster.clusters.kernels.ladders import ORBITAL_SHIFT, find_links

_SPIN_FLIP = kind_of(2, (1, -1))
"""The kind of the products p†α qβ."""


@lru_cache(maxsize=64)
def raising(norb: int, sector: Sector) -> scipy.sparse.csr_array:
    """Build S₊ = Σ_p p†α pβ on the determinants of a sector."""
    codes = family(norb, _SPIN_FLIP)
    is_on_one_orbital = codes[:, 0] >> ORBITAL_SHIFT == codes[:, 1] >> ORBITAL_SHIFT
    raised = reached(sector, _SPIN_FLIP)
    both_strings = [strings(norb, count) for count in (*sector, *raised)]
    bra, ket, _, sign = find_links(codes[is_on_one_orbital], *both_strings, sector[0]).T
    shape = (sector_size(norb, raised), sector_size(norb, sector))
    return scipy.sparse.csr_array((sign.astype(float), (bra, ket)), shape)


class TopFunctions(NamedTuple):
    """The configuration state functions of a sector that have S = Sz."""

    rows: scipy.sparse.csr_array  # (function, determinant), orthonormal.
    columns: scipy.sparse.csc_array  # Their transpose.
    determinants: np.ndarray  # One of each function's determinants, which all have its irrep.


@lru_cache(maxsize=64)
def top_functions(norb: int, sector: Sector) -> TopFunctions:
    """Span the states that S₊ destroys, one orbital configuration at a time."""
    alpha, beta = (strings(norb, count) for count in sector)
    singly = (alpha[:, None] ^ beta).ravel()
    doubly = (alpha[:, None] & beta).ravel()
    # With the creators orbital by orbital, all configurations of as many open shells look alike.
    signs = site_addresses(range(norb), sector).signs.ravel()
    by_configuration = np.lexsort((doubly, singly))  # Within one, the α strings rise.
    n_open_shells = np.bitwise_count(singly[by_configuration])

    values, columns, lengths = [np.empty(0)], [np.empty(0, np.int64)], [0]
    for n_open in np.unique(n_open_shells).tolist():
        couplings = _spin_functions(n_open, (n_open + sector[0] - sector[1]) // 2)
        n_couplings, length = couplings.shape
        determinants = by_configuration[n_open_shells == n_open].reshape(-1, 1, length)
        values.append((signs[determinants] * couplings).ravel())
        columns.append(np.repeat(determinants, n_couplings, axis=1).ravel())
        lengths += [length] * (len(determinants) * n_couplings)
    starts = np.cumsum(lengths)
    all_columns = np.concatenate(columns)
    shape = (len(starts) - 1, len(singly))
    rows = scipy.sparse.csr_array((np.concatenate(values), all_columns, starts), shape)
    return TopFunctions(rows, rows.T, all_columns[starts[:-1]])


@cache
def _spin_functions(n_spins: int, n_up: int) -> np.ndarray:
    """Give the states of single spins that have S = Sz, as (state, string of the α spins)."""
    patterns = strings(n_spins, n_up)
    raised = strings(n_spins, n_up + 1)
    s_plus = (raised[:, None] & patterns == patterns).astype(float)
    eigenvalues, eigenvectors = np.linalg.eigh(s_plus.T @ s_plus)
    return eigenvectors[:, eigenvalues < 0.5].T  # The others are at least 2.


def spins(norb: int, sector: Sector) -> range:
    """List the values of 2S in a sector."""
    most_unpaired = min(sum(sector), 2 * norb - sum(sector))
    return range(abs(sector[0] - sector[1]), most_unpaired + 1, 2)


def spin_part(norb: int, sector: Sector, columns: np.ndarray, twos: int) -> np.ndarray:
    """Project states, given as columns, on one total spin.

    Löwdin's projector is the product over all other spins S' of
    (S² − S'(S' + 1)) / (S(S + 1) − S'(S' + 1)), where S² = S₋S₊ + Sz(Sz + 1).
    """
    s_plus = raising(norb, sector)
    s_minus = s_plus.T
    twosz = sector[0] - sector[1]
    for other in spins(norb, sector):
        if other != twos:
            squared = 4 * (s_minus @ (s_plus @ columns)) + _casimir(twosz) * columns
            columns = (squared - _casimir(other) * columns) / (_casimir(twos) - _casimir(other))
    return columns


def spin_partners(
    norb: int, sector: Sector, columns: np.ndarray, twos: int, target: Sector
) -> np.ndarray:
    """Take states of one total spin to their partners in the sector `target`, with S₊ or S₋."""
    while sector != target:
        if sector[0] < target[0]:
            lower = sector
            ladder = raising(norb, lower)
            sector = (sector[0] + 1, sector[1] - 1)
        else:
            sector = lower = (sector[0] - 1, sector[1] + 1)
            ladder = raising(norb, lower).T
        norm = (_casimir(twos) - _casimir(lower[0] - lower[1])) ** 0.5 / 2
        columns = ladder @ columns / norm
    return columns


def _casimir(twos: int) -> int:
    """Give 4 S(S + 1)."""
    return twos * (twos + 2)
