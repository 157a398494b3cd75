"""The steps that `mrci` and `mrpt` share, up to their first job."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tn_cluster.hamiltonian import Hamiltonian
from tn_cluster.mps.block2.blocks import ExportedMPS, overlap
from tn_cluster.mps.block2.cost import Operator, exact_bond
from tn_cluster.mps.block2.jobs import ExcitationSpace, MRCIJob, MRPTAnswer, SweepLimits
from tn_cluster.mps.long_runs.resources import Resources
from tn_cluster.mps.long_runs.resume import SavedWork
from tn_cluster.mps.multireference import natural
from tn_cluster.mps.multireference.active_space import ReferenceState
from tn_cluster.mps.multireference.problem import (
    LEAST_REFERENCE_BOND_DIM,
    MultireferenceProblem,
    solve_active_space,
)
from tn_cluster.mps.multireference.references import StateChoice
from tn_cluster.mps.multireference.runs import JobRunner, first_order_doubts
from tn_cluster.mps.multireference.spaces import OrbitalSpaces
from tn_cluster.mps.multireference.zeroth_order import MRPT_RANK, mrpt_job, operator_kinds
from tn_cluster.mps.placement import Placement
from tn_cluster.runtime.errors import InputError, MemoryBudgetError, SolverError
from tn_cluster.runtime.results.progress import Progress

if TYPE_CHECKING:
    from pyscf.mcscf.casci import CASBase

_NEVPT2_LIMITS = SweepLimits(bond_dim=200, tol=1e-6, max_sweeps=40)
"""Fixed, so that runs at any `bond_dim` get the same natural orbitals, and can be extrapolated."""

_LONG_WAY_TO_EXACT = 10_000
"""MRCI gets a first-order start if an exact state has more multiplets than this on a bond."""

_START_SWEEPS = 3

_MOST_START_WEIGHT = 2.0
"""A Ψ1 with a larger squared norm is no correction to Ψ0."""


class Method(NamedTuple):
    """What the preparation must know of a call. The arguments are those of `mrci`, once checked."""

    variant: str
    operators: Sequence[Operator]
    rank: int
    large_sites: bool
    bond_dim: int
    ref_bond_dim: int | None
    min_occupation: float | None
    placement: Placement
    is_ci: bool = False


class Prepared(NamedTuple):
    """A problem in its final orbitals, and what solves its jobs.

    `e_dropped` has, for each reference, the energy of the external orbitals that were dropped.
    """

    problem: MultireferenceProblem
    runner: JobRunner
    e_dropped: dict[ReferenceState, float]
    doubts: list[str]


def prepare(
    source: Hamiltonian | CASBase,
    spaces: OrbitalSpaces,
    wanted: StateChoice,
    method: Method,
    saved: SavedWork,
    progress: Progress,
) -> Prepared:
    """Say what the run will take, solve the active space, and choose the external orbitals."""
    placement = method.placement
    resources = Resources(placement, method.operators, method.bond_dim)
    runner = JobRunner(method.variant, placement, resources, saved, progress)

    def expect(spaces: OrbitalSpaces) -> None:
        space = spaces.excitation_space(method.rank, method.large_sites, wanted.spin)
        progress.note(resources.described(resources.plan(space, wanted.nroots or 1)))
        start = _start_resources(space, runner) if method.is_ci else None
        if start is not None:
            plan = start.plan(replace(space, rank=MRPT_RANK), nroots=1)
            progress.note(f"for a first-order start, {start.described(plan)}")

    def solve(bond_dim: int) -> MultireferenceProblem:
        ref_bond_dim = method.ref_bond_dim
        return solve_active_space(source, spaces, wanted, bond_dim, ref_bond_dim, placement, saved)

    if method.min_occupation is None:
        expect(spaces)
        problem = solve(method.bond_dim)
        return Prepared(problem, runner, dict.fromkeys(problem.references, 0.0), [])

    # 1. NEVPT2 in all the orbitals, and the natural orbitals of its density.
    labels = spaces.orbsym[spaces.external]
    if len(labels) < 2:
        raise InputError("min_occupation needs two or more external orbitals; leave it out.")
    pt_resources = Resources(placement, operator_kinds("nevpt", 2), _NEVPT2_LIMITS.bond_dim)
    plan = pt_resources.plan(spaces.excitation_space(MRPT_RANK, True, wanted.spin), nroots=1)
    progress.note(f"for the natural orbitals, {pt_resources.described(plan)}")
    pt_runner = JobRunner("natural orbitals", placement, pt_resources, saved, progress)
    whole = solve(LEAST_REFERENCE_BOND_DIM)
    in_all = _nevpt2(whole, pt_runner)
    density = np.mean([natural.external_density(answer, len(labels)) for answer in in_all], axis=0)
    orbitals = natural.natural_orbitals(density, labels, method.min_occupation)
    progress.note(f"keeps {len(orbitals.labels)} of {len(labels)} natural external orbitals")
    problem = natural.in_natural_orbitals(whole, orbitals)
    expect(problem.spaces)

    # 2. NEVPT2 in those that are kept.
    in_kept = _nevpt2(problem, pt_runner) if len(orbitals.labels) < len(labels) else in_all
    e_dropped = [full.e_pt2 - kept.e_pt2 for full, kept in zip(in_all, in_kept, strict=True)]
    doubts = []
    if in_kept is not in_all and any(map(_is_doubtful, in_all + in_kept)):
        doubts.append(
            "NEVPT2 diverges or does not converge here, so e_dropped cannot be trusted. Enlarge "
            "the active space, or leave out min_occupation."
        )

    # 3. The references again, if this run's are to be better than those.
    if method.ref_bond_dim is None and method.bond_dim > LEAST_REFERENCE_BOND_DIM:
        problem = problem.with_references(solve(method.bond_dim).references)
    return Prepared(problem, runner, dict(zip(problem.references, e_dropped, strict=True)), doubts)


def first_order_start(
    problem: MultireferenceProblem, reference: ReferenceState, job: MRCIJob, runner: JobRunner
) -> ExportedMPS | None:
    """A rough Ψ1 of NEVPT2, or None if it would not pay, has no room, or meets an intruder.

    From Ψ0 alone, a sweep finds only a few more of the excitations that span a long MPS. So the
    energy creeps, and can look converged far above its minimum. Ψ1 has them all.
    """
    resources = _start_resources(job.space, runner)
    if resources is None:
        return None
    limits = SweepLimits(job.limits.bond_dim, tol=1e-3, max_sweeps=_START_SWEEPS)
    pt_job = mrpt_job(problem, reference, "nevpt", 2, limits, job.space.large_sites)
    unsaved = SavedWork(None, "mrpt", {})
    pt_runner = replace(runner, variant="first-order start", resources=resources, saved=unsaved)
    answer = pt_runner.mrpt(pt_job, key="")
    if answer.e_pt2 >= 0 or overlap(answer.first_order, answer.first_order) > _MOST_START_WEIGHT:
        runner.progress.note("goes without its first-order start, which meets an intruder")
        return None
    return answer.first_order


def _start_resources(space: ExcitationSpace, runner: JobRunner) -> Resources | None:
    """Those of a first-order start, if one would pay and there is room for it."""
    if exact_bond(space) < _LONG_WAY_TO_EXACT:
        return None
    resources = runner.resources.with_operators(operator_kinds("nevpt", 2))
    try:
        resources.plan(replace(space, rank=MRPT_RANK), nroots=1)
    except (MemoryBudgetError, SolverError) as error:
        runner.progress.note(f"has no room for a first-order start. {error}")
        return None
    return resources


def _nevpt2(problem: MultireferenceProblem, runner: JobRunner) -> list[MRPTAnswer]:
    """The answer for each of the problem's references."""
    answers = []
    for reference in problem.references:
        job = mrpt_job(problem, reference, "nevpt", 2, _NEVPT2_LIMITS, large_sites=True)
        answers.append(runner.mrpt(job, f"NEVPT2 of {problem.key_of([reference])}"))
    return answers


def _is_doubtful(answer: MRPTAnswer) -> bool:
    return not answer.converged or bool(first_order_doubts(answer))
