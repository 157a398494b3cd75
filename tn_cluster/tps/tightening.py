"""TPSCI to a tolerance: tighten, extrapolate, and stop when the estimated error is small enough."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from tn_cluster.clusters.action import FirstOrder
from tn_cluster.clusters.basis import Basis
from tn_cluster.clusters.projected import ProjectedHamiltonian
from tn_cluster.runtime.errors import InputError
from tn_cluster.runtime.fit import fitted
from tn_cluster.tps.problem import Solution
from tn_cluster.tps.runner import Runner
from tn_cluster.tps.selection import Thresholds

FIRST_EPS, LAST_EPS, STEP = 2e-5, 1e-16, 4.0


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
    perturb: Callable[[Solution, Thresholds, float], FirstOrder],
) -> Iterator[Estimate]:
    """Each with ε a quarter of the last. The line goes through the last three in one basis.

    The pass that gives a step's correction also selects the next step's states. The first basis
    lasts three steps, and each later one a step more, since rotating again gains less and less.
    """
    thresholds, solution = first, run.bootstrapped(basis, earlier, first, 10.0, rotations)
    points: list[tuple[np.ndarray, np.ndarray]] = []
    later, matrix = 0, ProjectedHamiltonian(run.terms, solution.basis)
    while True:
        found = perturb(solution, thresholds, thresholds.select / STEP)
        points.append((np.abs(found.energies), solution.energies + found.energies))
        limits = [_limit(*np.array(points[-3:])[:, :, root].T) for root in range(run.nroots)]
        energies, errors = np.transpose(limits)
        yield Estimate(
            solution, thresholds, found, energies, np.hypot(errors, 2 * found.variances**0.5)
        )
        if thresholds.select < LAST_EPS:
            return
        if rotations and len(points) == 3 + later:
            # A better basis reaches the same energy a step looser, and its densities need less.
            later, points = later + 1, []
            coarse, thresholds = thresholds.loosened(STEP**2), thresholds.loosened(STEP)
            solution = run.after_rotation(solution, coarse, thresholds, rotations + later)
            matrix = ProjectedHamiltonian(run.terms, solution.basis)
            continue
        thresholds = thresholds.loosened(1 / STEP)
        if found.variances.any():  # A sampled pass has seen only some of the candidates.
            solution = run.continued(solution, thresholds, "tightening")
        else:
            solution = run.extended(solution, found, matrix, thresholds)


def _limit(distances: np.ndarray, totals: np.ndarray) -> tuple[float, float]:
    """The error is a share of the way that the line goes, and at least a tenth of the correction.

    The share is larger for two points, where nothing shows how straight the line is.
    """
    try:
        line = fitted("", distances, totals)
    except InputError:  # One point, or nothing has changed: the whole correction is in doubt.
        return totals[-1], distances[-1] if len(totals) > 1 else np.inf
    way = abs(line.energy - totals[-1]) * (0.7 if len(totals) == 2 else 0.5)
    return line.energy, max(line.error, way, distances[-1] / 10)
