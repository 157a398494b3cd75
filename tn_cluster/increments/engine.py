"""The running of tuples: out to the workers, and their energies into the checkpoint.

The checkpoint holds nothing but finished solves. A resumed run plans again from the start, finds
them done, and so takes the very steps of a run that was never stopped.
"""

import threading
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor
from dataclasses import replace
from typing import NamedTuple, TypedDict

import numpy as np

from tn_cluster.increments import coupled_cluster
from tn_cluster.increments.embedding import Embedding
from tn_cluster.increments.plan import ClusterTuple, Method
from tn_cluster.increments.solvers import Failure, Problem, TupleEnergy, solve
from tn_cluster.runtime.errors import MemoryBudgetError, SolverError
from tn_cluster.runtime.machine import executors
from tn_cluster.runtime.machine.threads import parallel_map
from tn_cluster.runtime.results.progress import Progress
from tn_cluster.runtime.storage.checkpoint import Checkpoint
from tn_cluster.tps.cmf.result import CMFResult


class Task(NamedTuple):
    """One solve. Only FCI has an accuracy."""

    clusters: ClusterTuple
    method: Method
    accuracy: float = 0.0


class RunState(TypedDict):
    """All that is needed to resume a run. A checkpoint holds it, under these keys."""

    mean_field: CMFResult  # Without its Hamiltonian, which is large.
    members: np.ndarray  # (task, cluster): whether the cluster is in the task's tuple.
    methods: np.ndarray
    accuracies: np.ndarray
    energies: np.ndarray  # (task, field of `TupleEnergy`)


class TaskError(Exception):
    """A tuple that a plan needs could not be solved."""

    def __init__(self, task: Task, failure: Failure) -> None:
        super().__init__(failure.reason)
        self.task = task
        self.failure = failure


class Engine:
    """Solves tuples in parallel, each only once."""

    def __init__(
        self,
        embedding: Embedding,
        saved: RunState | None,
        executor: Executor | None,
        checkpoint: Checkpoint,
        progress: Progress,
    ) -> None:
        self._embedding = embedding
        self._executor = executor
        self._checkpoint = checkpoint
        self._progress = progress
        self._lock = threading.Lock()
        self._energies = {} if saved is None else _restored(saved)
        self._failures: dict[Task, Failure] = {}  # Not saved: a later run may have more memory.
        self._n_to_do = 0
        self._n_done = 0
        self.used: set[Task] = set()

    def solved(self, tasks: Iterable[Task]) -> dict[Task, TupleEnergy]:
        """Return the energy of each task. Raise `TaskError` for the smallest one that fails."""
        largest_first = sorted(set(tasks), key=lambda task: (-len(task.clusters), task))
        self._n_to_do = len(self._unsolved(largest_first))
        self._n_done = 0
        if self._n_to_do:
            try:
                self._run(largest_first)
            finally:
                with self._lock:
                    self._checkpoint.write(self._state, always=True)
        for task in reversed(largest_first):
            if task in self._failures:
                raise TaskError(task, self._failures[task])
        self.used.update(largest_first)
        return {task: self._energies[task] for task in largest_first}

    def _unsolved(self, tasks: list[Task]) -> list[Task]:
        return [task for task in tasks if task not in self._energies and task not in self._failures]

    def _run(self, tasks: list[Task]) -> None:
        if self._executor is not None:
            try:
                self._run_on(self._executor, self._unsolved(tasks))
            except SolverError as error:
                if not isinstance(error.__cause__, BrokenExecutor):
                    raise
                warnings.warn(f"{error} The rest runs on the local cores.", stacklevel=5)
                self._executor = None
        parallel_map(self._run_here, self._unsolved(tasks))

    def _run_here(self, task: Task) -> None:
        problem = self._problem(task)
        if problem is not None:
            self._record(task, solve(problem))

    def _run_on(self, executor: Executor, tasks: list[Task]) -> None:
        """Send each tuple with its own integrals, so that no worker holds the whole system's."""
        sent: list[Task] = []

        def problems() -> Iterator[Problem]:
            for task in tasks:
                problem = self._problem(task)
                if problem is not None:
                    sent.append(task)
                    yield problem

        for position, answer in executors.shared_map(executor, tuple, (), _solve, problems()):
            self._record(sent[position], answer)

    def _problem(self, task: Task) -> Problem | None:
        """Cut out a task's integrals. If they do not fit, the task has failed."""
        try:
            if task.method != Method.COUPLED_CLUSTER:
                return Problem(self._embedding.embedded(task.clusters), task.method, task.accuracy)
            coupled_cluster.require_memory(len(self._embedding.orbitals(task.clusters)))
            return Problem(self._embedding.closed_shell(task.clusters), task.method, task.accuracy)
        except MemoryBudgetError as error:
            self._record(task, Failure(str(error), is_of_memory=True))
            return None

    def _record(self, task: Task, answer: TupleEnergy | Failure) -> None:
        with self._lock:
            if isinstance(answer, Failure):
                self._failures[task] = answer
            else:
                self._energies[task] = answer
                self._checkpoint.write(self._state)
            self._n_done += 1
            self._progress.announce(f"{self._n_done:,} of {self._n_to_do:,} tuples")

    def _state(self) -> RunState:
        ref = self._embedding.ref
        members = np.zeros((len(self._energies), len(ref.clusters)), bool)
        for row, task in zip(members, self._energies, strict=True):
            row[list(task.clusters)] = True
        return RunState(
            mean_field=replace(ref, hamiltonian=None),  # type: ignore[arg-type]
            members=members,
            methods=np.array([task.method for task in self._energies], int),
            accuracies=np.array([task.accuracy for task in self._energies], float),
            energies=np.array(list(self._energies.values()), float),
        )


def _solve(_shared: object, problem: Problem) -> TupleEnergy | Failure:
    return solve(problem)


def _restored(saved: RunState) -> dict[Task, TupleEnergy]:
    rows = zip(
        saved["members"],
        saved["methods"].tolist(),
        saved["accuracies"].tolist(),
        saved["energies"].tolist(),
        strict=True,
    )
    return {
        Task(tuple(np.flatnonzero(members).tolist()), Method(method), accuracy): TupleEnergy(
            *energy
        )
        for members, method, accuracy, energy in rows
    }
