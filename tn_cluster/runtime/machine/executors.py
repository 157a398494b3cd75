"""Independent tasks on any executor, with every worker busy and their shared data sent once.

The data that all tasks share, such as the integrals, is the job. The executor interface cannot
address a worker, so the job cannot simply be sent to each. Instead:

1. A task travels without the job.
2. A worker that lacks the job says so, and the task is sent again with it.
3. The worker that gets it sets it up, and keeps it for later tasks under a token.
"""

import logging
import os
import platform
import queue
import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from tn_cluster.runtime.errors import InputError, SolverError
from tn_cluster.runtime.machine.threads import single_threaded

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Answer = TypeVar("Answer")

ATTEMPTS = 4
"""A task that fails so many times ends the run."""

TASKS_PER_WORKER = 4
"""So many tasks are out for each worker, so that none waits for the caller."""

_ASSUMED_WORKERS = 64
_MOST_SEEN_WORKERS = 1024  # An executor may start a new process for every task.
_POLL_SECONDS = 0.2  # After so long without a reply, the running tasks are counted.

_log = logging.getLogger("tn_cluster")

# In each worker process: what `setup` made of the last two jobs, by token, oldest first.
_shared_by_token: dict[str, object] = {}
_setup_lock = threading.Lock()


def checked_executor(executor: object) -> Executor | None:
    """Check a user's `executor=`, and return it. For a dask client, return its executor."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            f"executor must be a concurrent.futures.Executor or a dask Client, not {executor!r}."
        )
    return executor


def worker_count(executor: Executor) -> int:
    """Count the tasks that `executor` runs at once. One that does not tell is taken to be large."""
    dask_client = getattr(executor, "_client", None)
    if dask_client is not None and hasattr(dask_client, "nthreads"):
        count = sum(dask_client.nthreads().values())
    else:
        count = getattr(executor, "num_workers", None)  # mpi4py
        if not count:
            count = getattr(executor, "_max_workers", None)  # The standard library
    if isinstance(count, int) and count > 0:
        return count
    return _ASSUMED_WORKERS


def shared_map(
    executor: Executor,
    setup: Callable[..., Shared],
    job: tuple[object, ...],
    function: Callable[[Shared, Task], Answer],
    tasks: Iterable[Task],
) -> Iterator[tuple[int, Answer]]:
    """Yield the position of each task and `function(setup(*job), task)`, as they finish.

    `tasks` is read only as workers need more. A task whose worker is lost is sent again.
    """
    recipe = _Recipe(uuid.uuid4().hex, setup, function)
    dispatcher = _Dispatcher(executor, recipe, job, tasks)
    try:
        yield from dispatcher.answers()
    finally:
        dispatcher.cancel()
        _forget(recipe.token)


def _forget(token: str) -> None:
    """Drop this process's copy of a job. It has one if the workers are threads."""
    _shared_by_token.pop(token, None)


class _Recipe(NamedTuple):
    """What travels with every task: the name of its job, and the functions of `shared_map`."""

    token: str
    setup: Callable[..., object]
    function: Callable[[Any, Any], object]


class _Reply(NamedTuple):
    """Which worker took a task, and its answer unless it lacked the job."""

    process: str
    thread: int
    lacks_job: bool
    answer: object = None


def _run_on_worker(
    recipe: _Recipe, job: tuple[object, ...] | None, task: object, _unique: str
) -> _Reply:
    """Run one task on one core. `_unique` keeps dask from merging tasks that look alike."""
    process = f"{platform.node()} {os.getpid()}"
    thread = threading.get_ident()
    with _setup_lock:
        if recipe.token not in _shared_by_token:
            if job is None:
                return _Reply(process, thread, lacks_job=True)
            for old_token in list(_shared_by_token)[:-1]:
                _forget(old_token)
            with single_threaded():
                _shared_by_token[recipe.token] = recipe.setup(*job)
        shared = _shared_by_token[recipe.token]
    with single_threaded():
        answer = recipe.function(shared, task)
    return _Reply(process, thread, lacks_job=False, answer=answer)


@dataclass
class _Ticket:
    """The caller's record of one task, until it is answered."""

    position: int
    task: object
    carries_job: bool = False
    n_failures: int = 0
    submission: int = 0
    """The number of its latest submission. Those of all tasks are counted together, from 1."""


