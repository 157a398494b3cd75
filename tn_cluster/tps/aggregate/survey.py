"""The first search for the lowest states, over all the spins at once.

1. List the tuples of lowest energy, spin after spin, until the spins lie too high.
2. Diagonalise H among them for more roots than are wanted, and add the second order.
3. A state that was left out may gain as much at second order as any that was not. While that could
   bring it among the wanted ones, take more roots of its symmetry, or a higher spin.
"""

from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from tn_cluster.clusters.basis.cluster_basis import ClusterBasis
from tn_cluster.clusters.basis.partition import FockConfiguration
from tn_cluster.clusters.growth.expansion import grown
from tn_cluster.clusters.growth.sources import Roots
from tn_cluster.clusters.sigma.diagonal import ProductEnergies
from tn_cluster.clusters.sigma.tps_space import TPSSpace
from tn_cluster.clusters.spin.coupling import spins_of
from tn_cluster.clusters.spin.reduced_hamiltonian import ReducedHamiltonian
from tn_cluster.runtime.errors import InputError
from tn_cluster.runtime.results.progress import Progress
from tn_cluster.tps.aggregate.field import N_IRREPS, Field, Stage
from tn_cluster.tps.problem import ClusterProblem, TrialVectors
from tn_cluster.tps.rungs.common_space import RungSolver, in_common_space
from tn_cluster.tps.selection.pool import Pool, SearchLimits, low_product_states
from tn_cluster.tps.selection.scouting import ranks_in_irrep
from tn_cluster.tps.selection.seeding import seeded_within
from tn_cluster.tps.selection.selected_ci import Thresholds

SURVEY_EPS = 1e-3
LISTED_WEIGHT = 0.01
"""Times ε. First-order coefficients count towards the next basis down to this |c1|²."""

LOOSER_GROWTH = 10
"""Times ε. A basis grows for many roots here, and what it lacks mostly cancels in the gaps."""

_EXTRA_ROOTS = 12
_FEWEST_ROOTS = 2
_POOL_SIZE = 300
_POOL_SIZE_PER_ROOT = 8
_EMPTY_SPINS = 2
"""The search ends after this many spins in a row with no low tuple."""

_MAX_WIDENINGS = 4


class Survey(NamedTuple):
    """The roots to start from, and why a lower one may be missing."""

    stage: Stage
    monomers: ClusterBasis  # The eigenstates of each F_I, before any growth or rotation.
    doubts: list[str]


def survey(
    problem: ClusterProblem,
    start: FockConfiguration,
    spins: Sequence[int],
    nroots: int,
    executor: Executor | None,
    progress: Progress,
) -> Survey:
    """Find roots of these `spins`, among which are the lowest `nroots`."""

    def pools_in(basis: ClusterBasis) -> Pools:
        return Pools(problem._replace(basis=basis), start, spins, nroots)

    def reaching(ceiling: float) -> Survey:
        """Survey a basis that has, if it is one that grows, every monomer state up to `ceiling`."""
        progress.announce("monomer states")
        seeded = seeded_within(problem, [start], lambda basis: pools_in(basis).window(ceiling))
        progress.announce("survey")
        return _surveyed(seeded, pools_in(seeded.basis), nroots, executor, progress)

    found = reaching(-np.inf)
    if problem.basis.grows and found.doubts:
        found = reaching(_ceiling(found.stage.field, nroots))
    return found


