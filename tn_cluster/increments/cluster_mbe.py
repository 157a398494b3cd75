"""The FCI energy as a many-body expansion over clusters: the steps of the method."""

import os
import warnings
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from tn_cluster.hamiltonian import Hamiltonian
from tn_cluster.hamiltonian.integrals import checksum
from tn_cluster.increments import diagnostics
from tn_cluster.increments.embedding import Embedding
from tn_cluster.increments.engine import Engine, RunState, TaskError
from tn_cluster.increments.equivalence import Equivalence
from tn_cluster.increments.expansion import expanded
from tn_cluster.increments.plan import LAST_ORDER_WITH_TRIPLES, ClusterTuple, Method, Plan, in_order
from tn_cluster.increments.planning import Assessment, Planner
from tn_cluster.increments.result import ClusterMBEResult
from tn_cluster.runtime import checks
from tn_cluster.runtime.errors import (
    ConvergenceWarning,
    InputError,
    MemoryBudgetError,
    SolverError,
)
from tn_cluster.runtime.machine.executors import checked_executor
from tn_cluster.runtime.machine.threads import threaded
from tn_cluster.runtime.results.labels import StateLabel
from tn_cluster.runtime.results.progress import Progress
from tn_cluster.runtime.storage.checkpoint import Checkpoint
from tn_cluster.tps.cmf.cmf import cmf
from tn_cluster.tps.cmf.result import CMFResult
from tn_cluster.tps.problem import checked_reference

_SMALLEST_ERROR = 1e-8
"""In hartree. No less is claimed unless it is asked for, since rounding is not tracked."""


def cluster_mbe(
    ref: CMFResult | Hamiltonian,
    *,
    tolerance: float = 1e-3,
    max_order: int | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progbar: bool = False,
) -> ClusterMBEResult:
    r"""Compute the FCI energy as a many-body expansion over tuples of clusters.

    $$
    E = E_\mathrm{cMF} + \sum_I \Delta_I + \sum_{I<J} \Delta_{IJ} + \dots
    $$

    A tuple's ε is its correlation energy in the mean field of the other clusters. Its increment Δ
    is ε less the increments of all its subsets (Abraham and Mayhall, arXiv:2105.10548).

    Each increment gets the cheapest treatment that its share of the tolerance allows: none, PT2,
    coupled cluster for closed shells, or FCI, which in a large tuple is the limit of TPSCI.
    Equivalent tuples are solved once. The state is the lowest of the Hamiltonian's (Nα, Nβ).

    Parameters
    ----------
    ref : CMFResult or Hamiltonian
        Gives the orbitals, the clusters and their mean field. A Hamiltonian gets `cmf(ham)`.
    tolerance : float
        Stop when the estimated error is this small, in hartree.
    max_order : int, optional
        Take no tuple of more clusters. The orders up to it are still solved to the tolerance.
    executor : concurrent.futures.Executor or dask Client, optional
        Where the tuples are solved. By default on the local cores. The energy is the same.
    checkpoint : path, optional
        Finished tuples are saved here, and a run resumes from the file if it exists.
    progbar : bool
        Show progress.

    Returns
    -------
    ClusterMBEResult
        If the increments do not fall, or `max_order` or the memory budget ends the run before the
        tolerance is met, a warning names the tuples, and `.converged` is False.

    Raises
    ------
    InputError
        For a bad option, or a Hamiltonian that asks for an irrep.
    MemoryBudgetError
        If one cluster alone is too large.

    Examples
    --------
    Four weakly coupled Hubbard dimers in a row, whose FCI energy is −4.9908. Two of the four
    triples are enough, and mirror images are solved once:

    >>> import tn_cluster as tnc
    >>> ham = tnc.hubbard([(i, i + 1) for i in range(7)], [1.0, 0.2] * 3 + [1.0], u=2.0, nelec=8)
    >>> ref = tnc.cmf(ham, [[0, 1], [2, 3], [4, 5], [6, 7]])
    >>> result = tnc.cluster_mbe(ref, tolerance=1e-4)
    >>> print(f"{result.energy:.4f}", result.tuples)
    -4.9908 [4 6 2]
    """
    tolerance = checks.threshold("tolerance", tolerance)
    if tolerance == 0:
        raise InputError("tolerance must be above zero. For full CI, give about 1e-8.")
    if max_order is not None:
        max_order = checks.count("max_order", max_order, 1)
    executor = checked_executor(executor)
    store = Checkpoint(checkpoint, "cluster_mbe", _checkpoint_settings(ref))
    saved: RunState | None = store.read()
    ref = _mean_field(ref, saved)

    with threaded(), Progress("Cluster MBE", progbar) as progress:
        # 1. Find the mean field that each tuple sits in.
        embedding = Embedding(ref)
        equivalence = Equivalence(embedding, tolerance)
        engine = Engine(embedding, saved, executor, store, progress)
        planner = Planner(embedding, equivalence, engine, tolerance, max_order)

        state = None
        plan: Plan | None = planner.first()
        while plan is not None:
            # 2. Solve the plan's tuples, and form their increments.
            try:
                expansion = expanded(plan, engine, equivalence)
            except TaskError as error:
                if state is None:
                    kind = MemoryBudgetError if error.failure.is_of_memory else SolverError
                    raise kind(f"In cluster {error.task.clusters[0]}: {error}") from None
                plan = planner.instead_of(plan, error, state.expansion.plan)
                continue

            # 3. Estimate the error, with that of the tuples that were skipped.
            state = planner.assessed(expansion)
            order = max(map(len, expansion.increments))
            progress.record(f"order {order}", ref.energy + expansion.energy)

            # 4. Spend more where the error is largest for the cost.
            plan = planner.after(state)

    assert state is not None
    state = planner.final(state)
    converged = state.errors.total <= tolerance and planner.failure is None
    if not converged:
        message = _why_not_converged(state, planner, tolerance, max_order)
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    n_solved = len({task.clusters for task in engine.used} & set(state.expansion.increments))
    spin = _aligned_spin(ref) if planner.is_isolated else None
    return _as_result(ref, state, converged, tolerance, n_solved, spin, progress)


