"""The files through which MPI ranks report, in the scratch folder that they share.

The ranks, their relay and the parent all import this file.
"""

import pickle
from pathlib import Path

SURVEY = "survey"
"""The name of the job that only asks each rank for its cores and memory."""

SCRIPT = "rank.py"
ANSWER = "answer"
COPIES = "copies"

NO_MPI_BUILD = "This block2 was built without MPI."
SERIAL_COPIES = "Two processes have the same rank."


def message_path(folder: Path, number: int) -> Path:
    return folder / f"message{number}"


def post(path: Path, message: object) -> None:
    """Write a file that appears only when it is whole."""
    draft = path.with_suffix(".part")
    with open(draft, "wb") as file:
        pickle.dump(message, file)
    draft.rename(path)


def has_claims(folder: Path) -> bool:
    """Whether any rank has started."""
    return any(folder.glob("rank[0-9]*"))


def claim(folder: Path, rank: int) -> None:
    """Take a rank's number. Under the launcher of another MPI, every process believes it is 0."""
    try:
        (folder / f"rank{rank}").touch(exist_ok=False)
    except FileExistsError:
        (folder / COPIES).touch()
        raise RuntimeError(SERIAL_COPIES) from None
