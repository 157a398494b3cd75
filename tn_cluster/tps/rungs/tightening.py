"""Rungs at ever smaller ε, and their limits.

Each step diagonalises H in the common tuples, adds the Epstein–Nesbet correction, and extrapolates.
The same pass lists the first-order wavefunction. Its Tucker basis, and its large tuples in that
basis, start the next step. So the basis improves as ε falls, and all steps are made alike.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from tn_cluster.clusters.sigma.fois import FOIS
from tn_cluster.clusters.terms.clustered_hamiltonian import ClusteredHamiltonian
from tn_cluster.tps.problem import ENERGY_DECIMALS, Solution, TrialVectors
from tn_cluster.tps.rungs.common_space import RungSolver, common_fois, common_outside, reselected
from tn_cluster.tps.selection import error_bar
from tn_cluster.tps.selection.error_bar import RootStep
from tn_cluster.tps.selection.rivals import Ranking, RootLabel
from tn_cluster.tps.selection.selected_ci import Thresholds

SMALLEST_EPS = 1e-18

_USUAL_RATIO = 4.0
_LAST_RATIOS = (2.0, 8.0)
"""A step divides ε by the usual ratio, unless one in this range would just reach the tolerance."""

_ERROR_POWER = 0.35
"""The error falls about as this power of ε."""

_AIM = 0.9
"""The share of the tolerance that a last step aims at."""

_LISTED_WEIGHT = 0.01
"""Times ε. First-order coefficients count towards the next basis down to this |c1|²."""

_SCREEN_IF_ISOLATED = 2.0
"""Times the usual one. What it drops falls with the correction, and is extrapolated away."""

_CURVATURE = 1.4
"""What second order misses falls as a power of the correction between 1 and 3/2. This one was
chosen on Fe2S2 and on a chromium dimer."""


class RungEstimate(NamedTuple):
    """One rung at one step. The last three have an entry for each root, rivals included."""

    solution: Solution
    fois: FOIS
    ranking: Ranking
    energies: np.ndarray  # Its extrapolated limit,
    errors: np.ndarray  # the error of that,
    outside: np.ndarray  # and the part of the error that a growing basis has left outside.

    def lowest(self, nroots: int) -> np.ndarray:
        """List the lowest roots, by rising limit."""
        return np.argsort(self.energies.round(ENERGY_DECIMALS), kind="stable")[:nroots]


class Tightening:
    """A series of steps for some rungs, of which `nroots` are wanted each.

    `is_isolated` says that scouting has ruled out every other state.
    """

    def __init__(
        self,
        ham: ClusteredHamiltonian,
        nroots: Sequence[int],
        eps: float,
        is_isolated: bool,
        executor: Executor | None,
    ) -> None:
        self.thresholds = Thresholds.of(eps)
        self._ham = ham
        self._nroots = nroots
        self._is_isolated = is_isolated
        self._executor = executor
        self._solver = RungSolver(ham)
        self._series: list[dict[RootLabel, list[RootStep]]] = [{} for _ in nroots]

    def solved(self, trials: Sequence[TrialVectors]) -> list[Solution]:
        """Diagonalise H for each rung, well enough that the rest is far below the correction."""
        residual = float(np.clip(self.thresholds.select**0.5 / 2, 1e-8, 3e-4))
        return self._solver.solved(trials, residual)

    def estimated(self, rungs: Sequence[Solution]) -> list[RungEstimate]:
        """Add the second-order energies, and extrapolate each root."""
        screen = self.thresholds.pt2_screen * (_SCREEN_IF_ISOLATED if self._is_isolated else 1.0)
        foises = common_fois(
            self._ham,
            rungs,
            "en",
            screen=screen,
            select=_LISTED_WEIGHT * self.thresholds.select,
            executor=self._executor,
        )
        estimates = []
        parts = zip(rungs, foises, self._series, self._outside(rungs), strict=True)
        for rung, fois, series, outside in parts:
            ranking = Ranking.of(rung, fois)
            steps = error_bar.extend(series, rung, ranking)
            limits = [error_bar.extrapolate(root, self._is_isolated, _CURVATURE) for root in steps]
            energies = np.array([limit.energy for limit in limits])
            errors = np.array([limit.error for limit in limits])
            errors = np.maximum(errors, error_bar.screening_error(self.thresholds))
            errors = error_bar.with_crossings(energies, errors + outside)
            estimates.append(RungEstimate(rung, fois, ranking, energies, errors, outside))
        return estimates

    def _outside(self, rungs: Sequence[Solution]) -> list[np.ndarray]:
        """Estimate the energy that each rung's roots have outside a basis that grows."""
        energies = common_outside(self._ham, rungs, self.thresholds.select)
        ends = np.cumsum([len(rung.energies) for rung in rungs])
        return np.split(energies, ends[:-1])

    def tightened(self, estimates: Sequence[RungEstimate], excess: float) -> list[TrialVectors]:
        """Lower ε, given that the error is `excess` tolerances, and select the next space."""
        needed_ratio = (min(excess, 1e6) / _AIM) ** (1 / _ERROR_POWER)
        lowest, highest = _LAST_RATIOS
        ratio = max(needed_ratio, lowest) if needed_ratio <= highest else _USUAL_RATIO
        eps = self.thresholds.select
        rungs = []
        foises = []
        for estimate, nroots in zip(estimates, self._nroots, strict=True):
            roots = estimate.ranking.roots_to_carry(nroots, eps)
            rungs.append(estimate.solution.of_roots(roots))
            foises.append(estimate.fois.regularised().of_roots(roots))
        self.thresholds = Thresholds.of(eps / ratio)
        return reselected(self._ham, rungs, foises, eps / ratio, floor=3 * _LISTED_WEIGHT * eps)
