"""The kinds of operator that a term of the Hamiltonian can put on one cluster.

A term that joins clusters leaves up to three of its ladder operators on each. A *kind* is every
such *product* of a given length with a given change of (nα, nβ). For example, the kind of length 3
that adds an α electron holds all p†α q†α rα and all p†α q†β rβ. The kinds take the place of the
TPSCI paper's list of operator tensors, and are derived here from those two rules.

A product has its creators first, α before β, and like operators in rising order of orbital, so
each appears once. It is a row of three codes `4 × orbital + 2 × spin + dagger`, padded with -1.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations, combinations_with_replacement

import numpy as np

from tn_cluster.clusters.basis.partition import Sector
from tn_cluster.clusters.kernels.ladders import BETA_BIT, DAGGER_BIT, ORBITAL_SHIFT

# The codes of the ladder operators of orbital 0.
_DESTROY_ALPHA = 0
_CREATE_ALPHA = DAGGER_BIT
_DESTROY_BETA = BETA_BIT
_CREATE_BETA = BETA_BIT | DAGGER_BIT
_IN_PRODUCT_ORDER = (_CREATE_ALPHA, _CREATE_BETA, _DESTROY_ALPHA, _DESTROY_BETA)


@dataclass(frozen=True)
class Kind:
    """The products of `length` ladder operators that change a sector by `change`."""

    length: int
    change: Sector
    patterns: tuple[tuple[int, ...], ...]  # Their spins and daggers, as codes of orbital 0.


def _derive_kinds() -> tuple[Kind, ...]:
    patterns: dict[tuple[int, Sector], list[tuple[int, ...]]] = {}
    for length in range(4):
        for pattern in combinations_with_replacement(_IN_PRODUCT_ORDER, length):
            alpha = pattern.count(_CREATE_ALPHA) - pattern.count(_DESTROY_ALPHA)
            beta = pattern.count(_CREATE_BETA) - pattern.count(_DESTROY_BETA)
            # The rest of a two-electron term must be able to undo the change.
            if abs(alpha) + abs(beta) <= 4 - length:
                patterns.setdefault((length, (alpha, beta)), []).append(pattern)
    return tuple(
        Kind(length, change, tuple(members)) for (length, change), members in patterns.items()
    )


KINDS = _derive_kinds()
"""Every kind, shortest first. Elsewhere a kind is named by its position here."""

LENGTHS = np.array([kind.length for kind in KINDS])
CHANGES = np.array([kind.change for kind in KINDS])


@cache
def kind_of(length: int, change: Sector) -> int:
    """Find a kind's position in `KINDS`."""
    return next(i for i, kind in enumerate(KINDS) if (kind.length, kind.change) == (length, change))


IDENTITY = 0
"""The kind of length zero, whose one product is the identity."""

DENSITY = kind_of(2, (0, 0))
"""The kind of the products p†q of one spin: all the α ones, then all the β ones."""


@cache
def contracted_kind(kind: int) -> int | None:
    """Find the kind that is left when a creator and an annihilator of `kind` are contracted."""
    if KINDS[kind].length == 3 or kind == DENSITY:
        return kind_of(KINDS[kind].length - 2, KINDS[kind].change)
    return None


@cache
def products(norb: int, kind: int) -> np.ndarray:
    """List the products of a kind on `norb` orbitals, as (product, 3) ladder codes."""
    blocks = []
    for pattern in KINDS[kind].patterns:
        length = len(pattern)
        orbitals = np.indices((norb,) * length).reshape(length, norb**length).T
        is_like_next = np.diff(pattern) == 0
        orbitals = orbitals[(np.diff(orbitals)[:, is_like_next] > 0).all(axis=1)]
        codes = np.full((len(orbitals), 3), -1, np.int64)
        codes[:, :length] = 4 * orbitals + pattern
        blocks.append(codes)
    return np.concatenate(blocks)


@cache
def family(norb: int, kind: int) -> np.ndarray:
    """List the products of the contracted kind, if there is one, and then those of `kind`.

    A normal-ordered product of `kind` is a mixture of these.
    """
    shorter = contracted_kind(kind)
    if shorter is None:
        return products(norb, kind)
    return np.concatenate([products(norb, shorter), products(norb, kind)])


def contractions(kind: int, density: np.ndarray) -> np.ndarray:
    """Find the M with which product x, normal-ordered, is x − Σ_l M[l, x] × shorter product l.

    This is Wick's theorem with ⟨p†q⟩ = `density[spin, p, q]`. For example, for equal spins,
    p†q†r becomes p†q†r − ⟨q†r⟩ p† + ⟨p†r⟩ q†.
    """
    norb = density.shape[1]
    codes = products(norb, kind)
    shorter = contracted_kind(kind)
    if shorter is None:
        return np.zeros((0, len(codes)))
    matrix = np.zeros((len(products(norb, shorter)), len(codes)))
    length = KINDS[kind].length
    orbitals = codes >> ORBITAL_SHIFT
    spins = (codes & BETA_BIT) // BETA_BIT
    creates = (codes & DAGGER_BIT) != 0
    for i, j in combinations(range(length), 2):
        (columns,) = np.nonzero(creates[:, i] & ~creates[:, j] & (spins[:, i] == spins[:, j]))
        # What is left is the third ladder operator, numbered by its orbital, or the identity.
        rows = orbitals[columns, 3 - i - j] if length == 3 else 0
        sign = (-1) ** (j - i - 1)
        contraction = density[spins[columns, i], orbitals[columns, i], orbitals[columns, j]]
        matrix[rows, columns] += sign * contraction
    return matrix
