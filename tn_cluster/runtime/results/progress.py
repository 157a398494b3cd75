"""A solver's steps: kept as its history, logged, and shown on request."""

import logging
import math
import sys
import time
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    from tqdm import tqdm

_log = logging.getLogger("tn_cluster")


@dataclass(frozen=True)
class Step:
    """One finished step of a solver, such as an iteration or a sweep, in a result's `.history`.

    Attributes
    ----------
    stage : str
        The part of the calculation that the step belongs to.
    energy : float
        The total energy after the step, in hartree. NaN if the step gives none.
    seconds : float
        The wall time from the solver's call to the end of the step.
    dim : int
        The number of product states in the variational space, or 1 if the step has no such space.
    """

    stage: str
    energy: float
    seconds: float
    dim: int = 1


class Progress:
    """Collects the steps of one solver call. Use it as a context manager."""

    def __init__(self, name: str, progbar: bool) -> None:
        self._name = name
        self._start = time.perf_counter()
        self._steps: list[Step] = []
        self._bar: tqdm | None = None
        if progbar:
            self._bar = _progress_bar(name)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    @property
    def history(self) -> tuple[Step, ...]:
        """The steps so far."""
        return tuple(self._steps)

    def record(self, stage: str, energy: float, dim: int = 1) -> None:
        """Add a finished step."""
        seconds = time.perf_counter() - self._start
        self._steps.append(Step(stage, float(energy), seconds, dim))
        text = stage
        if not math.isnan(energy):
            text += f", E = {energy:.8f}"
        if dim > 1:
            text += f", dim = {dim}"
        _log.info("%s: %s", self._name, text)
        if self._bar is not None:
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update()

    def note(self, text: str) -> None:
        """Say something that stays on the screen and in the log."""
        _log.info("%s: %s", self._name, text)
        if self._bar is not None:
            self._bar.write(f"{self._name}: {text}", file=sys.stderr)

    def announce(self, activity: str) -> None:
        """Say what is running, when the next step is some way off."""
        _log.debug("%s: %s", self._name, activity)
        if self._bar is not None:
            self._bar.set_postfix_str(activity)


def _progress_bar(name: str) -> "tqdm":
    from tqdm import tqdm

    return tqdm(desc=name, bar_format="{desc}: step {n} [{elapsed}{postfix}]")
