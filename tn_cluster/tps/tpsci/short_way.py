"""When a call for a tolerance takes the short way of `tps/isolated`, and its estimates there."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from tn_cluster.clusters.basis.cluster_basis import ClusterBasis
from tn_cluster.clusters.spin.reduced_hamiltonian import ReducedHamiltonian
from tn_cluster.runtime.errors import MemoryBudgetError
from tn_cluster.tps.isolated import singlet
from tn_cluster.tps.isolated.series import Series
from tn_cluster.tps.problem import ClusterProblem, Solution, TrialVectors, spin_adapted_problem
from tn_cluster.tps.selection import error_bar, scouting
from tn_cluster.tps.selection.selected_ci import Thresholds
from tn_cluster.tps.tpsci.estimate import Estimate
from tn_cluster.tps.tpsci.options import TPSCIOptions
from tn_cluster.tps.tpsci.schedule import Schedule, may_rotate
from tn_cluster.tps.tpsci.start import StartingPoint
from tn_cluster.tps.tpsci.tolerance import tightening_estimates


def _is_open(start: StartingPoint, options: TPSCIOptions) -> bool:
    """Whether the arguments allow the short way. The reference must then prove to be isolated.

    A small system is quick either way, and would only pay for compiling more kernels.
    """
    has_plain_pt2 = options.pt2 == "mp" and options.pt2_samples is None
    is_plain_target = start.target.nroots == 1 and start.target.momentum is None
    return (
        options.tolerance is not None
        and start.reference._system_norb > scouting.SMALL_SYSTEM
        and start.truncation is None
        and not start.grows
        and may_rotate(start, options)
        and has_plain_pt2
        and is_plain_target
    )


def is_taken(schedule: Schedule) -> bool:
    """Whether a run that has scouted goes the short way. Coupled ions have their own steps."""
    suits_state = schedule.is_isolated and not schedule.has_coupled_ions
    return suits_state and _is_open(schedule.start, schedule.options)


def singlet_problem(start: StartingPoint, options: TPSCIOptions) -> ClusterProblem | None:
    """Give the spin-adapted problem, if no spin was asked for and the lowest state is a singlet."""
    ref = start.reference
    has_other_start = len(start.focks) > 1 or (start.earlier and not start.earlier_singlet)
    if start.target.spin is not None or has_other_start or not _is_open(start, options):
        return None
    if ref._spin_field is not None or not singlet.is_product_of_singlets(ref):
        return None
    try:
        problem = spin_adapted_problem(ref)
        ham = cast(ReducedHamiltonian, problem.clustered_ham)
        is_isolated = singlet.is_isolated(ham, problem.basis, ref.occupations, start.target.label)
    except MemoryBudgetError:  # The usual way may need less, or will say what does not fit.
        return None
    return problem if is_isolated else None


def estimates(
    schedule: Schedule, eigenbasis: ClusterBasis, trial: TrialVectors, tolerance: float
) -> Iterator[Estimate]:
    """Yield ever better estimates of the FCI energy. `trial` is the reference, or holds a guess."""
    recorder = schedule.recorder
    thresholds = schedule.options.thresholds
    thresholds = thresholds.loosened(min(schedule.start.resumed_eps / thresholds.select, 1))
    first = _first_solution(schedule, trial, thresholds)
    recorder.record(first, thresholds, schedule.first_stage)

    def record(solution: Solution, thresholds: Thresholds) -> None:
        recorder.is_rotated = True
        recorder.record(solution, thresholds, "tightening")
        recorder.progress.announce("second order")

    series = Series(schedule.clustered_ham, eigenbasis, schedule.options.executor, record)
    for step in series.steps(first.of_roots(np.arange(1)), thresholds, tolerance):
        solution = step.solution
        energy = solution.energies[0] + step.fois.energies[0]
        recorder.progress.record("PT2", energy, solution.space.dim)
        errors = np.array([max(step.limit.error, error_bar.screening_error(step.thresholds))])
        limits = np.array([step.limit.energy])
        yield Estimate(solution, step.thresholds, step.fois, limits, errors).of_roots(np.arange(1))

    # The steps have stopped improving, so the mean field is a poor guide, and the error bar must
    # be the wider one. The usual steps add to the space, and cannot get worse.
    schedule.is_isolated = False
    yield from tightening_estimates(schedule, step.solution, tolerance, step.thresholds)


def _first_solution(schedule: Schedule, trial: TrialVectors, thresholds: Thresholds) -> Solution:
    """Diagonalise H in the first space, unless that is just the mean field."""
    reference = schedule.start.reference
    is_mean_field = schedule.start.earlier is None and trial.space.dim == 1
    if is_mean_field and singlet.is_product_of_singlets(reference):
        return Solution(*trial, np.array([reference.energy]))
    return schedule.eigensolver(trial.basis).solved(trial, thresholds.residual)
