"""How busy executors keep their workers. Tasks only sleep, so two cores can stand for many."""

import argparse
import multiprocessing
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any, NamedTuple
from unittest import mock

import common
import numpy as np

import tn_cluster as tnc
from tn_cluster.mbe import engine
from tn_cluster.mbe.problem import TupleBatch
from tn_cluster.mbe.tuple_solver import BatchSolution, TupleSettings
from tn_cluster.runtime.machine.executors import shared_map

TASK_SECONDS = 1.0
TASKS_PER_WORKER = 10
TUPLE_SECONDS = 0.25


class Timing(NamedTuple):
    slept: float
    """What one worker would take."""
    elapsed: float


class Unsized(Executor):
    """An executor that does not tell how many workers it has."""

    def __init__(self, pool: Executor) -> None:
        self._pool = pool

    def submit(self, function: Callable[..., Any], /, *arguments: Any) -> Future[Any]:
        return self._pool.submit(function, *arguments)


def sleep(_shared: np.ndarray, seconds: float) -> float:
    time.sleep(seconds)
    return seconds


def plain_tasks(executor: Executor, n_workers: int, shared_bytes: int = 100_000) -> Timing:
    """Equal tasks, whose shared array has still to reach the workers."""
    tasks = [TASK_SECONDS] * (TASKS_PER_WORKER * n_workers)
    job = (np.ones(shared_bytes // 8),)
    seconds, answers = common.timed(dict, shared_map(executor, np.asarray, job, sleep, tasks))
    return Timing(sum(answers.values()), seconds)


def sleeping_tuples(executor: Executor) -> Timing:
    """All of `mbe_fci` to order 3 over 23 virtual orbitals, with a sleep for each tuple's FCI."""
    ham = tnc.hubbard([(i, i + 1) for i in range(23)], 1.0, 1.0, nelec=2)
    sleeps = []

    def solve(_: TupleSettings, batch: TupleBatch) -> BatchSolution:
        n_tuples = len(batch.orbitals)
        sleeps.append(sleep(batch.orbitals, TUPLE_SECONDS * n_tuples))
        values = np.full((n_tuples, 1), -1e-3)
        return BatchSolution(values, np.zeros(n_tuples), np.zeros(n_tuples, bool))

    with mock.patch.object(engine, "solve_batch", solve), warnings.catch_warnings(action="ignore"):
        tnc.mbe_fci(ham, "hf", max_order=1, executor=executor)  # Imports.
        sleeps.clear()
        seconds, _ = common.timed(tnc.mbe_fci, ham, "hf", max_order=3, executor=executor)
    return Timing(sum(sleeps), seconds)


def timings(n_workers: int) -> Iterator[tuple[str, Timing]]:
    import scipy.linalg  # noqa: F401  (so that no forked worker has to import it)
    from distributed import Client

    with ProcessPoolExecutor(n_workers, multiprocessing.get_context("fork")) as pool:
        list(pool.map(time.sleep, [0.1] * n_workers))
        yield "Processes", plain_tasks(pool, n_workers)
        yield "Processes, with 8 MB to share", plain_tasks(pool, n_workers, 8_000_000)
    with ThreadPoolExecutor(n_workers) as pool:
        yield "Threads", plain_tasks(pool, n_workers)
        yield "An executor that hides its size", plain_tasks(Unsized(pool), n_workers)
        yield "`mbe_fci`, on threads", sleeping_tuples(pool)
    options = {"host": "127.0.0.1", "dashboard_address": None}
    with Client(n_workers=4, threads_per_worker=n_workers // 4, **options) as client:
        executor = client.get_executor(pure=False)
        plain_tasks(executor, 1)  # Imports.
        yield "dask, in four processes", plain_tasks(executor, n_workers)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workers", nargs="?", type=int, default=32, help="a multiple of 4")
    print(common.machine())
    common.print_table(
        ("Executor", "Sleep in all", "Time", "Speed-up"),
        (
            (name, f"{run.slept:.0f} s", f"{run.elapsed:.1f} s", f"{run.slept / run.elapsed:.1f}")
            for name, run in timings(parser.parse_args().workers)
        ),
    )