class _Dispatcher:
    """Keeps a few tasks out for each worker that the executor names, or that has been seen."""

    def __init__(
        self,
        executor: Executor,
        recipe: _Recipe,
        job: tuple[object, ...],
        tasks: Iterable[object],
    ) -> None:
        self._executor = executor
        self._recipe = recipe
        self._job = job
        self._breakdown: BrokenExecutor | None = None

        # No worker has the job yet, so the first task brings it.
        self._unsent = (
            _Ticket(position, task, carries_job=position == 0)
            for position, task in enumerate(tasks)
        )
        self._to_resend: deque[_Ticket] = deque()
        self._pending: dict[Future[_Reply], _Ticket] = {}
        self._finished: queue.SimpleQueue[Future[_Reply]] = queue.SimpleQueue()

        self._n_workers = worker_count(executor)
        self._seen_workers: set[tuple[str, int]] = set()
        self._n_submissions = 0
        self._job_sent_at: dict[str, int] = {}  # By process: the submission meant to bring it.

    def answers(self) -> Iterator[tuple[int, Any]]:
        """Yield the position and the answer of each task, as they finish."""
        self._fill_queue()
        while self._pending:
            try:
                future = self._finished.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                self._count_running_workers()
            else:
                ticket = self._pending.pop(future)
                reply = self._answered_reply(future, ticket)
                if reply is None:
                    self._to_resend.append(ticket)
                else:
                    yield ticket.position, reply.answer
            self._fill_queue()
        if self._breakdown is not None:
            raise SolverError(
                f"The executor lost a worker and takes no more tasks: {self._breakdown}"
            ) from self._breakdown

    def cancel(self) -> None:
        """Withdraw the tasks that have not started."""
        for future in self._pending:
            future.cancel()

    def _fill_queue(self) -> None:
        """Submit tasks until every worker has its share, or none is left."""
        while self._breakdown is None and len(self._pending) < TASKS_PER_WORKER * self._n_workers:
            ticket = self._to_resend.popleft() if self._to_resend else next(self._unsent, None)
            if ticket is None:
                return
            try:
                self._submit(ticket)
            except BrokenExecutor as error:
                self._breakdown = error

    def _submit(self, ticket: _Ticket) -> None:
        job = self._job if ticket.carries_job else None
        future = self._executor.submit(
            _run_on_worker, self._recipe, job, ticket.task, uuid.uuid4().hex
        )
        self._n_submissions += 1
        ticket.submission = self._n_submissions
        self._pending[future] = ticket
        future.add_done_callback(self._finished.put)

    def _answered_reply(self, future: Future[_Reply], ticket: _Ticket) -> _Reply | None:
        """Return a finished task's reply, or None if the task must be sent again."""
        try:
            reply = future.result()
        except (InputError, MemoryError, SolverError):  # These would only happen again.
            raise
        except (Exception, CancelledError) as error:
            self._note_failure(ticket, error)
            return None
        self._note_worker(reply)
        if reply.lacks_job:
            self._note_missing_job(ticket, reply.process)
            return None
        return reply

    def _note_failure(self, ticket: _Ticket, error: BaseException) -> None:
        ticket.n_failures += 1
        if ticket.n_failures >= ATTEMPTS:
            raise SolverError(f"A batch failed {ATTEMPTS} times, last with {error!r}.") from error
        _log.info("A batch failed with %r, and is sent again.", error)

    def _note_worker(self, reply: _Reply) -> None:
        if len(self._seen_workers) < _MOST_SEEN_WORKERS:
            self._seen_workers.add((reply.process, reply.thread))
            self._n_workers = max(self._n_workers, len(self._seen_workers))

    def _note_missing_job(self, ticket: _Ticket, process: str) -> None:
        """Send the job with this task, unless a copy may still be on its way to `process`.

        Only a task that left after that copy can show that the copy went to another process.
        """
        ticket.carries_job = ticket.submission > self._job_sent_at.get(process, 0)
        if ticket.carries_job:
            self._job_sent_at[process] = self._n_submissions + 1

    def _count_running_workers(self) -> None:
        """Learn of more workers while long tasks give no replies."""
        n_running = sum(future.running() for future in self._pending)
        if n_running == len(self._pending):
            self._n_workers = max(self._n_workers, min(n_running, _MOST_SEEN_WORKERS))
