"""The operators with which the other clusters drive one cluster.

A term is Σ_x O_x B_x, with the products O_x on the cluster and B_x on the others. If those are in
their mean field, the term takes the cluster's density ρ to

    Σ_xy M[x, y] O_x ρ O_y†,    M[x, y] = ⟨B_y† B_x⟩

and M follows from their one-particle densities by Wick's theorem. The *drive* of a kind is a factor
of the sum of M over all terms. So it is large only where an electron has somewhere to go.
"""

from itertools import permutations
from weakref import WeakKeyDictionary

import numpy as np

from tn_cluster.clusters.basis.kinds import (
    KINDS,
    LENGTHS,
    contractions,
    family,
    kind_of,
    products,
)
from tn_cluster.clusters.kernels.ladders import BETA_BIT, DAGGER_BIT, ORBITAL_SHIFT
from tn_cluster.clusters.terms.term_table import TermTable

Drive = dict[int, np.ndarray]
"""By kind: (product of its family, component). Each column is an operator, in hartree."""

_LEAST_CHANCE = 0.5
"""Each spin orbital of another cluster counts as filled, and as empty, at least this often.
Where one cluster is excited so are others, and H leads back through what the mean field blocks."""

_ROUNDING = 1e-14

_cache: WeakKeyDictionary[TermTable, tuple[Drive, ...]] = WeakKeyDictionary()


def drives(table: TermTable) -> tuple[Drive, ...]:
    """Find the drive of each cluster."""
    if table not in _cache:
        answers = _Answers(table)
        clusters = range(len(table.partition))
        _cache[table] = tuple(_drive(table, answers, cluster) for cluster in clusters)
    return _cache[table]


class _Answers:
    """`answers[cluster, kind]` is a factor L of ⟨O_x† O_y⟩ = (L Lᵀ)[x, y], in the mean field."""

    def __init__(self, table: TermTable) -> None:
        self._ladder_overlaps = [_ladder_overlaps(density) for density in table.densities]
        self._factors: dict[tuple[int, int], np.ndarray] = {}

    def __getitem__(self, key: tuple[int, int]) -> np.ndarray:
        if key not in self._factors:
            cluster, kind = key
            overlaps = _product_overlaps(self._ladder_overlaps[cluster], kind)
            self._factors[key] = np.linalg.cholesky(overlaps)
        return self._factors[key]


def _ladder_overlaps(density: np.ndarray) -> np.ndarray:
    """Find ⟨c† c′⟩ for every two ladder operators of a cluster, by their codes."""
    norb = density.shape[1]
    overlaps = np.zeros((norb << ORBITAL_SHIFT,) * 2)
    for spin in range(2):
        occupations, orbitals = np.linalg.eigh(density[spin])
        destroyers = (np.arange(norb) << ORBITAL_SHIFT) + spin * BETA_BIT
        creators = destroyers + DAGGER_BIT
        for codes, chances in ((destroyers, occupations), (creators, 1 - occupations)):
            chances = np.maximum(chances, _LEAST_CHANCE)
            overlaps[np.ix_(codes, codes)] = orbitals * chances @ orbitals.T
    return overlaps


def _product_overlaps(ladder_overlaps: np.ndarray, kind: int) -> np.ndarray:
    """Find ⟨O_x† O_y⟩ for normal-ordered products. It is the determinant of their ladders' own."""
    length = KINDS[kind].length
    codes = products(len(ladder_overlaps) >> ORBITAL_SHIFT, kind)
    overlaps = np.zeros((len(codes), len(codes)))
    for order in permutations(range(length)):
        sign = np.linalg.det(np.eye(length)[list(order)])
        pairings = [ladder_overlaps[codes[:, i]][:, codes[:, j]] for i, j in enumerate(order)]
        overlaps += sign * np.prod(pairings, axis=0)
    return overlaps


def _drive(table: TermTable, answers: _Answers, cluster: int) -> Drive:
    """Add up the terms on one cluster. They are taken not to interfere, except within a hop."""
    norb = len(table.partition[cluster])
    squares: dict[int, np.ndarray] = {}  # M, by kind.
    hops: dict[tuple[int, int], np.ndarray] = {}  # By kind and partner.
    for term, position in np.argwhere(table.clusters == cluster).tolist():
        kind = int(table.kinds[term, position])
        operators = _answered(table, answers, term, position)
        is_hop = table.clusters[term, 2] < 0 and LENGTHS[table.kinds[term, 1 - position]] == 1
        if not is_hop:
            squares[kind] = squares.get(kind, 0.0) + operators @ operators.T
            continue
        # Its parts with one and with three ladder operators meet the same one of the partner.
        long_kind = kind_of(3, KINDS[kind].change)
        shape = (len(family(norb, long_kind)), operators.shape[1])
        hop = hops.setdefault((long_kind, table.clusters[term, 1 - position]), np.zeros(shape))
        hop[np.s_[norb:] if kind == long_kind else np.s_[:norb]] = operators

    drive = {}
    for kind, square in squares.items():
        weights, directions = np.linalg.eigh(square)
        is_kept = weights > _ROUNDING * weights[-1]
        drive[kind] = np.zeros((len(family(norb, kind)), np.count_nonzero(is_kept)))
        drive[kind][-len(square) :] = directions[:, is_kept] * weights[is_kept] ** 0.5
    for kind in {kind for kind, _ in hops}:
        drive[kind] = np.hstack([hop for key, hop in hops.items() if key[0] == kind])
    for kind, operators in drive.items():  # The table's products are normal-ordered.
        n_shorter = len(operators) - len(products(norb, kind))
        operators[:n_shorter] -= (
            contractions(kind, table.densities[cluster]) @ operators[n_shorter:]
        )
    return dict(sorted(drive.items()))


def _answered(table: TermTable, answers: _Answers, term: int, position: int) -> np.ndarray:
    """Give a factor of one term's M, as (product on the cluster at `position`, answer)."""
    block = np.moveaxis(table.block(term), position, 0)
    for other in range(block.ndim):
        if other != position:  # Each pass moves the second axis to the end.
            factor = answers[table.clusters[term, other], table.kinds[term, other]]
            block = np.tensordot(block, factor, (1, 0))
    return block.reshape(len(block), -1)
