"""DMRG with one orbital a site: write the job for block2, and read its answer."""

from collections.abc import Iterable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from tn_cluster.clusters.basis.partition import Partition, checked_partition
from tn_cluster.hamiltonian import Hamiltonian
from tn_cluster.hamiltonian.hartree_fock import mean_field_densities
from tn_cluster.hamiltonian.symmetry import HIDDEN_SYMMETRY_ZERO, Labels, without_forbidden
from tn_cluster.hamiltonian.target import Target, state_counts
from tn_cluster.mps import conserved
from tn_cluster.mps.block2 import child
from tn_cluster.mps.block2.blocks import ExportedMPS, total_irrep
from tn_cluster.mps.block2.jobs import DMRGJob, DMRGSweep, Integrals, SectorRun
from tn_cluster.mps.block2.spin import block_mps_of
from tn_cluster.mps.block2.start import start_from
from tn_cluster.mps.block2.submit import submit_dmrg
from tn_cluster.mps.conserved import ConservedLabels
from tn_cluster.mps.guess import Guess, order_for
from tn_cluster.mps.monitor import SweepMonitor
from tn_cluster.mps.result import DMRGOutcome, Restart
from tn_cluster.mps.settings import DMRGSettings
from tn_cluster.mps.target import (
    MomentumAttempt,
    momentum_attempts,
    require_irrep,
    roots_of_momentum,
    with_momentum_shift,
)
from tn_cluster.network.blocks.block_mps import BlockMPS
from tn_cluster.orbitals import ordering
from tn_cluster.runtime.checks import choice
from tn_cluster.runtime.errors import InputError

_MIXING_MARGIN = 100
"""An integral matters if it is this many times `tol`, and a gap is within this many times of it."""


def orbital_dmrg(
    ham: Hamiltonian,
    clusters: Partition | None,
    order: str | Iterable[int] | None,
    target: Target,
    guess: Guess | None,
    settings: DMRGSettings,
    monitor: SweepMonitor,
) -> DMRGOutcome:
    """Find the target's lowest states in block2. The default order keeps `clusters` together.

    Everything is checked first: block2 answers bad input with a wrong number or a crash.
    """
    child.require_block2(settings.placement)
    if order is None and guess is not None:
        order = order_for(guess, ham)
    solver = _OrbitalSolver(ham, _checked_order(ham, order, clusters), target, settings, monitor)
    if guess is not None:
        solver.start_from(guess)

    if ham.orbsym is None:
        outcome = solver.lowest()
        why = "these orbitals mix irreps, so DMRG cannot keep to one"
        require_irrep(ham, target, outcome.states, why)
        return outcome
    return solver.lowest() if target.momentum is None else solver.lowest_of_momentum()


class _SectorRoot(NamedTuple):
    """One root, and the run that found it."""

    energy: float
    state: ExportedMPS
    run: SectorRun


