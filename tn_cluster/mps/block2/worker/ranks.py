"""One job on several MPI ranks. Without a launcher there is one rank, and all of this is trivial.

Every rank runs the same code, and holds its share of the operators. block2's sweeps keep the ranks
in step. All else that touches an MPS is done by the root alone, whose files the others then read.
Whatever steers the code must be the same on all ranks, so it comes through `from_root`.
"""

from __future__ import annotations

import pickle
import resource
import sys
from collections.abc import Callable, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from tn_cluster.mps.block2.jobs import RankUsage, Request

if TYPE_CHECKING:  # `from_block2` loads this file in the user's process, which may lack block2.
    from block2 import NoiseTypes
    from block2.su2 import OpElement, ParallelCommunicator
    from pyblock2.driver.core import DMRGDriver

    from tn_cluster.mps.block2.worker.tensors import MPO, MPS

T = TypeVar("T")

ROOT = 0

_BYTES_PER_MAXRSS = 1 if sys.platform == "darwin" else 1024


class _Held:
    """The bytes of operators that this rank holds."""

    on_large_sites = 0
    most_on_bonds = 0


def new_driver(request: Request[Any], *, su2: bool = True, sequence: str = "Tasked") -> DMRGDriver:
    """The job's one driver, over all the ranks if it has a launcher."""
    from pyblock2.driver.core import DMRGDriver, SymmetryTypes

    driver = DMRGDriver(
        stack_mem=request["memory"],
        scratch="scratch",
        n_threads=request["threads"],
        symm_type=SymmetryTypes.SU2 if su2 else SymmetryTypes.SZ,
        seq_type=sequence,
        mpi=request.get("has_ranks", False),
    )
    if driver.mpi is not None:
        # The driver's own rule splits the integrals. This one gives each pair operator one owner.
        driver.prule = driver.bw.bs.ParallelRuleQC(driver.mpi)
    driver.bw.b.Random.rand_seed(1)
    return driver


@cache
def world() -> ParallelCommunicator:
    """All the ranks. The first call starts MPI."""
    from block2.su2 import MPICommunicator

    return MPICommunicator()


def is_root(driver: DMRGDriver) -> bool:
    return driver.mpi is None or driver.mpi.rank == ROOT


def from_root(driver: DMRGDriver, value: T) -> T:
    """The root's `value`, on every rank."""
    return value if driver.mpi is None else _broadcast(value, ROOT)


def gathered(value: T) -> list[T]:
    """The `value` of each rank, on every rank."""
    return [_broadcast(value, owner) for owner in range(world().size)]


def _broadcast(value: T, owner: int) -> T:
    """Send any value as floats, which are all that block2 can send in bulk."""
    ranks = world()
    data = pickle.dumps(value) if ranks.rank == owner else b""
    n_floats = np.array([len(data) // 8 + 1.0])
    ranks.broadcast(n_floats, owner)
    floats = np.zeros(int(n_floats[0]))
    floats.view(np.uint8)[: len(data)] = np.frombuffer(data, np.uint8)
    ranks.broadcast(floats, owner)
    return value if ranks.rank == owner else pickle.loads(floats.data)


def alone(driver: DMRGDriver, work: Callable[[], T]) -> T:
    """Do `work` on this rank, as if there were no others."""
    communicator = driver.mpi
    rule = driver.prule
    driver.mpi = driver.prule = None
    try:
        return work()
    finally:
        driver.mpi = communicator
        driver.prule = rule


def on_root(driver: DMRGDriver, work: Callable[[], T]) -> T:
    """Have the root alone do `work`, and give its value to every rank."""
    if driver.mpi is None:
        return work()
    driver.mpi.barrier()  # No rank may still be reading the files that the root writes.
    value = alone(driver, work) if is_root(driver) else None
    return from_root(driver, value)  # type: ignore[return-value]


def shared_states(driver: DMRGDriver, make: Callable[[], Sequence[MPS]]) -> list[MPS]:
    """Have the root alone `make` some states, and open them on every rank."""
    if driver.mpi is None:
        return list(make())
    bw = driver.bw

    def path_of(tag: str) -> str:
        return f"{driver.scratch}/{tag}.shared"

    def saved() -> list[tuple[str, bool]]:
        states = make()
        for mps in states:
            mps.save_data()
            mps.info.save_data(path_of(mps.info.tag))
        return [(mps.info.tag, isinstance(mps, bw.bs.MultiMPS)) for mps in states]

    opened = []
    for tag, has_roots in on_root(driver, saved):
        info = bw.brs.MultiMPSInfo(0) if has_roots else bw.brs.MPSInfo(0)
        info.load_data(path_of(tag))
        info.load_mutable()
        mps = bw.bs.MultiMPS(info) if has_roots else bw.bs.MPS(info)
        mps.load_data()
        mps.load_mutable()
        opened.append(mps)
    driver.mpi.barrier()
    return opened


def shared_state(driver: DMRGDriver, make: Callable[[], MPS]) -> MPS:
    """`shared_states`, for one."""
    (mps,) = shared_states(driver, lambda: [make()])
    return mps


def spread(driver: DMRGDriver, mpo: MPO) -> MPO:
    """Leave each rank the terms of a simplified MPO whose operators it owns.

    In block2's classic form each term is on one rank, so the noise is that of a single process. Its
    newer form repeats some terms on all ranks, and truncated sweeps then take another way.
    """
    if driver.mpi is None:
        return mpo
    # With a spin on the first bond, the classic form must send the first site's operators to the
    # other ranks. Sparse ones never arrive, and there is no error.
    sends_sparse_operators = driver.left_vacuum != driver.vacuum and mpo.sparse_form[0] == "S"
    form = driver.bw.bs.ParallelMPO if sends_sparse_operators else driver.bw.bs.ClassicParallelMPO
    return form(mpo, driver.prule)


def noise_type(driver: DMRGDriver) -> NoiseTypes:
    """Perturbative noise. Ranks sum their parts of it first, or each would add another noise."""
    kinds = driver.bw.b.NoiseTypes
    return kinds.ReducedPerturbativeCollected if driver.mpi is None else kinds.ReducedPerturbative


def holds(driver: DMRGDriver, operator: OpElement) -> bool:
    """Whether this rank needs an operator of an end site."""
    return driver.mpi is None or driver.prule.available(operator, driver.mpi.rank)


def count_large_site(nbytes: int) -> None:
    """Note operators that this rank holds for the whole job."""
    _Held.on_large_sites += nbytes


def count_bonds(driver: DMRGDriver, n_enlarged: int) -> None:
    """Note one step's operators: `n_enlarged` numbers, and an environment on block2's stack."""
    environment_bytes = driver.frame.peak_used_memory[1]
    _Held.most_on_bonds = max(_Held.most_on_bonds, 8 * n_enlarged + environment_bytes)


def usage() -> RankUsage:
    """The most that this rank has held."""
    peak = _BYTES_PER_MAXRSS * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return RankUsage(_Held.on_large_sites + _Held.most_on_bonds, peak)
