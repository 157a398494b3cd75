"""The steps of selected CI for rungs that share one list of tuples."""

from collections.abc import Sequence
from concurrent.futures import Executor
from math import inf
from typing import cast

import numpy as np

from tn_cluster.clusters.basis.cluster_basis import ClusterBasis
from tn_cluster.clusters.growth.expansion import grown, outside_energies
from tn_cluster.clusters.growth.sources import Roots
from tn_cluster.clusters.sigma.fois import FOIS
from tn_cluster.clusters.sigma.projected import row_weights
from tn_cluster.clusters.sigma.tps_space import TPSSpace
from tn_cluster.clusters.spin.coupled_space import CoupledSpace
from tn_cluster.clusters.spin.elements import TupleElements
from tn_cluster.clusters.spin.fois import SpinGroup, build_coupled_fois
from tn_cluster.clusters.spin.projected import CoupledMatrix
from tn_cluster.clusters.spin.reduced_hamiltonian import ReducedHamiltonian
from tn_cluster.clusters.terms.clustered_hamiltonian import ClusteredHamiltonian
from tn_cluster.tps import tucker
from tn_cluster.tps.problem import Solution, TrialVectors
from tn_cluster.tps.selection.eigensolver import Eigensolver

MOST_EXACT_ELEMENTS = 6e7
_FEWEST_ELEMENTS_PER_TUPLE = 300
"""In a sparser matrix, the exact elements are no dearer than the search for the large ones."""

_GROWTH_POWER = 1.75
"""The elements grow about as this power of the tuples."""

_MIXING_WEIGHT = 1 / 30
"""Times ε. Smaller coefficients hardly add up to selected ones in the new basis."""


def in_common_space(trials: Sequence[TrialVectors]) -> list[TrialVectors]:
    """Write the trial vectors of several spins, in one basis, over the union of their tuples."""
    first, *others = (TPSSpace.of(trial.space.occupations, trial.space.states) for trial in trials)
    with_repeats = first.joined(*others)
    groups = with_repeats.equal_states()
    tuples = with_repeats[groups.firsts]
    _ = tuples.focks  # Made once, for all the rungs.
    ends = np.cumsum([len(trial.space) for trial in trials])
    common = []
    for trial, rows in zip(trials, np.split(groups.labels, ends[:-1]), strict=True):
        space = CoupledSpace.coupling(tuples, cast(CoupledSpace, trial.space).spin)
        vectors = np.zeros((len(trial.vectors), space.dim))
        vectors[:, space.columns(rows)] = trial.vectors
        common.append(TrialVectors(trial.basis, space, vectors))
    return common


class RungSolver:
    """Diagonalises H for each rung. The elements between the tuples are made once for all."""

    def __init__(self, ham: ClusteredHamiltonian) -> None:
        self._ham = ham
        self._n_tuples = 1
        self._n_elements = 0.0  # Of the last space that was exact.

    def solved(self, trials: Sequence[TrialVectors], residual: float) -> list[Solution]:
        """Find one root for each trial vector."""
        ham = self._ham
        basis, tuples, _ = trials[0]
        if not isinstance(ham, ReducedHamiltonian):  # One rung, of any spin.
            (trial,) = trials
            return [Eigensolver(ham, basis, None, len(trial.vectors)).solved(trial, residual)]
        expected = self._n_elements * (len(tuples) / self._n_tuples) ** _GROWTH_POWER
        is_screened = expected > max(MOST_EXACT_ELEMENTS, _FEWEST_ELEMENTS_PER_TUPLE * len(tuples))
        norms = np.vstack([trial.space.weights(trial.vectors) for trial in trials]) ** 0.5
        magnitudes = row_weights(len(tuples), norms)
        irreps = tuples.irreps(basis)
        by_irrep: dict[int, TupleElements] = {}

        def new_matrix(irrep: int) -> CoupledMatrix:
            if irrep not in by_irrep:
                by_irrep[irrep] = TupleElements(ham, basis, is_screened)
                by_irrep[irrep].extend_to(tuples[irreps == irrep], magnitudes[irreps == irrep])
            return CoupledMatrix(by_irrep[irrep])

        solutions = [
            Eigensolver(self._ham, basis, None, len(trial.vectors), new_matrix).solved(
                trial, residual
            )
            for trial in trials
        ]
        if not is_screened:
            self._n_tuples = len(tuples)
            self._n_elements = sum(elements.count for elements in by_irrep.values())
        return solutions


def common_fois(
    ham: ClusteredHamiltonian,
    rungs: Sequence[Solution],
    partitioning: str,
    *,
    screen: float,
    select: float = inf,
    coupling: float = inf,
    executor: Executor | None = None,
) -> list[FOIS]:
    """Do `Solution.fois` for all rungs in one pass. A tuple is listed if any root selects it."""
    if not isinstance(ham, ReducedHamiltonian):  # One rung, of any spin.
        (rung,) = rungs
        fois = rung.fois(
            ham, partitioning, screen=screen, select=select, coupling=coupling, executor=executor
        )
        return [fois]
    groups = [
        SpinGroup(
            cast(CoupledSpace, rung.space), rung.vectors, rung.zeroth_order(ham, partitioning)
        )
        for rung in rungs
    ]
    return build_coupled_fois(
        ham,
        rungs[0].basis,
        groups,
        partitioning,
        screen=screen,
        select=select,
        coupling=coupling,
        executor=executor,
    )


def common_outside(ham: ClusteredHamiltonian, rungs: Sequence[Solution], eps: float) -> np.ndarray:
    """Estimate the energy that each root has outside a basis that grows, rung after rung."""
    basis = rungs[0].basis
    if not basis.grows:
        return np.zeros(sum(len(rung.energies) for rung in rungs))
    roots = [Roots(rung.space, rung.vectors) for rung in rungs]
    return outside_energies(ham.table, basis, roots, eps)


def reselected(
    ham: ClusteredHamiltonian,
    rungs: Sequence[Solution],
    foises: Sequence[FOIS],
    eps: float,
    floor: float,
    growth: float = 1.0,
) -> list[TrialVectors]:
    """Rotate the first-order roots to their common Tucker basis, and keep the tuples above `eps`.

    The density of a multiplet is summed over its members, so multiplets stay whole. Natural states
    with a weight below `floor` are not trusted. A basis that grows does so for `growth` times ε.
    """
    corrected_rungs = [rung.joined(fois) for rung, fois in zip(rungs, foises, strict=True)]
    roots = [Roots(each.space, each.vectors) for each in corrected_rungs]
    old_basis = grown(ham.table, rungs[0].basis, roots, growth * eps)
    n_roots = sum(len(rung.energies) for rung in rungs)
    densities: tucker.ClusterDensities = {}
    leading_parts = []
    for rung, corrected in zip(rungs, corrected_rungs, strict=True):
        corrected = corrected._replace(basis=old_basis)
        for cluster_sector, density in tucker.densities_of(*corrected).items():
            densities[cluster_sector] = densities.get(cluster_sector, 0) + density / n_roots
        leading_parts.append(Solution(*corrected, rung.energies).trimmed(_MIXING_WEIGHT * eps))
    basis: ClusterBasis = tucker.rotated_basis(old_basis, densities, floor / n_roots)
    trials = [tucker.in_new_basis(part, basis, eps) for part in leading_parts]
    return in_common_space(trials) if isinstance(ham, ReducedHamiltonian) else trials
