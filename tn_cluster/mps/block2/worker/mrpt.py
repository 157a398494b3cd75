"""Uncontracted multireference perturbation theory in block2 (eqs. 12 and 13).

The Hylleraas functional is least where (H0 − E0) Ψ1 = −V Ψ0. block2 solves A x = V Ψ0, so x = −Ψ1.
"""

import block2
import numpy as np
from block2 import su2

from tn_cluster.mps.block2.blocks import ExportedMPS
from tn_cluster.mps.block2.jobs import Message, MRPTAnswer, MRPTJob, Request, Send, SweepState
from tn_cluster.mps.block2.worker.multireference import RestrictedStates
from tn_cluster.mps.block2.worker.schedule import NOISES, sweep_until_steady
from tn_cluster.mps.block2.worker.steps import StepOutcome, Stepper
from tn_cluster.mps.block2.worker.tensors import value_of

_REFERENCE_HEADROOM = 100
"""Bond states beyond those that Ψ0 has, so that the sweeps never truncate it."""

_MOST_LINEAR_STEPS = 1000


def solve(request: Request[MRPTJob], send: Send[SweepState]) -> Message[MRPTAnswer]:
    """Answer an `MRPTJob`."""
    job = request["job"]
    states = RestrictedStates(request)
    sweeps = _MRPTSweeps(job, states)
    last, converged = sweep_until_steady(sweeps, job, send)
    (sites,) = sweeps.states()
    sites[0] = {key: -array for key, array in sites[0].items()}
    answer = MRPTAnswer(
        e_pt2=float(last.energies[0]) - job.e_ref,
        e_pt3=sweeps.third_order() if job.order == 3 else 0.0,
        first_order=sites,
        discarded_weight=last.discarded_weight,
        converged=converged,
        end_bases=states.lattice.end_bases,
    )
    return {"content": answer}


class _MRPTSweeps:
    """Sweeps that minimise the Hylleraas functional (eq. 12). Its least value is E2."""

    shift = 0.0
    noises = NOISES

    def __init__(self, job: MRPTJob, states: RestrictedStates) -> None:
        self._job = job
        self._states = states
        lattice = states.lattice

        # 1. The two sides of the equation: A = H0 − E0 + λ P_ref, and V Ψ0.
        zeroth_order = lattice.mpo(job.zeroth_order, with_projector=True)
        zeroth_order.set_projector(job.penalty)
        self._v = lattice.mpo(job.perturbation, with_projector=False, same_state=False).mpo
        x = states.random("BRA", 1) if job.start is None else states.resumed("BRA", 1)
        reference = states.imported("KET", [states.reference()])
        states.driver.align_mps_center(x, reference)
        right_side = states.environment(self._v, x, reference, "R")
        self._x = x
        self._bond_dims = (job.limits.bond_dim, reference.info.bond_dim + _REFERENCE_HEADROOM)
        schedule = [block2.VectorUBond([bond_dim]) for bond_dim in self._bond_dims]

        # 2. Start at x = V Ψ0. A long random state hardly overlaps that, and noise would drown it.
        if job.start is None:
            self._solver = su2.Linear(right_side, *schedule, block2.VectorDouble([0]))
            self._solver.iprint = 0
            self._solver.cutoff = 0.0
            self._stepper = self._new_stepper([right_side])
            for _ in range(2):
                self.sweep(0.0, 0.0)

        # 3. The solver of A x = V Ψ0.
        left_side = states.environment(zeroth_order.mpo, x, x, "L")
        self._solver = su2.Linear(left_side, right_side, None, *schedule, block2.VectorDouble([0]))
        self._solver.noise_type = block2.NoiseTypes.ReducedPerturbative
        self._solver.iprint = 0
        self._solver.cutoff = 1e-24
        self._stepper = self._new_stepper([right_side, left_side])

    def _new_stepper(self, environments: list[su2.MovingEnvironment]) -> Stepper:
        states = self._states
        bond_dim = self._job.limits.bond_dim
        return Stepper(states.driver, states.lattice, self._solver, environments, bond_dim)

    def sweep(self, noise: float, squared_residual: float) -> tuple[np.ndarray, float]:
        """Sweep once. The energy is that of the step which gains least, as the state does."""
        solver = self._solver
        # Here the energy's error is of first order in the residual, which must be the smaller.
        tightened = squared_residual if noise else min(1e-3 * squared_residual, 1e-9)
        threshold = max(tightened, min(self._job.limits.tol**2, 1e-5))

        def optimise(site: int, is_forward: bool, noise: float, is_solved: bool) -> StepOutcome:
            solver.linear_soft_max_iter = 1 if is_solved else _MOST_LINEAR_STEPS
            step = solver.blocking(site, is_forward, *self._bond_dims, noise, threshold)
            return StepOutcome(list(step.targets), step.error)

        steps = self._stepper.sweep(optimise, noise)
        e_pt2 = -np.min([step.values[-1] for step in steps])
        return np.array([self._job.e_ref + e_pt2]), max(step.discarded_weight for step in steps)

    def states(self) -> list[ExportedMPS]:
        """x, which is −Ψ1."""
        return self._states.exported(self._x, 1)

    def third_order(self) -> float:
        """E3 = ⟨Ψ1|V|Ψ1⟩ (eq. 13)."""
        environment = self._states.environment(self._v, self._x, self._x, "V")
        return value_of(self._states.driver, environment)
