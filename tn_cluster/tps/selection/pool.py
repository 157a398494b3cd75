"""The product states of lowest energy, over all the Fock configurations near a start."""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import combinations, permutations, product
from typing import NamedTuple

import numpy as np

from tn_cluster.clusters.basis.cluster_basis import ClusterBasis
from tn_cluster.clusters.basis.partition import FockConfiguration, Sector
from tn_cluster.clusters.sigma.diagonal import LowestCouplings, ProductEnergies
from tn_cluster.clusters.sigma.tps_space import TPSSpace
from tn_cluster.clusters.spin.coupled_space import CoupledSpace
from tn_cluster.clusters.spin.coupling import spin_range, spins_of
from tn_cluster.clusters.terms.term_table import TermTable

_TRANSFERS = ((1, 0), (0, 1), (1, -1), (1, 1))
"""What one cluster can give to another, as (nα, nβ): an electron, a spin flip, or a pair."""

_SPIN_STEPS = ((1, -1), (-1, 1))
"""How the sector of a top member changes when its cluster's S rises or falls by one."""

_PER_MISSING_SPIN = 1e3
"""In hartree. Multiplets that cannot couple to the wanted spin rank by how far they miss it."""

_EXPANDED_AT_ONCE = 12

_DECIMALS = 7
"""Energies are rounded, so that the order within a level does not depend on the machine."""


class SearchLimits(NamedTuple):
    """How far the search for low product states goes."""

    rounds: int  # Each moves electrons once more, from the lowest Fock configurations so far.
    focks: int  # The Fock configurations that are kept,
    states: int  # and the most product states in each.


class Pool(NamedTuple):
    """Product states by rising ⟨Q|H|Q⟩, with that energy and their irreps."""

    space: TPSSpace
    energies: np.ndarray
    irreps: np.ndarray

    def part(self, rows: np.ndarray | slice) -> "Pool":
        """Keep only these product states."""
        return Pool(self.space[rows], self.energies[rows], self.irreps[rows])


def low_product_states(
    table: TermTable,
    basis: ClusterBasis,
    starts: Sequence[FockConfiguration],
    limits: SearchLimits,
    spin: int | None = None,
    diagonal: ProductEnergies | None = None,
) -> Pool:
    """Search the Fock configurations best first, then list the low states of the best ones.

    With `spin`, the basis holds multiplets, and the pool has the tuples that couple to that 2S.
    Several searches may share one `diagonal`.
    """
    diagonal = diagonal or ProductEnergies(table, basis, limits.states)
    focks = _low_focks(diagonal, basis, starts, limits, spin)
    pool = _pool_in(diagonal, basis, focks, limits.states)
    if spin is None:
        return pool
    coupled = CoupledSpace.coupling(pool.space, spin)
    return pool._replace(space=coupled).part(coupled.widths > 0)


def low_tuples(
    table: TermTable, basis: ClusterBasis, start: FockConfiguration, limits: SearchLimits
) -> Pool:
    """List the low tuples of multiplets that differ from `start` in two clusters, of any spin."""
    diagonal = LowestCouplings(table, basis, limits.states)
    others = [fock for fock in dict.fromkeys(_any_spin_neighbours(basis, start)) if fock != start]
    _, energies = diagonal.evaluated(TPSSpace.of([start, *others]))
    lowest = np.argsort(energies[1:].round(_DECIMALS), kind="stable")[: limits.focks]
    return _pool_in(diagonal, basis, [start, *(others[i] for i in lowest)], limits.states)


def lowest_aligned_pair(table: TermTable, basis: ClusterBasis, start: FockConfiguration) -> float:
    """Find the lowest energy of a product where two clusters of `start` flip a spin alike.

    Its multiplet has a member with the Sz of `start`. That member is a sum of products, none of
    which shows in its own energy what ferromagnetic exchange gains.
    """
    flip = 1 if sum(n_alpha - n_beta for n_alpha, n_beta in start) >= 0 else -1
    flipped = {
        cluster: (n_alpha + flip, n_beta - flip)
        for cluster, (n_alpha, n_beta) in enumerate(start)
        if basis.size((cluster, (n_alpha + flip, n_beta - flip)))
    }
    focks = [
        _with_sectors(start, {cluster: flipped[cluster] for cluster in pair})
        for pair in combinations(flipped, 2)
    ]
    if not focks:
        return np.inf
    _, energies = ProductEnergies(table, basis, depth=1).evaluated(TPSSpace.of(focks))
    return float(energies.min())


def _pool_in(
    diagonal: ProductEnergies, basis: ClusterBasis, focks: list[FockConfiguration], count: int
) -> Pool:
    """List the `count` lowest product states of each of these Fock configurations."""
    ranks = [_low_ranks(diagonal, fock, count) for fock in focks]
    occupations = np.repeat(np.array(focks), [len(rows) for rows in ranks], axis=0)
    space, energies = diagonal.evaluated(TPSSpace.of(occupations, np.vstack(ranks)))
    order = np.argsort(energies.round(_DECIMALS), kind="stable")
    return Pool(space, energies, space.irreps(basis)).part(order)


