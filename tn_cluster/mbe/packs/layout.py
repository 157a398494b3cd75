"""The indices and signs that all tuples with the same irreps share.

The conventions are stated in `kernels/pack_sigma.py`.
"""

from dataclasses import dataclass, field
from functools import lru_cache
from math import comb
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tn_cluster.clusters.basis.sectors import strings
from tn_cluster.mbe.kernels.fci import N_IRREPS
from tn_cluster.mbe.kernels.pack_blocks import (
    AHEAD,
    AlphaBetaPairs,
    Blocks,
    Cores,
    list_blocks,
)
from tn_cluster.mbe.kernels.pack_sigma import PackTables, SpinTables
from tn_cluster.mbe.kernels.pack_solvers import ExponentTables, Factors
from tn_cluster.mbe.packs.integrals import OrbitalPairs, orbital_pairs
from tn_cluster.mbe.strings import reference_irrep

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_HIGHEST_RANK_ASKED_FOR = 5  # The triples of (T) read two ranks further.


class SpinLayout(NamedTuple):
    """What the strings of one spin need to build H."""

    changes: np.ndarray  # (string, orbital): its occupations less the reference's.
    elements: "csr_array"  # From the pair integrals, then h[p, q], to the off-diagonal of H_σ.
    cores: Cores


@dataclass(frozen=True, eq=False)
class PackLayout:
    """All the indices of one pattern of irreps."""

    orbsym: tuple[int, ...]
    nelec: tuple[int, int]
    pairs: OrbitalPairs
    spins: tuple[SpinLayout, SpinLayout]
    alpha_beta: np.ndarray  # The pair integral in each place of `PackHamiltonian.alpha_beta`.
    tables: PackTables
    exponent: ExponentTables
    _blocks: dict[int, Blocks] = field(default_factory=dict)

    def blocks(self, max_rank: int) -> Blocks:
        """List the blocks of the αβ term that σ needs up to this rank."""
        if max_rank not in self._blocks:
            self._blocks[max_rank] = _listed_blocks(self, max_rank)
        return self._blocks[max_rank]


def pack_bytes(norb: int, nelec: tuple[int, int], n_irreps: int) -> float:
    """Estimate the memory that solving one pack takes."""
    n_strings = [comb(norb, n) for n in nelec]
    n_determinants = n_strings[0] * n_strings[1]
    n_addresses = n_determinants / n_irreps / (2 if nelec[0] == nelec[1] else 1)
    n_same_spin_terms = max(comb(norb, n) * comb(n, 2) * comb(norb - n + 2, 2) for n in nelec)
    n_integrals = (norb**4 + n_same_spin_terms) / n_irreps
    return (500 + 15 * nelec[0] * nelec[1]) * n_addresses + 8 * n_determinants + 200 * n_integrals