def _checkpoint_settings(ref: CMFResult | Hamiltonian) -> dict[str, object]:
    """Check `ref`, and say what a resumed run must share with the first."""
    ham = ref if isinstance(ref, Hamiltonian) else checked_reference(ref, "cluster_mbe").hamiltonian
    if ham.wfnsym is not None:
        raise InputError(
            f"This Hamiltonian asks for wfnsym={ham.wfnsym}, but a tuple of clusters has no irrep, "
            "so cluster_mbe finds the lowest state of any. For that, start from "
            'cmf(ham, wfnsym="any"). For the irrep, use tpsci.'
        )
    mean_field = None
    if isinstance(ref, CMFResult):
        mean_field = (ref.clusters, ref.occupations, round(ref.energy, 6))
    return {"Hamiltonian": checksum(ham), "mean field": mean_field}


def _mean_field(ref: CMFResult | Hamiltonian, saved: RunState | None) -> CMFResult:
    """Give a Hamiltonian its mean field: that of the checkpoint, if there is one."""
    if not isinstance(ref, Hamiltonian):
        return ref
    if saved is None:
        return cmf(ref)
    rotation = saved["mean_field"].rotation
    with threaded():
        ham = ref if np.array_equal(rotation, np.eye(ref.norb)) else ref.rotated(rotation)
    return replace(saved["mean_field"], hamiltonian=ham)


def _why_not_converged(
    state: Assessment, planner: Planner, tolerance: float, max_order: int | None
) -> str:
    order = state.expansion.plan.order
    ending = (
        f"with an estimated error of {state.errors.total:.1e} Eh for a tolerance of {tolerance:g}"
    )
    failure = planner.failure
    if failure is not None:
        cause = "would pass the memory budget" if failure.failure.is_of_memory else "failed"
        return (
            f"The cluster expansion stopped at order {order}, {ending}, because the tuple "
            f"{failure.task.clusters} {cause}: {failure}"
        )
    if planner.diverges:
        opening = f"The cluster expansion does not converge. It stopped at order {order}"
    elif state.errors.beyond > 0:
        opening = f"The cluster expansion did not converge by max_order={max_order}"
    else:
        return (
            f"The cluster expansion ended {ending}. A smaller error needs FCI in tuples that are "
            "too large for it, or too tight. Raise the tolerance."
        )
    explanation = diagnostics.explanation(state.expansion, planner.magnets, tolerance)
    return f"{opening}, {ending}. {explanation}".rstrip()


def _as_result(
    ref: CMFResult,
    state: Assessment,
    converged: bool,
    tolerance: float,
    n_solved: int,
    spin: int | None,
    progress: Progress,
) -> ClusterMBEResult:
    increments = state.expansion.increments
    plan = state.expansion.plan
    errors = state.errors
    by_order: list[list[tuple[int, ...]]] = [[] for _ in range(max(map(len, increments)))]
    for clusters in in_order(increments):
        by_order[len(clusters) - 1].append(clusters)
    sums = [np.array([increments[own] for own in tuples]) for tuples in by_order]
    return ClusterMBEResult(
        energy=float(ref.energy + np.cumsum([values.sum() for values in sums])[-1]),
        converged=converged,
        history=progress.history,
        error=max(float(errors.total), min(_SMALLEST_ERROR, tolerance)),
        tolerance=tolerance,
        e_ref=ref.energy,
        error_sources={
            "tpsci": float(errors.solvers),
            "symmetry": float(errors.symmetry),
            "cheap methods": float(errors.methods),
            "skipped": float(errors.skipped + errors.beyond),
        },
        n_solved=n_solved,
        clusters=ref.clusters,
        rotation=ref.rotation,
        _known_labels=(StateLabel(spin=spin),),
        _members=tuple(
            np.array(tuples, np.uint16).reshape(-1, order)
            for order, tuples in enumerate(by_order, start=1)
        ),
        _increments=tuple(sums),
        _methods=tuple(
            np.array([_method_number(plan, own) for own in tuples], np.uint8) for tuples in by_order
        ),
    )


def _method_number(plan: Plan, clusters: ClusterTuple) -> int | None:
    method = plan.methods.get(clusters, plan.closure)
    is_ccsd = method == Method.COUPLED_CLUSTER and len(clusters) > LAST_ORDER_WITH_TRIPLES
    return len(Method) if is_ccsd else method


def _aligned_spin(ref: CMFResult) -> int | None:
    """Give 2S of the product state, if the spins of its clusters are all aligned."""
    n_alpha, n_beta = ref.hamiltonian.nelec
    spins = [spin for spin in ref.cluster_spins if spin is not None]
    is_aligned = len(spins) == len(ref.clusters) and sum(spins) == abs(n_alpha - n_beta)
    return sum(spins) if is_aligned else None
