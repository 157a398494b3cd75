"""The integrals of a multireference job, in an eighth of the room that four indices take.

Both processes import this file.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

INACTIVE, ACTIVE, EXTERNAL = range(3)

Indices = np.ndarray | int


@dataclass(frozen=True, eq=False)
class PackedIntegrals:
    """The operator constant + Σ h1[p,q] p†q + ½ Σ (pq|rs) p†r†sq, summed over spins.

    Every H0 and V of `mrpt` has some classes of the Hamiltonian's (pq|rs) whole, and none of the
    others. So they all share one `eri`.

    Attributes
    ----------
    eri : ndarray
        (pq|rs) for p ≥ q, r ≥ s and pq ≥ rs, as PySCF and block2 pack them.
    space_of : ndarray
        For each orbital: `INACTIVE`, `ACTIVE` or `EXTERNAL`.
    kept : ndarray, shape (3, 3, 3, 3)
        Whether the operator has the (pq|rs) with p, q, r and s in these spaces.
    """

    h1: np.ndarray
    eri: np.ndarray
    constant: float
    space_of: np.ndarray
    kept: np.ndarray

    def element(self, p: Indices, q: Indices, r: Indices, s: Indices) -> np.ndarray:
        """(pq|rs), for arrays of orbitals that broadcast. Each array stays within one space."""
        values = self._unmasked(self._pairs[p, q], self._pairs[r, s])
        if not self.kept[tuple(self.space_of[np.ravel(index)[0]] for index in (p, q, r, s))]:
            values[...] = 0
        return values

    def for_block2(self) -> np.ndarray:
        """The operator's (pq|rs): packed if they have the eightfold symmetry, or else in full."""
        kept = self.kept
        if kept.all():
            return self.eri
        norb = len(self.h1)
        spaces = self.space_of
        if all(np.array_equal(kept, kept.transpose(axes)) for axes in ((1, 0, 2, 3), (2, 3, 0, 1))):
            first, second = spaces[np.array(np.tril_indices(norb))]
            masked = self.eri.copy()
            for pair, start in enumerate(self._row_starts):
                is_kept = kept[first[pair], second[pair], first[: pair + 1], second[: pair + 1]]
                masked[start : start + pair + 1] *= is_kept
            return masked

        full = np.empty((norb,) * 4)
        every_pair = np.arange(len(self._row_starts))
        for p, slab in enumerate(full):
            slab[:] = self._unmasked(self._pairs[p][:, None], every_pair)[:, self._pairs]
            slab *= kept[spaces[p]][np.ix_(spaces, spaces, spaces)]
        return full.ravel()

    def _unmasked(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The Hamiltonian's integrals between these pairs."""
        return self.eri[self._row_starts[np.maximum(left, right)] + np.minimum(left, right)]

    @cached_property
    def _pairs(self) -> np.ndarray:
        """The number of each pair (p, q)."""
        p, q = np.indices(self.h1.shape)
        larger = np.maximum(p, q)
        return larger * (larger + 1) // 2 + np.minimum(p, q)

    @cached_property
    def _row_starts(self) -> np.ndarray:
        """Where the integrals of each pair begin in `eri`."""
        pairs = np.arange(self._pairs.max() + 1)
        return pairs * (pairs + 1) // 2


def packed_eri(eri: np.ndarray, order: Sequence[int], labels: Sequence[int]) -> np.ndarray:
    """Pack (pq|rs) over the orbitals `order`, with zero for those that their `labels` forbid."""
    norb = len(eri)
    p, q = np.array(order)[np.array(np.tril_indices(len(order)))]
    columns = p * norb + q
    pair_labels = np.array(labels)[p] ^ np.array(labels)[q]
    rows = eri.reshape(norb * norb, -1)
    packed = np.empty(len(columns) * (len(columns) + 1) // 2)
    start = 0
    for end, (row, label) in enumerate(zip(columns, pair_labels, strict=True), 1):
        packed[start : start + end] = rows[row, columns[:end]] * (pair_labels[:end] == label)
        start += end
    return packed
