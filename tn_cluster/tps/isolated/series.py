"""An isolated state at ever smaller ε, and its limit.

1. Apply H to the present state, which at first is the reference. This gives its PT2 energy, and
   lists its first-order wavefunction.
2. Extrapolate the steps so far to no PT2 energy. The reference is not one of them: it lies off
   their line.
3. Choose the next ε from how far the error is from the tolerance.
4. Rotate the first-order wavefunction to its Tucker basis, keep the product states above ε
   (`reselection.py`), and diagonalise H among them.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tn_cluster.clusters.basis.cluster_basis import ClusterBasis
from tn_cluster.clusters.sigma.fois import FOIS
from tn_cluster.clusters.terms.clustered_hamiltonian import ClusteredHamiltonian
from tn_cluster.tps.isolated.reselection import reselected
from tn_cluster.tps.problem import Solution
from tn_cluster.tps.selection import error_bar
from tn_cluster.tps.selection.eigensolver import Eigensolver
from tn_cluster.tps.selection.error_bar import ExtrapolatedEnergy, RootStep
from tn_cluster.tps.selection.selected_ci import Thresholds

_SMALLEST_EPS = 1e-16

_COMPONENT_SCREEN = 10.0
"""Times εs: see `build_fois`."""

_LISTED_WEIGHT = 1 / 400
"""Times ε. First-order coefficients count towards the next basis down to this |c1|²."""

_UNLINKED_FACTOR = 4.0
"""The error is at least this, times the correction and the weight outside the leading product
state. It was fitted on graphene flakes of 42 and 60 orbitals."""

_RATIOS = (2.5, 10.0)
"""A step divides ε by a number in this range."""

_ERROR_POWER = 0.35
"""The error falls about as this power of ε."""

_USUAL_ERROR = 0.4
"""Times the correction. One step has no error bar, so this stands for it in choosing the next."""

_AIM = 0.9
"""The share of the tolerance that a last step aims at."""


class Step(NamedTuple):
    """A solution at one ε, its correction, and the limit of the series so far."""

    solution: Solution
    thresholds: Thresholds
    fois: FOIS
    limit: ExtrapolatedEnergy

    @property
    def correction(self) -> float:
        """|E_PT2|."""
        return abs(float(self.fois.energies[0]))


@dataclass(frozen=True)
class Series:
    """The steps for one Hamiltonian. `eigenbasis` has the eigenstates of its F_I."""

    clustered_ham: ClusteredHamiltonian
    eigenbasis: ClusterBasis
    executor: Executor | None
    on_solution: Callable[[Solution, Thresholds], None]

    def steps(self, start: Solution, thresholds: Thresholds, tolerance: float) -> Iterator[Step]:
        """Yield ever tighter steps, for as long as each is better than the last.

        A new space does not contain the old one. Where the mean-field denominators are under half
        of the true ones, first order overshoots, and the steps get worse.
        """
        solution = start
        fois = self._corrected(solution, thresholds)
        points: list[RootStep] = []
        step = None
        while thresholds.select > _SMALLEST_EPS or step is None:
            solution = self._next_solution(solution, fois, thresholds)
            fois = self._corrected(solution, thresholds)
            e_pt2 = float(fois.energies[0])
            if step is not None and _is_worse(solution, abs(e_pt2), step):
                return
            points.append(RootStep(abs(e_pt2), solution.energies[0] + e_pt2, solution.space.dim))
            step = Step(solution, thresholds, fois, _limit(points, solution))
            yield step
            thresholds = thresholds.loosened(1 / _next_ratio(step, tolerance))

    def _corrected(self, solution: Solution, thresholds: Thresholds) -> FOIS:
        """Step 1."""
        screen = thresholds.pt2_screen_for_error_bar
        return solution.fois(
            self.clustered_ham,
            "mp",
            screen=screen,
            component_screen=_COMPONENT_SCREEN * screen,
            select=_LISTED_WEIGHT * thresholds.select,
            executor=self.executor,
        )

    def _next_solution(self, solution: Solution, fois: FOIS, thresholds: Thresholds) -> Solution:
        """Step 4."""
        trial = reselected(solution.joined(fois), self.eigenbasis, thresholds.select)
        solver = Eigensolver(self.clustered_ham, trial.basis, penalty=None, nroots=1)
        solution = solver.solved(trial, thresholds.residual)
        self.on_solution(solution, thresholds)
        return solution


def _limit(points: list[RootStep], solution: Solution) -> ExtrapolatedEnergy:
    """Step 2.

    A large system has many small products of separate excitations. Most are below the screen at
    first, so the line steepens later.
    """
    limit = error_bar.extrapolate(points, is_isolated=True)
    excited_weight = 1 - solution.space.weights(solution.vectors).max()
    unlinked = _UNLINKED_FACTOR * excited_weight * points[-1].correction
    return limit._replace(error=max(limit.error, unlinked))


def _is_worse(solution: Solution, correction: float, last: Step) -> bool:
    """Whether a tighter ε has failed to lower the energy or the correction."""
    return bool(solution.energies[0] >= last.solution.energies[0] or correction >= last.correction)


def _next_ratio(step: Step, tolerance: float) -> float:
    """Step 3: share the way that is left evenly among as few steps as can go it."""
    error = step.limit.error
    if not np.isfinite(error):
        error = _USUAL_ERROR * step.correction
    excess = float(np.clip(error / (_AIM * tolerance), 1, 1e6))
    needed = excess ** (1 / _ERROR_POWER)
    smallest, largest = _RATIOS
    n_steps = max(np.ceil(np.log(needed) / np.log(largest)), 1)
    return float(max(needed ** (1 / n_steps), smallest))
