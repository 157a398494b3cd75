"""Cluster operators as irreducible tensors in spin.

A tensor of rank k has the components q = k … −k, and each is a mixture of the products of one kind
(`basis/kinds.py`). They follow from the top one, in the phases of Condon and Shortley:

    [S₋, T_q] = √(k(k + 1) − q(q − 1)) T_{q−1}

| Operators | Rank | Top component |
|---|---|---|
| p†, p, and the contracted p†q†r of a hop | ½ | p†α, pβ |
| p†q, p†q† and pq, as triplets | 1 | p†α qβ, p†α q†α, pβ qβ |
| The same, as singlets | 0 | What is left of q = 0 |

So the kind of its top component names a tensor: Δnα − Δnβ is its doubled rank.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from tn_cluster.clusters.basis.kinds import KINDS, family, kind_of, products
from tn_cluster.clusters.kernels.ladders import BETA_BIT, DAGGER_BIT, ORBITAL_SHIFT


class Component(NamedTuple):
    """One component of some tensors of the same rank."""

    kind: int
    mixing: np.ndarray  # (product of the kind's family, tensor)


def projection(kind: int) -> int:
    """Find 2q, by which a kind changes 2Sz."""
    alpha, beta = KINDS[kind].change
    return alpha - beta


def stepped_kind(kind: int, steps: int) -> int:
    """Find the kind whose q is larger by `steps`."""
    alpha, beta = KINDS[kind].change
    return kind_of(KINDS[kind].length, (alpha + steps, beta - steps))


def components(norb: int, top: Component) -> list[Component]:
    """List all components, from q = k down."""
    rank = projection(top.kind)
    listed = [top]
    for q in range(rank, -rank, -2):
        kind, mixing = listed[-1]
        norm = (rank * (rank + 2) - q * (q - 2)) ** 0.5 / 2
        listed.append(Component(stepped_kind(kind, -1), _lowering(norb, kind) @ mixing / norm))
    return listed


def top_of_spinor(norb: int, component: Component) -> Component:
    """Find the top component of tensors of rank ½ from either one."""
    if projection(component.kind) > 0:
        return component
    kind = stepped_kind(component.kind, +1)
    return Component(kind, _lowering(norb, kind).T @ component.mixing)


@cache
def tensor_basis(norb: int, kind: int) -> tuple[Component, ...]:
    """Give the components of all orthonormal tensors with this top kind, of length 1 or 2."""
    n_products = len(products(norb, kind))
    n_family = len(family(norb, kind))
    top = np.eye(n_family)[:, n_family - n_products :]
    if projection(kind) == 0:
        triplets = _lowering(norb, stepped_kind(kind, +1)).toarray()
        if triplets.size:
            top = top @ scipy.linalg.null_space(triplets.T @ top)
    return tuple(components(norb, Component(kind, top)))


@cache
def _lowering(norb: int, kind: int) -> scipy.sparse.csr_array:
    """Build the matrix of [S₋, ·] from the family of a kind to that of the next lower one.

    [S₋, p†α] = p†β and [S₋, pβ] = −pα. Its transpose is [S₊, ·].
    """
    upper = family(norb, kind)
    lower = family(norb, stepped_kind(kind, -1))
    creates = (upper & DAGGER_BIT) > 0
    can_flip = (upper >= 0) & (creates != ((upper & BETA_BIT) > 0))
    columns, positions = np.nonzero(can_flip)
    flipped = upper[columns]
    flipped[np.arange(len(columns)), positions] ^= BETA_BIT

    places = _places(flipped, norb)
    first, second = np.triu_indices(3, 1)
    n_swaps = (places[:, first] > places[:, second]).sum(axis=1)
    is_repeated = ((places[:, first] == places[:, second]) & (flipped[:, first] >= 0)).any(axis=1)
    signs = (-1.0) ** n_swaps * np.where(creates[columns, positions], 1, -1)

    # A product's sorted places, read as digits, are its key.
    digits = (4 * norb + 1) ** np.arange(3)
    lower_keys = _places(lower, norb) @ digits
    by_key = np.argsort(lower_keys)
    keys = np.sort(places[~is_repeated], axis=1) @ digits
    rows = by_key[np.searchsorted(lower_keys[by_key], keys)]
    elements = (signs[~is_repeated], (rows, columns[~is_repeated]))
    return scipy.sparse.csr_array(elements, (len(lower), len(upper)))


def _places(codes: np.ndarray, norb: int) -> np.ndarray:
    """Rank the ladder operators of a product: creators first, α before β, then by orbital."""
    groups = 2 * ((codes & DAGGER_BIT) == 0) + ((codes & BETA_BIT) > 0)
    return np.where(codes < 0, 4 * norb, groups * norb + (codes >> ORBITAL_SHIFT))
