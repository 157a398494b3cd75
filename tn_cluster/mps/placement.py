"""Where block2 runs: the arguments `launcher` and `scratch`, once checked."""

import os
import re
import shlex
import shutil
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from tn_cluster.runtime.errors import InputError

_QUOTED = re.compile(r"""\\.|'[^']*'|"[^"]*\"""")
_SHELL_SYNTAX = re.compile(r"[;&|<>`$]")


class Placement(NamedTuple):
    """The words of a launcher, if there is one, and the folder for scratch files, if given."""

    launcher: tuple[str, ...] = ()
    scratch: Path | None = None

    @property
    def folder(self) -> Path:
        """Where the scratch files go."""
        return self.scratch or Path(tempfile.gettempdir())


def checked_placement(
    launcher: str | Sequence[str] | None, scratch: str | os.PathLike[str] | None
) -> Placement:
    """Check that the launcher is a program that exists, and that the folder can be written to."""
    return Placement(
        launcher=() if launcher is None else _checked_launcher(launcher),
        scratch=None if scratch is None else _checked_scratch(scratch),
    )


def _checked_launcher(launcher: object) -> tuple[str, ...]:
    words = _words_of(launcher) if isinstance(launcher, str) else launcher
    is_command = isinstance(words, list | tuple) and all(isinstance(word, str) for word in words)
    if not isinstance(words, list | tuple) or not is_command or not words or "\0" in "".join(words):
        raise InputError(
            f'launcher must be a command such as "mpirun -n 4", or its words, not {launcher!r}.'
        )
    # An environment that is not activated still has the mpirun that was installed into it.
    program = shutil.which(words[0]) or shutil.which(words[0], path=Path(sys.executable).parent)
    if program is None:
        raise InputError(
            f"The launcher {words[0]!r} is not found. Load its module, or give its path."
        )
    return os.path.abspath(program), *words[1:]


def _words_of(launcher: str) -> list[str]:
    syntax = _SHELL_SYNTAX.search(_QUOTED.sub("", launcher))
    if syntax:
        raise InputError(
            f"launcher is split into words and never passed to a shell, so the {syntax[0]} in "
            f"{launcher!r} would have no effect. Write values out, or put the command in a script."
        )
    try:
        return shlex.split(launcher)
    except ValueError as error:
        raise InputError(f"launcher {launcher!r} cannot be split into words: {error}.") from None


def _checked_scratch(scratch: object) -> Path:
    if not isinstance(scratch, str | os.PathLike) or not os.fspath(scratch):
        raise InputError(f"scratch must be the path of a folder, not {scratch!r}.")
    if not os.path.isdir(scratch):
        raise InputError(f"scratch is {scratch}, which is no folder. Create it first.")
    if not os.access(scratch, os.W_OK | os.X_OK):
        raise InputError(f"scratch is {scratch}, which is read-only. Name another folder.")
    return Path(scratch).resolve()