@lru_cache(maxsize=2)
def pack_layout(orbsym: tuple[int, ...], nelec: tuple[int, int]) -> PackLayout:
    """Lay out the determinants that have the symmetry of the reference."""
    labels = np.array(orbsym, np.int64)
    pairs = orbital_pairs(orbsym)
    is_spin_symmetric = nelec[0] == nelec[1]
    alpha = _Strings(labels, nelec[0], pairs)
    beta = alpha if is_spin_symmetric else _Strings(labels, nelec[1], pairs)
    irrep = reference_irrep(orbsym, nelec)

    is_allowed = alpha.irreps.astype(np.int8)[:, None] == (beta.irreps ^ irrep).astype(np.int8)
    rows, columns = np.nonzero(np.tril(is_allowed) if is_spin_symmetric else is_allowed)
    ranks = (alpha.ranks[rows] + beta.ranks[columns]).astype(np.int8)
    by_rank = np.argsort(ranks, kind="stable")
    rows = rows[by_rank]
    columns = columns[by_rank]
    addresses = np.zeros(is_allowed.shape, np.int32)
    addresses[rows, columns] = np.arange(len(rows))
    if is_spin_symmetric:
        addresses[columns, rows] = np.arange(len(rows))

    alpha_beta_pairs, alpha_beta = _alpha_beta_pairs(labels, pairs)
    tables = PackTables(
        alpha=alpha.tables,
        beta=beta.tables,
        irrep=irrep,
        is_spin_symmetric=is_spin_symmetric,
        addresses=addresses,
        rank_ends=np.bincount(ranks, minlength=_HIGHEST_RANK_ASKED_FOR + 1).cumsum(),
        own_images=np.flatnonzero(is_spin_symmetric & (rows == columns)),
        weights=1.0 + (is_spin_symmetric & (rows != columns)),
        pairs=alpha_beta_pairs,
    )
    alpha_leading = alpha.factors(is_leading=True)
    exponent = ExponentTables(
        strings=np.column_stack([rows, columns]).astype(np.int32),
        alpha_leading=alpha_leading,
        beta_leading=alpha_leading if is_spin_symmetric else beta.factors(is_leading=True),
        beta_partners=beta.factors(is_leading=False),
    )
    spins = (alpha.layout, beta.layout)
    return PackLayout(orbsym, nelec, pairs, spins, alpha_beta, tables, exponent)


def _alpha_beta_pairs(labels: np.ndarray, pairs: OrbitalPairs) -> tuple[AlphaBetaPairs, np.ndarray]:
    """Sort the pairs (p, q) like a block's members. Also find (pr|qs) among the pair integrals."""
    offsets = np.zeros(pairs.irreps.shape, np.int64)
    counts = np.bincount(pairs.irreps.ravel(), minlength=N_IRREPS)
    by_irrep = np.argsort(labels, kind="stable")
    matrices = []
    for irrep in np.flatnonzero(counts):
        first, q = np.nonzero(pairs.irreps[by_irrep] == irrep)
        p = by_irrep[first]
        offsets[p, q] = np.arange(len(p))
        matrices.append(pairs.address(p[:, None], p, q[:, None], q).ravel())
    matrix_starts = np.cumsum(counts**2) - counts**2
    return AlphaBetaPairs(labels, offsets, counts, matrix_starts), np.concatenate(matrices)


