"""What the launcher starts on each rank. `relay` is the other end.

The ranks may be on other nodes, so they speak only through files in the scratch folder.
"""

import ctypes
import math
import os
import pickle
import socket
import sys
import traceback
from collections.abc import Mapping
from importlib import import_module
from itertools import count
from pathlib import Path
from typing import NamedTuple

import block2

from tn_cluster.mps.block2 import mailbox
from tn_cluster.mps.block2.jobs import RankShare
from tn_cluster.mps.block2.worker import limits, ranks
from tn_cluster.runtime.machine import allocation, memory


class _Seat(NamedTuple):
    """Where a rank runs."""

    host: str
    cores: frozenset[int]


def main(name: str) -> None:
    """Answer the request in the working folder with the module `name`, and end the process."""
    try:
        _answer(name)
    except BaseException:
        traceback.print_exc()
        os._exit(1)  # Without MPI's goodbye, so that the launcher ends the ranks that wait.
    sys.stdout.flush()
    ctypes.CDLL(block2.__file__).MPI_Finalize()  # block2 has no call for it, but links to MPI.
    os._exit(0)


def _answer(name: str) -> None:
    if not hasattr(block2.su2, "MPICommunicator"):
        raise RuntimeError(mailbox.NO_MPI_BUILD)
    world = ranks.world()
    mailbox.claim(Path(), world.rank)
    numbers = count()

    def send(message: Mapping[str, object]) -> None:
        if world.rank == ranks.ROOT:
            mailbox.post(mailbox.message_path(Path(), next(numbers)), message)

    share = _share()
    if name == mailbox.SURVEY:
        answer = {"content": ranks.gathered(share)}
    else:
        with open("job", "rb") as file:
            request = pickle.load(file)
        stack = limits.stack_bytes(share.budget.nbytes, share.threads)
        request |= {"threads": share.threads, "memory": stack, "has_ranks": True}
        answer = import_module(f"tn_cluster.mps.block2.worker.{name}").solve(request, send)
        answer["usage"] = ranks.gathered(ranks.usage())
    if world.rank == ranks.ROOT:
        mailbox.post(Path(mailbox.ANSWER), answer | {"done": True})


def _share() -> RankShare:
    """Divide each node's cores and memory among the ranks that run on it."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = os.sched_getaffinity(0) if has_affinity else range(allocation.visible_cores())
    seat = _Seat(socket.gethostname(), frozenset(cores))
    neighbours = [other for other in ranks.gathered(seat) if other.host == seat.host]
    n_on_same_cores = sum(bool(other.cores & seat.cores) for other in neighbours)
    n_threads = min(
        max(len(seat.cores) // n_on_same_cores, 1),
        allocation.cores(),
        allocation.count_in("OMP_NUM_THREADS") or math.inf,
    )
    return RankShare(int(n_threads), memory.child_budget(len(neighbours)))
