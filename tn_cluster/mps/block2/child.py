"""block2 in a process of its own, where its crashes and global state cannot reach the caller.

The request goes to the process as a pickle in a scratch folder, where its output is logged too.
Its messages come back as pickles through a pipe. `worker.__main__` is the other end. With a
launcher, the process is a relay to its ranks.
"""

import importlib.util
import logging
import os
import pickle
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import tn_cluster
from tn_cluster.mps.block2 import launcher, mailbox
from tn_cluster.mps.block2.child_failure import failure, launcher_failure, scratch_failure
from tn_cluster.mps.block2.jobs import RankShare
from tn_cluster.mps.placement import Placement
from tn_cluster.runtime.errors import SolverError
from tn_cluster.runtime.machine import allocation, memory
from tn_cluster.runtime.machine.threads import thread_count

_log = logging.getLogger("tn_cluster")

_CEILING_SHARE = 0.95
"""block2 is stopped at this share of the job's memory, before the system ends the job itself."""

_SECONDS_TO_STOP = 5
"""A process that is asked to end is killed if it takes longer than this."""


def require_block2(placement: Placement) -> None:
    """Refuse, before any work, a method that needs block2, or its MPI build, if it is missing."""
    if placement.launcher:
        launcher.require_mpi_build()
    if importlib.util.find_spec("block2") is None:
        raise SolverError(
            "This needs block2, which is not installed: run `pip install block2`. It has wheels "
            "for Linux on x86-64 and aarch64, and for macOS 15 or later on Apple silicon; "
            "elsewhere, build it from its source. A cluster MPS, dmrg(..., clusters=), works "
            "without it."
        )


def survey(placement: Placement) -> list[RankShare]:
    """What each of a job's processes may use. Only its ranks can tell that of a launcher."""
    if not placement.launcher:
        return [RankShare(thread_count(), memory.child_budget())]
    return run(mailbox.SURVEY, {}, lambda _: None, placement)["content"]


def run(
    name: str,
    job: Mapping[str, object],
    report: Callable[[dict[str, Any]], None],
    placement: Placement,
) -> dict[str, Any]:
    """Have the worker's module `name` solve `job`, and return the message with its answer.

    `job` becomes a `jobs.Request` once its threads and memory are added here. `report` gets each
    `jobs.Message` that comes before the answer.
    """
    n_threads = thread_count()
    budget = memory.child_budget()
    request = {**job, "threads": n_threads, "memory": budget.nbytes}
    # The budget bounds only block2's stack. Its heap must not take the whole job past its limit.
    ceiling = max(_CEILING_SHARE * allocation.job_headroom().nbytes, budget.nbytes)

    with _scratch_holding(request, placement) as folder:
        read_end, write_end = os.pipe()
        with open(read_end, "rb") as pipe, (folder / "log").open("r+b") as log:
            try:
                if placement.launcher:
                    words = placement.launcher
                    process = launcher.start(words, name, folder, log, write_end, _module_paths())
                else:
                    process = _start(name, folder, log, write_end, n_threads, ceiling)
            finally:
                os.close(write_end)  # Or the pipe would stay open after the process has ended.
            with process:
                try:
                    for message in _messages(pipe):
                        if message.get("done"):
                            _log_usage(message)
                            return message
                        report(message)
                    status = process.wait()
                finally:
                    _stop(process)
            log.seek(0)
            output = log.read().decode(errors="replace")
            if placement.launcher:
                raise launcher_failure(placement.launcher, status, output, budget, folder)
            raise failure(status, output, budget, folder)


def _log_usage(answer: Mapping[str, Any]) -> None:
    for rank, usage in enumerate(answer.get("usage", ())):
        text = "block2: rank %d held up to %.3g GB of operators, and %.3g GB in all"
        _log.debug(text, rank, usage.operators / 1e9, usage.total / 1e9)


@contextmanager
def _scratch_holding(request: Mapping[str, object], placement: Placement) -> Iterator[Path]:
    """Make a temporary folder with the request and an empty log in it."""
    with ExitStack() as stack:
        location = placement.scratch
        try:
            scratch = tempfile.TemporaryDirectory(
                prefix="tn_cluster_", dir=location, ignore_cleanup_errors=True
            )
            folder = Path(stack.enter_context(scratch))
            location = folder.parent
            with open(folder / "job", "wb") as file:
                pickle.dump(request, file, protocol=5)  # This one writes arrays without a copy.
            (folder / "log").touch()
        except OSError as error:
            raise scratch_failure(location, f"({error})") from error
        yield folder


def _start(
    name: str, folder: Path, log: BinaryIO, write_end: int, n_threads: int, ceiling: float
) -> subprocess.Popen[bytes]:
    """Start the worker in `folder`, with the same modules as this process."""
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(_module_paths()),
        "OMP_NUM_THREADS": str(n_threads),
        "OPENBLAS_NUM_THREADS": "1",  # NumPy's idle threads would spin beside block2's.
    }
    worker = [sys.executable, "-P", "-m", "tn_cluster.mps.block2.worker"]
    return subprocess.Popen(
        [*worker, name, str(write_end), str(ceiling)],
        stdin=subprocess.PIPE,  # Never written to: it closes when this process ends.
        stdout=log,
        stderr=subprocess.STDOUT,
        cwd=folder,
        env=environment,
        pass_fds=[write_end],
        start_new_session=True,
    )


def _module_paths() -> list[str]:
    return [str(Path(tn_cluster.__file__).parent.parent), *filter(None, sys.path)]


def _messages(pipe: BinaryIO) -> Iterator[dict[str, Any]]:
    """Yield the worker's messages, until the pipe closes or one is cut off."""
    while True:
        try:
            message = pickle.load(pipe)
        except (EOFError, pickle.UnpicklingError):
            return
        yield message


def _stop(process: subprocess.Popen[bytes]) -> None:
    """End the worker's two processes. Asked first, the supervisor ends and collects its solver."""
    if process.poll() is None:
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(_SECONDS_TO_STOP)
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGKILL)
