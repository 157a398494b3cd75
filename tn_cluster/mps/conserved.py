"""What H conserves beyond electrons and spin, and how a search for the lowest state gets across it.

A sweep cannot change the irrep that it falls into, nor the charge or spin of a fragment that
nothing couples to. A few parities are cheap to try one by one. The rest is broken for the first
sweeps: by a weak random field, and by bridges of hopping and exchange between a few orbitals.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tn_cluster.hamiltonian import Hamiltonian
from tn_cluster.hamiltonian.symmetry import (
    HIDDEN,
    Labels,
    conserved_parities,
    obeying,
    surviving_parities,
)

_BITS = 3
"""Of a label in block2, which knows no group larger than D2h."""

_WEAK, _BRIDGE = 0.01, 0.05
"""In the energy scale: the coupling that joins a fragment, and that of a bridge or the field."""


class Sectors(NamedTuple):
    """A label for each orbital, whose XOR H conserves, and the pairs of orbitals to bridge."""

    labels: Labels
    bridges: list[tuple[int, int]]


def sectors(ham: Hamiltonian, order: Sequence[int], known: Labels, adds_hidden: bool) -> Sectors:
    """Put hidden parities in the bits above those of the `known` labels, and bridge the rest.

    Bridges are short in the `order` of the chain, and conserve the labels.
    """
    given, place = np.array(known), np.argsort(order)
    distance = np.abs(place[:, None] - place)
    # A bridge across a weak hopping breaks no symmetry of the molecule, so those come first.
    cost = distance + ham.norb * (np.abs(ham.h1) < HIDDEN)
    may_hop = given[:, None] == given
    bridges = _fragment_bridges(ham, cost + 2 * ham.norb * ~may_hop)

    parities = conserved_parities(ham.h1, ham.eri)
    for p, q in bridges:
        if may_hop[p, q]:
            parities = surviving_parities(parities, parities[p] ^ parities[q])
    used = max(known).bit_length()
    room = _BITS - used if adds_hidden else 0
    for _ in range(ham.norb):
        apart = may_hop & (parities[:, None] != parities)
        if len(_new_bits(parities, given)) <= room or not apart.any():
            break
        p, q = _cheapest(cost, apart)
        bridges.append((p, q))
        parities = surviving_parities(parities, parities[p] ^ parities[q])

    labels = given.copy()
    for shift, bit in enumerate(_new_bits(parities, given)[:room], used):
        labels |= bit << shift
    return Sectors(tuple(labels.tolist()), bridges)


def unsymmetric(ham: Hamiltonian, found: Sectors) -> tuple[np.ndarray, np.ndarray]:
    """h1 and eri with the field and the bridges, which leave no symmetry but the labels.

    A bridge's exchange moves pairs and spins even between orbitals of unequal labels.
    """
    strength, labels = _BRIDGE * energy_scale(ham), np.array(found.labels)
    rng = np.random.default_rng(0)
    in_field = (_is_coupled(ham) | np.eye(ham.norb, dtype=bool)) & (labels[:, None] == labels)
    field = rng.normal(size=in_field.shape) * in_field / in_field.sum(axis=0) ** 0.5
    h1, eri = ham.h1 + strength * (field + field.T) / 2, ham.eri.copy()
    for p, q in found.bridges:
        hopping, exchange = strength * rng.uniform(0.5, 1, 2)
        if found.labels[p] == found.labels[q]:
            h1[[p, q], [q, p]] -= hopping
        eri[[p, p, q, q], [q, q, p, p], [p, q, p, q], [q, p, q, p]] += exchange / 2
    return h1, eri


def largest_forbidden(labels: Labels, ham: Hamiltonian) -> float:
    """The largest integral that the labels forbid."""
    h1, eri = obeying(labels, ham.h1, ham.eri)
    return float(max(np.abs(ham.h1 - h1).max(), np.abs(ham.eri - eri).max()))


def energy_scale(ham: Hamiltonian) -> float:
    """The repulsion in one orbital, unless the hopping or the levels' spread is far larger."""
    levels = np.diag(ham.h1)
    repulsion = np.abs(np.einsum("pppp->p", ham.eri)).mean()
    hopping = np.abs(ham.h1 - np.diag(levels)).max()
    return float(max(repulsion, hopping, 0.1 * np.ptp(levels)))


def _is_coupled(ham: Hamiltonian) -> np.ndarray:
    return np.abs(ham.h1) + np.abs(np.einsum("pqqp->pq", ham.eri)) > _WEAK * energy_scale(ham)


def _groups(is_coupled: np.ndarray) -> np.ndarray:
    from scipy.sparse.csgraph import connected_components

    return connected_components(is_coupled)[1]


def _fragment_bridges(ham: Hamiltonian, cost: np.ndarray) -> list[tuple[int, int]]:
    """The cheapest pairs of orbitals that join all fragments into one."""
    fragments = _groups(_is_coupled(ham))
    bridges = []
    for _ in range(fragments.max()):
        p, q = _cheapest(cost, fragments[:, None] != fragments)
        bridges.append((p, q))
        fragments[fragments == fragments[q]] = fragments[p]
    return bridges


def _cheapest(cost: np.ndarray, allowed: np.ndarray) -> tuple[int, int]:
    return divmod(int(np.where(allowed, cost, np.inf).argmin()), len(cost))


def _new_bits(parities: np.ndarray, known: np.ndarray) -> list[np.ndarray]:
    """The bits that follow neither from each other, nor from `known` and the electron count."""
    pivots: list[np.ndarray] = []

    def is_new(bit: np.ndarray) -> bool:
        for pivot in pivots:
            bit = bit ^ pivot * bit[pivot.argmax()]
        if bit.any():
            pivots.append(bit)
        return bool(bit.any())

    for bit in (np.ones_like(known), *(known >> shift & 1 for shift in range(_BITS))):
        is_new(bit)
    return [bit for bit in (parities >> shift & 1 for shift in range(63)) if is_new(bit)]
