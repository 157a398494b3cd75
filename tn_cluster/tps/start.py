"""The space that a TPSCI run starts from."""

from collections.abc import Sequence
from itertools import islice
from math import comb
from typing import Any

import numpy as np

from tn_cluster.clusters.basis import Basis, Block
from tn_cluster.clusters.couplings import Couplings
from tn_cluster.clusters.partition import FockConfiguration, checked_occupations
from tn_cluster.clusters.space import Space
from tn_cluster.runtime.checks import count
from tn_cluster.runtime.errors import InputError
from tn_cluster.runtime.threads import parallel_map
from tn_cluster.tps.cmf import CMFResult
from tn_cluster.tps.problem import Solution


def checked_roots(nroots: Any, ref: CMFResult) -> int:
    """`nroots`, if the Hamiltonian has that many states."""
    ham, nroots = ref.hamiltonian, count("nroots", nroots, 1)
    total = comb(ham.norb, ham.nelec[0]) * comb(ham.norb, ham.nelec[1])
    if nroots > total:
        raise InputError(f"nroots is {nroots}, but these electrons have only {total} states.")
    return nroots


def checked_focks(guess: Any, ref: CMFResult) -> tuple[FockConfiguration, ...]:
    """The Fock configurations that `guess` lists."""
    if guess is None:
        return ()
    try:
        shape = np.shape(guess)
    except ValueError:  # Ragged.
        shape = ()
    if len(shape) != 3:
        raise InputError(
            "guess must be an earlier TPSCI result, or a list of Fock configurations with one "
            f"(nα, nβ) for each cluster, like [{list(ref.occupations)}]."
        )
    return tuple(checked_occupations(fock, ref.clusters, ref.hamiltonian.nelec) for fock in guess)


def first_space(
    terms: Couplings,
    basis: Basis,
    focks: Sequence[FockConfiguration],
    nroots: int,
    known: Space | None = None,
) -> Space:
    """The `known` states, the lowest state of each Fock configuration, and enough for `nroots`.

    Several roots also get the low excitations of single clusters.
    """
    spaces = [Space.of(focks)] if known is None else [known, Space.of(focks)]
    if nroots > 1:
        for fock in focks:
            for cluster, sector in enumerate(fock):
                states = np.zeros((min(2 * nroots, basis.size((cluster, sector))), len(fock)))
                states[:, cluster] = np.arange(len(states))
                spaces.append(Space.of([fock] * len(states), states))
    space = spaces[0].joined(*spaces[1:]).unique()
    if len(space) < nroots:
        space = space.joined(_any_states(terms, basis, focks[0], nroots)).unique()
    return space


def _any_states(terms: Couplings, basis: Basis, start: FockConfiguration, wanted: int) -> Space:
    """`wanted` product states, from the Fock configurations nearest to `start`."""
    queue = [start]
    found: list[tuple[FockConfiguration, tuple[int, ...]]] = []
    for fock in queue:
        sizes = [basis.size(place) for place in enumerate(fock)]
        found += [(fock, states) for states in islice(np.ndindex(*sizes), wanted - len(found))]
        if len(found) == wanted:
            break
        for giver, taker, spin in np.ndindex(len(fock), len(fock), 2):
            moved = np.array(fock)
            moved[giver, spin] -= 1
            moved[taker, spin] += 1
            other = tuple(map(tuple, moved.tolist()))
            if moved.min() >= 0 and moved[taker, spin] <= terms.sizes[taker] and other not in queue:
                queue.append(other)
    return Space.of(*zip(*found, strict=True))


def inherited(basis: Basis, earlier: Solution) -> Basis:
    """The cluster states of an earlier run, with the present Hamiltonian's F_I between them."""
    old = earlier.basis

    def same(cluster: int) -> bool:
        now, then = basis.local[cluster], old.local[cluster]
        return np.array_equal(now.h1, then.h1) and np.array_equal(now.eri, then.eri)

    stale = [place for place in old.blocks if not same(place[0])]
    fresh = parallel_map(lambda p: Block.spanning(basis.local[p[0]], p[1], old[p].vectors), stale)
    return basis.replaced(old.blocks | dict(zip(stale, fresh, strict=True)))
