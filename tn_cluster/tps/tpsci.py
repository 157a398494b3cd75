"""Tensor product selected configuration interaction."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tn_cluster.clusters.basis import Basis
from tn_cluster.clusters.couplings import Couplings
from tn_cluster.clusters.levels import PARTITIONINGS
from tn_cluster.clusters.partition import FockConfiguration
from tn_cluster.clusters.space import Space
from tn_cluster.runtime.checks import choice, is_integer, threshold
from tn_cluster.runtime.errors import ConvergenceWarning, InputError
from tn_cluster.runtime.progress import Progress
from tn_cluster.runtime.threads import threaded
from tn_cluster.tps import start
from tn_cluster.tps.cmf import CMFResult
from tn_cluster.tps.problem import Solution, checked_reference, mean_field_problem
from tn_cluster.tps.pt2 import is_sound
from tn_cluster.tps.result import TPSCIResult
from tn_cluster.tps.selection import Thresholds, grow
from tn_cluster.tps.tucker import (
    FIRST_ORDER_WEIGHT,
    Extrapolator,
    carried_over,
    cluster_densities,
    rotated,
)

MAX_ROTATIONS = 20


def tpsci(
    ref: CMFResult,
    eps: float = 1e-6,
    *,
    eps_search: float | None = None,
    eps_screen: float | None = None,
    pt2: str | None = "mp",
    tucker: int | str = 1,
    bootstrap: float = 100.0,
    nroots: int = 1,
    guess: TPSCIResult | Sequence[Sequence[Sequence[int]]] | None = None,
    progbar: bool = False,
) -> TPSCIResult:
    """Selected CI in tensor products of cluster states, with a second-order correction.

    H is diagonalised in a space P. A product state Q joins P if its first-order coefficient,
    c1 = ⟨Q|H|Ψ⟩ / (E_0 − E_Q), has |c1|² > ε. The rest give E2 = Σ_Q c1 ⟨Ψ|H|Q⟩
    (Abraham and Mayhall, J. Chem. Theory Comput. 16, 6098).

    Parameters
    ----------
    ref : CMFResult
        Gives the orbitals, the clusters and their mean field.
    eps : float
        ε. As it goes to zero, so do the other thresholds' defaults, and the result is full CI.
    eps_search : float, optional
        εc: the search starts from the states of P with |c| above this. By default 10 √ε.
    eps_screen : float, optional
        εs: a term's contribution |⟨Q|term|P⟩ c| counts if it is above this. By default √ε / 30
        in the search and √ε / 100 in the second-order energy.
    pt2 : {"mp", "en", None}
        Møller–Plesset or Epstein–Nesbet denominators, or no correction.
    tucker : int or "converge"
        How many times to rotate the cluster states to the natural ones of a run, and run again.
        "converge" repeats this, with DIIS, until the energy is steady.
    bootstrap : float
        The first run has ε larger by this factor. With several rotations, ε falls evenly from
        there; with "converge", it stays there until the last run. 1 keeps ε throughout.
    nroots : int
        The number of states.
    guess : TPSCIResult or list of Fock configurations, optional
        An earlier result with the same clusters, whose cluster states and space are the start.
        Or Fock configurations, each one (nα, nβ) per cluster, to start from beside `ref`'s.
    progbar : bool
        Show progress.

    Returns
    -------
    TPSCIResult

    Raises
    ------
    InputError
        For a bad threshold, option or guess.
    MemoryBudgetError
        If the clusters are too large, or the space outgrows the memory budget.
    """
    ref = checked_reference(ref, "tpsci")
    thresholds = Thresholds.of(eps, eps_search, eps_screen)
    pt2 = choice("pt2", pt2, (*PARTITIONINGS, None))
    rotations, bootstrap = _checked_rotations(tucker, bootstrap)
    nroots = start.checked_roots(nroots, ref)
    earlier = _checked_restart(guess, ref)
    focks = (ref.occupations, *(() if earlier else start.checked_focks(guess, ref)))

    with threaded(), Progress("TPSCI", progbar) as progress:
        progress.announce("cluster operators")
        terms, basis = mean_field_problem(ref, focks)
        run = _Runner(terms, focks, nroots, pt2 or "mp", progress)
        if rotations is None:
            loose = thresholds.loosened(bootstrap)
            solution, steady = run.self_consistent(run.first(basis, earlier, loose), loose)
            solution = run.continued(solution.basis, solution, thresholds, "final run")
        else:
            solution, steady = (
                run.bootstrapped(basis, earlier, thresholds, bootstrap, rotations),
                True,
            )
        corrections, found = np.zeros(nroots), None
        if pt2 is not None:
            progress.announce("second order")
            found = solution.perturbed(terms, pt2, screen=thresholds.pt2_screen)
            corrections = found.energies
            progress.record("PT2", solution.energies[0] + corrections[0], len(solution.space))

    sound = found is None or is_sound(found, "Lower eps or eps_search, or use other clusters.")
    for done, problem in (
        (solution.converged, "The eigensolver did not converge"),
        (steady, f"The energy still changed after {MAX_ROTATIONS} Tucker rotations"),
    ):
        if not done:
            warnings.warn(f"{problem}; the result is the last step.", ConvergenceWarning, 2)
    return TPSCIResult(
        energy=float(solution.energies[0] + corrections[0]),
        converged=solution.converged and steady and sound,
        history=progress.history,
        reference=ref,
        pt2=pt2,
        e_pt2s=corrections,
        _solution=solution,
        _thresholds=thresholds,
        _rotated=rotations != 0 or (isinstance(guess, TPSCIResult) and guess._rotated),
    )


@dataclass(frozen=True)
class _Runner:
    """The selected CI runs of one call, and the rotations between them."""

    terms: Couplings
    focks: tuple[FockConfiguration, ...]
    nroots: int
    partitioning: str
    progress: Progress

    def bootstrapped(
        self,
        basis: Basis,
        earlier: Solution | None,
        final: Thresholds,
        bootstrap: float,
        rotations: int,
    ) -> Solution:
        factors = np.geomspace(1, bootstrap, rotations + 1)[::-1]
        steps = [final.loosened(factor) for factor in factors.tolist()]
        solution = self.first(basis, earlier, steps[0])
        for number in range(1, rotations + 1):
            solution = self.after_rotation(solution, steps[number - 1], steps[number], number)
        return solution

    def self_consistent(self, solution: Solution, thresholds: Thresholds) -> tuple[Solution, bool]:
        extrapolator = Extrapolator()
        for number in range(1, MAX_ROTATIONS + 1):
            previous = solution.energies.mean()
            solution = self.after_rotation(solution, thresholds, thresholds, number, extrapolator)
            # A few states cross the threshold in every run, so the energy is no steadier than this.
            if abs(solution.energies.mean() - previous) < max(10 * thresholds.select, 1e-9):
                return solution, True
        return solution, False

    def first(self, basis: Basis, earlier: Solution | None, thresholds: Thresholds) -> Solution:
        if earlier is None:
            return self._grown(basis, None, np.empty((0, 0)), thresholds, "mean-field basis")
        return self.continued(start.inherited(basis, earlier), earlier, thresholds, "restart")

    def continued(
        self, basis: Basis, earlier: Solution, thresholds: Thresholds, stage: str
    ) -> Solution:
        return self._grown(basis, earlier.space, earlier.vectors, thresholds, stage)

    def after_rotation(
        self,
        solution: Solution,
        old: Thresholds,
        new: Thresholds,
        number: int,
        extrapolator: Extrapolator | None = None,
    ) -> Solution:
        self.progress.announce("Tucker rotation")
        densities = cluster_densities(self.terms, solution, old, self.partitioning)
        if extrapolator is not None:
            densities = extrapolator(solution.basis, densities)
        basis = rotated(solution.basis, densities, max(10 * FIRST_ORDER_WEIGHT * old.select, 1e-14))
        known = carried_over(solution, basis)
        return self._grown(basis, known, np.empty((0, 0)), new, f"Tucker basis {number}")

    def _grown(
        self,
        basis: Basis,
        known: Space | None,
        vectors: np.ndarray,
        thresholds: Thresholds,
        stage: str,
    ) -> Solution:
        """One run. `vectors` are over the `known` product states, and may be too few."""
        space = start.first_space(self.terms, basis, self.focks, self.nroots, known)
        guesses = np.random.default_rng(0).normal(size=(self.nroots, len(space)))
        for guess, vector in zip(guesses, vectors, strict=False):
            guess[:] = np.pad(vector, (0, len(space) - len(vector)))
        for solution in grow(self.terms, basis, space, guesses, thresholds, self.partitioning):
            self.progress.record(stage, solution.energies[0], len(solution.space))
        return solution


def _checked_rotations(tucker: Any, bootstrap: Any) -> tuple[int | None, float]:
    """The number of rotations, or None to converge them, and the factor on the first run's ε."""
    if threshold("bootstrap", bootstrap) < 1:
        raise InputError(f"bootstrap is {bootstrap}; it loosens eps, so it must be 1 or more.")
    if isinstance(tucker, str) and tucker.lower() == "converge":
        return None, float(bootstrap)
    if not is_integer(tucker) or tucker < 0:
        raise InputError(f'tucker must be a number of rotations or "converge", not {tucker!r}.')
    return int(tucker), float(bootstrap)


def _checked_restart(guess: Any, ref: CMFResult) -> Solution | None:
    if not isinstance(guess, TPSCIResult):
        return None
    if guess.clusters != ref.clusters or guess.hamiltonian.nelec != ref.hamiltonian.nelec:
        raise InputError(
            "The guess has other clusters or electrons than the reference; restart from a result "
            "with the same ones."
        )
    return guess._solution
