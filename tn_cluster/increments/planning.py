"""What to solve next, so that the error falls below the tolerance at the least cost.

The error has three sources, and each has a remedy:

| Source | Remedy |
|---|---|
| Skipped tuples | Take the largest. If the whole system is cheaper than they are, *close* with it |
| PT2 and coupled cluster | Take the tuples with the largest errors by a better method |
| TPSCI | Tighten the solves that have the most weight in the sum |

Every choice follows from finished solves alone, so the order in which they finish cannot matter.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import accumulate, combinations, groupby
from math import comb, hypot, inf, prod, sqrt
from typing import NamedTuple

import numpy as np

from tn_cluster.increments import diagnostics
from tn_cluster.increments.budget import Budget
from tn_cluster.increments.direct_terms import DirectTerms
from tn_cluster.increments.embedding import Embedding
from tn_cluster.increments.engine import Engine, Task, TaskError
from tn_cluster.increments.equivalence import Equivalence
from tn_cluster.increments.expansion import Expansion
from tn_cluster.increments.forecast import NEGLIGIBLE, forecast, widened_for_open_shells
from tn_cluster.increments.magnetism import Magnets
from tn_cluster.increments.plan import ClusterTuple, Method, Plan, in_order

SMALL_SYSTEM = 12_000_000
"""In determinants. Such a system is solved whole wherever the expansion is in doubt."""

_FEW_CLUSTERS = 5
"""With no more than these, no order is left out on the way to the whole system."""

_MOST_COUPLED_CLUSTER_MISS = 0.15
"""Coupled cluster is given up if it misses a pair's increment by this share."""

_STRONG_PAIR = 0.05
"""A pair with this first-order weight is no case for a cheap method."""

_LEFT_OF_A_NEW_ORDER = 0.05

# By `Budget`'s model, in seconds.
_MOST_COST = 1e5
_MODEST_COST = 300.0
_DEAREST_FCI = 200.0

# Shares of the tolerance.
_FOR_FAR_PAIRS = 0.02
_FOR_SKIPPED = 0.25
_FOR_CLOSURE = 0.8
_FOR_SOLVERS = 0.45
_NEVER_WORTH_TAKING = 0.1


class Errors(NamedTuple):
    """The estimated error of an expansion, by source, in hartree."""

    solvers: float  # Of TPSCI.
    symmetry: float
    methods: float  # Of PT2 and coupled cluster.
    skipped: float
    beyond: float  # Of the tuples above `max_order`.

    @property
    def total(self) -> float:
        """TPSCI's error is unrelated to the others, which tend to have one sign and are added."""
        return hypot(self.solvers, sum(self[1:]))


class Assessment(NamedTuple):
    """A solved plan, with the forecast of each skipped tuple and the errors that follow."""

    expansion: Expansion
    forecasts: Mapping[ClusterTuple, float]
    errors: Errors


