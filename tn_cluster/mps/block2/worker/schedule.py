"""The noise and the precision of each sweep of MRCI or MRPT, and when the sweeps stop."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from tn_cluster.mps.block2.blocks import ExportedMPS
from tn_cluster.mps.block2.jobs import MultireferenceJob, Send, SweepState

NOISES: Sequence[float] = (1e-4, 1e-4, 1e-5, 1e-6)
"""The noise of the first sweeps. Later ones have none."""

_FIRST_DISCARDED_WEIGHT = 1e-4
"""What is assumed until a sweep has measured it."""


class Sweeps(Protocol):
    """The sweeps of one method.

    Attributes
    ----------
    shift : float
        Δ of eq. 10, for the next sweep.
    noises : sequence of float
        Those of the first sweeps.
    """

    shift: float
    noises: Sequence[float]

    def sweep(self, noise: float, squared_residual: float) -> tuple[np.ndarray, float]:
        """Sweep once, and return the energies and the discarded weight."""

    def states(self) -> list[ExportedMPS]:
        """All that another job needs to go on."""


def sweep_until_steady(
    sweeps: Sweeps, job: MultireferenceJob, send: Send[SweepState]
) -> tuple[SweepState, bool]:
    """Sweep until three sweeps give one energy, two of them without noise. Also say if they did.

    A job that resumes at the same bond dimension takes up the schedule where it was left.
    """
    limits = job.limits
    unknown = np.array([np.inf])
    last = SweepState(unknown, _FIRST_DISCARDED_WEIGHT, limits.bond_dim, 0, 0.0, [])
    if job.start is not None and job.start.bond_dim == limits.bond_dim:
        last = job.start
    earlier, previous = unknown, last.energies
    end = last.n_sweeps + limits.max_sweeps
    n_noisy = min(len(sweeps.noises), end - 1)
    for step in range(last.n_sweeps, end):
        noise = sweeps.noises[step] if step < n_noisy else 0.0
        # Solve each step a little better than the truncation, the noise and `tol` can show.
        squared_residual = max(
            min(0.1 * last.discarded_weight, 1e-5), 0.1 * noise, 1e-3 * limits.tol
        )
        energies, discarded_weight = sweeps.sweep(noise, squared_residual)
        is_finite = np.isfinite(energies).all()
        states = sweeps.states() if job.reports_states and is_finite else []
        last = SweepState(
            energies, discarded_weight, limits.bond_dim, step + 1, sweeps.shift, states
        )
        send({"content": last})
        if not is_finite:  # The parent stops at that message.
            break
        # Two sweeps that agree would not do. They share a step, which may be the lowest of both.
        earlier_noise = sweeps.noises[-1] if step == len(sweeps.noises) + 1 else 0.0
        last_change = np.abs(energies - previous).max()
        change_in_two = np.abs(energies - earlier).max()
        is_steady = last_change < max(limits.tol, 0.1 * discarded_weight)
        was_steady = change_in_two < max(limits.tol, discarded_weight, earlier_noise)
        if step > len(sweeps.noises) and is_steady and was_steady:
            return last, True
        earlier, previous = previous, energies
    return last, False