class _OrbitalSolver:
    """The block2 jobs for one Hamiltonian, orbital order and target.

    A sector is a product of the orbitals' labels. Their low bits are the irreps that the
    Hamiltonian declares, and any bits above those are hidden parities.
    """

    def __init__(
        self,
        ham: Hamiltonian,
        order: list[int],
        target: Target,
        settings: DMRGSettings,
        monitor: SweepMonitor,
    ) -> None:
        self._ham = ham
        self._order = order
        self._partition = tuple((p,) for p in order)
        self._target = target
        self._settings = settings
        self._monitor = monitor
        self._declared_labels = ham.orbsym or (0,) * ham.norb
        self._declared_mask = (1 << max(self._declared_labels).bit_length()) - 1
        self._su2 = target.spin is not None
        self._n_electrons = sum(ham.nelec)
        self._twos = ham.nelec[0] - ham.nelec[1] if target.spin is None else target.spin
        self._guess: Guess | None = None
        self._restart_labels: Labels | None = None

    def start_from(self, guess: Guess) -> None:
        """Add a state to the scouts' starts. It cannot hold the run to its own sector."""
        self._guess = guess
        self._restart_labels = self._labels_if_restartable(guess)
        if guess.is_checkpoint and self._restart_labels is None:
            raise InputError(
                "The checkpoint has other electrons, spin, symmetry or orbital order than this run."
            )

    def _labels_if_restartable(self, guess: Guess) -> Labels | None:
        """The orbitals' labels in an earlier run, if block2 can take its state as it is."""
        restart = guess.restart
        if restart is None or guess.roots[0].partition != self._partition:
            return None
        labels = tuple(restart["orbsym"][site] for site in np.argsort(self._order))
        declared_labels = tuple(label & self._declared_mask for label in labels)
        fits = (
            restart["su2"] == self._su2
            and restart["target"] == [self._n_electrons, self._twos]
            and self._ham.orbsym in (None, declared_labels)
            and conserved.largest_forbidden(labels, self._ham) <= HIDDEN_SYMMETRY_ZERO
            and restart["irrep"] in self._state_counts(labels)
        )
        return labels if fits else None

    def _starts(self, labels: Labels) -> dict[int, list[ExportedMPS]]:
        """The roots of the guess in block2's blocks, by sector."""
        guess = self._guess
        if guess is None:
            return {}
        site_labels = [labels[p] for p in self._order]
        sectors = self._state_counts(labels)
        bond_dim = self._settings.bond_dim
        starts: dict[int, list[ExportedMPS]] = {}
        for root, form in enumerate(guess.roots):
            start: ExportedMPS | None
            if root == 0 and guess.restart is not None and labels == self._restart_labels:
                start = guess.restart["sites"]
            else:
                start = start_from(form, self._order, site_labels, sectors, self._target, bond_dim)
            if start is not None:
                starts.setdefault(total_irrep(start), []).append(start)
        return starts

    def lowest(self) -> DMRGOutcome:
        """The lowest states of all the sectors that the target admits."""
        if self._restart_labels is None:
            symmetry = conserved.conserved_labels(
                self._ham, self._order, self._declared_labels, adds_hidden=True
            )
        else:
            symmetry = self._conserving_only(self._restart_labels)
        runs = self._solve(symmetry)
        outcome = self._outcome(symmetry.labels, runs)
        if symmetry.labels == self._declared_labels or not self._may_mix(symmetry.labels, runs):
            return outcome

        declared = self._conserving_only(self._declared_labels)
        mixed = self._outcome(declared.labels, self._solve(declared))
        return mixed if mixed.energies.sum() < outcome.energies.sum() else outcome

    def lowest_of_momentum(self) -> DMRGOutcome:
        """The lowest states of one Λ in a linear molecule. block2 does not conserve Λ."""
        target = self._target
        symmetry = self._conserving_only(self._declared_labels)
        n_states = sum(self._state_counts(symmetry.labels).values())
        for attempt in momentum_attempts(target, n_states):
            (run,) = self._solve(symmetry, attempt)
            kept = roots_of_momentum(self._ham, target, self._converted(run.roots), attempt)
            if len(kept) == target.nroots:
                run = run._replace(energies=run.energies[kept], roots=[run.roots[n] for n in kept])
                return self._outcome(symmetry.labels, [run])
        raise InputError(
            f"The irrep {target.wfnsym} of the linear group {self._ham.groupname} could not be "
            f"told from those of another Λ, among {attempt.nroots} roots at bond_dim="
            f"{self._settings.bond_dim}. Raise bond_dim, or use tpsci."
        )

    def _conserving_only(self, labels: Labels) -> ConservedLabels:
        """These labels, with bridges across every other symmetry."""
        return conserved.conserved_labels(self._ham, self._order, labels, adds_hidden=False)

    def _state_counts(self, labels: Labels) -> dict[int, int]:
        """The number of states in each sector that the target admits."""
        counts = state_counts(self._ham.nelec, labels, self._target.spin)
        irrep = None if self._ham.orbsym is None else self._target.label
        return {
            sector: counts[sector]
            for sector in sorted(counts)
            if irrep is None or irrep == sector & self._declared_mask
        }

    def _may_mix(self, labels: Labels, runs: list[SectorRun]) -> bool:
        """Whether the small integrals that break a hidden parity matter, as between close roots."""
        coupling = conserved.largest_forbidden(labels, self._ham)
        if coupling <= _MIXING_MARGIN * self._settings.tol:
            return False
        gaps = (np.abs(a.energies[:, None] - b.energies).min() for a, b in combinations(runs, 2))
        return any(gap < _MIXING_MARGIN * coupling for gap in gaps)

    def _solve(
        self, symmetry: ConservedLabels, attempt: MomentumAttempt | None = None
    ) -> list[SectorRun]:
        """Run one job, and pass each of its sweeps on to the monitor."""
        monitor = self._monitor
        nroots = self._target.nroots
        if self._ham.norb == 1:  # block2 needs two sites.
            run = _one_orbital_run(self._ham, symmetry.labels[0])
            monitor.progress.record("exact", run.energies[0])
            return [run]

        def on_sweep(sweep: DMRGSweep) -> None:
            monitor.progress.record(f"bond {sweep.bond_dim}", sweep.energies[0])
            if monitor.is_watched:
                states = self._converted(sweep.roots[:nroots])
                restart = self._restart(symmetry.labels, sweep.sector, sweep.roots[0])
                monitor.report(DMRGOutcome(sweep.energies[:nroots], states, restart=restart))

        job = self._job(symmetry, attempt or MomentumAttempt(shift=0.0, nroots=nroots))
        monitor.progress.announce("scouting for the lowest states")
        return submit_dmrg(job, on_sweep, self._settings.placement)

    def _job(self, symmetry: ConservedLabels, attempt: MomentumAttempt) -> DMRGJob:
        ham = self._ham
        order = self._order
        labels = symmetry.labels

        def in_site_order(operator: Hamiltonian) -> Integrals:
            h1, eri = without_forbidden(labels, operator.h1, operator.eri)
            return Integrals(h1[np.ix_(order, order)], eri[np.ix_(*[order] * 4)], ham.ecore)

        shifted = with_momentum_shift(ham, attempt.shift) if attempt.shift else ham
        return DMRGJob(
            integrals=in_site_order(shifted),
            unshifted=in_site_order(ham) if attempt.shift else None,
            symmetry_broken=in_site_order(conserved.symmetry_broken(shifted, symmetry)),
            orbsym=[labels[p] for p in order],
            su2=self._su2,
            n_electrons=self._n_electrons,
            twos=self._twos,
            state_counts=self._state_counts(labels),
            guesses=self._starts(labels),
            filling=np.einsum("spp->p", mean_field_densities(ham))[order],
            energy_scale=conserved.energy_scale(ham),
            reports_states=self._monitor.is_watched,
            bond_dim=self._settings.bond_dim,
            nroots=attempt.nroots,
            tol=self._settings.tol,
            max_sweeps=self._settings.max_sweeps,
            cutoff=self._settings.cutoff,
        )

    def _outcome(self, labels: Labels, runs: list[SectorRun]) -> DMRGOutcome:
        """The lowest roots of all the runs together."""
        roots = [
            _SectorRoot(energy, state, run)
            for run in runs
            for energy, state in zip(run.energies, run.roots, strict=True)
        ]
        roots = sorted(roots, key=lambda root: root.energy)[: self._target.nroots]
        return DMRGOutcome(
            energies=np.array([root.energy for root in roots]),
            states=self._converted([root.state for root in roots]),
            discarded_weight=max(root.run.discarded_weight for root in roots),
            converged=all(root.run.converged for root in roots),
            restart=self._restart(labels, roots[0].run.sector, roots[0].state),
        )

    def _converted(self, states: list[ExportedMPS]) -> tuple[BlockMPS, ...]:
        nelec = self._ham.nelec
        return tuple(block_mps_of(state, self._partition, nelec, self._su2) for state in states)

    def _restart(self, labels: Labels, sector: int, state: ExportedMPS) -> Restart:
        return Restart(
            su2=self._su2,
            target=[self._n_electrons, self._twos],
            orbsym=[labels[p] for p in self._order],
            irrep=sector,
            sites=state,
        )


