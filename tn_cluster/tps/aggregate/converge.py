"""The roots at ever smaller ε, and the errors of their excitation energies.

All spins share one Tucker basis and one list of tuples, so most of the error cancels between roots.
Close roots mix at second order, so their energies are those of an effective Hamiltonian. They are
not extrapolated: the noise of each root's own line would swamp the splittings in a band.
"""

from concurrent.futures import Executor

import numpy as np

from tn_cluster.clusters.spin.reduced_hamiltonian import ReducedHamiltonian
from tn_cluster.runtime.errors import MemoryBudgetError
from tn_cluster.runtime.results.progress import Progress
from tn_cluster.tps.aggregate.field import N_IRREPS, Field, Stage
from tn_cluster.tps.aggregate.survey import LISTED_WEIGHT, LOOSER_GROWTH
from tn_cluster.tps.problem import Solution, TrialVectors
from tn_cluster.tps.rungs.common_space import RungSolver, common_outside, reselected
from tn_cluster.tps.rungs.tightening import SMALLEST_EPS
from tn_cluster.tps.selection import error_bar
from tn_cluster.tps.selection.selected_ci import Thresholds

FIRST_EPS = 1e-4
RATIO = 4.0

_MORE_ROOTS = 3

# An excitation energy's error is the largest of these shares of three things.
_SHARE_OF_CHANGE = 1.0  # How far it has moved in the last step.
_SHARE_OF_DIFFERENCE = 0.5  # Its second-order part.
_SHARE_OF_CORRECTION = 0.25  # The larger second-order part of its two roots.


class Tightener:
    """Takes a field of roots from one ε to the next, for the lowest `nroots`."""

    def __init__(
        self, ham: ReducedHamiltonian, nroots: int, executor: Executor | None, progress: Progress
    ) -> None:
        self._ham = ham
        self._nroots = nroots
        self._executor = executor
        self._progress = progress
        self._solver = RungSolver(ham)

    def within(self, stage: Stage, tolerance: float) -> tuple[Stage, np.ndarray, list[str]]:
        """Go on until the errors meet `tolerance`, and give them. Or stop before, and say why."""
        earlier = None
        errors = None
        eps = FIRST_EPS
        try:
            while eps > SMALLEST_EPS:
                stage = self.tightened(stage, Thresholds.of(eps))
                errors = excitation_errors(stage, earlier, self._nroots)
                lacks_outside = True  # That costs time, so it waits until the rest is small.
                if errors.max() < tolerance:
                    errors += self._outside_errors(stage)
                    lacks_outside = False
                if errors.max() < tolerance:
                    return stage, errors, []
                earlier = np.sort(stage.field.ranking.energies)
                eps /= RATIO
            problem = f"The estimated error stayed above {tolerance:g}"
        except MemoryBudgetError as error:
            if errors is None:
                raise
            problem = f"{error} The run stopped there"
        assert errors is not None
        if lacks_outside:
            try:
                errors += self._outside_errors(stage)
            except MemoryBudgetError:
                errors += np.inf
        return stage, errors, [problem]

    def outside_energies(self, stage: Stage) -> np.ndarray:
        """Estimate how far each root would fall, if a basis that grows had all its states."""
        rungs = stage.field.rungs
        if rungs[0].basis.grows:
            self._progress.announce("the energy outside the bases")
        return common_outside(self._ham, rungs, stage.thresholds.select)

    def tightened(self, stage: Stage, thresholds: Thresholds, partitioning: str = "en") -> Stage:
        """Rotate to the Tucker basis of the first-order roots, select, and solve again."""
        field = stage.field
        carried = field.by_rung(field.contenders(self._nroots))
        kept = [number for number, roots in enumerate(carried) if len(roots)]
        rungs = [field.rungs[number].of_roots(carried[number]) for number in kept]
        foises = [field.foises[number].regularised().of_roots(carried[number]) for number in kept]
        self._progress.announce("Tucker rotation")
        floor = 3 * LISTED_WEIGHT * stage.thresholds.select
        trials = reselected(self._ham, rungs, foises, thresholds.select, floor, LOOSER_GROWTH)
        open_symmetries = field.open_symmetries(self._nroots)
        trials = [
            _with_more_roots(trial, rung, open_symmetries)
            for trial, rung in zip(trials, rungs, strict=True)
        ]

        residual = float(np.clip(thresholds.select**0.5 / 30, 1e-8, 1e-4))
        rungs = self._solver.solved(trials, residual)
        dim = sum(rung.space.dim for rung in rungs)
        self._progress.record("tightening", min(rung.energies[0] for rung in rungs), dim)
        self._progress.announce("second order")
        select = LISTED_WEIGHT * thresholds.select
        field = Field.of(
            self._ham, rungs, thresholds.pt2_screen, select, self._executor, partitioning
        )
        self._progress.record("PT2", field.ranking.energies.min(), dim)
        is_closed = set(field.open_symmetries(self._nroots)) <= set(open_symmetries)
        return Stage(field, thresholds, is_closed)

    def _outside_errors(self, stage: Stage) -> np.ndarray:
        """Estimate what grown bases leave out of each gap. What two roots share mostly cancels."""
        outside = self.outside_energies(stage)[stage.field.ranking.lowest(self._nroots)]
        return np.abs(outside - outside[0]) + _SHARE_OF_CORRECTION * np.maximum(outside, outside[0])


def _with_more_roots(trial: TrialVectors, rung: Solution, symmetries: list[int]) -> TrialVectors:
    """Add random guesses to those of these symmetries that the rung has."""
    irreps = [key % N_IRREPS for key in symmetries if key // N_IRREPS == rung.spin]
    if not irreps:
        return trial
    of_columns = trial.space.spread(trial.space.irreps(trial.basis))
    masks = np.repeat([of_columns == irrep for irrep in irreps], _MORE_ROOTS, axis=0)
    guesses = masks * np.random.default_rng(0).standard_normal(masks.shape)
    guesses /= np.linalg.norm(guesses, axis=1, keepdims=True)
    return trial._replace(vectors=np.vstack([trial.vectors, guesses]))


def excitation_errors(stage: Stage, earlier: np.ndarray | None, nroots: int) -> np.ndarray:
    """Estimate the error of each wanted root's height above the lowest, by rising energy.

    `earlier` has the rising energies of the stage before.
    """
    ranking = stage.field.ranking
    if earlier is None or not stage.is_closed:
        return np.full(nroots, np.inf)
    roots = ranking.lowest(len(ranking.energies))
    heights = ranking.energies[roots] - ranking.energies.min()
    errors = _uncancelled(ranking.corrections[roots])
    errors = np.maximum(errors, error_bar.screening_error(stage.thresholds))
    changes = np.abs(heights[:nroots] - (earlier[:nroots] - earlier[0]))
    errors[:nroots] = np.maximum(errors[:nroots], _SHARE_OF_CHANGE * changes)
    return error_bar.with_crossings(heights, errors)[:nroots]


def _uncancelled(corrections: np.ndarray) -> np.ndarray:
    """Estimate what second order misses of each root's gap to the first."""
    return np.maximum(
        _SHARE_OF_DIFFERENCE * np.abs(corrections - corrections[0]),
        _SHARE_OF_CORRECTION * np.maximum(corrections, corrections[0]),
    )
