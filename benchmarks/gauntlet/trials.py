"""Each plain call, and what counts as passing."""

import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pyscf import fci

import tn_cluster as tnc
from benchmarks.gauntlet.cache import Solved

SAME_LEVEL = 1e-4
"""Exact states this close count as one level."""

FAR_OFF = 1e-2
"""No solver may be further than this from its target without a warning."""


class Verdict(NamedTuple):
    """`error` is the energy less the exact one; for several roots, the largest in size."""

    passed: bool
    error: float
    estimate: float = 0.0


class Outcome(NamedTuple):
    """`said` is the first warning or refusal, if there was one."""

    verdict: Verdict
    said: str
    seconds: float


class Trial(NamedTuple):
    solve: Callable[[tnc.Hamiltonian], Any]
    judge: Callable[[Any, Solved], Verdict]
    may_warn: bool = False  # Whether a warning excuses a miss.
    needs_molecule: bool = False

    def applies_to(self, solved: Solved) -> bool:
        return solved.system.is_molecule or not self.needs_molecule

    def is_acceptable(self, outcome: Outcome) -> bool:
        if self.may_warn:
            return outcome.verdict.passed or bool(outcome.said)
        return outcome.verdict.passed and not outcome.said

    def run(self, solved: Solved) -> Outcome:
        start = time.perf_counter()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                result = self.solve(solved.system.ham)
            except (tnc.InputError, tnc.SolverError) as error:
                return Outcome(Verdict(False, np.nan), str(error), time.perf_counter() - start)
        seconds = time.perf_counter() - start
        said = [
            str(warning.message) for warning in caught if warning.category is tnc.ConvergenceWarning
        ]
        return Outcome(self.judge(result, solved), said[0] if said else "", seconds)


def lowest_states(result: Any, solved: Solved) -> Verdict:
    """Each root has the energy of its exact state, or most of its weight in the states up to it."""
    ham, exact = solved.system.ham, solved.exact
    nroots, back = len(result.energies), result.hamiltonian.orbitals.rotation.T
    errors = result.energies - exact.energies[:nroots]
    worst = float(errors[np.abs(errors).argmax()])
    if abs(worst) < SAME_LEVEL:
        return Verdict(True, worst)
    vectors = [
        fci.addons.transform_ci(tnc.to_fci(state), ham.nelec, back).ravel()
        for state in result.states
    ]
    weights = (exact.vectors @ np.transpose(vectors)) ** 2  # (exact state, root)
    # A level that the last root cuts through need only be represented.
    is_below = exact.energies < exact.energies[nroots - 1] - SAME_LEVEL
    is_allowed = exact.energies < exact.energies[nroots - 1] + SAME_LEVEL
    none_skipped = (weights[is_below].sum(axis=1) > 0.5).all()
    if is_allowed.all():  # The level may hold more states than were computed.
        return Verdict(bool(none_skipped and abs(worst) < 10 * SAME_LEVEL), worst)
    return Verdict(bool(none_skipped and weights[is_allowed].sum() > nroots - 0.5), worst)


def within(tolerance: float) -> Callable[[Any, Solved], Verdict]:
    def judge(result: Any, solved: Solved) -> Verdict:
        error = result.energy - solved.exact.energies[0]
        return Verdict(abs(error) < tolerance, error, getattr(result, "error", 0.0))

    return judge


def lowest_of_its_spin(result: Any, solved: Solved) -> Verdict:
    error = result.energy - solved.e_lowest_spin
    return Verdict(abs(error) < FAR_OFF, error)


def spin_adapted(ham: tnc.Hamiltonian) -> Any:
    return tnc.tpsci(ham, spin=abs(ham.nelec[0] - ham.nelec[1]), tolerance=1e-4)


def within_of_its_spin(result: Any, solved: Solved) -> Verdict:
    error = result.energy - solved.e_lowest_spin
    return Verdict(abs(error) < 1e-4, error, result.error)


TRIALS = {
    "tpsci": Trial(lambda ham: tnc.tpsci(ham), lowest_states),
    "four-roots": Trial(lambda ham: tnc.tpsci(ham, nroots=4), lowest_states),
    "tolerance-1e-3": Trial(lambda ham: tnc.tpsci(ham, tolerance=1e-3), within(1e-3)),
    "tolerance-1e-4": Trial(lambda ham: tnc.tpsci(ham, tolerance=1e-4), within(1e-4)),
    "spin": Trial(spin_adapted, within_of_its_spin),
    "tps_pt2": Trial(lambda ham: tnc.tps_pt2(tnc.cmf(ham)), within(FAR_OFF), may_warn=True),
    "cepa": Trial(lambda ham: tnc.cepa(tnc.cmf(ham)), within(FAR_OFF), may_warn=True),
    "mbe_fci": Trial(
        lambda ham: tnc.mbe_fci(ham), within(FAR_OFF), may_warn=True, needs_molecule=True
    ),
    "cluster_mbe": Trial(lambda ham: tnc.cluster_mbe(ham), within(1e-3), may_warn=True),
    "dmrg": Trial(lambda ham: tnc.dmrg(ham), lowest_of_its_spin, may_warn=True),
}
