"""The increments of a plan, their sum, and the errors of those that were solved.

An increment takes a tuple and all its subsets by one method, so most of that method's error
cancels:

    Δ_T = Σ_{S ⊆ T} (−1)^(|T| − |S|) ε_S
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from tn_cluster.increments.engine import Engine, Task
from tn_cluster.increments.equivalence import Equivalence
from tn_cluster.increments.plan import (
    LAST_ORDER_WITH_TRIPLES,
    ClusterTuple,
    Method,
    Plan,
    in_order,
    subsets,
    weights,
)
from tn_cluster.increments.solvers import TupleEnergy
from tn_cluster.mbe import orders

_PT2_MISS = 1.0
"""A second-order pair energy is taken to be off by at least this share of itself."""

_CCSD_T_MISS = 0.3
"""A CCSD(T) increment is taken to be off by at least this share of its (T) part."""

_SMALLEST_TRIPLES = 0.15
"""The (T) part can vanish by chance, so it counts as at least this share of the increment."""

_CCSD_MISS = 0.5
"""A CCSD increment, of a higher order, is taken to be off by at least this share of itself."""

_COUPLED_CLUSTER_NOISE = 2e-9


@dataclass(frozen=True)
class Expansion:
    """A plan, solved. All energies are in hartree, above the mean field."""

    plan: Plan
    increments: Mapping[ClusterTuple, float]  # With that of a closure.
    pairs: Mapping[ClusterTuple, TupleEnergy]  # By PT2.
    solves: Mapping[ClusterTuple, TupleEnergy]  # By FCI, for the first of equivalent tuples.
    solver_error: float  # Of those solves, by their weights in the sum.
    symmetry_error: float  # From taking nearly equivalent tuples as equal.
    method_errors: Mapping[ClusterTuple, float]  # Of each PT2 and coupled-cluster increment.
    closure_error: float  # Likewise, of a CCSD closure.
    coupled_cluster_misses: Mapping[ClusterTuple, float]  # Of each FCI tuple, beyond its noise.

    @property
    def energy(self) -> float:
        """The correlation energy."""
        return sum(self.increments.values())

    def of_order(self, order: int) -> dict[ClusterTuple, float]:
        """Give the increments of one order, apart from a closure."""
        tuples = (clusters for clusters in self.plan.methods if len(clusters) == order)
        return {clusters: self.increments[clusters] for clusters in in_order(tuples)}


def solver_weights(plan: Plan, equivalence: Equivalence) -> dict[ClusterTuple, int]:
    """Count how often each FCI solve enters the energy, without the sign."""
    by_solve: dict[ClusterTuple, int] = {}
    for clusters, weight in weights(plan.taken_by(Method.FCI)).items():
        first = equivalence.first(clusters)
        by_solve[first] = by_solve.get(first, 0) + weight
    if plan.closure == Method.FCI:
        return dict.fromkeys(by_solve, 0) | {equivalence.whole: 1}
    return {first: abs(weight) for first, weight in by_solve.items()}


def expanded(plan: Plan, engine: Engine, equivalence: Equivalence) -> Expansion:
    """Solve what a plan needs, and form its increments and their errors."""
    whole = equivalence.whole
    tuples = in_order(plan.methods)
    tasks = _tasks(plan, equivalence)
    energies = engine.solved(task for by_tuple in tasks.values() for task in by_tuple.values())
    pt2, by_cc, by_fci = (
        {clusters: energies[task] for clusters, task in tasks[method].items()} for method in Method
    )

    n = len(whole)
    cc_tuples = [clusters for clusters in tuples if clusters in by_cc]
    fci_tuples = plan.taken_by(Method.FCI)
    ccsd = _increments({own: by_cc[own].energy - by_cc[own].triples for own in cc_tuples}, n)
    low_orders = [own for own in cc_tuples if len(own) <= LAST_ORDER_WITH_TRIPLES]
    triples = _increments({own: by_cc[own].triples for own in low_orders}, n)
    cc = {own: ccsd[own] + triples.get(own, 0.0) for own in ccsd}
    fci = _increments({own: by_fci[own].energy for own in fci_tuples}, n)
    second_order = {pair: energy.energy for pair, energy in pt2.items()}
    best = second_order | cc | fci
    increments = {clusters: best[clusters] for clusters in tuples}

    # The tuples that have FCI show how far off the cheaper methods are.
    noise = {own: sum(by_fci[subset].error for subset in subsets(own)) for own in fci_tuples}

    def misses(cheap: dict[ClusterTuple, float]) -> dict[ClusterTuple, float]:
        return {own: max(abs(cheap[own] - fci[own]) - noise[own], 0) for own in fci if own in cheap}

    sound = {pair: second_order[pair] for pair in pt2 if not pt2[pair].has_rivals}
    pt2_sizes = {pair: abs(energy) for pair, energy in second_order.items()}
    pt2_share = max(_PT2_MISS, 1.5 * _worst_share(misses(sound), pt2_sizes))
    low_sizes = {own: max(abs(triples[own]), _SMALLEST_TRIPLES * abs(cc[own])) for own in triples}
    low_share = max(_CCSD_T_MISS, _worst_share(misses(cc), low_sizes))
    high_sizes = {own: abs(cc[own]) for own in cc if own not in triples}
    high_share = max(_CCSD_MISS, _worst_share(misses(cc), high_sizes))

    method_errors = {pair: pt2_share * pt2_sizes[pair] for pair in plan.taken_by(Method.PT2)}
    for own in plan.taken_by(Method.COUPLED_CLUSTER):
        error = low_share * low_sizes[own] if own in triples else high_share * high_sizes[own]
        method_errors[own] = error + _COUPLED_CLUSTER_NOISE

    closure_error = 0.0
    if plan.closure == Method.COUPLED_CLUSTER:
        increments[whole] = by_cc[whole].energy - sum((second_order | ccsd).values())
        closure_error = high_share * abs(increments[whole])
    elif plan.closure == Method.FCI:
        increments[whole] = by_fci[whole].energy - sum(increments.values())
        method_errors = {}

    solves = {task.clusters: energies[task] for task in tasks[Method.FCI].values()}
    solver_error = sum(
        weight * solves[first].error for first, weight in solver_weights(plan, equivalence).items()
    )
    # A closure has all the tuples of its own method in it, so their errors cancel.
    counted = {None: tuples, Method.COUPLED_CLUSTER: fci_tuples}.get(plan.closure, [])
    symmetry_error = sum(
        abs(weight) * equivalence.mismatch(own) for own, weight in weights(counted).items()
    )
    return Expansion(
        plan=plan,
        increments=increments,
        pairs=pt2,
        solves=solves,
        solver_error=solver_error,
        symmetry_error=symmetry_error,
        method_errors=method_errors,
        closure_error=closure_error,
        coupled_cluster_misses=misses(cc),
    )


def _tasks(plan: Plan, equivalence: Equivalence) -> dict[Method, dict[ClusterTuple, Task]]:
    """Name the solve that gives each tuple's energy, for each method that it needs."""
    tasks: dict[Method, dict[ClusterTuple, Task]] = {method: {} for method in Method}
    methods = dict(plan.methods)
    if plan.closure is not None:
        methods[equivalence.whole] = plan.closure
    has_coupled_cluster = plan.uses_coupled_cluster and plan.closure != Method.FCI
    for clusters in in_order(methods):
        first = equivalence.first(clusters)
        if len(clusters) == 2:
            tasks[Method.PT2][clusters] = Task(first, Method.PT2)
        if has_coupled_cluster and methods[clusters] >= Method.COUPLED_CLUSTER:
            tasks[Method.COUPLED_CLUSTER][clusters] = Task(first, Method.COUPLED_CLUSTER)
        if methods[clusters] == Method.FCI:
            tasks[Method.FCI][clusters] = Task(first, Method.FCI, plan.accuracies[first])
    return tasks


def _increments(energies: dict[ClusterTuple, float], n_clusters: int) -> dict[ClusterTuple, float]:
    """Subtract from each ε the increments of its subsets. The tuples come sorted by order."""
    done = [orders.Order(orders.ORDER_ZERO, np.zeros((1, 1)))]
    increments: dict[ClusterTuple, float] = {}
    for _, group in groupby(energies, len):
        tuples = list(group)
        rows = np.array(tuples, np.uint16)
        values = np.array([[energies[clusters]] for clusters in tuples])
        done.append(orders.Order(rows, orders.increments(rows, values, done, n_clusters)))
        increments.update(zip(tuples, done[-1].increments[:, 0].tolist(), strict=True))
    return increments


def _worst_share(misses: dict[ClusterTuple, float], sizes: dict[ClusterTuple, float]) -> float:
    """Divide the sum of the misses by that of the sizes, in the order where that gives most."""
    shares = [0.0]
    for order, group in groupby(in_order(misses.keys() & sizes.keys()), len):
        tuples = list(group)
        size = sum(sizes[clusters] + _COUPLED_CLUSTER_NOISE for clusters in tuples)
        if order > 1:
            shares.append(sum(misses[clusters] for clusters in tuples) / size)
    return max(shares)
