"""Run the jobs of `mrci` and `mrpt`, and collect what both results report."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypedDict, TypeVar

import numpy as np

from tn_cluster.clusters.basis.partition import Partition
from tn_cluster.hamiltonian import Hamiltonian
from tn_cluster.hamiltonian.integrals import checksum
from tn_cluster.mps.block2 import blocks, submit
from tn_cluster.mps.block2.blocks import EndBases, ExportedMPS
from tn_cluster.mps.block2.jobs import (
    MRCIAnswer,
    MRCIJob,
    MRPTAnswer,
    MRPTJob,
    MultireferenceAnswer,
    SweepLimits,
    SweepState,
)
from tn_cluster.mps.long_runs.resources import Resources
from tn_cluster.mps.long_runs.resume import Answer, SavedWork
from tn_cluster.mps.multireference import one_determinant
from tn_cluster.mps.multireference.active_space import ReferenceState
from tn_cluster.mps.multireference.problem import MultireferenceProblem
from tn_cluster.mps.multireference.spaces import OrbitalSpaces
from tn_cluster.mps.placement import Placement
from tn_cluster.runtime.checks import count, threshold
from tn_cluster.runtime.errors import ConvergenceWarning, SolverError
from tn_cluster.runtime.results.labels import StateLabel
from tn_cluster.runtime.results.progress import Progress, Step

Job = TypeVar("Job", MRCIJob, MRPTJob)

LEAST_C0_SQUARED = 0.7
"""Below this weight, the reference no longer describes the state."""

_ROUNDING = 1e-10
"""An E2 that is more positive than this has met an intruder state."""


class SharedFields(TypedDict):
    """The fields that `MRCIResult` and `MRPTResult` get in the same way."""

    converged: bool
    history: tuple[Step, ...]
    hamiltonian: Hamiltonian
    variant: str
    inactive: int
    active: int
    e_ref: float
    bond_dim: int
    discarded_weight: float
    clusters: Partition
    _known_labels: tuple[StateLabel, ...]
    _strings: EndBases


def checked_limits(bond_dim: object, tol: object, max_sweeps: object) -> SweepLimits:
    return SweepLimits(
        bond_dim=count("bond_dim", bond_dim, 1),
        tol=threshold("tol", tol),
        max_sweeps=count("max_sweeps", max_sweeps, 1),
    )


def saved_work(
    checkpoint: str | os.PathLike[str] | None,
    solver: str,
    spaces: OrbitalSpaces,
    settings: Mapping[str, object],
) -> SavedWork:
    """Open a checkpoint, which must be for these orbitals, integrals and other `settings`."""
    if checkpoint is None:
        return SavedWork(None, solver, {})
    problem = {
        "Hamiltonian": checksum(spaces.ham),
        "orbital space": (spaces.n_inactive, spaces.n_active),
        "symmetry": [int(label) for label in spaces.orbsym],
    }
    return SavedWork(checkpoint, solver, {**problem, **settings})


@dataclass(frozen=True)
class JobRunner:
    """Answers the jobs of one call, from its checkpoint as far as that goes.

    A job's `key` names its references in the checkpoint.
    """

    variant: str
    placement: Placement
    resources: Resources
    saved: SavedWork
    progress: Progress

    def mrci(
        self, job: MRCIJob, key: str, shown_root: int, first_order: Callable[[], ExportedMPS | None]
    ) -> MRCIAnswer:
        """Answer an MRCI job. The history follows `shown_root`.

        `first_order` is called for a start, if there is one root and its bonds are to grow.
        """
        if one_determinant.has_one_determinant(job.space):
            self.progress.record("reference", job.e_ref)
            return one_determinant.mrci_answer(job)
        key = f"{key}, {job.nroots} roots"
        if job.nroots == 1 and not self.saved.has_reached(key, job.limits.bond_dim):
            job = replace(job, first_order=first_order())
        self.progress.record("reference", job.e_ref)
        answer = self.saved.answer(key, job, MRCIAnswer)
        if answer is None:
            return self._solve(submit.submit_mrci, job, key, job.nroots, shown_root)
        self._record(answer.energies, shown_root)
        return answer

    def mrpt(self, job: MRPTJob, key: str) -> MRPTAnswer:
        """Answer an MRPT job. The history follows E0 + E2."""
        self.progress.record("reference", job.e_ref)
        if one_determinant.has_one_determinant(job.space):
            return one_determinant.mrpt_answer(job)
        answer = self.saved.answer(key, job, MRPTAnswer)
        if answer is None:
            return self._solve(submit.submit_mrpt, job, key, nroots=1, shown_root=0)
        self._record(np.array([job.e_ref + answer.e_pt2]), shown_root=0)
        return answer

    def _solve(
        self,
        submitted: Callable[[Job, Callable[[SweepState], None], Placement], Answer],
        job: Job,
        key: str,
        nroots: int,
        shown_root: int,
    ) -> Answer:
        saved = self.saved
        plan = self.resources.plan(job.space, nroots)
        start = saved.start(key, job.limits.bond_dim)
        if start is not None:
            self.progress.note(f"resumes after sweep {start.n_sweeps} at bond {start.bond_dim}")
        job = replace(
            job,
            start=start,
            reports_states=saved.is_kept,
            sites_on_disk=plan.sites_on_disk,
            disk_stack=plan.disk_stack,
        )

        def on_sweep(sweep: SweepState) -> None:
            if not np.isfinite(sweep.energies).all():
                raise SolverError(
                    f"A sweep of {self.variant} gave the energy {sweep.energies[0]}. Enlarge the "
                    "active space, or change bond_dim."
                )
            saved.save_sweep(key, sweep)
            self._record(sweep.energies, shown_root)

        answer = submitted(job, on_sweep, self.placement)
        saved.save_answer(key, job, answer)
        return answer

    def _record(self, energies: np.ndarray, shown_root: int) -> None:
        self.progress.record(self.variant, energies[min(shown_root, len(energies) - 1)])


def first_order_doubts(answer: MRPTAnswer) -> list[str]:
    """The reason, if there is one, why Ψ1 is no small correction."""
    c0_squared = 1 / (1 + blocks.overlap(answer.first_order, answer.first_order))
    if c0_squared >= LEAST_C0_SQUARED and answer.e_pt2 <= _ROUNDING:
        return []
    return [
        f"The linear solve diverges, or meets an intruder: c0² is {c0_squared:.3f} and E2 "
        f"{answer.e_pt2:.3g}. Enlarge the active space."
    ]


def shared_fields(
    problem: MultireferenceProblem,
    references: Sequence[ReferenceState],
    answers: Sequence[MultireferenceAnswer],
    variant: str,
    limits: SweepLimits,
    progress: Progress,
    doubts: Sequence[str],
) -> SharedFields:
    """Collect the fields of a result, with one reference and one answer for each root.

    Each of the `doubts` about the energy becomes a warning, as do sweeps that did not converge.
    The result then does not count as converged.
    """
    if not all(answer.converged for answer in answers):
        unsteady = (
            f"{variant} did not converge in {limits.max_sweeps} sweeps; raise max_sweeps or tol."
        )
        doubts = [unsteady, *doubts]
    for doubt in doubts:
        warnings.warn(doubt, ConvergenceWarning, stacklevel=3)
    spaces = problem.spaces
    return SharedFields(
        converged=not doubts and all(reference.converged for reference in references),
        history=progress.history,
        hamiltonian=spaces.ham,
        variant=variant,
        inactive=spaces.n_inactive,
        active=spaces.n_active,
        e_ref=references[0].energy,
        bond_dim=limits.bond_dim,
        discarded_weight=max(answer.discarded_weight for answer in answers),
        clusters=_orbitals_of_sites(problem, answers[0].end_bases),
        _known_labels=tuple(reference.label for reference in references),
        _strings=answers[0].end_bases,
    )


def _orbitals_of_sites(problem: MultireferenceProblem, end_bases: EndBases) -> Partition:
    def sites(space: slice, is_large: bool) -> Partition:
        orbitals = tuple(problem.order[space])
        return (orbitals,) if is_large else tuple((p,) for p in orbitals)

    spaces = problem.spaces
    inactive_basis, external_basis = end_bases
    return (
        sites(spaces.inactive, is_large=bool(inactive_basis))
        + sites(spaces.active, is_large=False)
        + sites(spaces.external, is_large=bool(external_basis))
    )
