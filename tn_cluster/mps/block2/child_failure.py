"""Why the block2 process failed, as an error that names the cause and the fix."""

import re
import shlex
import shutil
import signal
from collections.abc import Sequence
from pathlib import Path

from tn_cluster.mps.block2 import launcher, mailbox
from tn_cluster.runtime.errors import MemoryBudgetError, SolverError
from tn_cluster.runtime.machine import allocation, memory
from tn_cluster.runtime.machine.allocation import Headroom

_OUT_OF_MEMORY = re.compile("exceeding allowed memory|bad_alloc|MemoryError")
_OUT_OF_ADDRESSES = re.compile(
    "failed to map segment|Cannot load|Thread creation failed|allocat|new thread|Out of memory"
)
_OUT_OF_DISK = re.compile(r"(save|load)_data on .* failed|No space left|File too large|Disk quota")
_NO_MPI_LIBRARY = re.compile(r"ImportError: .*libmpi")
_NO_SCRIPT = re.compile(rf"can't open file .*{mailbox.SCRIPT}")

_LINES_SHOWN = 15
_FULL_DISK_BYTES = 1e5


def failure(status: int, output: str, budget: Headroom, scratch: Path) -> Exception:
    """Make the error for a process that ended with `status` and `output`, and gave no answer."""
    last_output = _last_output(output)
    if _OUT_OF_DISK.search(output) or not scratch.is_dir() or _is_full(scratch):
        return scratch_failure(scratch.parent, last_output)

    addresses = allocation.address_headroom()
    has_ulimit = addresses != allocation.UNLIMITED
    is_out_of_memory = _OUT_OF_MEMORY.search(output) is not None
    if has_ulimit and (is_out_of_memory or _OUT_OF_ADDRESSES.search(output)):
        return MemoryBudgetError(
            f"block2 does not fit under {addresses.limit} and the memory budget of "
            f"{memory.size(budget.nbytes)}. Raise the limit, or lower bond_dim or OMP_NUM_THREADS. "
            f"{memory.origin(budget)} {last_output}"
        )
    if is_out_of_memory:
        return MemoryBudgetError(
            f"block2 needs more than the memory budget of {memory.size(budget.nbytes)}. "
            f"Lower bond_dim. {memory.origin(budget)} {last_output}"
        )

    fatal_signal = _fatal_signal(status)
    if fatal_signal is None:
        message = f"The block2 process failed with status {status}."
    else:
        message = f"The block2 process was ended by {fatal_signal.name}."
    if fatal_signal == signal.SIGKILL:
        message += " The system may have run out of memory; lower bond_dim."
    elif has_ulimit:
        message += f" It may not fit under {addresses.limit}; raise that, or lower bond_dim."
    return SolverError(f"{message} {last_output}")


def launcher_failure(
    words: Sequence[str], status: int, output: str, budget: Headroom, scratch: Path
) -> Exception:
    """The same for a launcher, whose ranks may not even have started."""
    command = f"`{shlex.join(words)}`"
    last_output = _last_output(output)
    if mailbox.SERIAL_COPIES in output:
        return launcher.LauncherError(
            f"{command} starts separate copies of block2, and not the ranks of one run. Use the "
            "launcher of the MPI that block2 is linked to: Open MPI's mpirun, or `srun --mpi=pmix`."
        )
    if mailbox.NO_MPI_BUILD in output or _NO_MPI_LIBRARY.search(output):
        return launcher.no_mpi_build(last_output)
    if _NO_SCRIPT.search(output):
        return launcher.LauncherError(
            f"A rank of {command} cannot see {scratch.parent}. Name a folder that all the nodes "
            f"share, with scratch=. {last_output}"
        )
    if scratch.is_dir() and not _is_full(scratch) and not mailbox.has_claims(scratch):
        return SolverError(
            f"{command} ended with status {status} before any rank had started. {last_output}"
        )
    return failure(status, output, budget, scratch)


def _last_output(output: str) -> str:
    last_lines = "\n".join(output.strip().splitlines()[-_LINES_SHOWN:]) or "(none)"
    return f"Its last output:\n{last_lines}"


def _fatal_signal(status: int) -> signal.Signals | None:
    """Find the signal n that ended the supervisor (status −n) or its solver (status 128 + n)."""
    number = -status if status < 0 else status - 128
    return signal.Signals(number) if number in list(signal.Signals) else None


def scratch_failure(folder: Path | None, detail: str) -> SolverError:
    """Make the error for scratch files that could not be kept in `folder`."""
    return SolverError(
        f"block2 cannot keep its scratch files in {folder or 'the temporary folder'}. Set TMPDIR "
        f"or scratch= to a writable folder with more free space. {detail}"
    )


def _is_full(folder: Path) -> bool:
    """Tell whether the disk is full, in which case the log that would say so is cut off too."""
    return shutil.disk_usage(folder).free < _FULL_DISK_BYTES
