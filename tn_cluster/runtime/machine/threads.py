"""Threads. Kernels release the GIL, so plain Python threads share out the work.

BLAS runs on one thread inside each of ours: the matrices are small and many, and nested
threading would oversubscribe the cores.
"""

import functools
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Generic, NotRequired, TypedDict, TypeVar

from threadpoolctl import ThreadpoolController

from tn_cluster.runtime.machine import allocation

T = TypeVar("T")
R = TypeVar("R")

_POLL_SECONDS = 0.2
"""A waiting thread wakes this often, so that it notices Ctrl-C."""

_ADDRESS_SHARE = 0.25
"""Under `ulimit -v`, threads may take this share of the addresses that are left."""

_BLAS_VARIABLES = {
    "openblas": ("OPENBLAS_NUM_THREADS", "GOTO_NUM_THREADS", "OPENBLAS_DEFAULT_NUM_THREADS"),
    "mkl": ("MKL_NUM_THREADS",),
    "blis": ("BLIS_NUM_THREADS",),
    "flexiblas": ("FLEXIBLAS_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"),
}
"""The environment variables that limit each BLAS library, and nothing else."""


class _ThreadState(threading.local):
    """What `parallel_map` may do when it is called from the present thread."""

    n_threads: int | None = None  # None outside `threaded`.
    is_worker: bool = False  # A worker starts no threads.


_this_thread = _ThreadState()


@contextmanager
def threaded() -> Iterator[None]:
    """Give the cores to `parallel_map`, and hold BLAS at one thread meanwhile. It may be nested."""
    if _this_thread.n_threads is not None:
        yield
        return
    _this_thread.n_threads = _blas_limit.acquire()
    try:
        yield
    finally:
        _this_thread.n_threads = None
        _blas_limit.release()


@contextmanager
def single_threaded() -> Iterator[None]:
    """Keep BLAS and `parallel_map` on this thread, as a task on an executor's worker must."""
    with threaded():
        n_threads = _this_thread.n_threads
        was_worker = _this_thread.is_worker
        _become_worker()
        try:
            yield
        finally:
            _this_thread.n_threads = n_threads
            _this_thread.is_worker = was_worker


def _become_worker() -> None:
    _this_thread.n_threads = 1
    _this_thread.is_worker = True


@contextmanager
def threads_if(is_worthwhile: bool) -> Iterator[None]:
    """Keep `parallel_map` on this thread, unless its tasks are long.

    Short ones spend their time in Python, and only hand the GIL back and forth.
    """
    with nullcontext() if is_worthwhile else single_threaded():
        yield


def thread_count() -> int:
    """Count the threads that `parallel_map` would use from here."""
    return _this_thread.n_threads or 1


def parallel_map(function: Callable[[T], R], tasks: Iterable[T]) -> list[R]:
    """Apply `function` to each task in threads, and keep the order. Put the longest tasks first.

    The caller only waits, so Ctrl-C reaches it at once, even during a long kernel; the workers
    then end with their present task. A pool from `concurrent.futures` would hold up the exit.
    """
    all_tasks = list(tasks)
    if _this_thread.is_worker:
        return [function(task) for task in all_tasks]
    waiting = enumerate(all_tasks)  # All workers draw from this one iterator.
    results: dict[int, R] = {}
    failures: list[BaseException] = []

    def work() -> None:
        _become_worker()
        try:
            for position, task in waiting:
                if failures:
                    return
                results[position] = function(task)
        except BaseException as error:
            failures.append(error)

    n_workers = min(thread_count(), len(all_tasks))
    workers = [threading.Thread(target=work, daemon=True) for _ in range(n_workers)]
    try:
        for worker in workers:
            worker.start()
        for worker in workers:
            while worker.is_alive():
                worker.join(_POLL_SECONDS)
    except BaseException as error:
        failures.append(error)  # This stops the workers.
        raise
    if failures:
        raise failures[0]
    return [results[position] for position in range(len(all_tasks))]


class Scratch(threading.local, Generic[T]):
    """One workspace for each thread, which `make` makes on first use."""

    def __init__(self, make: Callable[[], T]) -> None:
        self._make = make
        self._workspace: T | None = None

    def get(self) -> T:
        """Return the present thread's workspace."""
        if self._workspace is None:
            self._workspace = self._make()
        return self._workspace


class _BlasLimit:
    """Holds BLAS at one thread for as long as any solver, in any thread, is running."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_solvers = 0
        self._n_threads = 1
        self._restore = ExitStack()

    def acquire(self) -> int:
        """Limit BLAS, and return the number of threads that were allowed before that."""
        import scipy.linalg  # noqa: F401  (loads the BLAS that numba calls)

        with self._lock:
            if self._n_solvers == 0:
                controller = _loaded_libraries(len(sys.modules))
                self._n_threads = _allowed_threads(controller.info())
                self._restore.enter_context(controller.select(user_api="blas").limit(limits=1))
            self._n_solvers += 1
            return self._n_threads

    def release(self) -> None:
        """Give BLAS its threads back, unless another solver is still running."""
        with self._lock:
            self._n_solvers -= 1
            if self._n_solvers == 0:
                self._restore.close()


_blas_limit = _BlasLimit()


@functools.lru_cache(maxsize=1)
def _loaded_libraries(n_imported_modules: int) -> ThreadpoolController:
    """Find the threaded libraries. That is slow, so it is done again only after an import."""
    return ThreadpoolController()


class _Library(TypedDict):
    """threadpoolctl's description of a loaded BLAS or OpenMP library."""

    user_api: str
    internal_api: str
    num_threads: int
    threading_layer: NotRequired[str]


def _allowed_threads(libraries: list[_Library]) -> int:
    """Find the smallest of all limits on the number of our threads."""
    addresses = _ADDRESS_SHARE * allocation.address_headroom().nbytes
    limits = [
        allocation.cores(),
        allocation.count_in("OMP_NUM_THREADS"),
        allocation.count_in("NUMBA_NUM_THREADS"),
        _threadpoolctl_limit(libraries),
        addresses / allocation.ADDRESSES_PER_THREAD,
    ]
    smallest = min(limit for limit in limits if limit is not None)
    return max(1, int(smallest))


def _threadpoolctl_limit(libraries: list[_Library]) -> int | None:
    """Find the limit that the user's program has set, from the thread counts of the libraries.

    It shows in BLAS, unless BLAS is limited for another reason. It then shows only in OpenMP.
    """
    blas_counts = [
        library["num_threads"]
        for library in libraries
        if library["user_api"] == "blas" and not _is_limited_alone(library)
    ]
    if blas_counts:
        return min(blas_counts)
    openmp_counts = [
        library["num_threads"] for library in libraries if library["user_api"] == "openmp"
    ]
    return min(openmp_counts, default=None)


def _is_limited_alone(blas: _Library) -> bool:
    """Tell whether a BLAS library's thread count has a cause that does not bind our threads."""
    # PySCF's wheel bundles a BLAS that was built without threads.
    if blas.get("threading_layer") in ("disabled", "sequential"):
        return True
    variables = _BLAS_VARIABLES.get(blas["internal_api"], ())
    setting = allocation.count_in(*variables)
    return setting is not None and blas["num_threads"] == setting