def _surveyed(
    problem: ClusterProblem,
    pools: "Pools",
    nroots: int,
    executor: Executor | None,
    progress: Progress,
) -> Survey:
    ham = cast(ReducedHamiltonian, problem.clustered_ham)
    counts = pools.first_counts()
    if counts.total() < nroots:
        raise InputError(
            f"The cluster bases hold only {counts.total()} states of the wanted spins near the "
            "reference; ask for fewer roots, or keep more cluster states."
        )
    thresholds = Thresholds.of(SURVEY_EPS)
    basis = problem.basis
    doubts = []
    for _ in range(_MAX_WIDENINGS + 1):
        rungs = RungSolver(ham).solved(pools.trials(counts), thresholds.residual)
        roots = [Roots(rung.space, rung.vectors) for rung in rungs]
        basis = grown(ham.table, basis, roots, LOOSER_GROWTH * SURVEY_EPS)
        rungs = [replace(rung, basis=basis) for rung in rungs]
        field = Field.of(ham, rungs, thresholds.screen, LISTED_WEIGHT * SURVEY_EPS, executor)
        progress.record("survey", field.ranking.energies.min(), field.dim)
        wider = pools.widened(counts, _unsettled_symmetries(field, nroots))
        if wider == counts:
            break
        counts = wider
    else:
        doubts.append(f"A root may be missing: even {counts.total()} states reach no clear gap")
    doubts += pools.truncation_doubts(_ceiling(field, nroots))
    return Survey(Stage(field, thresholds), problem.basis, doubts)


def _ceiling(field: Field, nroots: int) -> float:
    """Find the energy below which a product state could still be a wanted root at second order."""
    ranking = field.ranking
    return float(ranking.energies[ranking.lowest(nroots)[-1]] + ranking.corrections.max())


def _unsettled_symmetries(field: Field, nroots: int) -> list[int]:
    """List the symmetries whose next root could be one of the lowest."""
    ranking = field.ranking
    last_wanted = ranking.lowest(nroots)[-1]
    largest = ranking.corrections.max()
    most_gained = largest + (largest - ranking.corrections[last_wanted])
    return [
        symmetry
        for symmetry in np.unique(ranking.irreps).tolist()
        if field.e_vars[ranking.irreps == symmetry].max() - most_gained
        <= ranking.energies[last_wanted] + 1e-10
    ]