def _low_focks(
    diagonal: ProductEnergies,
    basis: ClusterBasis,
    starts: Sequence[FockConfiguration],
    limits: SearchLimits,
    spin: int | None,
) -> list[FockConfiguration]:
    """List the starts, and the Fock configurations whose first product state is lowest."""
    energy_of = dict.fromkeys(starts, -np.inf)
    lowest = list(energy_of)
    expanded: set[FockConfiguration] = set()
    neighbours = _neighbours if spin is None else _multiplet_neighbours
    n_rounds = limits.rounds
    if spin is not None:  # Each round can come one unit of S nearer.
        n_rounds += int(_missing_spin(np.array(starts), spin).min()) // 2
    for _ in range(n_rounds):
        sources = [fock for fock in lowest if fock not in expanded]
        sources = sources[: max(_EXPANDED_AT_ONCE, len(starts))]
        if not sources:
            break
        expanded.update(sources)
        reached = dict.fromkeys(other for fock in sources for other in neighbours(basis, fock))
        new_focks = [fock for fock in reached if fock not in energy_of]
        if new_focks:
            _, energies = diagonal.evaluated(TPSSpace.of(new_focks))
            if spin is not None:
                energies += _PER_MISSING_SPIN * _missing_spin(np.array(new_focks), spin)
            energy_of.update(zip(new_focks, energies.round(_DECIMALS).tolist(), strict=True))
        lowest = sorted(energy_of, key=energy_of.__getitem__)[: limits.focks + len(starts)]
    return lowest


def _with_sectors(fock: FockConfiguration, changed: dict[int, Sector]) -> FockConfiguration:
    """Give some clusters other sectors."""
    sectors = list(fock)
    for cluster, sector in changed.items():
        sectors[cluster] = sector
    return tuple(sectors)


def _neighbours(basis: ClusterBasis, fock: FockConfiguration) -> Iterator[FockConfiguration]:
    """Yield the Fock configurations that one transfer between two clusters reaches."""

    def after_transfers(cluster: int, sign: int) -> list[Sector | None]:
        """The cluster's sector after each transfer, or None if the basis has no states there."""
        n_alpha, n_beta = fock[cluster]
        sectors = [(n_alpha + sign * alpha, n_beta + sign * beta) for alpha, beta in _TRANSFERS]
        return [sector if basis.size((cluster, sector)) else None for sector in sectors]

    as_donor = [after_transfers(cluster, -1) for cluster in range(len(fock))]
    as_acceptor = [after_transfers(cluster, +1) for cluster in range(len(fock))]
    for donor, acceptor in permutations(range(len(fock)), 2):
        for emptied, filled in zip(as_donor[donor], as_acceptor[acceptor], strict=True):
            if emptied is not None and filled is not None:
                yield _with_sectors(fock, {donor: emptied, acceptor: filled})


def _multiplet_neighbours(
    basis: ClusterBasis, fock: FockConfiguration
) -> Iterator[FockConfiguration]:
    """Yield the same for top members: a cluster changes its spin, or an electron or pair moves."""

    def reached(cluster: int, steps: Sequence[Sector]) -> list[Sector]:
        n_alpha, n_beta = fock[cluster]
        sectors = [(n_alpha + alpha, n_beta + beta) for alpha, beta in steps]
        return [sector for sector in sectors if basis.size((cluster, sector))]

    clusters = range(len(fock))
    for cluster in clusters:
        for sector in reached(cluster, _SPIN_STEPS):
            yield _with_sectors(fock, {cluster: sector})
    for gains in ([(1, 0), (0, 1)], [(1, 1)]):
        losses = [(-alpha, -beta) for alpha, beta in gains]
        as_donor = [reached(cluster, losses) for cluster in clusters]
        as_acceptor = [reached(cluster, gains) for cluster in clusters]
        for donor, acceptor in permutations(clusters, 2):
            for emptied, filled in product(as_donor[donor], as_acceptor[acceptor]):
                yield _with_sectors(fock, {donor: emptied, acceptor: filled})


def _any_spin_neighbours(
    basis: ClusterBasis, fock: FockConfiguration
) -> Iterator[FockConfiguration]:
    """Yield those where up to two electrons have moved between two clusters, of every spin."""

    @cache
    def tops(cluster: int, gain: int) -> list[Sector]:
        n_electrons = sum(fock[cluster]) + gain
        sectors = [(n_electrons - n_beta, n_beta) for n_beta in range(n_electrons // 2 + 1)]
        return [sector for sector in sectors if basis.size((cluster, sector))]

    for donor, acceptor in permutations(range(len(fock)), 2):
        for moved in range(3):
            for emptied, filled in product(tops(donor, -moved), tops(acceptor, moved)):
                yield _with_sectors(fock, {donor: emptied, acceptor: filled})


def _missing_spin(focks: np.ndarray, spin: int) -> np.ndarray:
    """Find how far 2S lies outside the spins that each Fock configuration can couple to."""
    lowest, highest = spin_range(spins_of(focks))
    return np.maximum(np.maximum(lowest - spin, spin - highest), 0)


def _low_ranks(diagonal: ProductEnergies, fock: FockConfiguration, count: int) -> np.ndarray:
    """Find the `count` choices of cluster states with the lowest Σ F_I, adding a cluster at a time.

    The result is (product state, cluster), and holds each cluster state's rank by energy.
    """
    ranks = np.empty((1, 0), int)
    sums = np.zeros(1)
    for cluster_sector in enumerate(fock):
        longer_sums = np.add.outer(sums, diagonal[cluster_sector].energies.round(_DECIMALS))
        lowest = np.argsort(longer_sums, axis=None, kind="stable")[:count]
        earlier_choice, rank = np.unravel_index(lowest, longer_sums.shape)
        ranks = np.column_stack([ranks[earlier_choice], rank])
        sums = longer_sums.flat[lowest]
    return ranks