class Planner:
    """Makes ever better plans for one system."""

    def __init__(
        self,
        embedding: Embedding,
        equivalence: Equivalence,
        engine: Engine,
        tolerance: float,
        max_order: int | None,
    ) -> None:
        ref = embedding.ref
        self._embedding = embedding
        self._equivalence = equivalence
        self._engine = engine
        self._budget = Budget(ref, equivalence, tolerance)
        self._tolerance = tolerance
        self._direct = DirectTerms.of(embedding, NEGLIGIBLE * tolerance)
        self.magnets = Magnets.of(embedding, self._direct)
        self._whole = equivalence.whole
        self._n_clusters = len(ref.clusters)
        self._last_order = min(max_order or self._n_clusters, self._n_clusters)
        self._may_close = max_order is None and self._n_clusters > _FEW_CLUSTERS
        ham = ref.hamiltonian
        self._is_small = prod(comb(ham.norb, n) for n in ham.nelec) <= SMALL_SYSTEM
        self._has_tried_coupled_cluster = False
        self._reachable = 0.0  # The error that is aimed at, once the tolerance is out of reach.
        self._most_cost = _MOST_COST
        self.is_isolated = False  # Whether scouting found no other state near the mean field's.
        self.failure: TaskError | None = None  # The last solve that had to be given up.
        self.diverges = False  # Whether the planning ended because more orders would not help.

    def first(self) -> Plan:
        """Solve each cluster alone. Its increment is zero if the mean field is self-consistent."""
        plan = Plan({(cluster,): Method.FCI for cluster in self._whole})
        return self._budget.shared_out(plan, None, _FOR_SOLVERS * self._tolerance)

    def assessed(self, expansion: Expansion) -> Assessment:
        """Add up the error of an expansion."""
        plan = expansion.plan
        forecasts: Mapping[ClusterTuple, float] = {}
        if plan.order > 1 and plan.closure != Method.FCI:
            forecasts = forecast(expansion, self._direct, self.magnets, self._tolerance)
        if not self._embedding.is_closed_shell:
            forecasts = widened_for_open_shells(forecasts, expansion)
        skipped = 0.0
        beyond = inf if plan.order == 1 < self._n_clusters else 0.0
        if plan.closure is None:
            skipped = sum(size for own, size in forecasts.items() if len(own) <= self._last_order)
            beyond += sum(size for own, size in forecasts.items() if len(own) > self._last_order)
        methods = sum(expansion.method_errors.values()) + expansion.closure_error
        errors = Errors(expansion.solver_error, expansion.symmetry_error, methods, skipped, beyond)
        return Assessment(expansion, forecasts, errors)

    def after(self, state: Assessment) -> Plan | None:
        """Make the next plan, or none if this one is good enough or cannot be bettered."""
        errors = state.errors
        # What lies beyond `max_order` may leave no room. The orders up to it are then still solved.
        goal = self._tolerance
        if errors.beyond < 0.7 * goal:
            goal -= errors.beyond
        goal = max(goal, self._reachable)
        allowed = _FOR_SOLVERS * goal

        plan = self._with_sound_pairs(state.expansion)
        if plan is None:
            of_tuples = errors.symmetry + errors.methods + errors.skipped
            if hypot(errors.solvers, of_tuples) <= goal:
                return None
            if hypot(of_tuples, min(allowed, errors.solvers)) < goal:
                plan = state.expansion.plan
                allowed = _left_for_solvers(goal, of_tuples)
            elif errors.skipped > _FOR_SKIPPED * goal:
                plan = self._with_more_tuples(state, goal)
            else:
                plan, allowed = self._with_better_methods(state, goal)
                if plan is None:  # Out of reach, so settle for what a modest cost gives.
                    self._reachable = 1.1 * goal
                    self._most_cost = _MODEST_COST
                    return self.after(state)
        if plan is None:
            return None
        if self._whole in plan.methods:
            plan = replace(plan, closure=None)
        if Method.FCI in (plan.closure, plan.methods.get(self._whole)):
            allowed = max(allowed, _left_for_solvers(goal, 0))
        plan = self._budget.shared_out(plan, state.expansion, allowed)
        return None if plan == state.expansion.plan else plan

    def final(self, state: Assessment) -> Assessment:
        """Mend the forecast of an expansion that has not converged, where its model fails."""
        errors = state.errors
        expansion = state.expansion
        if self.diverges:
            last_order = sum(map(abs, expansion.of_order(expansion.plan.order).values()))
            errors = errors._replace(skipped=max(errors.skipped, last_order))
        # Extrapolated growth can pass any energy that the system has.
        most = 10 * max(sum(map(abs, expansion.increments.values())), self._tolerance)
        if expansion.plan.order > 1:
            errors = errors._replace(
                skipped=min(errors.skipped, most), beyond=min(errors.beyond, most)
            )
        return state._replace(errors=errors)

    def instead_of(self, failed: Plan, error: TaskError, last: Plan) -> Plan | None:
        """Make a plan that does without a solve that has failed, starting from the `last` one."""
        clusters, method, _ = error.task
        is_closure = failed.closure is not None and clusters == self._whole
        if method == Method.COUPLED_CLUSTER:
            self._may_close &= not is_closure
            return last if is_closure else last.without_coupled_cluster()

        self.failure = error  # Nothing stands in for FCI or PT2.
        if clusters in last.methods or (is_closure and last.closure == method):
            return None
        self._may_close = False
        self._last_order = min(self._last_order, len(clusters) - 1)
        return last.up_to(self._last_order)

    def _with_sound_pairs(self, expansion: Expansion) -> Plan | None:
        """Take the steps that come before any forecast is trusted, one at a call."""
        plan = expansion.plan
        if self._last_order == 1 or plan.closure == Method.FCI:
            return None
        if plan.order == 1:
            return plan.raised(combinations(self._whole, 2), Method.PT2)

        self.is_isolated = not self._has_rivals(expansion)
        can_take_whole = self._is_small and self._last_order == self._n_clusters
        if can_take_whole and not self.is_isolated and self._whole not in plan.taken_by(Method.FCI):
            return self._closed(plan, Method.FCI)

        sizes = {pair: abs(energy.energy) for pair, energy in expansion.pairs.items()}
        near = _all_but_smallest(sizes, _FOR_FAR_PAIRS * self._tolerance)
        if near and not self._has_tried_coupled_cluster and self._suits_coupled_cluster():
            self._has_tried_coupled_cluster = True
            return replace(plan.raised(near, Method.COUPLED_CLUSTER), uses_coupled_cluster=True)

        # The strongest pair shows how good the cheap methods are.
        in_doubt = [
            pair
            for pair, energy in expansion.pairs.items()
            if energy.has_rivals or energy.excited_weight > _STRONG_PAIR
        ]
        checked = plan.raised(in_doubt + self._with_equivalents(near[:1], sizes), Method.FCI)
        if checked != plan:
            return checked

        for pair, miss in expansion.coupled_cluster_misses.items():
            most = _MOST_COUPLED_CLUSTER_MISS * abs(expansion.increments[pair])
            if len(pair) == 2 and miss > max(most, self._tolerance / 100):
                return plan.without_coupled_cluster()
        return None

    def _has_rivals(self, expansion: Expansion) -> bool:
        """Look for states near that of the mean field: in each pair, and in a small system."""
        if self.magnets.clusters or any(energy.has_rivals for energy in expansion.pairs.values()):
            return True
        if not self._is_small:
            return False
        task = Task(self._whole, Method.PT2)
        try:
            return bool(self._engine.solved([task])[task].has_rivals)
        except TaskError:
            return True

    def _suits_coupled_cluster(self) -> bool:
        is_worthwhile = not self._is_small and self._n_clusters > 2
        return is_worthwhile and self._embedding.is_closed_shell and self.is_isolated

    def _with_more_tuples(self, state: Assessment, goal: float) -> Plan | None:
        """Take the skipped tuples with the largest forecast for their cost, or the whole system."""
        expansion = state.expansion
        plan = expansion.plan
        method = Method.COUPLED_CLUSTER if plan.uses_coupled_cluster else Method.FCI
        resonant = diagnostics.resonant_pairs(expansion, self.magnets)
        is_slow = plan.order >= 4 and (resonant or diagnostics.shared_bonds(expansion))
        growing = diagnostics.growing_tuples(expansion, self._tolerance)
        if len(self.magnets.clusters) <= _FEW_CLUSTERS:  # Their coupling ends with the last spin.
            growing = [own for own in growing if not self.magnets.are_coupled_in(own)]
        if is_slow or growing:
            is_in_reach = self._is_small or plan.order + 1 == self._n_clusters
            if is_in_reach and self._last_order == self._n_clusters:
                return self._closed(plan, method)
            if not self._is_small:
                self.diverges = True
                return None

        # However large the forecast of the higher orders, it is no reason to take the least tuples.
        by_order = [list(group) for _, group in groupby(in_order(state.forecasts), len)]
        by_order = [tuples for tuples in by_order if len(tuples[0]) <= self._last_order]
        candidates = []
        for tuples in by_order:
            sizes = {clusters: state.forecasts[clusters] for clusters in tuples}
            left = _NEVER_WORTH_TAKING * goal / len(by_order)
            if len(tuples[0]) > max(plan.order, 3):  # What is left over can still be taken later.
                left = max(left, _LEFT_OF_A_NEW_ORDER * sum(sizes.values()))
            candidates += _all_but_smallest(sizes, left)
        gains = {clusters: state.forecasts[clusters] for clusters in candidates}
        costs = {clusters: self._budget.cost(clusters, method) for clusters in candidates}
        wanted = _best_buys(gains, costs, state.errors.skipped - 0.8 * _FOR_SKIPPED * goal)

        can_close = self._may_close and (self._is_small or plan.uses_coupled_cluster)
        if can_close and plan.order > 2:
            cost = 2 * sum(costs[clusters] for clusters in wanted)  # Their subsets come with them.
            if plan.order == 3:  # The forecast is still rough, so a cheap order 4 is tried first.
                cost = min(cost, 4 * sum(costs[own] for own in wanted if len(own) <= 4))
            if cost * self._equivalence.share_solved > self._budget.cost(self._whole, method):
                return self._closed(plan, method)
        # One order at a time, since each corrects the forecast of the next.
        highest = max(plan.order + 1, min(map(len, wanted)))
        if highest > max(plan.order + 2, _FEW_CLUSTERS + 2) and not self._is_small:
            self.diverges = True  # Only a tuple of very many spins would help.
            return None
        return plan.raised((clusters for clusters in wanted if len(clusters) <= highest), method)

    def _with_better_methods(self, state: Assessment, goal: float) -> tuple[Plan | None, float]:
        """Take some tuples by a better method. Return the plan, and the error left for TPSCI."""
        expansion = state.expansion
        plan = expansion.plan
        gains = dict(expansion.method_errors)
        far_pairs = {pair: gains[pair] for pair in plan.taken_by(Method.PT2) if pair in gains}
        if plan.uses_coupled_cluster and sum(far_pairs.values()) > 2 * _FOR_FAR_PAIRS * goal:
            nearest = _all_but_smallest(far_pairs, _FOR_FAR_PAIRS * goal)
            return plan.raised(nearest, Method.COUPLED_CLUSTER), _FOR_SOLVERS * goal
        if expansion.closure_error > _FOR_CLOSURE * goal:
            # The largest of the next order come out of the closure, so that they can get FCI.
            sizes = {
                own: size for own, size in state.forecasts.items() if len(own) <= plan.order + 1
            }
            least = max(sizes.values(), default=0) / 2
            largest = [own for own in sizes if sizes[own] > least]
            if largest and self._budget.cost(largest[0], Method.FCI) < _DEAREST_FCI:
                return plan.raised(largest, Method.COUPLED_CLUSTER), _FOR_SOLVERS * goal
        costs = {clusters: self._budget.cost(clusters, Method.FCI) for clusters in gains}

        # Fewer tuples by FCI leave less error for them. Some divisions are tried.
        fixed = state.errors.symmetry + state.errors.skipped
        best: tuple[Plan | None, float] = (None, 0.0)
        least_cost = self._most_cost if plan.uses_coupled_cluster else inf
        for share in (0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7):
            excess = fixed + state.errors.methods - (1 - share) * goal
            better = plan.raised(_best_buys(gains, costs, excess), Method.FCI)
            gain = sum(gains[own] for own in gains if better.methods.get(own) == Method.FCI)
            allowed = _left_for_solvers(goal, fixed + state.errors.methods - gain)
            cost = self._budget.cost_of_accuracy(better, expansion, allowed) if allowed > 0 else inf
            if cost < least_cost:
                best = (better, allowed)
                least_cost = cost
        return best

    def _closed(self, plan: Plan, method: Method) -> Plan:
        """Take the whole system, and with few clusters every tuple on the way."""
        if self._may_close:
            return replace(plan, closure=method)
        return plan.raised([self._whole], method)

    def _with_equivalents(
        self, chosen: list[ClusterTuple], among: Mapping[ClusterTuple, float]
    ) -> list[ClusterTuple]:
        firsts = set(map(self._equivalence.first, chosen))
        return [clusters for clusters in among if self._equivalence.first(clusters) in firsts]


def _left_for_solvers(goal: float, other_errors: float) -> float:
    return 0.97 * sqrt(max(goal**2 - other_errors**2, 0))


def _all_but_smallest(sizes: Mapping[ClusterTuple, float], left: float) -> list[ClusterTuple]:
    """List the tuples by falling size, without the smallest, which add up to at most `left`."""
    return _best_buys(sizes, dict.fromkeys(sizes, 1.0), sum(sizes.values()) - left)


def _best_buys(
    gains: Mapping[ClusterTuple, float], costs: Mapping[ClusterTuple, float], wanted: float
) -> list[ClusterTuple]:
    """List the tuples with the most gain for their cost, until the gains add up to `wanted`.

    Equivalent tuples tie, and come together, since one solve serves them all.
    """
    if wanted <= 0 or not gains:
        return []
    merits = {clusters: gain / costs[clusters] for clusters, gain in gains.items()}
    ranked = sorted(merits, key=lambda clusters: (-np.float32(merits[clusters]), clusters))
    totals = list(accumulate(gains[clusters] for clusters in ranked))
    last = ranked[min(int(np.searchsorted(totals, wanted)), len(ranked) - 1)]
    return [clusters for clusters in ranked if merits[clusters] > 0.9999 * merits[last]]
