"""The memory budget, checked before every large allocation."""

import math
import os

from tn_cluster.runtime.errors import InputError, MemoryBudgetError
from tn_cluster.runtime.machine import allocation
from tn_cluster.runtime.machine.allocation import Headroom

BUDGET_VARIABLE = "TN_CLUSTER_MEMORY_GB"

_BUDGET_SHARE = 0.8
"""The budget is this share of the headroom. The rest is for all that is not checked."""

_NEGLIGIBLE_BYTES = 1e6
"""Less than this is not worth asking the system about, so it is always allowed."""


def budget() -> float:
    """Find the bytes that one step may allocate."""
    return min(_budgets()).nbytes


def child_budget(n_sharing: int = 1) -> Headroom:
    """Find the budget of a child process, whose address space is its own.

    `n_sharing` such processes divide the node's memory. The user's setting is for each.
    """
    setting = _user_setting()
    if setting is not None:
        return setting
    free = allocation.free_headroom()
    free = free._replace(nbytes=free.nbytes / n_sharing)
    return _share(min(free, allocation.job_headroom(n_sharing)))


def require(nbytes: float, what: str, fix: str, held: float = 0.0) -> None:
    """Refuse a job of `nbytes` that exceeds the budget, saying `what` it is and how to `fix` it.

    `held` is what a growing job has allocated already.
    """
    nbytes += held
    if nbytes < _NEGLIGIBLE_BYTES:
        return
    allowed = min(_including(held, headroom) for headroom in _budgets())
    if nbytes > allowed.nbytes:
        raise MemoryBudgetError(
            f"{what} needs {size(nbytes)}, but the memory budget is {size(allowed.nbytes)}. "
            f"{fix} {origin(allowed)}"
        )


def origin(headroom: Headroom) -> str:
    """Say, for an error's last words, where a budget comes from."""
    if headroom.limit == BUDGET_VARIABLE:
        return f"({BUDGET_VARIABLE} sets the budget.)"
    return f"(The budget follows from {headroom.limit}; see also {BUDGET_VARIABLE}.)"


def size(nbytes: float) -> str:
    """Write a number of bytes for a message."""
    nbytes = min(nbytes, 1e300)  # An int may be too large for a float.
    return f"{nbytes / 1e9:.3g} GB"


def _budgets() -> list[Headroom]:
    """List the budgets of memory and of addresses, which both bind this process."""
    # No setting can lift the limit on addresses: the allocation itself would fail.
    return [child_budget(), _share(allocation.address_headroom())]


def _including(held: float, headroom: Headroom) -> Headroom:
    """Find the most that a job may take in all, when it has allocated `held` bytes already."""
    # The system's headroom has already shrunk by what is held; the user's setting has not.
    if headroom.limit == BUDGET_VARIABLE:
        return headroom
    return headroom._replace(nbytes=headroom.nbytes + held)


def _share(headroom: Headroom) -> Headroom:
    """Take the budget's share of `headroom`."""
    # Never zero, since batch sizes are found by dividing by it.
    return headroom._replace(nbytes=max(_BUDGET_SHARE * headroom.nbytes, _NEGLIGIBLE_BYTES))


def _user_setting() -> Headroom | None:
    """Read the budget from the environment, if it is set there."""
    setting = os.environ.get(BUDGET_VARIABLE)
    if not setting:
        return None
    try:
        gigabytes = float(setting)
    except ValueError:
        gigabytes = math.nan
    if not gigabytes > 0:
        raise InputError(f"{BUDGET_VARIABLE} is {setting!r}; set it to a positive number of GB.")
    return Headroom(gigabytes * 1e9, BUDGET_VARIABLE)
