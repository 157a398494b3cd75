"""The steps that a TPSCI call is made of: a start, selected CI runs, Tucker rotations and PT2."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from tn_cluster.clusters.basis.cluster_basis import ClusterBasis
from tn_cluster.clusters.growth.addition import with_states_of
from tn_cluster.clusters.growth.cut import leading_states
from tn_cluster.clusters.sigma.fois import FOIS
from tn_cluster.clusters.sigma.targets import Sampling
from tn_cluster.clusters.sigma.tps_space import TPSSpace
from tn_cluster.clusters.terms.clustered_hamiltonian import ClusteredHamiltonian
from tn_cluster.runtime.errors import MemoryBudgetError
from tn_cluster.tps import tucker
from tn_cluster.tps.problem import Solution, TrialVectors
from tn_cluster.tps.selection import scouting
from tn_cluster.tps.selection.eigensolver import Eigensolver
from tn_cluster.tps.selection.penalty import Penalty
from tn_cluster.tps.selection.rivals import Ranking
from tn_cluster.tps.selection.scouting import Scout
from tn_cluster.tps.selection.selected_ci import Thresholds, grow
from tn_cluster.tps.tpsci import restart
from tn_cluster.tps.tpsci.options import TPSCIOptions
from tn_cluster.tps.tpsci.recorder import Recorder
from tn_cluster.tps.tpsci.start import StartingPoint

MAX_ROTATIONS = 20
_EPS_FALL_IN_ONE_BASIS = 16

_RANKING_EPS = scouting.TIGHTEST_EPS * 0.1 ** np.arange(1, 6)
"""On the way to a tighter threshold, rival roots are ranked again at each of these."""


def may_rotate(start: StartingPoint, options: TPSCIOptions) -> bool:
    """Whether the user allows Tucker rotations. A run that resumes in such a basis has had some."""
    return options.n_rotations != 0 or start.resumes_in_tucker_basis or start.grows


class Schedule:
    """The steps of one TPSCI call, which `tpsci` puts in order. Each is told to the recorder.

    Its solutions hold the wanted roots, and also *rivals*: higher roots that may yet fall below
    them. *Scouting*, a loose first search for the lowest states, finds both.
    """

    def __init__(
        self,
        clustered_ham: ClusteredHamiltonian,
        start: StartingPoint,
        options: TPSCIOptions,
        recorder: Recorder,
        is_isolated: bool = False,
    ) -> None:
        self.clustered_ham = clustered_ham
        self.start = start
        self.options = options
        self.recorder = recorder
        self.nroots = start.target.nroots
        self.penalty = Penalty.of(start.reference, start.target, start.target.spin is not None)
        self.first_stage = "mean-field basis" if start.earlier is None else "restart"
        self.is_isolated = is_isolated  # Whether no other state was found near the reference.
        self.has_coupled_ions = False  # See `Scout`.
        self.cut_errors: np.ndarray | None = None  # Of a grown basis that was cut to `max_states`.
        self._last_ranked_at = scouting.TIGHTEST_EPS
        self._rng = np.random.default_rng(options.seed)

    @property
    def rotates_in_each_step(self) -> bool:
        """Whether a tolerance is approached as by a spin ladder.

        That suits coupled ions, and bases that grow.
        """
        is_plain = self.penalty is None and self.options.pt2_samples is None
        is_suited = self.has_coupled_ions or (self.start.grows and self.start.truncation is None)
        return is_suited and may_rotate(self.start, self.options) and is_plain

    def initial_space(self, basis: ClusterBasis) -> TrialVectors:
        """Step 2: start P from what scouting finds, and from any guess or checkpoint."""
        if self.start.earlier is None:
            scouted = self._scouted(basis)
            space = scouted.space.joined(TPSSpace.of(self.start.focks)).unique()
            space = space[space.widths > 0]
            return TrialVectors(scouted.basis, space, restart.padded(scouted.vectors, space))

        trial = restart.inherited(basis, self.start.earlier, self.start.target)
        if len(trial.vectors):  # Recorded first, so that the run cannot end with less than this.
            thresholds = self.options.thresholds
            solution = self.eigensolver(trial.basis).solved(trial, thresholds.residual)
            self.recorder.record(solution, thresholds, "restart")
        scouted = self._scouted(trial.basis if basis.truncated and not basis.grows else basis)
        if basis.grows:
            trial = trial._replace(basis=with_states_of(trial.basis, scouted.basis))
        return restart.with_scouted_roots(trial, scouted)

    def selected_ci(self, trial: TrialVectors, thresholds: Thresholds, stage: str) -> Solution:
        """Steps 3 to 5: grow P at `thresholds`. `stage` names the run in the history."""
        solver = self.eigensolver(trial.basis)
        trial = self._with_fewer_rivals(solver, trial, thresholds, stage)
        return self._grown(solver, trial, thresholds, stage)

    def in_tucker_basis(
        self,
        solution: Solution,
        old: Thresholds,
        new: Thresholds,
        diis: tucker.DensityDIIS | None = None,
    ) -> TrialVectors:
        """Rotate a solution of the `old` thresholds by HOSVD, to start a run at the `new` ones."""
        self.recorder.progress.announce("Tucker rotation")
        partitioning = self.options.partitioning
        # On the way to a tolerance, the usual steps keep one basis while ε falls.
        keeps_basis = self.options.tolerance is not None and not self.rotates_in_each_step
        last_eps = new.select / (_EPS_FALL_IN_ONE_BASIS if keeps_basis else 1)
        basis = tucker.hosvd(self.clustered_ham, solution, old, partitioning, last_eps, diis)
        self.recorder.is_rotated = True
        # The next run selects its space afresh, so only the leading product states are taken over.
        return tucker.in_new_basis(solution, basis, weight=float(np.clip(new.select, 1e-5, 1e-3)))

    def in_grown_bases(self, solution: Solution, runs: Sequence[Thresholds]) -> Solution:
        """Let the bases grow before each of the later `runs`, and cut them to any `max_states`."""
        truncation = self.start.truncation
        for number, (looser, tighter) in enumerate(pairwise(runs), start=1):
            trial = self.in_tucker_basis(solution, looser, tighter)
            solution = self.selected_ci(trial, tighter, f"grown basis {number}")
        if truncation is None or truncation.max_states is None:
            return solution
        return self._in_cut_basis(solution, runs[-1], truncation.max_states)

    def self_consistent_tucker(self, solution: Solution, thresholds: Thresholds) -> Solution:
        """Repeat the Tucker rotation and the selected CI until the energy is steady (Fig. 2)."""
        diis = tucker.DensityDIIS()
        for number in range(1, MAX_ROTATIONS + 1):
            previous_energy = solution.energies[: self.nroots].mean()
            trial = self.in_tucker_basis(solution, thresholds, thresholds, diis)
            solution = self.selected_ci(trial, thresholds, f"Tucker basis {number}")
            change = abs(solution.energies[: self.nroots].mean() - previous_energy)
            # A few states cross the threshold in every run, so the energy is no steadier than this.
            if change < max(10 * thresholds.select, 1e-9):
                return solution
        self.recorder.problems.append(
            f"The energy still changed after {MAX_ROTATIONS} Tucker rotations"
        )
        return solution

    def second_order(self, solution: Solution, thresholds: Thresholds, select: float) -> FOIS:
        """Eq. 20: find each root's PT2 energy, and list the Q with |c1|² above `select`."""
        options = self.options
        progress = self.recorder.progress
        progress.announce("second order")
        screen = thresholds.pt2_screen
        if options.tolerance is not None:
            screen = thresholds.pt2_screen_for_error_bar
        sampling = None
        if options.pt2_samples is not None:
            sampling = Sampling(options.pt2_samples, int(self._rng.integers(1 << 62)))
        fois = solution.fois(
            self.clustered_ham,
            options.partitioning,
            screen=screen,
            select=select,
            sampling=sampling,
            executor=options.executor,
        )
        progress.record("PT2", (solution.energies + fois.energies).min(), solution.space.dim)
        return fois

    def extended(
        self, solution: Solution, fois: FOIS, solver: Eigensolver, thresholds: Thresholds
    ) -> Solution:
        """Add the product states that a PT2 pass has listed to P, and diagonalise once."""
        solution = solver.solved(solution.joined(fois), thresholds.residual)
        self.recorder.record(solution, thresholds, "tightening")
        return solution

    def ranked(self, solution: Solution, thresholds: Thresholds) -> Ranking:
        """Rank the roots by a rough second-order energy."""
        partitioning = self.options.partitioning
        return Ranking.by_pt2(solution, self.clustered_ham, partitioning, thresholds.screen)

    def eigensolver(self, basis: ClusterBasis) -> Eigensolver:
        """Make an eigensolver for the wanted states, with no matrix stored yet."""
        return Eigensolver(self.clustered_ham, basis, self.penalty, self.nroots)

    def _in_cut_basis(self, grown: Solution, thresholds: Thresholds, max_states: int) -> Solution:
        """Solve again in the most important of the grown states, and measure what that loses."""
        ham = self.clustered_ham
        roots = tucker.first_order_roots(ham, grown, thresholds, "en")
        basis = leading_states(grown.basis, roots, max_states)
        self.recorder.best = None  # The steps so far had more states than were asked for.
        trial = tucker.in_new_basis(grown.within_sectors_of(basis), basis, thresholds.select)
        cut = self.selected_ci(trial, thresholds, "cut basis")

        before, after = (self.ranked(solution, thresholds) for solution in (grown, cut))
        wanted = before.lowest(self.nroots)
        loss = np.abs(after.energies[after.lowest(self.nroots)] - before.energies[wanted])
        unseen = before.corrections + grown.outside_energies(ham, thresholds.select)
        self.cut_errors = loss + unseen[wanted]
        return cut

    def _scouted(self, basis: ClusterBasis) -> Solution:
        """Find the roots to start from: the reference alone, if nothing comes near it."""
        recorder = self.recorder
        target = self.start.target
        recorder.progress.announce("scouting")

        def record(solution: Solution, thresholds: Thresholds) -> None:
            recorder.record(solution, thresholds, "scouting")

        reference = self.start.reference_state(basis)
        scout = Scout(self.clustered_ham, basis, self.start.focks, target, self.penalty, record)
        self.has_coupled_ions = scout.has_coupled_ions
        try:
            self.is_isolated = self.is_isolated or scout.is_reference_isolated()
            if not self.is_isolated:
                return scout.contenders(self.options.thresholds).solution
        except MemoryBudgetError as error:
            is_one_state = reference.space.dim == target.nroots == 1
            can_start_from_reference = is_one_state and target.wfnsym is None
            if recorder.best is not None or not can_start_from_reference:
                raise
            recorder.problems.append(f"{error} So no lower state was looked for")
        return reference

    def _with_fewer_rivals(
        self, solver: Eigensolver, trial: TrialVectors, thresholds: Thresholds, stage: str
    ) -> TrialVectors:
        """Grow P at thresholds looser than these, and drop the rivals that each run rules out."""
        for eps in _RANKING_EPS.tolist():
            has_rivals = len(trial.vectors) > self.nroots
            is_on_the_way = 3 * thresholds.select < eps < self._last_ranked_at / 3
            if has_rivals and is_on_the_way:
                self._last_ranked_at = eps
                loose = Thresholds.of(eps)
                solution = self._grown(solver, trial, loose, stage)
                roots = self.ranked(solution, loose).roots_to_carry(self.nroots, eps)
                trial = solution.of_roots(roots).as_trial()
        return trial

    def _grown(
        self, solver: Eigensolver, trial: TrialVectors, thresholds: Thresholds, stage: str
    ) -> Solution:
        """Run the selected CI loop to its end, and record each of its steps."""
        for solution in grow(solver, trial, thresholds, self.options.partitioning):
            self.recorder.record(solution, thresholds, stage)
        return solution
