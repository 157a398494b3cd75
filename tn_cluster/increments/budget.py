"""What solves cost, and how an error budget is shared among them.

Costs come from a model, never from a clock, so that every run makes the same choices.
"""

import heapq
from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from math import inf

from tn_cluster.increments.equivalence import Equivalence
from tn_cluster.increments.expansion import Expansion, solver_weights
from tn_cluster.increments.plan import ClusterTuple, Method, Plan
from tn_cluster.increments.solvers import is_diagonalised
from tn_cluster.tps.cmf.result import CMFResult

_TIGHTEST = 1e-10
"""In hartree: no solve is asked for less."""

_LOOSEST_SHARE = 0.05
_LOOSEST_SHARE_OF_SUBSETS = 0.003
"""Even a solve with no weight in the sum gets its ε to this share, so that increments are sound."""

_USUAL_ERROR = 4.4e-10
"""Times |ε| and the orbitals⁵: TPSCI's error at the cost that `Budget.cost` gives."""

_LEAST_COST = 0.06
"""The share of that cost which even the loosest solve has."""

_STEP = 1.05
_FIRST_STEP = 1.4
"""A tuple is not solved again for less than this factor in its error."""


class Budget:
    """The costs of one system's tuples, in about the seconds of one core."""

    def __init__(self, ref: CMFResult, equivalence: Equivalence, tolerance: float) -> None:
        self._ref = ref
        self._equivalence = equivalence
        self._tolerance = tolerance

    def cost(self, clusters: ClusterTuple, method: Method) -> float:
        """Estimate the cost of one solve."""
        norb = self._norb(clusters)
        if method == Method.FCI:
            return 0.02 + (norb / 12) ** 6
        return 0.01 + (norb / 45) ** 5

    def cost_of_accuracy(self, plan: Plan, known: Expansion, allowed: float) -> float:
        """Estimate the cost of a plan's FCI solves, if their errors may add up to `allowed`.

        A solve of weight w costs K / error². The best shares make that (Σ ∛(w² K))³ / allowed².
        """
        weights = solver_weights(plan, self._equivalence)
        roots = [
            (weight**2 * self._difficulty(first, known)) ** (1 / 3)
            for first, weight in weights.items()
            if not self._is_exact(first, self._tolerance)
        ]
        fixed = sum(self.cost(first, Method.FCI) for first in weights if first not in known.solves)
        return _LEAST_COST * fixed + sum(roots) ** 3 / allowed**2

    def shared_out(self, plan: Plan, known: Expansion | None, allowed: float) -> Plan:
        """Give each FCI solve an accuracy, so that their weighted errors add up to `allowed`.

        The solve whose error falls most for its cost is tightened, until the sum is met.
        """
        weights = solver_weights(plan, self._equivalence)
        solved = {} if known is None else known.solves
        accuracies = {}
        errors = {}
        highest = max(map(len, weights))
        for first in weights:
            if known is not None and first in solved:
                accuracies[first] = known.plan.accuracies[first]
                errors[first] = solved[first].error
            else:
                share = _LOOSEST_SHARE if len(first) == highest else _LOOSEST_SHARE_OF_SUBSETS
                loosest = max(share * self._size(first, known), self._tolerance / 100)
                accuracies[first] = max(min(self._tolerance, loosest), _TIGHTEST)
                errors[first] = 0 if self._is_exact(first, accuracies[first]) else accuracies[first]
        difficulties = {first: self._difficulty(first, known) for first in weights}
        untouched = set(solved)

        def merit(first: ClusterTuple) -> float:
            if errors[first] <= _TIGHTEST:
                return 0.0
            restart = 2 if first in untouched else 1  # A second solve starts from nothing.
            return weights[first] * errors[first] ** 3 / (restart * difficulties[first])

        total = sum(weights[first] * errors[first] for first in weights)
        queue = [(-merit(first), first) for first in weights]
        heapq.heapify(queue)
        while total > allowed and queue[0][0] < 0:
            first = queue[0][1]
            total -= weights[first] * errors[first]
            step = _FIRST_STEP if first in untouched else _STEP
            accuracies[first] = max(errors[first] / step, _TIGHTEST)
            errors[first] = 0 if self._is_exact(first, accuracies[first]) else accuracies[first]
            untouched.discard(first)
            total += weights[first] * errors[first]
            heapq.heapreplace(queue, (-merit(first), first))
        return replace(plan, accuracies={first: _rounded(a) for first, a in accuracies.items()})

    def _norb(self, clusters: ClusterTuple) -> int:
        return sum(len(self._ref.clusters[cluster]) for cluster in clusters)

    def _is_exact(self, clusters: ClusterTuple, accuracy: float) -> bool:
        n_alpha, n_beta = zip(*(self._ref.occupations[own] for own in clusters), strict=True)
        return is_diagonalised(self._norb(clusters), (sum(n_alpha), sum(n_beta)), accuracy)

    def _difficulty(self, clusters: ClusterTuple, known: Expansion | None) -> float:
        """Estimate K, which is TPSCI's cost times the square of its error."""
        size = max(min(self._size(clusters, known), 1.0), _TIGHTEST)
        error_at_usual_cost = _USUAL_ERROR * size * self._norb(clusters) ** 5
        return error_at_usual_cost**2 * self.cost(clusters, Method.FCI)

    @staticmethod
    def _size(clusters: ClusterTuple, known: Expansion | None) -> float:
        """Estimate |ε| from a tuple's pairs."""
        if known is None or not known.pairs:
            return inf
        increments: Mapping[ClusterTuple, float] = known.increments
        return sum(abs(increments[pair]) for pair in combinations(clusters, 2))


def _rounded(accuracy: float) -> float:
    """Keep three digits, so that rounding noise does not make a saved solve look like a new one."""
    return float(f"{accuracy:.2e}")