class Pools:
    """The low tuples of each spin. Counts of roots are by symmetry."""

    def __init__(
        self, problem: ClusterProblem, start: FockConfiguration, spins: Sequence[int], nroots: int
    ) -> None:
        self._table = problem.clustered_ham.table
        self._basis = problem.basis
        self._start = start
        self._spins = list(spins)
        self._n_low = nroots + nroots // 4 + _EXTRA_ROOTS
        self._limits = SearchLimits(rounds=12 + nroots, focks=200 + nroots, states=60 + 2 * nroots)
        self._diagonal = ProductEnergies(self._table, self._basis, self._limits.states)
        self._pools: dict[int, Pool] = {}

    def first_counts(self) -> Counter[int]:
        """Count each symmetry among the lowest coupled states. One spin more gets a few roots."""
        highest_of_reference = spins_of(np.array(self._start)).sum()
        n_taken = 0
        for number, spin in enumerate(self._spins):
            self._pool(spin)
            low = self._lowest()[0]
            if spin <= highest_of_reference or spin in low // N_IRREPS:
                n_taken = number + 1
            elif len(low) == self._n_low and number + 1 - n_taken >= _EMPTY_SPINS:
                break
        counts: Counter[int] = Counter(low.tolist())
        return counts | self._fewest(self._spins[: n_taken + 1])

    def window(self, ceiling: float) -> tuple[float, float]:
        """Find how far a neutral and a charged cluster may be excited, below `ceiling` at least."""
        self.first_counts()
        energies = self._lowest()[1]
        ceiling = max(ceiling, energies[-1] if len(energies) == self._n_low else np.inf)
        floors = self._floors()
        own = [floors.pop((cluster, sum(sector))) for cluster, sector in enumerate(self._start)]
        return ceiling - min(own), ceiling - min(floors.values(), default=min(own))

    def _lowest(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the symmetries and energies of the lowest coupled states, of the spins so far."""
        pools = self._pools.values()
        energies = np.concatenate([pool.space.spread(pool.energies) for pool in pools])
        symmetries = np.concatenate([self._symmetries(spin) for spin in self._pools])
        lowest = np.argsort(energies, kind="stable")[: self._n_low]
        return symmetries[lowest], energies[lowest]

    def widened(self, counts: Counter[int], unsettled: Sequence[int]) -> Counter[int]:
        """Take more roots of these symmetries, as far as there are any."""
        wider = counts.copy()
        for symmetry in unsettled:
            spin = symmetry // N_IRREPS
            available = np.count_nonzero(self._symmetries(spin) == symmetry)
            wider[symmetry] = min(2 * counts[symmetry] + _FEWEST_ROOTS, int(available))
            wider |= self._fewest(self._spins[self._spins.index(spin) + 1 :][:1])
        return wider

    def trials(self, counts: Counter[int]) -> list[TrialVectors]:
        """Take the lowest tuples of each symmetry, with one coupled state as each root's guess."""
        trials = []
        for spin in sorted({symmetry // N_IRREPS for symmetry in counts}):
            pool = self._pool(spin)
            n_roots = np.array([counts[N_IRREPS * spin + irrep] for irrep in range(N_IRREPS)])
            sizes = _POOL_SIZE + _POOL_SIZE_PER_ROOT * n_roots
            pool = pool.part(ranks_in_irrep(pool.irreps, pool.space.widths) < sizes[pool.irreps])
            irreps = pool.space.spread(pool.irreps)
            (columns,) = np.nonzero(ranks_in_irrep(irreps, np.ones_like(irreps)) < n_roots[irreps])
            guesses = np.zeros((len(columns), pool.space.dim))
            guesses[np.arange(len(columns)), columns] = 1
            trials.append(TrialVectors(self._basis, pool.space, guesses))
        return in_common_space(trials)

    def truncation_doubts(self, ceiling: float) -> list[str]:
        """Name a cluster whose lowest removed state could be in a product state below `ceiling`."""
        if not self._basis.truncated:
            return []
        for (cluster, n_electrons), floor in self._floors().items():
            if floor + _kept_span(self._basis, cluster, n_electrons) < ceiling:
                return [
                    f"A root may be missing: the wanted ones reach above the states that cluster "
                    f"{cluster} keeps for {n_electrons} electrons. Raise max_states"
                ]
        return []

    def _floors(self) -> dict[tuple[int, int], float]:
        """Find the lowest tuple of any spin in which each cluster has each number of electrons."""
        floors: dict[tuple[int, int], float] = {}
        _, energies = self._diagonal.evaluated(TPSSpace.of([self._start]))
        parts = [(np.array([self._start]), energies)]
        parts += [(pool.space.occupations, pool.energies) for pool in self._pools.values()]
        for occupations, energies in parts:
            for cluster, electrons in enumerate(occupations.sum(axis=2).T):
                for n_electrons in np.unique(electrons).tolist():
                    key = (cluster, n_electrons)
                    lowest = energies[electrons == n_electrons].min()
                    floors[key] = min(floors.get(key, np.inf), lowest)
        return floors

    def _fewest(self, spins: Sequence[int]) -> Counter[int]:
        """Give each symmetry of these spins a few roots."""
        available = Counter(key for spin in spins for key in self._symmetries(spin).tolist())
        return Counter({key: min(count, _FEWEST_ROOTS) for key, count in available.items()})

    def _symmetries(self, spin: int) -> np.ndarray:
        """Number the symmetry of each coupled state of a pool."""
        pool = self._pool(spin)
        return N_IRREPS * spin + pool.space.spread(pool.irreps)

    def _pool(self, spin: int) -> Pool:
        if spin not in self._pools:
            self._pools[spin] = low_product_states(
                self._table, self._basis, [self._start], self._limits, spin, self._diagonal
            )
        return self._pools[spin]


def _kept_span(basis: ClusterBasis, cluster: int, n_electrons: int) -> float:
    """Find how far a cluster's kept multiplets reach above its lowest. Infinite if all are kept."""
    whole = type(basis)(basis.local)
    keys = [(cluster, (n_electrons - beta, beta)) for beta in range(n_electrons // 2 + 1)]
    if all(basis.size(key) == whole.size(key) for key in keys):
        return np.inf
    return float(np.ptp(np.concatenate([basis[key].energies for key in keys if basis.size(key)])))
