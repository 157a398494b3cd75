"""The lowest product state of a given irrep and spin: which quantum numbers each cluster takes."""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from tn_cluster.clusters.basis.cluster_basis import ClusterSector
from tn_cluster.hamiltonian.hartree_fock import coulomb_exchange_of
from tn_cluster.tps.cmf.cluster_states import SectorProblem
from tn_cluster.tps.cmf.functional import ExcitedState, ProductState
from tn_cluster.tps.cmf.quantum_numbers import Assignment, AssignmentRules, ClusterLabel
from tn_cluster.tps.cmf.relax import Minimum

_RELAXED_PER_ROUND = 4

_WINDOW = 0.2
"""A candidate further than this above the best, in hartree, is not expected to relax below it."""


def lowest_products(
    start: ProductState,
    irrep: int | None,
    twos: int | None,
    move_electrons: bool,
    relax: Callable[[ProductState], Minimum],
) -> list[Minimum]:
    """Search for relaxed products of this irrep and 2S, and list them, lowest first.

    From `start`, the states of one or two clusters are changed at a time. The changes that are
    lowest in frozen orbitals are relaxed, for as long as one of them wins. The list is empty if no
    product has these quantum numbers. With `twos`, the field must be spin-averaged.
    """
    rules = AssignmentRules(start, irrep, twos, move_electrons)
    present = rules.assignment_of(start)
    nearest = rules.nearest(present)
    if nearest is None:
        return []

    minima: dict[Assignment, Minimum] = {}
    product = start
    candidates = {nearest}
    for _ in range(2 * len(present) + 2):  # Enough rounds to change every cluster twice.
        neighbourhood = _Neighbourhood(product, rules)
        candidates = (candidates | set(rules.neighbours(present))) - minima.keys()
        for assignment in neighbourhood.most_promising(candidates, must_beat_origin=bool(minima)):
            minima[assignment] = relax(neighbourhood.product(assignment))
        winner = min(minima, key=lambda assignment: _rounded_energy(minima[assignment]))
        if winner == present:
            break
        present = winner
        product = minima[winner].product
        candidates = set()
    return sorted(minima.values(), key=_rounded_energy)


def held_as_it_is(
    product: ProductState, irrep: int | None, twos: int | None
) -> ProductState | None:
    """Hold `product` to its clusters' irreps and spins, if they make this irrep and 2S."""
    rules = AssignmentRules(product, irrep, twos, move_electrons=False)
    assignment = rules.assignment_of(product)
    if rules.nearest(assignment) != assignment:
        return None
    return rules.held_product(product, assignment, product.vectors)


def _rounded_energy(minimum: Minimum) -> float:
    """⟨H⟩, rounded so that the order of degenerate minima does not depend on the machine."""
    return round(minimum.product.expectation, 8)


class _Substitution(NamedTuple):
    """One cluster put in another state, while the others stay. All but `vector` are changes."""

    vector: np.ndarray
    energy: float
    density: np.ndarray  # Of the whole system, in the orbitals of the Hamiltonian.
    field: np.ndarray


class _Neighbourhood:
    """The products that differ from `origin` in the states of some clusters, in its orbitals."""

    def __init__(self, origin: ProductState, rules: AssignmentRules) -> None:
        self._origin = origin
        self._rules = rules
        self._present = rules.assignment_of(origin)
        self._problems: dict[ClusterSector, SectorProblem] = {}
        self._substitutions: dict[tuple[int, ClusterLabel], _Substitution] = {}

    def most_promising(
        self, candidates: set[Assignment], must_beat_origin: bool
    ) -> list[Assignment]:
        """Choose the few lowest candidates. Of those that symmetry makes equal, one is enough."""
        by_energy = {
            round(self._energy_change(assignment), 7): assignment
            for assignment in sorted(candidates)
        }
        ceiling = _WINDOW + (0.0 if must_beat_origin else min(by_energy))
        lowest = sorted(by_energy)[:_RELAXED_PER_ROUND]
        return [by_energy[energy] for energy in lowest if energy <= ceiling]

    def product(self, assignment: Assignment) -> ProductState:
        """Make the product in which each changed cluster has the lowest state of its new label."""
        vectors = list(self._origin.vectors)
        for cluster, substitution in self._substitutions_for(assignment).items():
            vectors[cluster] = substitution.vector
        return self._rules.held_product(self._origin, assignment, vectors)

    def _energy_change(self, assignment: Assignment) -> float:
        """The energy of `product(assignment)` above the origin, before anything relaxes."""
        substitutions = self._substitutions_for(assignment).values()
        alone = sum(substitution.energy for substitution in substitutions)
        pairs = combinations(substitutions, 2)
        interaction = sum(np.vdot(first.density, second.field) for first, second in pairs)
        return float(alone + interaction)

    def _substitutions_for(self, assignment: Assignment) -> dict[int, _Substitution]:
        """Map each cluster that the assignment changes to its substitution."""
        by_cluster = {}
        for cluster, label in enumerate(assignment):
            if label == self._present[cluster]:
                continue
            if (cluster, label) not in self._substitutions:
                self._substitutions[cluster, label] = self._substitution(cluster, label)
            by_cluster[cluster] = self._substitutions[cluster, label]
        return by_cluster

    def _substitution(self, cluster: int, label: ClusterLabel) -> _Substitution:
        origin = self._origin
        frame = origin.frame
        sector = label.sector
        orbsym = self._rules.orbsyms[cluster]
        if (cluster, sector) not in self._problems:
            local = origin.mean_field_operator(cluster)
            self._problems[cluster, sector] = SectorProblem(local, sector, orbsym, residual=1e-4)
        twos = label.twos if self._rules.holds_spin else None
        state = self._problems[cluster, sector].lowest(label.irrep, twos)

        new_density = frame.field_density(ExcitedState(len(orbsym), sector, state.vector))
        u = frame.orbitals[cluster]
        density_change = u @ (new_density - origin.densities[cluster]) @ u.T
        return _Substitution(
            vector=state.vector,
            energy=state.energy - origin.residual(cluster).energy,
            density=density_change,
            field=coulomb_exchange_of(frame.ham, density_change),
        )
