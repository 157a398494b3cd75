"""The rungs by spin-adapted TPSCI, in common tuples, to a tolerance on the gaps."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from tn_cluster.clusters.spin.reduced_hamiltonian import ReducedHamiltonian
from tn_cluster.hamiltonian.target import Target, with_room_for_spin
from tn_cluster.ladder.manifold import Manifold
from tn_cluster.ladder.rung import Rung, Rungs, differences
from tn_cluster.runtime.errors import MemoryBudgetError
from tn_cluster.runtime.results.progress import Progress
from tn_cluster.tps.problem import ClusterProblem
from tn_cluster.tps.rungs.common_space import in_common_space
from tn_cluster.tps.rungs.tightening import SMALLEST_EPS, RungEstimate, Tightening
from tn_cluster.tps.selection.scouting import SMALL_SYSTEM, TIGHTEST_EPS, Scout
from tn_cluster.tps.selection.selected_ci import Thresholds

_DEFAULT_TOLERANCE = 1e-5
"""In hartree: about 2 cm⁻¹."""

_LARGE_DIM = 300_000
_SHARE_OF_SPAN_IF_LARGE = 0.02

_FIRST_EPS = 3e-4

# A gap's error is the largest of these shares of three things.
_SHARE_OF_CHANGE = 1.0  # How far its limit has moved in the last step.
_SHARE_OF_DISTANCE = 0.5  # How far it is extrapolated.
_SHARE_OF_CORRECTION = 0.25  # Its second-order part.

_UNCANCELLED_IF_SMALL = 0.2
"""In a small system few tuples are left out, and one may matter to a single rung. So a gap's error
is at least this share of the total energies'."""


class LadderStep(NamedTuple):
    """The rungs at one ε, and how many tolerances their error is."""

    rungs: Rungs
    excess: float


def target_of(manifold: Manifold, rung: int) -> Target:
    """Name the lowest states of one rung's spin, of any irrep."""
    spin = manifold.spins[rung]
    ham = with_room_for_spin(manifold.reference.hamiltonian, spin)
    return Target.of(ham, spin, "any", manifold.nroots[rung])


def scout_for(manifold: Manifold, problem: ClusterProblem, rung: int) -> Scout:
    """Set up the search for those."""
    return Scout(*problem, [manifold.top.fock], target_of(manifold, rung), penalty=None)


def gap_tolerance(tolerance: float | None, span: float, is_large: bool) -> float:
    """Give the user's tolerance, or the default. A run that has grown large settles for less."""
    if tolerance is not None:
        return tolerance
    return max(_DEFAULT_TOLERANCE, _SHARE_OF_SPAN_IF_LARGE * span if is_large else 0.0)


def tpsci_rungs(
    manifold: Manifold,
    problem: ClusterProblem,
    tolerance: float | None,
    executor: Executor | None,
    progress: Progress,
) -> Rungs:
    """Tighten ε until the gaps are within `tolerance`, or no step can bring that."""
    last = None
    try:
        for last, excess in tpsci_steps(manifold, problem, tolerance, executor, progress):
            if excess < 1:
                return last
        problem_text = "The gaps' estimated error stayed above the tolerance"
    except MemoryBudgetError as error:
        if last is None:
            raise
        problem_text = f"{error} The run stopped there"
    assert last is not None
    return last._replace(problems=[*last.problems, problem_text])


