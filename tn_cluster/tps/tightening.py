"""TPSCI to a tolerance: tighten, extrapolate, and stop when the estimated error is small enough."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from tn_cluster.clusters.action import FirstOrder
from tn_cluster.clusters.basis import Basis
from tn_cluster.runtime.errors import InputError
from tn_cluster.runtime.fit import fitted
from tn_cluster.tps.problem import Solution
from tn_cluster.tps.runner import Runner
from tn_cluster.tps.selection import Thresholds

FIRST_EPS, LAST_EPS, STEP = 2e-5, 1e-16, 4.0
_STEPS_IN_A_BASIS = 4


class Estimate(NamedTuple):
    """A run, its correction, and each root's best energy with its error."""

    solution: Solution
    thresholds: Thresholds
    second_order: FirstOrder | None
    energies: np.ndarray
    errors: np.ndarray


def estimates(
    run: Runner,
    basis: Basis,
    earlier: Solution | None,
    first: Thresholds,
    rotations: int,
    perturb: Callable[[Solution, Thresholds], FirstOrder],
) -> Iterator[Estimate]:
    """Each with ε a quarter of the last. The line goes through the last three in one basis."""
    thresholds, solution = first, run.bootstrapped(basis, earlier, first, 10.0, rotations)
    points: list[tuple[np.ndarray, np.ndarray]] = []
    number = rotations
    while True:
        found = perturb(solution, thresholds)
        points.append((np.abs(found.energies), solution.energies + found.energies))
        limits = [_limit(*np.array(points[-3:])[:, :, root].T) for root in range(run.nroots)]
        energies, errors = np.transpose(limits)
        yield Estimate(
            solution, thresholds, found, energies, np.hypot(errors, 2 * found.variances**0.5)
        )
        if thresholds.select < LAST_EPS:
            return
        old, thresholds = thresholds, thresholds.loosened(1 / STEP)
        if rotations and len(points) == _STEPS_IN_A_BASIS:
            number, points = number + 1, []
            solution = run.after_rotation(solution, old, thresholds, number)
        else:
            solution = run.continued(solution, thresholds, "tightening")


def _limit(distances: np.ndarray, totals: np.ndarray) -> tuple[float, float]:
    """The error is half the way that the line goes, and at least a tenth of the correction."""
    try:
        line = fitted("", distances, totals)
    except InputError:  # One point, or nothing has changed: the whole correction is in doubt.
        return totals[-1], distances[-1] if len(totals) > 1 else np.inf
    return line.energy, max(line.error, abs(line.energy - totals[-1]) / 2, distances[-1] / 10)
