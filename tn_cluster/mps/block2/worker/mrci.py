"""Uncontracted MRCI, ACPF and AQCC in block2: DMRG on H + Δ P (eqs. 3, 10 and 11)."""

import block2
import numpy as np
from block2 import su2

from tn_cluster.mps.block2 import blocks
from tn_cluster.mps.block2.blocks import ExportedMPS
from tn_cluster.mps.block2.jobs import Message, MRCIAnswer, MRCIJob, Request, Send, SweepState
from tn_cluster.mps.block2.worker import ranks
from tn_cluster.mps.block2.worker.multireference import RestrictedStates
from tn_cluster.mps.block2.worker.schedule import NOISES, sweep_until_steady
from tn_cluster.mps.block2.worker.steps import StepOutcome, Stepper

_SHIFT_TOLERANCE = 1e-6
"""Δ is updated only if it is further off than this: the functional is stationary in it."""

_MOST_DAVIDSON_STEPS = 200


def solve(request: Request[MRCIJob], send: Send[SweepState]) -> Message[MRCIAnswer]:
    """Answer an `MRCIJob`."""
    job = request["job"]
    states = RestrictedStates(request)
    sweeps = _MRCISweeps(job, states)
    last, converged = sweep_until_steady(sweeps, job, send)
    roots = sweeps.roots()
    answer = MRCIAnswer(
        energies=last.energies,
        roots=roots,
        reference_weights=[states.reference_weight(root) for root in roots],
        references=[states.reference(number) for number in range(len(job.references))],
        discarded_weight=last.discarded_weight,
        converged=converged,
        end_bases=states.lattice.end_bases,
    )
    return {"content": answer}


class _MRCISweeps:
    """Sweeps on H + Δ P, where P = 1 − P_ref, and Δ = (1 − g) ΔE follows the energy.

    A shift belongs to one root, that of the reference. So with g < 1 only that root counts.
    """

    def __init__(self, job: MRCIJob, states: RestrictedStates) -> None:
        self._job = job
        self._states = states
        self._is_shifted = job.g < 1
        self._mpo = states.lattice.mpo(job.integrals, with_projector=self._is_shifted)
        self.noises = NOISES
        if job.first_order is not None:
            self._mps = states.with_first_order("KET", job.first_order)
            if job.space.rank == 2:  # Ψ1 has every kind of excitation, which noise is to find.
                self.noises = NOISES[-1:]
        elif job.start is not None:
            self._mps = states.resumed("KET", job.nroots)
        elif job.nroots == 1:
            self._mps = states.near_reference("KET")
        else:
            self._mps = states.random("KET", job.nroots)
        self.shift = 0.0 if job.start is None else job.start.shift
        self._stepper: Stepper | None = None  # None until its environments have the shift.

    def sweep(self, noise: float, squared_residual: float) -> tuple[np.ndarray, float]:
        """Sweep once, and then bring Δ up to date."""
        job = self._job
        if self._stepper is None:
            self._stepper = self._new_stepper()
        solver = self._solver

        def optimise(site: int, is_forward: bool, noise: float, is_solved: bool) -> StepOutcome:
            solver.davidson_soft_max_iter = job.nroots if is_solved else _MOST_DAVIDSON_STEPS
            step = solver.blocking(site, is_forward, job.limits.bond_dim, noise, squared_residual)
            return StepOutcome(list(step.energies), step.error)

        steps = self._stepper.sweep(optimise, noise)
        # Near the ends there may be room for fewer states than roots. Take the lowest full set.
        lowest = min(steps, key=lambda step: (-len(step.values), step.values[-1]))
        eigenvalues = np.array(lowest.values)
        discarded_weight = max(step.discarded_weight for step in steps)
        if not self._is_shifted:
            return eigenvalues, discarded_weight

        e_corr = self._functional(eigenvalues)
        shift = (1 - job.g) * e_corr  # Eq. 10.
        if abs(shift - self.shift) > _SHIFT_TOLERANCE:
            self.shift = shift
            self._stepper = None
        return np.array([job.e_ref + e_corr]), discarded_weight

    def states(self) -> list[ExportedMPS]:
        """Every root."""
        return self._states.exported(self._mps, self._job.nroots)

    def roots(self) -> list[ExportedMPS]:
        """The states whose energies `sweep` gives."""
        roots = self.states()
        return [roots[self._most_like_reference(roots)]] if self._is_shifted else roots

    def _new_stepper(self) -> Stepper:
        states = self._states
        mpo = self._mpo.mpo
        if self._is_shifted:  # Δ P = Δ − Δ P_ref.
            self._mpo.set_projector(-self.shift)
            mpo.const_e = self._job.integrals.constant + self.shift
        environment = states.environment(mpo, self._mps, self._mps, "H", is_cached=True)
        solver = su2.DMRG(environment, block2.VectorUBond([1]), block2.VectorDouble([0]))
        solver.noise_type = ranks.noise_type(states.driver)
        solver.iprint = 0
        solver.cutoff = 1e-20
        self._solver = solver
        bond_dim = self._job.limits.bond_dim
        return Stepper(states.driver, states.lattice, solver, [environment], bond_dim)

    def _functional(self, eigenvalues: np.ndarray) -> float:
        """ΔE = ⟨H − E0⟩ / (1 − (1 − g) ⟨P⟩), for the root that is most like the reference."""
        job = self._job
        roots = self.states()
        root = self._most_like_reference(roots)
        excited_weight = 1 - self._states.reference_weight(roots[root])
        numerator = eigenvalues[root] - job.e_ref - self.shift * excited_weight
        return numerator / (1 - (1 - job.g) * excited_weight)

    def _most_like_reference(self, roots: list[ExportedMPS]) -> int:
        reference = self._states.reference()
        return int(np.argmax([abs(blocks.overlap(reference, root)) for root in roots]))
