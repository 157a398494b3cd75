"""Say what a run of `mrci` or `mrpt` will take, choose what goes to disk, or refuse the run."""

import copy
import shutil
from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

from tn_cluster.mps.block2 import child
from tn_cluster.mps.block2.child_failure import scratch_failure
from tn_cluster.mps.block2.cost import Cost, Operator, expected_cost, n_configurations
from tn_cluster.mps.block2.jobs import ExcitationSpace
from tn_cluster.mps.placement import Placement
from tn_cluster.runtime.errors import MemoryBudgetError
from tn_cluster.runtime.machine import memory

_STACK_ROOM = 8
"""A file for the enlarged operators is this many times their estimate. Only what is used counts."""

_LEAST_STACK = 2**28


class Plan(NamedTuple):
    """The bytes that each rank is expected to hold and all to write, and what goes to disk."""

    memory: float
    disk: float
    sites_on_disk: bool
    disk_stack: int


class Resources:
    """The ranks, memory and disk that the jobs of one run have."""

    def __init__(self, placement: Placement, operators: Sequence[Operator], bond_dim: int) -> None:
        shares = child.survey(placement)
        self._n_ranks = len(shares)
        self._budget = min(map(attrgetter("budget"), shares))
        self._placement = placement
        self._operators = operators
        self._bond_dim = bond_dim

    def with_operators(self, operators: Sequence[Operator]) -> "Resources":
        """The same ranks and bond dimension, for a job with other MPOs."""
        other = copy.copy(self)
        other._operators = operators
        return other

    def plan(self, space: ExcitationSpace, nroots: int) -> Plan:
        """Keep in memory as much as fits. A job that does not fit even so is refused."""
        cost = expected_cost(space, self._operators, self._bond_dim, nroots, self._n_ranks)
        plans = [
            self._with_on_disk(cost, sites=sites, enlarged=enlarged)
            for sites, enlarged in ((False, False), (True, False), (True, True))
        ]
        plan = next((plan for plan in plans if plan.memory <= self._budget.nbytes), None)
        if plan is None:
            raise MemoryBudgetError(
                f"The run needs about {memory.size(plans[-1].memory)}{self._on_each_rank}, even "
                f"with operators on disk, but the memory budget is "
                f"{memory.size(self._budget.nbytes)}. {_advice(cost, space)} "
                f"{memory.origin(self._budget)}"
            )

        folder = self._placement.folder
        try:
            free = shutil.disk_usage(folder).free
        except OSError as error:
            raise scratch_failure(folder, f"({error})") from error
        if plan.disk > free:
            shortage = f"The run needs about {memory.size(plan.disk)}; {memory.size(free)} is free."
            raise scratch_failure(folder, shortage)
        return plan

    def described(self, plan: Plan) -> str:
        """One line for the user."""
        text = (
            f"expects {memory.size(plan.memory)} of memory{self._on_each_rank} (the budget is "
            f"{memory.size(self._budget.nbytes)}), and {memory.size(plan.disk)} of disk in "
            f"{self._placement.folder}"
        )
        return f"{text}; operators that do not fit go there" if plan.sites_on_disk else text

    @property
    def _on_each_rank(self) -> str:
        return f" on each of {self._n_ranks} ranks" if self._n_ranks > 1 else ""

    def _with_on_disk(self, cost: Cost, *, sites: bool, enlarged: bool) -> Plan:
        on_disk = cost.sites * sites + cost.enlarged * enlarged
        held = cost.fixed + cost.sites * (not sites)
        held += max(cost.enlarged * (not enlarged), cost.set_up)
        stack = max(int(_STACK_ROOM * (cost.enlarged + cost.fixed)), _LEAST_STACK)
        return Plan(held, cost.files + self._n_ranks * on_disk, sites, stack if enlarged else 0)


def _advice(cost: Cost, space: ExcitationSpace) -> str:
    """Name a large site if it is the cause, and say what would help."""
    if cost.sites < cost.fixed:
        return "Lower bond_dim, use a point group, or spread the run over nodes with launcher=."
    is_external = cost.external_site > cost.inactive_site
    count = n_configurations(space.external if is_external else space.inactive, space.rank)
    return (
        f"The {'external' if is_external else 'inactive'} site, with {count:,} configurations, "
        "is the largest part. Use a point group, fewer orbitals or a lower excitation rank."
    )
