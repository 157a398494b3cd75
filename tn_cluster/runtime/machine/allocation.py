"""The cores and the memory that the machine, the shell and the batch system give this process."""

import math
import os
import re
import sys
import time
from typing import NamedTuple

import psutil

from tn_cluster.runtime.machine import cgroups

ADDRESSES_PER_THREAD = 128e6
"""A thread maps a stack, a malloc arena of 64 MiB and a BLAS buffer, though it uses little."""

_BYTES_PER_SECOND = 2e10
_STALE_SHARE = 0.1
"""At that rate of filling, a reading of the free memory is off by no more than this share."""

# A positive count, alone or at the head of a list such as OpenMP's "4,2" or SLURM's "8(x2),4".
_LEADING_COUNT = re.compile(r"\s*0*(?P<count>[1-9]\d*)\s*($|[,(])")
_SLURM_SIZE = re.compile(r"(?P<size>\d+(\.\d*)?)(?P<unit>[KMGT]?)B?")
_SLURM_UNITS = {"K": 2**10, "": 2**20, "M": 2**20, "G": 2**30, "T": 2**40}


class Headroom(NamedTuple):
    """The bytes that are left under a limit, and the limit's name for a message.

    Headrooms compare by their bytes, so `min` finds the tightest.
    """

    nbytes: float
    limit: str


UNLIMITED = Headroom(math.inf, "no limit")


class _FreeMemory:
    """The machine's free memory. Reading it is slow, so a reading lasts while it must be close."""

    def __init__(self) -> None:
        self._nbytes = 0.0
        self._expiry = -math.inf

    def read(self) -> float:
        now = time.monotonic()
        if now > self._expiry:
            self._nbytes = psutil.virtual_memory().available
            self._expiry = now + min(_STALE_SHARE * self._nbytes / _BYTES_PER_SECOND, 1.0)
        return self._nbytes


_free_memory = _FreeMemory()


def free_headroom() -> Headroom:
    """Find the machine's free memory."""
    return Headroom(_free_memory.read(), "the free memory")


def job_headroom(n_sharing: int = 1) -> Headroom:
    """Find the memory left to this process and its children by cgroups and SLURM.

    It is one of `n_sharing` tasks of the job on this node.
    """
    headrooms = [Headroom(cgroups.memory_headroom() / n_sharing, "the cgroup's memory limit")]
    allocated = _slurm_memory(n_sharing)
    if allocated:
        left = max(allocated - psutil.Process().memory_info().rss, 0)
        headrooms.append(Headroom(left, "SLURM's allocation"))
    return min(headrooms)


def address_headroom() -> Headroom:
    """Find what this process may still map, used or not. Each child has such a limit to itself."""
    if sys.platform != "linux":  # Only Linux enforces these limits.
        return UNLIMITED
    import resource

    address_limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    data_limit, _ = resource.getrlimit(resource.RLIMIT_DATA)
    headrooms = [UNLIMITED]
    if address_limit != resource.RLIM_INFINITY:
        headrooms.append(_under_ulimit("-v", address_limit, psutil.Process().memory_info().vms))
    if data_limit != resource.RLIM_INFINITY:
        headrooms.append(_under_ulimit("-d", data_limit, psutil.Process().memory_info().data))
    return min(headrooms)


def _under_ulimit(flag: str, limit: int, mapped: int) -> Headroom:
    return Headroom(max(limit - mapped, 0), f"`ulimit {flag}` of {limit / 1e9:.3g} GB")


def visible_cores() -> int:
    """Count the cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def cores() -> int:
    """Count the cores that this process may keep busy."""
    slurm_cores = count_in("SLURM_CPUS_PER_TASK") or math.inf
    allowed = min(visible_cores(), cgroups.cpu_quota(), slurm_cores)
    return max(math.ceil(allowed), 1)


def count_in(*variables: str) -> int | None:
    """Read the first of these variables that holds a count. In a list, the first entry counts."""
    for name in variables:
        match = _LEADING_COUNT.match(os.environ.get(name, ""))
        if match:
            return int(match["count"])
    return None


def _slurm_memory(n_sharing: int) -> float:
    """Read the bytes that SLURM allocated. Zero means no limit: no SLURM, or all of the node."""
    per_node = _slurm_bytes("SLURM_MEM_PER_NODE")
    if per_node:
        return per_node / n_sharing
    on_node = count_in("SLURM_CPUS_ON_NODE", "SLURM_JOB_CPUS_PER_NODE") or n_sharing
    n_cpus = count_in("SLURM_CPUS_PER_TASK") or on_node / n_sharing
    return _slurm_bytes("SLURM_MEM_PER_CPU") * n_cpus


def _slurm_bytes(variable: str) -> float:
    """Read a size such as "64G", which is in MiB if it has no unit. Without one, return zero."""
    match = _SLURM_SIZE.fullmatch(os.environ.get(variable, "").strip().upper())
    if match is None:
        return 0.0
    return float(match["size"]) * _SLURM_UNITS[match["unit"]]