def tpsci_steps(
    manifold: Manifold,
    problem: ClusterProblem,
    tolerance: float | None,
    executor: Executor | None,
    progress: Progress,
) -> Iterator[LadderStep]:
    """Yield the ladder at ever smaller ε."""
    # 1. Look for the lowest states of each spin, and join their tuples.
    progress.announce("scouting")
    scouted = []
    for rung in range(len(manifold.spins)):
        scout = scout_for(manifold, problem, rung)
        scouted.append(scout.contenders(Thresholds.of(TIGHTEST_EPS)))
        problem = problem._replace(basis=scouted[-1].solution.basis)  # It may have grown.
    trials = [each.solution.as_trial()._replace(basis=problem.basis) for each in scouted]
    trials = in_common_space(trials)
    headrooms = np.array([contenders.headroom for contenders in scouted])
    has_rivals = sum(len(trial.vectors) for trial in trials) > sum(manifold.nroots)

    ham = cast(ReducedHamiltonian, problem.clustered_ham)
    is_isolated = scout.has_coupled_ions and not has_rivals
    series = Tightening(ham, manifold.nroots, _FIRST_EPS, is_isolated, executor)
    is_small = manifold.reference.hamiltonian.norb <= SMALL_SYSTEM
    earlier_limits = None
    while True:
        # 2. Diagonalise H for each spin, add the second order, and extrapolate.
        solutions = series.solved(trials)
        dim = sum(solution.space.dim for solution in solutions)
        progress.record("tightening", min(solution.energies[0] for solution in solutions), dim)
        progress.announce("second order")
        estimates = series.estimated(solutions)
        progress.record("PT2", min(each.ranking.energies.min() for each in estimates), dim)

        # 3. Estimate the error of each gap.
        wanted = [each.lowest(n) for each, n in zip(estimates, manifold.nroots, strict=True)]
        for rung, (estimate, nroots) in enumerate(zip(estimates, manifold.nroots, strict=True)):
            if len(estimate.energies) > nroots:
                headrooms[rung] = estimate.ranking.headroom(nroots)
        roots = _WantedRoots.of(estimates, wanted)
        gap_errors = _gap_errors(roots, earlier_limits)
        if is_small:
            gap_errors = np.maximum(gap_errors, _UNCANCELLED_IF_SMALL * roots.errors.max())
        earlier_limits = roots.limits
        is_solved = all(solution.converged for solution in solutions)
        rungs = Rungs(
            rungs=[_rung(manifold, *each) for each in zip(estimates, wanted, strict=True)],
            gap_errors=gap_errors[manifold.first_roots],
            error=float(roots.errors.max()),
            headroom=float(headrooms[manifold.is_whole].min()),
            problems=[] if is_solved else ["The eigensolver did not converge"],
        )
        # In a small system, the total energies cost little more than the gaps.
        largest_error = max(gap_errors.max(), rungs.error if is_small else 0.0)
        excess = largest_error / gap_tolerance(
            tolerance, rungs.span, not is_small and dim > _LARGE_DIM
        )
        yield LadderStep(rungs, float(excess))
        if series.thresholds.select < SMALLEST_EPS:
            return

        # 4. Lower ε, rotate to the new Tucker basis, and select again.
        trials = series.tightened(estimates, excess)


class _WantedRoots(NamedTuple):
    """The wanted roots of all rungs, end to end."""

    energies: np.ndarray  # E_var + E_PT2
    corrections: np.ndarray
    limits: np.ndarray
    errors: np.ndarray  # Of the limits,
    outside: np.ndarray  # the part of them that a growing basis has left outside,
    crossings: np.ndarray  # and how far below them a rival may yet fall.

    @classmethod
    def of(cls, estimates: Sequence[RungEstimate], wanted: Sequence[np.ndarray]) -> "_WantedRoots":
        columns = []
        for estimate, roots in zip(estimates, wanted, strict=True):
            ranking = estimate.ranking
            rivals = np.delete(estimate.energies - estimate.errors, roots)
            crossings = np.maximum(estimate.energies - rivals.min(initial=np.inf), 0)
            by_root = [ranking.energies, ranking.corrections, estimate.energies, estimate.errors]
            columns.append(np.array([*by_root, estimate.outside, crossings])[:, roots])
        return cls._make(np.hstack(columns))


def _gap_errors(roots: _WantedRoots, earlier_limits: np.ndarray | None) -> np.ndarray:
    """Estimate the error of each root's gap to any other root. Most of their own errors cancel."""
    if earlier_limits is None or not np.isfinite(roots.errors).all():
        return np.full(len(roots.limits), np.inf)
    shares = [
        _SHARE_OF_CHANGE * differences(roots.limits - earlier_limits),
        _SHARE_OF_DISTANCE * differences(roots.limits - roots.energies),
        _SHARE_OF_CORRECTION * differences(roots.corrections),
    ]
    errors = np.max(shares, axis=0) + np.maximum.outer(roots.crossings, roots.crossings)
    # What lies outside the basis cancels in a gap about as well as the correction does.
    uncancelled = differences(roots.corrections) / max(roots.corrections.max(), 1e-300)
    errors += uncancelled * roots.outside.mean()
    return np.minimum(errors, np.add.outer(roots.errors, roots.errors)).max(axis=1)


def _rung(manifold: Manifold, estimate: RungEstimate, roots: np.ndarray) -> Rung:
    """Take the wanted roots, mixed as second order mixes them. It may be all that splits them."""
    solution = estimate.solution
    mixing = estimate.ranking.mixing[:, roots].T
    mixed = replace(
        solution, vectors=mixing @ solution.vectors, energies=mixing**2 @ solution.energies
    )
    return Rung(estimate.energies[roots], manifold.projections(mixed), mixed)
