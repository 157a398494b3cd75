"""How a TPSCI call ends: with one PT2 correction, or by tightening ε to a tolerance."""

from collections.abc import Iterator

import numpy as np

from tn_cluster.runtime.errors import MemoryBudgetError
from tn_cluster.tps.problem import Solution
from tn_cluster.tps.selection.rivals import Ranking
from tn_cluster.tps.selection.selected_ci import Thresholds
from tn_cluster.tps.tpsci.basis_error import truncation_errors
from tn_cluster.tps.tpsci.estimate import Estimate
from tn_cluster.tps.tpsci.schedule import Schedule
from tn_cluster.tps.tpsci.tolerance import rotating_estimates, tightening_estimates

_MISSED_WEIGHT = 1e-3
"""A product state with a larger |c1|² is no perturbation, though the search has missed it."""

_MAX_REPAIRS = 3
_ERROR_PER_CORRECTION = 2.0


def at_threshold(schedule: Schedule, solution: Solution) -> Estimate:
    """Return the lowest roots of the final run. Their errors count what grown bases leave out."""
    estimate = _corrected(schedule, solution)
    truncation = schedule.start.truncation
    if solution.basis.grows or (truncation is not None and truncation.grown):
        errors = estimate.errors + truncation_errors(schedule, estimate)
        if estimate.fois is not None:  # Or the error would pass for all, and be only a part.
            errors += _ERROR_PER_CORRECTION * np.abs(estimate.fois.energies)
        estimate = estimate._replace(errors=errors)
    return estimate


def _corrected(schedule: Schedule, solution: Solution) -> Estimate:
    """Return the lowest roots of the final run, with their PT2 correction if one is asked for."""
    thresholds = schedule.options.thresholds
    if schedule.options.pt2 is None:
        roots = np.arange(schedule.nroots)
        if len(solution.energies) > schedule.nroots:
            roots = schedule.ranked(solution, thresholds).lowest(schedule.nroots)
        return Estimate.variational(solution, thresholds).of_roots(roots)

    # PT2 applies H to all of P, so it can meet important states that the search did not reach.
    missed_weight = max(_MISSED_WEIGHT, 100 * thresholds.select)
    fois = schedule.second_order(solution, thresholds, missed_weight)
    for _ in range(_MAX_REPAIRS):
        if not len(fois.space):
            break
        solver = schedule.eigensolver(solution.basis)
        solution = schedule.extended(solution, fois, solver, thresholds)
        fois = schedule.second_order(solution, thresholds, missed_weight)

    energies = solution.energies + fois.energies
    all_roots = Estimate(solution, thresholds, fois, energies, errors=fois.variances**0.5)
    return all_roots.of_roots(Ranking.of(solution, fois).lowest(schedule.nroots))


def at_tolerance(
    schedule: Schedule, solution: Solution, tolerance: float, thresholds: Thresholds
) -> Estimate:
    """Tighten `thresholds` until the errors are below `tolerance`, or no step can bring that."""
    if schedule.rotates_in_each_step:
        schedule.recorder.pt2 = "en"
        estimates = rotating_estimates(schedule, solution, tolerance, thresholds)
    else:
        estimates = tightening_estimates(schedule, solution, tolerance, thresholds)
    return first_within(schedule, estimates, tolerance)


def first_within(schedule: Schedule, estimates: Iterator[Estimate], tolerance: float) -> Estimate:
    """Take the first estimate that meets `tolerance`, or else the last, with a problem."""
    recorder = schedule.recorder
    estimate = None
    try:
        for estimate in estimates:
            if estimate.errors.max() >= tolerance:
                continue
            if schedule.start.truncation is None:
                return estimate
            recorder.progress.announce("the error of the truncation")
            missing = truncation_errors(schedule, estimate)
            estimate = estimate._replace(errors=estimate.errors + missing)
            if estimate.errors.max() < tolerance:
                return estimate
            if missing.max() >= tolerance:
                recorder.problems.append(_truncation_problem(float(missing.max()), tolerance))
                return estimate
    except MemoryBudgetError as error:
        return recorder.stopped_by(error, last=estimate)
    recorder.problems.append(f"The estimated error stayed above {tolerance:g}")
    assert estimate is not None
    return estimate


def check_roots(schedule: Schedule, solution: Solution) -> None:
    """Note it as a problem if the final roots did not converge, or miss their Λ."""
    problems = schedule.recorder.problems
    if not solution.converged:
        problems.append("The eigensolver did not converge")
    if schedule.penalty is not None and not schedule.penalty.is_met(solution):
        irrep = schedule.start.target.wfnsym
        problems.append(f"A root does not have the linear group's irrep {irrep}")


def _truncation_problem(missing: float, tolerance: float) -> str:
    if np.isfinite(missing):
        return (
            f"The truncated cluster bases may leave out {missing:.1e} Eh, more than the tolerance "
            f"of {tolerance:g}. Keep more cluster states"
        )
    return (
        "What the truncated cluster bases leave out cannot be estimated within the memory budget, "
        "so the tolerance holds only within those bases. Compare runs that keep more states"
    )
