"""The space that a TPSCI run starts from."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice, permutations, product
from typing import Any

import numpy as np

from tn_cluster.clusters.basis import Basis, Block
from tn_cluster.clusters.couplings import Couplings
from tn_cluster.clusters.partition import FockConfiguration, checked_occupations
from tn_cluster.clusters.sectors import sector_size
from tn_cluster.clusters.space import Space
from tn_cluster.hamiltonian import Hamiltonian
from tn_cluster.runtime.checks import count
from tn_cluster.runtime.errors import InputError
from tn_cluster.runtime.threads import parallel_map
from tn_cluster.tps.cmf import CMFResult
from tn_cluster.tps.problem import Solution


def checked_roots(nroots: Any, ham: Hamiltonian, twos: int | None) -> tuple[int, int]:
    """`nroots`, if the Hamiltonian has that many states of this spin, and how many it has."""
    nroots, total = count("nroots", nroots, 1), sector_size(ham.norb, ham.nelec)
    if twos is not None:
        alpha, beta = (sum(ham.nelec) + twos) // 2, (sum(ham.nelec) - twos) // 2
        total = sector_size(ham.norb, (alpha, beta)) - sector_size(ham.norb, (alpha + 1, beta - 1))
    if nroots > total:
        raise InputError(
            f"nroots is {nroots}, but these electrons have only {total} "
            f"states{'' if twos is None else ' of this spin'}."
        )
    return nroots, total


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
    excited: bool = False,
) -> Space:
    """The `known` states, the lowest state of each Fock configuration, and enough for `nroots`.

    With `excited`, also the low excitations of single clusters, and of pairs that exchange an
    electron or a spin: between them, they hold every symmetry that a low root can have.
    """
    spaces = [Space.of(focks)] if known is None else [known, Space.of(focks)]
    for fock in focks if excited else ():
        spaces += _excitations(basis, fock, nroots)
    space = spaces[0].joined(*spaces[1:]).unique()
    if len(space) < nroots:
        space = space.joined(_any_states(terms, basis, focks[0], nroots)).unique()
    if len(space) < nroots:
        raise InputError(f"The truncated bases hold only {len(space)} states; ask for fewer roots.")
    return space


def _excitations(basis: Basis, fock: FockConfiguration, nroots: int) -> Iterator[Space]:
    def block(own: np.ndarray, chosen: tuple[int, ...], depth: int) -> Space:
        sizes = [min(depth, basis.size((i, tuple(own[i].tolist())))) for i in chosen]
        states = np.zeros((int(np.prod(sizes)), len(fock)), int)
        states[:, chosen] = np.indices(sizes).reshape(len(sizes), -1).T
        return Space.of(np.broadcast_to(own, (len(states), *own.shape)), states)

    for cluster in range(len(fock)):
        yield block(np.array(fock), (cluster,), 2 * nroots + 2)
    for pair, step in product(
        permutations(range(len(fock)), 2), [(0, 0), (1, 0), (0, 1), (1, -1), (1, 1)]
    ):
        moved = np.array(fock)
        moved[list(pair)] += np.outer([1, -1], step)
        yield block(moved, pair, max(2, 7 - len(fock)))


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
    blocks = old.blocks | dict(zip(stale, fresh, strict=True))
    return replace(
        basis, blocks=blocks, truncated=old.truncated, mirrored=basis.mirrored and old.mirrored
    )