def _listed_blocks(layout: PackLayout, max_rank: int) -> Blocks:
    tables = layout.tables
    alpha, beta = (spin.cores for spin in layout.spins)
    # A determinant is a member once for each α electron and β electron. Unused pages stay free.
    n_reached = tables.rank_ends[min(max_rank + 2, len(tables.rank_ends) - 1)]
    n_in_a_block = len(layout.orbsym) ** 2
    most = n_reached * layout.nelec[0] * layout.nelec[1] + n_in_a_block * (len(alpha.ranks) + 1)
    blocks = Blocks(
        sizes=np.empty(most // 2, np.uint16),
        n_wanted=np.empty(most // 2, np.uint16),
        kinds=np.empty(most // 2, np.uint8),
        addresses=np.empty(most + AHEAD, np.uint32),
        columns=np.empty(most, np.uint16),
        is_odd=np.empty(most, np.uint8),
    )
    n_blocks, n_members = list_blocks(
        alpha,
        beta,
        tables.pairs,
        tables.addresses,
        tables.irrep,
        tables.is_spin_symmetric,
        max_rank,
        tables.rank_ends[max_rank],
        blocks,
    )
    blocks.addresses[n_members : n_members + AHEAD] = 0
    return blocks._replace(sizes=blocks.sizes[:n_blocks])


class _Strings:
    """The strings of one spin, sorted by irrep and rank."""

    def __init__(self, labels: np.ndarray, n_electrons: int, pairs: OrbitalPairs) -> None:
        self._labels = labels
        self._n_electrons = n_electrons
        self._rising = _strings(len(labels), n_electrons)
        self._rising_irreps = self._irreps_of(self._rising)
        order = np.lexsort([self._ranks_of(self._rising), self._rising_irreps])
        self._by_mask = np.argsort(order)
        self._masks = self._rising[order]
        self.irreps = self._rising_irreps[order]
        self.ranks = self._ranks_of(self._masks)

        cores = self._cores()
        bras, kets, elements = self._elements(cores, pairs)
        irrep_starts = np.searchsorted(self.irreps, np.arange(N_IRREPS + 1))
        self.tables = SpinTables(
            irrep_starts=irrep_starts,
            ranks=self.ranks,
            element_starts=np.searchsorted(bras, np.arange(len(order) + 1)),
            element_kets=(kets - irrep_starts[self.irreps[kets]]).astype(np.int32),
        )
        in_reference = np.arange(len(labels)) < n_electrons
        self.layout = SpinLayout(
            1.0 * self._occupations(self._masks) - in_reference, elements, cores
        )

    def factors(self, is_leading: bool) -> Factors:
        """List the leading factors of each string, or its partners."""
        found = _factors(len(self._labels), self._n_electrons, is_leading)
        irreps = self._rising_irreps[found.excitations] ^ self._rising_irreps[0]
        # A double takes no partner, so it must be totally symmetric by itself.
        kept = np.flatnonzero((irreps == 0) | (self._ranks_of(self._rising)[found.excitations] < 2))
        keys = self._by_mask[found.strings[kept]] * N_IRREPS + irreps[kept]
        order = np.argsort(keys, kind="stable")
        kept = kept[order]
        return Factors(
            starts=np.searchsorted(keys[order], np.arange(len(self._masks) * N_IRREPS + 1)),
            excitations=self._by_mask[found.excitations[kept]],
            remainders=self._by_mask[found.remainders[kept]],
            signs=found.signs[kept],
        )

    def _cores(self) -> Cores:
        masks = _strings(len(self._labels), self._n_electrons - 1)
        slots = self._empty_orbitals(masks, self._n_electrons - 1)
        slot_starts = (self._labels[slots][:, :, None] < np.arange(N_IRREPS + 1)).sum(axis=1)
        irreps = self._irreps_of(masks)
        bits = 1 << slots
        return Cores(
            by_kind=np.lexsort([*slot_starts.T, irreps]),
            irreps=irreps,
            ranks=self._ranks_of(masks),
            slot_starts=slot_starts,
            orbitals=slots,
            strings=self._index(masks[:, None] | bits),
            is_odd=np.bitwise_count(masks[:, None] & (bits - 1)) & 1,
        )

    def _elements(
        self, cores: Cores, pairs: OrbitalPairs
    ) -> tuple[np.ndarray, np.ndarray, "csr_array"]:
        """Give the bra and ket of each off-diagonal element of H_σ, and its sum of integrals."""
        from scipy.sparse import csr_array

        norb = len(self._labels)
        n_strings = len(self._masks)

        # h_pr moves one electron between the slots of a core.
        core, i, j = _different_with_one_label(self._labels[cores.orbitals])
        single_keys = cores.strings[core, i] * n_strings + cores.strings[core, j]
        single_signs = 1.0 - 2.0 * (cores.is_odd[core, i] ^ cores.is_odd[core, j])
        h_pr = pairs.n_integrals + cores.orbitals[core, i] * norb + cores.orbitals[core, j]

        # (pr|qs) − (ps|qr) moves two, between the slots of a string that lacks two.
        masks = _strings(norb, self._n_electrons - 2)
        slots = self._empty_orbitals(masks, self._n_electrons - 2)
        first, second = (slots[:, places] for places in np.tril_indices(slots.shape[1], -1))
        filled = self._index(masks[:, None] | 1 << first | 1 << second)
        signs = _parity(masks[:, None] & (((1 << first) - 1) ^ ((1 << second) - 1)))
        signs *= np.sign(first - second)
        core, i, j = _different_with_one_label(pairs.irreps[first, second])
        p, q, r, s = first[core, i], second[core, i], first[core, j], second[core, j]
        double_keys = filled[core, i] * n_strings + filled[core, j]
        double_signs = signs[core, i] * signs[core, j]

        keys, rows = np.unique(np.append(single_keys, double_keys), return_inverse=True)
        rows = np.append(rows, rows[len(single_keys) :])
        integrals = np.concatenate([h_pr, pairs.address(p, r, q, s), pairs.address(p, s, q, r)])
        factors = np.concatenate([single_signs, double_signs, -double_signs])
        shape = (len(keys), pairs.n_integrals + norb**2)
        return *np.divmod(keys, n_strings), csr_array((factors, (rows, integrals)), shape)

    def _empty_orbitals(self, masks: np.ndarray, n_electrons: int) -> np.ndarray:
        """List each string's empty orbitals by irrep, as (string, slot)."""
        by_irrep = np.argsort(self._labels, kind="stable")
        empty = np.nonzero(self._occupations(masks)[:, by_irrep] == 0)[1]
        return by_irrep[empty].reshape(len(masks), len(self._labels) - n_electrons)

    def _index(self, masks: np.ndarray) -> np.ndarray:
        return self._by_mask[np.searchsorted(self._rising, masks)]

    def _occupations(self, masks: np.ndarray) -> np.ndarray:
        return masks[:, None] >> np.arange(len(self._labels)) & 1

    def _irreps_of(self, masks: np.ndarray) -> np.ndarray:
        return np.bitwise_xor.reduce(self._occupations(masks) * self._labels, axis=1)

    def _ranks_of(self, masks: np.ndarray) -> np.ndarray:
        return np.bitwise_count(masks >> self._n_electrons).astype(np.int64)


class _AnyFactors(NamedTuple):
    """`Factors` without regard to symmetry. Strings are counted by rising mask."""

    strings: np.ndarray
    excitations: np.ndarray
    remainders: np.ndarray
    signs: np.ndarray


@lru_cache(maxsize=8)
def _factors(norb: int, n_electrons: int, is_leading: bool) -> _AnyFactors:
    """Find each string's leading factors, or its partners, by rising excitation."""
    masks = _strings(norb, n_electrons)
    moved = masks ^ masks[0]  # The holes and the particles.
    ranks = np.bitwise_count(masks >> n_electrons)
    lowest_hole = moved & -moved
    found = [np.empty((2, 0), np.int64)]
    for mu in np.flatnonzero((ranks == 1) | (ranks == (2 if is_leading else 0))):
        holds_it = moved & moved[mu] == moved[mu]
        if is_leading:
            holds_it &= lowest_hole == lowest_hole[mu]
        holders = np.flatnonzero(holds_it)
        found.append(np.array([holders, np.full(len(holders), mu)]))
    holders, excitations = np.hstack(found)

    # τ passes the electrons below each orbital that it moves. Its sign on the reference is +.
    passed = np.zeros_like(moved)
    for p in range(norb):
        passed ^= (moved >> p & 1) * ((1 << p) - 1)
    remainders = masks[holders] ^ moved[excitations]
    signs = _parity((remainders ^ masks[0]) & passed[excitations])
    return _AnyFactors(holders, excitations, np.searchsorted(masks, remainders), signs)


_strings = lru_cache(maxsize=16)(strings)


def _parity(masks: np.ndarray) -> np.ndarray:
    return 1.0 - 2.0 * (np.bitwise_count(masks) & 1)


def _different_with_one_label(labels: np.ndarray) -> tuple[np.ndarray, ...]:
    """Find each row, and columns i ≠ j, where labels[row, i] = labels[row, j]."""
    labels = labels.astype(np.int8)
    is_equal = labels[:, :, None] == labels[:, None, :]
    return np.nonzero(is_equal & ~np.eye(labels.shape[1], dtype=bool))
