"""The block2 process, which forks into a solver and its supervisor.

The solver holds the GIL, so it could notice neither its parent's death nor its own growth. The
supervisor watches for both. `child` starts it with three arguments: the name of the module that
solves the job, the descriptor of the pipe for messages, and the most bytes that it may hold.
"""

import math
import os
import pickle
import shutil
import signal
import sys
import threading
from collections.abc import Mapping
from importlib import import_module

from tn_cluster.mps.block2.worker import limits

_STANDARD_INPUT = 0
_PYTHON_ERROR_STATUS = 1


def solve(name: str, pipe_descriptor: int) -> None:
    """Answer the request in the working folder with the module `name`, and end the process."""
    with open(pipe_descriptor, "wb") as pipe:

        def send(message: Mapping[str, object]) -> None:
            pickle.dump(message, pipe)
            pipe.flush()

        with open("job", "rb") as file:
            request = pickle.load(file)
        method = import_module(f"tn_cluster.mps.block2.worker.{name}")
        request["memory"] = limits.stack_bytes(request["memory"], request["threads"])
        answer = method.solve(request, send)
        usage = import_module("tn_cluster.mps.block2.worker.ranks").usage()
        send(answer | {"usage": [usage], "done": True})
    os._exit(0)


def supervise(solver_pid: int, ceiling: float) -> None:
    """End as the solver does. If the parent goes first, end the solver and remove its files.

    The solver is also ended if it holds more than `ceiling` bytes, before the batch system would
    end the whole job.
    """
    orphaned = threading.Event()

    def kill_solver(*_: object) -> None:
        os.kill(solver_pid, signal.SIGKILL)

    def watch_parent() -> None:
        os.read(_STANDARD_INPUT, 1)  # This returns only when the parent's end closes.
        orphaned.set()
        kill_solver()

    def watch_memory() -> None:
        if limits.outgrows(solver_pid, ceiling):
            print(f"MemoryError: block2 outgrew the job's {ceiling / 1e9:.3g} GB.", flush=True)
            kill_solver()

    if math.isfinite(ceiling):
        threading.Thread(target=watch_memory, daemon=True).start()
    signal.signal(signal.SIGTERM, kill_solver)
    threading.Thread(target=watch_parent, daemon=True).start()

    _, wait_status = os.waitpid(solver_pid, 0)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    status = os.waitstatus_to_exitcode(wait_status)
    # The solver may learn of the parent's death first, and fail on the broken pipe.
    seconds_to_wait = 0.1 if status == _PYTHON_ERROR_STATUS else 0
    if orphaned.wait(seconds_to_wait):
        shutil.rmtree(os.getcwd(), ignore_errors=True)
    os._exit(status if status >= 0 else 128 - status)  # As in a shell, signal n gives 128 + n.


def main() -> None:
    """Fork. The new process solves, and this one supervises it."""
    name, descriptor, ceiling = sys.argv[1:]
    solver_pid = os.fork()
    if solver_pid == 0:
        solve(name, int(descriptor))
    else:
        os.close(int(descriptor))
        supervise(solver_pid, float(ceiling))


if __name__ == "__main__":
    main()