def _one_orbital_run(ham: Hamiltonian, orbital_irrep: int) -> SectorRun:
    """What block2 would give for a single orbital."""
    n_electrons = sum(ham.nelec)
    repulsion = ham.eri.item() if n_electrons == 2 else 0.0
    energy = ham.ecore + n_electrons * ham.h1.item() + repulsion
    unpaired = n_electrons % 2
    irrep = orbital_irrep if unpaired else 0
    left = (unpaired, unpaired, 0)
    label = (n_electrons, unpaired, irrep)
    right = (n_electrons + unpaired, 0, irrep)
    state = [{(left, label, right): np.ones((1, 1, 1))}]
    return SectorRun(irrep, np.array([energy]), [state], discarded_weight=0.0, converged=True)


def _checked_order(
    ham: Hamiltonian, order: str | Iterable[int] | None, clusters: Partition | None
) -> list[int]:
    """The orbital of each site, from the argument `order` of `dmrg`."""
    if order is None:
        return ordering.banded_order(ordering.interaction_weights(ham), clusters).tolist()
    if isinstance(order, str):
        choice("order", order, ("fiedler",))
        return ordering.fiedler_order(ham).tolist()
    try:
        return [p for (p,) in checked_partition([[p] for p in order], ham.norb)]
    except (InputError, TypeError):
        raise InputError(
            f"order must list each of the {ham.norb} orbitals once, not {order!r}."
        ) from None
