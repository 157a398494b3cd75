"""The running of one order: batches of tuples out to the workers, values into the checkpoint."""

import time
import warnings
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor
from typing import NotRequired, Self, TypedDict

import numpy as np

from tn_cluster.mbe import accuracy, following, orders
from tn_cluster.mbe.kernels.packs import PACK_SIZE
from tn_cluster.mbe.orders import ORDER_ZERO, Order
from tn_cluster.mbe.packs.layout import pack_bytes
from tn_cluster.mbe.problem import MBEProblem, ObjectTuple
from tn_cluster.mbe.screening import MBEScreening
from tn_cluster.mbe.tuple_solver import BatchSolution, TupleSettings, solve_batch
from tn_cluster.runtime.errors import InputError, SolverError
from tn_cluster.runtime.machine import executors, memory
from tn_cluster.runtime.machine.threads import thread_count
from tn_cluster.runtime.results.progress import Progress
from tn_cluster.runtime.storage.checkpoint import Checkpoint

_DETERMINANTS_IN_A_BATCH = 6_000_000
_INTEGRALS_IN_A_BATCH = 200_000
_BATCHES_PER_WORKER = 8

_STRAYS_KEPT = 3
_WEIGHT_TOLERANCE = 1e-7  # Of the energy at order 0, where only the reference's weight is wanted.

_SAME_DIPOLE = 1e-5  # In atomic units.


class RunState(TypedDict):
    """All that is needed to resume a run. A checkpoint holds it, under these keys."""

    e_base: float
    rotation: np.ndarray
    orders: list[tuple[np.ndarray, np.ndarray]]  # The fields of each finished `Order`.
    values: np.ndarray | None  # Of the order in hand, with NaN for the tuples still to do.
    strays: NotRequired[list[ObjectTuple]]
    errors: NotRequired[list[np.ndarray]]  # Of each tuple's ε, by order, with the one in hand.


