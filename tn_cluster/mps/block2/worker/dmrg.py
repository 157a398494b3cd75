"""DMRG in block2: scout every sector, then solve those that may hold the lowest states.

A guess at a single root is solved first. Its energy then ends most of the scouting early, and any
run that follows is its rival, which goes on only while it may end lower.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from pyblock2.driver.core import DMRGDriver, MPOAlgorithmTypes

from tn_cluster.mps.block2 import blocks
from tn_cluster.mps.block2.blocks import ExportedMPS
from tn_cluster.mps.block2.jobs import (
    DMRGJob,
    DMRGSweep,
    Integrals,
    Message,
    Request,
    SectorRun,
    Send,
)
from tn_cluster.mps.block2.worker import ranks, tensors
from tn_cluster.mps.block2.worker.scouting import (
    RESOLUTION,
    SectorScout,
    energy_ceiling,
    refine_scouts,
    scout_sectors,
)
from tn_cluster.mps.block2.worker.sweeps import (
    COLD_DAVIDSON_STEPS,
    FIRST_BOND,
    MOST_DAVIDSON_STEPS,
    Block2Sweeps,
    choose_sector,
    mps_near,
)
from tn_cluster.mps.block2.worker.tensors import MPO

_FIRST_DISCARDED_WEIGHT = 1e-6
"""What is assumed until a sweep at the full bond dimension has measured it."""

_COST_OF_WEIGHT = 10
"""In hartree: about what the energy loses for each unit of discarded weight."""

_SWEEPS_AHEAD = 4
"""At a fixed bond dimension, an energy may yet fall by this many times its last change."""

_SAME_STATE = 0.9
"""Two runs whose states share this much weight end in the same one."""


class _SectorStart(NamedTuple):
    """What the run of one sector begins with."""

    sector: int
    nroots: int
    states: list[ExportedMPS]
    bond_dim: int
    gap: float  # The least that may lie between two of its roots, or the last and the next.
    scout: SectorScout


def solve(request: Request[DMRGJob], send: Send[DMRGSweep]) -> Message[list[SectorRun]]:
    """Answer a `DMRGJob` with the best run of each sector that may hold the lowest states."""
    job = request["job"]
    driver = ranks.new_driver(request, su2=job.su2)
    choose_sector(driver, job, next(iter(job.state_counts)))  # Any sector will do for an MPO.
    mpo = _mpo(driver, job, job.integrals)
    scouts = scout_sectors(driver, mpo, _mpo(driver, job, job.symmetry_broken), job)
    unshifted_mpo = mpo if job.unshifted is None else _mpo(driver, job, job.unshifted)

    best: dict[int, SectorRun] = {}
    guessed = None
    if job.guesses and job.nroots == 1 and job.unshifted is None:
        ((sector, guesses),) = job.guesses.items()
        scout = scouts[sector]
        start = _SectorStart(sector, 1, guesses, _first_bond(guesses), scout.likely_gap, scout)
        guessed = _SectorSolver(driver, mpo, job, start, send).solve(mpo)
        assert guessed is not None
        best[sector] = guessed

    refine_scouts(scouts, job.nroots, np.inf if guessed is None else guessed.energies[0])
    for start in _starts(job, scouts, guessed):
        run = _SectorSolver(driver, mpo, job, start, send, guessed).solve(unshifted_mpo)
        if run is None:
            continue
        earlier = best.get(start.sector)
        if earlier is None or run.energies[0] < earlier.energies[0] - job.tol:
            best[start.sector] = run
    return {"content": list(best.values())}


def _mpo(driver: DMRGDriver, job: DMRGJob, integrals: Integrals) -> MPO:
    # block2 misreads arrays that are not contiguous, and changes h1 in place.
    build = partial(
        driver.get_qc_mpo,
        np.array(integrals.h1, order="C"),
        np.ascontiguousarray(integrals.eri),
        ecore=integrals.constant,
        integral_cutoff=job.cutoff,
        algo_type=MPOAlgorithmTypes.Conventional if job.norb > 3 else MPOAlgorithmTypes.NC,
        symmetrize=True,
        iprint=0,
    )
    return ranks.spread(driver, ranks.alone(driver, build))


def _starts(
    job: DMRGJob, scouts: dict[int, SectorScout], guessed: SectorRun | None
) -> Iterator[_SectorStart]:
    """Yield the runs to make, after any that was `guessed`.

    A guess's sector is first, so that a resumed run goes on where it stopped. The lowest is last.
    """
    ceiling = energy_ceiling(scouts, job.nroots)
    if guessed is not None:
        ceiling = min(ceiling, guessed.energies[0])

    def turn(sector: int) -> tuple[bool, float]:
        return sector not in job.guesses, -scouts[sector].energies[0]

    for sector in sorted(scouts, key=turn):
        scout = scouts[sector]
        n_contenders = scout.contenders(ceiling)
        nroots = min(max(n_contenders, 1), job.nroots)
        states = scout.lowest_states(n_contenders) if n_contenders else []
        gap = scout.least_gap(nroots)
        start = _SectorStart(sector, nroots, states, 2 * scout.bond_dim, gap, scout)
        if sector in job.guesses and job.nroots > 1:
            guesses = job.guesses[sector]
            if nroots > 1 or _weight_within(guesses[0], states) > 0.5:
                bond_dim = max(_first_bond(guesses), start.bond_dim)
                start = start._replace(states=[*guesses, *states], bond_dim=bond_dim)
            else:  # The guess is another state than the scout's, and either may be the lower.
                yield start._replace(states=guesses, bond_dim=_first_bond(guesses))
        solved = guessed.roots if guessed is not None and guessed.sector == sector else []
        if n_contenders == 1 and _weight_within(states[0], solved) > 0.5:
            continue  # The scout has found the state that the guess led to.
        if n_contenders:
            yield start


def _first_bond(guesses: list[ExportedMPS]) -> int:
    """A bond dimension that holds the guesses, with room to grow."""
    largest = max(sum(blocks.right_dims(site).values()) for guess in guesses for site in guess)
    return 2 * max(largest, FIRST_BOND)


def _weight_within(state: ExportedMPS, others: list[ExportedMPS]) -> float:
    """The weight of `state` that lies in the span of the orthogonal `others`."""
    squares = [blocks.overlap(state, other) ** 2 / blocks.overlap(other, other) for other in others]
    return sum(squares) / blocks.overlap(state, state)


class _SectorSolver:
    """The sweeps that take one start to convergence, each reported to the parent."""

    def __init__(
        self,
        driver: DMRGDriver,
        mpo: MPO,
        job: DMRGJob,
        start: _SectorStart,
        send: Send[DMRGSweep],
        guessed: SectorRun | None = None,
    ) -> None:
        choose_sector(driver, job, start.sector)
        mps = mps_near(driver, start.states, start.nroots)
        self._sweeps = Block2Sweeps(driver, mpo, mps, start.nroots)
        self._driver = driver
        self._job = job
        self._start = start
        self._send = send
        self._guessed = guessed
        self._is_cold = start.nroots > 1  # Several roots start at random within the bonds.

    def solve(self, unshifted_mpo: MPO) -> SectorRun | None:
        """Sweep to convergence. The energies are the states' expectation values of that MPO.

        A rival of a guess gives None once it has lost.
        """
        job = self._job
        start = self._start

        # 1. Double the bond dimension, with noise, up to the one asked for.
        bond_dim = start.bond_dim
        energies = start.scout.energies
        while 3 * bond_dim < 2 * job.bond_dim:
            previous = energies
            self._sweep(bond_dim, noise=1e-4, squared_residual=1e-6)
            energies = self._sweep(bond_dim, noise=1e-5, squared_residual=1e-6)
            if self._has_lost(energies[0], further_fall=2 * abs(previous[0] - energies[0])):
                return None
            bond_dim *= 2
        squared_residual = 1e-7
        if job.guesses:
            squared_residual = max(squared_residual, _squared_residual(job.tol, start.gap))
        energies = self._sweep(job.bond_dim, noise=1e-5, squared_residual=squared_residual)

        # 2. Sweep until the energy is steady, with no noise and a residual that is small enough.
        discarded_weight = _FIRST_DISCARDED_WEIGHT
        error = discarded_weight  # What the truncation costs, or a small part of `tol`.
        if job.guesses:
            error = max(error, self._allowed_error())
        converged = False
        for step in range(1, job.max_sweeps):
            noise = 1e-6 if step == 1 else 0.0
            squared_residual = _squared_residual(error, start.gap)
            previous = energies
            energies = self._sweep(job.bond_dim, noise=noise, squared_residual=squared_residual)
            discarded_weight = self._sweeps.discarded_weight
            error = self._allowed_error()
            is_steady = np.abs(energies - previous).max() < max(job.tol, discarded_weight)
            is_tight = squared_residual <= _squared_residual(10 * error, start.gap)
            if is_steady and is_tight and not noise:
                converged = True
                break
            if self._has_lost(energies[0], _SWEEPS_AHEAD * abs(previous[0] - energies[0])):
                return None

        # 3. A two-site energy is that of the state before truncation. Get the true one.
        if start.nroots == 1 and job.norb > 2:
            squared_residual = _squared_residual(error, start.gap)
            energies = self._sweeps.one_site_sweep(job.bond_dim, squared_residual=squared_residual)
            self._report(job.bond_dim, energies)
        roots = self._sweeps.exported_roots()
        if start.nroots > 1 or job.unshifted is not None:
            norms = [blocks.overlap(root, root) for root in roots]
            energies = self._expectation_values(unshifted_mpo) / norms

        return SectorRun(
            sector=start.sector,
            energies=np.sort(energies),
            roots=[roots[i] for i in np.argsort(energies)],
            discarded_weight=discarded_weight,
            converged=converged,
        )

    def _allowed_error(self) -> float:
        """What the eigensolver may leave in the energy, after the last sweep.

        From a guess each sweep starts near its answer, so a loose `tol` may spare it more steps.
        """
        job = self._job
        discarded_weight = self._sweeps.discarded_weight
        error = max(discarded_weight, 1e-3 * job.tol)
        if job.guesses:
            error = max(error, min(job.tol, _COST_OF_WEIGHT * discarded_weight))
        return error

    def _has_lost(self, energy: float, further_fall: float) -> bool:
        """Whether a rival cannot fall as low as the guess did, or has become the same state."""
        guessed = self._guessed
        if guessed is None:
            return False
        if energy - further_fall - RESOLUTION > guessed.energies[0]:
            return True
        may_be_mixed = self._start.scout.likely_gap == 0
        if may_be_mixed or guessed.sector != self._start.sector or energy < guessed.energies[0]:
            return False
        return _weight_within(guessed.roots[0], self._sweeps.exported_roots()) > _SAME_STATE

    def _sweep(self, bond_dim: int, *, noise: float, squared_residual: float) -> np.ndarray:
        energies = self._sweeps.sweep(
            bond_dim,
            noise=noise,
            squared_residual=squared_residual,
            steps=COLD_DAVIDSON_STEPS if self._is_cold else MOST_DAVIDSON_STEPS,
            is_cold=self._is_cold,
            is_growing=bond_dim < self._job.bond_dim,
        )
        self._is_cold = False
        self._report(bond_dim, energies)
        return energies

    def _report(self, bond_dim: int, energies: np.ndarray) -> None:
        guessed = self._guessed
        if guessed is not None and energies[0] >= guessed.energies[0] - self._job.tol:
            return  # A rival that is behind must not replace the checkpoint.
        roots = self._sweeps.exported_roots() if self._job.reports_states else []
        self._send({"content": DMRGSweep(self._start.sector, bond_dim, energies, roots)})

    def _expectation_values(self, mpo: MPO) -> np.ndarray:
        roots = self._sweeps.roots()
        return np.array([tensors.expectation(self._driver, mpo, root) for root in roots])


def _squared_residual(error: float, gap: float) -> float:
    """The r² at which Davidson's method may stop, for this `error` in the energy.

    A residual r leaves an error of r² / gap, and of r where the gap closes.
    """
    effective_gap = min(max(gap, 100 * error), 0.1)
    return float(np.clip(error * effective_gap, 1e-21, 1e-6))
