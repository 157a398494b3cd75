"""Hand a job to a block2 process, and wait for its answer. `jobs` defines both."""

from collections.abc import Callable
from typing import Any

from tn_cluster.mps.block2 import child
from tn_cluster.mps.block2.jobs import (
    DMRGJob,
    DMRGSweep,
    MRCIAnswer,
    MRCIJob,
    MRPTAnswer,
    MRPTJob,
    SectorRun,
    SweepState,
)
from tn_cluster.mps.placement import Placement


def submit_dmrg(
    job: DMRGJob, on_sweep: Callable[[DMRGSweep], None], placement: Placement
) -> list[SectorRun]:
    """Run `worker.dmrg`. It answers for each sector that may hold the lowest states."""
    return _submit("dmrg", job, on_sweep, placement)


def submit_mrci(
    job: MRCIJob, on_sweep: Callable[[SweepState], None], placement: Placement
) -> MRCIAnswer:
    """Run `worker.mrci`."""
    return _submit("mrci", job, on_sweep, placement)


def submit_mrpt(
    job: MRPTJob, on_sweep: Callable[[SweepState], None], placement: Placement
) -> MRPTAnswer:
    """Run `worker.mrpt`."""
    return _submit("mrpt", job, on_sweep, placement)


def _submit(name: str, job: object, on_sweep: Callable[[Any], None], placement: Placement) -> Any:
    answer = child.run(name, {"job": job}, lambda sweep: on_sweep(sweep["content"]), placement)
    return answer["content"]