class Engine:
    """Solves the tuples of each order in parallel, and keeps `run` and its checkpoint up to date.

    Use it in a `with` block, which writes the checkpoint even if the run is interrupted.
    """

    def __init__(
        self,
        problem: MBEProblem,
        screening: MBEScreening,
        run: RunState,
        executor: Executor | None,
        checkpoint: Checkpoint,
        progress: Progress,
    ) -> None:
        self._problem = problem
        self._screening = screening
        self._run = run
        self._checkpoint = checkpoint
        self._progress = progress
        self._executor = executor
        self._threads = ThreadPoolExecutor(thread_count())
        self._require_memory(0)
        self._reference_weight = _reference_weight(problem)
        if "errors" not in run:
            unrecorded = [values for _, values in run["orders"]]
            if run["values"] is not None:
                unrecorded.append(run["values"])
            run["errors"] = [
                np.full(len(values), accuracy.unrecorded_error(order), np.float32)
                for order, values in enumerate(unrecorded)
            ]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        self._save(always=True)

    @property
    def strays(self) -> list[ObjectTuple]:
        """The first few tuples that were not on the state of the others."""
        return self._run.get("strays", [])

    @property
    def errors(self) -> list[np.ndarray]:
        """The error that the solvers may have left in each tuple's ε, by order."""
        return self._run["errors"]

    def solve_order(self, tuples: np.ndarray) -> Order:
        """Find the increments of the next order's tuples. What a checkpoint holds is not redone."""
        run = self._run
        order = tuples.shape[1]
        finished = [Order(*fields) for fields in run["orders"]]
        if order == 0 and finished and self._problem.n_quantities > 1:
            self._require_same_dipole(finished[0])
        if order < len(finished):
            return finished[order]

        self._require_memory(order)
        values = run["values"]
        if values is None:
            values = run["values"] = np.full((len(tuples), self._problem.n_quantities), np.nan)
        if order == len(self.errors):
            self.errors.append(np.zeros(len(tuples), np.float32))
        n_to_do = len(_unsolved(values))
        n_left = n_to_do
        start = time.monotonic()
        for rows, solution in self._solutions(tuples, values):
            self.errors[order][rows] = solution.errors
            self._remember_strays(tuples[rows[solution.is_stray]])
            values[rows] = solution.values
            n_left -= len(rows)
            seconds_left = (time.monotonic() - start) * n_left / (n_to_do - n_left)
            self._progress.announce(
                f"order {order}: {len(tuples) - n_left:,} of {len(tuples):,} tuples, "
                f"{seconds_left:.0f} s left"
            )
            self._save()

        increments = orders.increments(tuples, values, finished, len(self._problem.objects))
        # In one step, so that an interrupt cannot leave these values for the next order.
        run.update({"orders": [*run["orders"], (tuples, increments)], "values": None})
        self._save(always=True)
        return Order(tuples, increments)

    def _require_same_dipole(self, saved: Order) -> None:
        """Solve order 0 again. A molecule that is moved or turned keeps its other integrals."""
        ((_, solution),) = self._solutions(saved.tuples, np.full_like(saved.increments, np.nan))
        if not np.allclose(solution.values, saved.increments, rtol=0, atol=_SAME_DIPOLE):
            raise InputError(
                "The checkpoint has the dipole moment of a molecule that lies elsewhere, or is "
                "turned; name another file, or delete it."
            )

    def _solutions(
        self, tuples: np.ndarray, values: np.ndarray
    ) -> Iterator[tuple[np.ndarray, BatchSolution]]:
        """Yield the rows and the solution of each batch of unsolved tuples, as it finishes."""
        problem = self._problem
        n_tuples, order = tuples.shape
        tolerances = accuracy.tolerances(
            order, n_tuples, len(problem.objects), self._screening, len(problem.dipole) > 0
        )
        settings = TupleSettings(problem.base, problem.nelec, self._reference_weight, tolerances)
        executor = self._executor or self._threads
        batch_rows = self._batch_rows(tuples, _unsolved(values), executors.worker_count(executor))
        batches = (problem.batch(tuples[rows]) for rows in batch_rows)
        try:
            for number, solution in executors.shared_map(
                executor, TupleSettings, settings, solve_batch, batches
            ):
                yield batch_rows[number], solution
        except SolverError as error:
            if not isinstance(error.__cause__, BrokenExecutor) or self._executor is None:
                raise
            warnings.warn(f"{error} The rest runs on the local cores.", stacklevel=4)
            self._executor = None
            yield from self._solutions(tuples, values)

    def _batch_rows(
        self, tuples: np.ndarray, to_do: np.ndarray, n_workers: int
    ) -> list[np.ndarray]:
        """Divide the rows `to_do` into batches of one pattern, several for every worker.

        Only the last batch of a pattern breaks a pack. So a tuple shares its pack with the same
        others for any number of workers, and after an interrupt.
        """
        problem = self._problem
        order = tuples.shape[1]
        n_integrals = problem.most_orbitals(order) ** 4 // (4 * len(set(problem.orbsym))) + 1
        size = min(
            _DETERMINANTS_IN_A_BATCH // problem.n_determinants(order),
            _INTEGRALS_IN_A_BATCH // n_integrals,
            len(to_do) // (_BATCHES_PER_WORKER * n_workers),
        )
        size = PACK_SIZE * max(size // PACK_SIZE, 1)
        patterns = problem.patterns(tuples[to_do])
        by_pattern = np.argsort(patterns, kind="stable")
        groups = np.split(to_do[by_pattern], np.flatnonzero(np.diff(patterns[by_pattern])) + 1)
        return [
            rows[first : first + size] for rows in groups for first in range(0, len(rows), size)
        ]

    def _remember_strays(self, tuples: np.ndarray) -> None:
        """Keep those of a batch's strays that are among the first."""
        strays = self.strays + list(map(tuple, tuples.tolist()))
        self._run["strays"] = sorted(strays, key=lambda stray: (len(stray), stray))[:_STRAYS_KEPT]

    def _require_memory(self, order: int) -> None:
        problem = self._problem
        nbytes = pack_bytes(problem.most_orbitals(order), problem.nelec, len(set(problem.orbsym)))
        memory.require(
            nbytes * thread_count(),
            f"A tuple of order {order}, with {problem.n_determinants(order):,} determinants,",
            "Freeze more orbitals, or set max_order.",
        )

    def _save(self, always: bool = False) -> None:
        self._checkpoint.write(lambda: self._run, always=always)


def _unsolved(values: np.ndarray) -> np.ndarray:
    """List the rows of the tuples that are still to do."""
    return np.flatnonzero(np.isnan(values[:, 0]))


def _reference_weight(problem: MBEProblem) -> float:
    """Find the reference determinant's weight at order 0. Only a reference space lowers it."""
    if not problem.reference or not problem.n_occupied:
        return 1.0
    root = following.followed_root(problem.batch(ORDER_ZERO), 0, problem.nelec, _WEIGHT_TOLERANCE)
    return root.reference_weight
