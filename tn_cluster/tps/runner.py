"""The selected CI runs of one TPSCI call, and the rotations between them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tn_cluster.clusters.action import FirstOrder
from tn_cluster.clusters.basis import Basis
from tn_cluster.clusters.couplings import Couplings
from tn_cluster.clusters.partition import FockConfiguration
from tn_cluster.clusters.projected import ProjectedHamiltonian
from tn_cluster.clusters.space import Space
from tn_cluster.runtime.progress import Progress
from tn_cluster.tps import start, tucker
from tn_cluster.tps.problem import Solution
from tn_cluster.tps.selection import Thresholds, grow, solved
from tn_cluster.tps.spin import SpinTarget

MAX_ROTATIONS = 20


@dataclass
class Runner:
    """`best` is the lowest step so far. The first run has `spare` more roots than are wanted.

    A root that starts too high would otherwise never be improved, and so be skipped.
    """

    terms: Couplings
    focks: tuple[FockConfiguration, ...]
    nroots: int
    spare: int
    spin: SpinTarget | None
    partitioning: str
    progress: Progress
    on_step: Callable[[Solution, Thresholds], None]
    best: tuple[Solution, Thresholds] | None = None
    has_rotated: bool = False

    def bootstrapped(
        self,
        basis: Basis,
        earlier: Solution | None,
        final: Thresholds,
        bootstrap: float,
        rotations: int,
    ) -> Solution:
        steps = [
            final.loosened(factor)
            for factor in np.geomspace(1, bootstrap, rotations + 1)[::-1].tolist()
        ]
        solution = self.first(basis, earlier, steps[0])
        for number in range(1, rotations + 1):
            solution = self.after_rotation(solution, steps[number - 1], steps[number], number)
        return self.without_spares(solution)

    def self_consistent(self, solution: Solution, thresholds: Thresholds) -> tuple[Solution, bool]:
        extrapolator = tucker.Extrapolator()
        for number in range(1, MAX_ROTATIONS + 1):
            previous = solution.energies.mean()
            solution = self.after_rotation(solution, thresholds, thresholds, number, extrapolator)
            # A few states cross the threshold in every run, so the energy is no steadier than this.
            if abs(solution.energies.mean() - previous) < max(10 * thresholds.select, 1e-9):
                return solution, True
        return solution, False

    def first(self, basis: Basis, earlier: Solution | None, thresholds: Thresholds) -> Solution:
        if earlier is None:
            return self._grown(basis, None, np.empty((0, 0)), thresholds, "mean-field basis", True)
        is_short = len(earlier.energies) < self.nroots
        return self._grown(
            start.inherited(basis, earlier),
            earlier.space,
            earlier.vectors,
            thresholds,
            "restart",
            is_short,
        )

    def continued(self, earlier: Solution, thresholds: Thresholds, stage: str) -> Solution:
        return self._grown(earlier.basis, earlier.space, earlier.vectors, thresholds, stage)

    def extended(
        self,
        earlier: Solution,
        found: FirstOrder,
        matrix: ProjectedHamiltonian,
        thresholds: Thresholds,
    ) -> Solution:
        """One step, with the states that are `found` already. `matrix` is kept between steps."""
        solution = solved(
            self.terms,
            matrix,
            earlier.basis,
            *earlier.joined(found),
            thresholds.residual,
            self.spin,
        )
        self._record(solution, thresholds, "tightening")
        return solution

    def after_rotation(
        self,
        solution: Solution,
        old: Thresholds,
        new: Thresholds,
        number: int,
        extrapolator: tucker.Extrapolator | None = None,
    ) -> Solution:
        self.progress.announce("Tucker rotation")
        densities = tucker.cluster_densities(self.terms, solution, old, self.partitioning)
        if extrapolator is not None:
            densities = extrapolator(solution.basis, densities)
        basis = tucker.rotated(
            solution.basis, densities, max(10 * tucker.FIRST_ORDER_WEIGHT * old.select, 1e-14)
        )
        self.has_rotated, stage = True, f"Tucker basis {number}"
        known, vectors = tucker.carried_over(solution, basis)
        if len(vectors) > self.nroots:  # The spare roots are judged in the better basis.
            solution = self._grown(
                basis,
                known,
                vectors,
                new.loosened(max(old.select / 10 / (new.select or 1), 1)),
                stage,
                count=len(vectors),
            )
            known, vectors = solution.space, solution.vectors
        return self._grown(basis, known, vectors, new, stage)

    def without_spares(self, solution: Solution) -> Solution:
        return replace(
            solution,
            vectors=solution.vectors[: self.nroots],
            energies=solution.energies[: self.nroots],
        )

    def _grown(
        self,
        basis: Basis,
        known: Space | None,
        vectors: np.ndarray,
        thresholds: Thresholds,
        stage: str,
        is_cold: bool = False,
        count: int | None = None,
    ) -> Solution:
        """One run. `vectors` are over the `known` product states, and may be too few."""
        count, excited = (
            count or self.nroots + self.spare * is_cold,
            is_cold and (self.nroots > 1 or self.spin is not None),
        )
        space = start.first_space(self.terms, basis, self.focks, count, known, excited)
        guesses = np.random.default_rng(0).normal(size=(count, len(space)))
        for guess, vector in zip(guesses, vectors, strict=False):
            guess[:] = np.pad(vector, (0, len(space) - len(vector)))
        for solution in grow(
            self.terms, basis, space, guesses, thresholds, self.partitioning, self.spin
        ):
            self._record(solution, thresholds, stage)
        return solution

    def _record(self, solution: Solution, thresholds: Thresholds, stage: str) -> None:
        self.progress.record(stage, solution.energies[0], len(solution.space))
        wanted = self.without_spares(solution)
        if self.best is None or wanted.energies.sum() <= self.best[0].energies.sum() + 1e-10:
            self.best = wanted, thresholds
            self.on_step(*self.best)
