"""TPSCI to a tolerance: tighten ε step by step, and extrapolate to no PT2 correction."""

from collections.abc import Iterator

import numpy as np

from tn_cluster.clusters.sigma.fois import FOIS
from tn_cluster.tps.problem import ENERGY_DECIMALS, Solution
from tn_cluster.tps.rungs.tightening import SMALLEST_EPS, Tightening
from tn_cluster.tps.selection import error_bar
from tn_cluster.tps.selection.error_bar import RootStep
from tn_cluster.tps.selection.rivals import Ranking, RootLabel
from tn_cluster.tps.selection.selected_ci import Thresholds
from tn_cluster.tps.tpsci.estimate import Estimate
from tn_cluster.tps.tpsci.schedule import Schedule

EPS_RATIO = 4.0
"""Each step divides ε by this."""

_SMALLEST_EPS = 1e-16
_MAX_STEPS = 80

_Series = dict[RootLabel, list[RootStep]]
"""Each root's steps in the present cluster basis."""


def tightening_estimates(
    schedule: Schedule, solution: Solution, tolerance: float, thresholds: Thresholds
) -> Iterator[Estimate]:
    """Yield ever better estimates of the FCI energies.

    `solution` was selected at `thresholds`, and each step divides ε by four. An estimate is the
    linear extrapolation of E_var + E_PT2 to E_PT2 = 0, through the last three steps that share a
    cluster basis. The first basis lasts three steps, and each later one a step more, since rotating
    again gains less and less.
    """
    nroots = schedule.nroots
    n_rotations = schedule.options.n_rotations or int(solution.basis.grows)
    solver = schedule.eigensolver(solution.basis)
    series: _Series = {}
    n_bases = 1
    steps_in_basis = 0
    for _ in range(_MAX_STEPS):
        # The pass that gives this step's correction also selects the next step's product states.
        next_eps = thresholds.select / EPS_RATIO
        fois = schedule.second_order(solution, thresholds, select=next_eps)
        ranking = Ranking.of(solution, fois)
        steps = error_bar.extend(series, solution, ranking)
        yield _extrapolated(schedule, solution, thresholds, fois, steps, tolerance)
        if thresholds.select < _SMALLEST_EPS:
            return

        if len(solution.energies) > nroots:
            roots = ranking.roots_to_carry(nroots, thresholds.select)
            solution = solution.of_roots(roots)
            fois = fois.of_roots(roots, next_eps)

        steps_in_basis += 1
        if n_rotations and steps_in_basis == 2 + n_bases:
            # A better basis reaches the same energy a step looser, and its densities need less.
            for_densities = thresholds.loosened(EPS_RATIO**2)
            thresholds = thresholds.loosened(EPS_RATIO)
            trial = schedule.in_tucker_basis(solution, for_densities, thresholds)
            stage = f"Tucker basis {n_rotations + n_bases}"
            solution = schedule.selected_ci(trial, thresholds, stage)
            solver = schedule.eigensolver(solution.basis)
            series = {}
            n_bases += 1
            steps_in_basis = 0
            continue

        thresholds = thresholds.loosened(1 / EPS_RATIO)
        if fois.variances.any():  # A sampled pass has seen only some of the candidates.
            solution = schedule.selected_ci(solution.as_trial(), thresholds, "tightening")
        else:
            solution = schedule.extended(solution, fois, solver, thresholds)


def rotating_estimates(
    schedule: Schedule, solution: Solution, tolerance: float, thresholds: Thresholds
) -> Iterator[Estimate]:
    """Do the same with a new basis in each step, as a ladder of one rung: see `tps/rungs`."""
    ham = schedule.clustered_ham
    recorder = schedule.recorder
    nroots = schedule.nroots
    eps = min(thresholds.select, schedule.start.resumed_eps)
    is_alone = schedule.has_coupled_ions and len(solution.energies) == 1
    is_isolated = is_alone or schedule.is_isolated
    series = Tightening(ham, [nroots], eps, is_isolated, schedule.options.executor)
    while True:
        recorder.progress.announce("second order")
        (rung,) = series.estimated([solution])
        recorder.progress.record("PT2", rung.ranking.energies.min(), solution.space.dim)
        estimate = Estimate(solution, series.thresholds, rung.fois, rung.energies, rung.errors)
        estimate = estimate.of_roots(rung.lowest(nroots))
        yield estimate
        if series.thresholds.select < SMALLEST_EPS:
            return
        (solution,) = series.solved(series.tightened([rung], estimate.errors.max() / tolerance))
        recorder.record(solution, series.thresholds, "tightening")


def _extrapolated(
    schedule: Schedule,
    solution: Solution,
    thresholds: Thresholds,
    fois: FOIS,
    steps_of_roots: list[list[RootStep]],
    tolerance: float,
) -> Estimate:
    """Extrapolate each root, add up the sources of its error, and keep the lowest roots."""
    limits = [error_bar.extrapolate(steps, schedule.is_isolated) for steps in steps_of_roots]
    energies = np.array([limit.energy for limit in limits])
    errors = np.array([limit.error for limit in limits])
    errors = np.maximum(errors, error_bar.screening_error(thresholds))
    errors = np.hypot(errors, 2 * fois.variances**0.5)  # Two standard errors of any sampling.

    would_stop = errors[np.argsort(energies)[: schedule.nroots]].max() < tolerance
    if would_stop and solution.basis.grows:
        errors += solution.outside_energies(schedule.clustered_ham, thresholds.select)
    if would_stop and not schedule.is_isolated and schedule.options.partitioning == "mp":
        # Mean-field denominators can be far too large for a state unlike the reference.
        by_en = Ranking.by_pt2(solution, schedule.clustered_ham, "en", thresholds.pt2_screen)
        errors = np.maximum(errors, error_bar.partitioning_error(energies, by_en.energies))

    errors = error_bar.with_crossings(energies, errors)
    lowest = np.argsort(energies.round(ENERGY_DECIMALS), kind="stable")[: schedule.nroots]
    return Estimate(solution, thresholds, fois, energies, errors).of_roots(lowest)
