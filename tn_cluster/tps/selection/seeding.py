"""Starting a basis that grows, with enough low cluster states for scouting to find the roots.

Each electron count near the reference's starts with its lowest few multiplets. Their number doubles
until a higher one could not be in any of the lowest product states of the wanted kind.
"""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from tn_cluster.clusters.basis.cluster_basis import ClusterBasis, ClusterSector, SectorStates
from tn_cluster.clusters.basis.irreps import eigh_by_irrep
from tn_cluster.clusters.basis.partition import FockConfiguration
from tn_cluster.clusters.growth import seed
from tn_cluster.clusters.growth.expansion import grown
from tn_cluster.clusters.growth.sources import Roots
from tn_cluster.clusters.sigma.diagonal import ProductEnergies
from tn_cluster.clusters.sigma.tps_space import TPSSpace
from tn_cluster.clusters.spin.multiplet_basis import MultipletBasis
from tn_cluster.clusters.terms.term_table import TermTable
from tn_cluster.hamiltonian.target import Target
from tn_cluster.runtime.machine.threads import parallel_map
from tn_cluster.tps.problem import ClusterProblem
from tn_cluster.tps.selection.pool import SearchLimits, low_product_states

_FIRST_COUNTS = (6, 4, 2)
"""The multiplets for the reference's electrons, for one more or fewer, and for two."""

_MOST_MULTIPLETS = 256

_FIRST_ORDER_EPS = 3e-8
"""The ε that a basis grows for, if it serves only the first order."""

_Count = tuple[int, int]
"""A cluster and a number of electrons."""


def seeded(
    problem: ClusterProblem, starts: Sequence[FockConfiguration], targets: Sequence[Target]
) -> ClusterProblem:
    """Give a basis that grows its first states. Any other basis has them already."""
    table = problem.clustered_ham.table

    def window(basis: ClusterBasis) -> tuple[float, float]:
        own, other = np.max([_window(table, basis, starts, target) for target in targets], axis=0)
        return own, other

    return seeded_within(problem, starts, window)


def seeded_within(
    problem: ClusterProblem,
    starts: Sequence[FockConfiguration],
    window: Callable[[ClusterBasis], tuple[float, float]],
) -> ClusterProblem:
    """Do the same, given how far a neutral and a charged cluster may be excited in a basis."""
    clustered_ham, basis = problem
    if not basis.grows:
        return problem
    wanted = _first_counts(basis, starts)
    counts: dict[_Count, int] = {}
    spans: dict[_Count, float] = {}  # From the lowest multiplet up to the highest that is known.

    def solved(key: _Count) -> tuple[dict[ClusterSector, SectorStates], float]:
        if seed.largest_sector(basis.local[key[0]].norb, key[1]) <= seed.SMALL_SECTOR:
            return seed.seed_blocks(basis, *key, {}), np.inf
        tops = seed.lowest_tops(basis, *key, counts[key])
        energies = np.concatenate([states.energies for states in tops.values()])
        return seed.seed_blocks(basis, *key, tops), float(np.ptp(energies))

    while wanted:
        counts |= wanted
        for key, (blocks, span) in zip(wanted, parallel_map(solved, wanted), strict=True):
            basis = basis.replaced(blocks)
            spans[key] = span
        own, other = window(basis)
        wanted = {
            key: 2 * count
            for key, count in counts.items()
            if spans[key] < (own if key[1] == sum(starts[0][key[0]]) else other)
            and 2 * count <= _MOST_MULTIPLETS
        }
    return ClusterProblem(clustered_ham, basis)


def grown_for_first_order(problem: ClusterProblem, start: FockConfiguration) -> ClusterProblem:
    """Grow a seeded basis for perturbation theory on the first product state of `start`.

    That state stays first, and the others become the eigenstates of F_I in their span.
    """
    clustered_ham, basis = problem
    if not basis.grows:
        return problem
    reference = Roots(TPSSpace.of([start]), np.ones((1, 1)))
    basis = grown(clustered_ham.table, basis, [reference], _FIRST_ORDER_EPS)

    def diagonalised(cluster_sector: ClusterSector) -> SectorStates:
        cluster, sector = cluster_sector
        states = basis[cluster_sector]
        matrix = states.between(np.arange(len(states.energies)))
        rest = np.s_[int(sector == start[cluster]) :]
        irreps = basis.irreps(cluster_sector)
        factor = np.eye(len(matrix))
        _, factor[rest, rest] = eigh_by_irrep(matrix[rest, rest], irreps[rest])
        return states.combined(factor)

    keys = [key for key, states in basis.blocks.items() if states.matrix is not None]
    blocks = dict(zip(keys, parallel_map(diagonalised, keys), strict=True))
    return ClusterProblem(clustered_ham, basis.replaced(blocks))


def _first_counts(basis: ClusterBasis, starts: Sequence[FockConfiguration]) -> dict[_Count, int]:
    counts: dict[_Count, int] = {}
    most_moved = len(_FIRST_COUNTS) - 1 if len(basis.local) > 1 else 0
    for fock, gain in product(starts, range(-most_moved, most_moved + 1)):
        for cluster, sector in enumerate(fock):
            key = (cluster, sum(sector) + gain)
            if 0 <= key[1] <= 2 * basis.local[cluster].norb:
                counts[key] = max(counts.get(key, 0), _FIRST_COUNTS[abs(gain)])
    return counts


def _window(
    table: TermTable, basis: ClusterBasis, starts: Sequence[FockConfiguration], target: Target
) -> tuple[float, float]:
    """Find how far a cluster may be excited in a wanted product state: neutral, and charged."""
    nroots = target.nroots
    spin = target.spin if isinstance(basis, MultipletBasis) else None
    limits = SearchLimits(rounds=6 + nroots, focks=40 + nroots, states=8 + nroots)
    pool = low_product_states(table, basis, starts, limits, spin)
    charges = pool.space.occupations.sum(axis=2) - np.sum(starts[0], axis=1)
    lowest_charged = pool.energies[charges.any(axis=1)].min(initial=np.inf)
    _, (reference,) = ProductEnergies(table, basis, depth=1).evaluated(TPSSpace.of(starts[:1]))
    lowest = pool.energies.min(initial=reference)

    if target.label is not None:
        pool = pool.part(pool.irreps == target.label)
    if pool.space.dim < nroots:
        return np.inf, np.inf
    highest = pool.space.spread(pool.energies)[nroots - 1]
    return highest - lowest, highest - lowest_charged
