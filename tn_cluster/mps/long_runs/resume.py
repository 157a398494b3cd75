"""The checkpoint of `mrci` and `mrpt`.

It holds the reference states, and for each job and bond dimension the last sweep or the answer. So
one file serves a whole series of bond dimensions, and a run loses nothing that another has found.
"""

import json
import os
import zlib
from collections.abc import Callable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from tn_cluster.mps.block2.blocks import ExportedMPS
from tn_cluster.mps.block2.jobs import MultireferenceAnswer, MultireferenceJob, SweepState
from tn_cluster.mps.result import DMRGResult
from tn_cluster.runtime.storage.checkpoint import Checkpoint

Answer = TypeVar("Answer", bound=MultireferenceAnswer)

_SAME_REFERENCE = 1e-9
"""In hartree. An answer stands only for a reference whose energy is this close to its own."""

_BEFORE_ORDER = ", order "

_STATE_LISTS = ("states", "roots", "references")
"""The fields that are lists of states. `first_order` is one state."""


class SavedWork:
    """What a checkpoint holds. Without a path it holds nothing, and nothing is written."""

    def __init__(
        self, path: str | os.PathLike[str] | None, solver: str, settings: Mapping[str, object]
    ) -> None:
        self._path = path
        self._settings = settings
        self._file = Checkpoint(path, solver, settings)
        self._saved: dict[str, Any] = self._file.read() or {"references": {}, "jobs": {}}

    @property
    def is_kept(self) -> bool:
        return self._path is not None

    @property
    def order(self) -> list[int] | None:
        """The active orbitals along the saved references, if there are any."""
        key = next(iter(self._saved["references"]), None)
        return None if key is None else json.loads(key.rpartition(_BEFORE_ORDER)[2])

    def reference(
        self, key: str, order: list[int], solve: Callable[[Path | None], DMRGResult]
    ) -> DMRGResult:
        """The saved result of the active space, or else that of `solve(its own checkpoint)`."""
        if self._path is None:
            return solve(None)
        references = self._saved["references"]
        key = f"{key}{_BEFORE_ORDER}{order}"
        if key not in references:
            number = zlib.crc32(f"{self._settings} {key}".encode())
            unfinished = Path(f"{os.fspath(self._path)}.reference-{number:08x}")
            references[key] = solve(unfinished)
            self._write()
            unfinished.unlink(missing_ok=True)
        return references[key]

    def answer(self, key: str, job: MultireferenceJob, kind: type[Answer]) -> Answer | None:
        """The answer to this very job, if one has converged to its `tol`."""
        entry = self._saved["jobs"].get(key, {}).get(job.limits.bond_dim, {})
        if "answer" not in entry or entry["tol"] > job.limits.tol:
            return None
        if abs(entry["e_ref"] - job.e_ref) > _SAME_REFERENCE:
            return None
        return kind(**_mapped(entry["answer"], _unpacked))

    def has_reached(self, key: str, bond_dim: int) -> bool:
        """Whether this job has a sweep at this bond dimension, or at a larger."""
        return any(bond >= bond_dim for bond in self._saved["jobs"].get(key, ()))

    def start(self, key: str, bond_dim: int) -> SweepState | None:
        """The last sweep at this bond dimension, or else at the next below, or the next above."""
        by_bond = self._saved["jobs"].get(key)
        if not by_bond:
            return None
        nearest = max((bond for bond in by_bond if bond <= bond_dim), default=min(by_bond))
        return SweepState(**_mapped(by_bond[nearest]["sweep"], _unpacked))

    def save_sweep(self, key: str, sweep: SweepState) -> None:
        """Keep a sweep, in place of any earlier one at its bond dimension."""
        if self.is_kept:
            entry = {"sweep": _mapped(sweep._asdict(), _packed)}
            self._saved["jobs"].setdefault(key, {})[sweep.bond_dim] = entry
            self._write()

    def save_answer(self, key: str, job: MultireferenceJob, answer: MultireferenceAnswer) -> None:
        """Keep an answer beside the job's last sweep, if it has converged."""
        if self.is_kept and answer.converged:
            values = {field.name: getattr(answer, field.name) for field in fields(answer)}
            entry = self._saved["jobs"][key][job.limits.bond_dim]
            entry.update(answer=_mapped(values, _packed), tol=job.limits.tol, e_ref=job.e_ref)
            self._write()

    def _write(self) -> None:
        self._file.write(lambda: self._saved, always=True)


def _mapped(values: Mapping[str, Any], convert: Callable[[Any], object]) -> dict[str, Any]:
    """The same fields, with each state converted."""
    converted = dict(values)
    for name in values.keys() & _STATE_LISTS:
        converted[name] = [convert(state) for state in values[name]]
    if "first_order" in values:
        converted["first_order"] = convert(values["first_order"])
    return converted


def _packed(state: ExportedMPS) -> tuple[np.ndarray, np.ndarray]:
    """A table of the blocks, and their entries. Thousands of small arrays are slow to write."""
    table = [
        (number, *left, *label, *right, *array.shape)
        for number, site in enumerate(state)
        for (left, label, right), array in site.items()
    ]
    entries = [array.ravel() for site in state for array in site.values()]
    return np.array(table), np.concatenate(entries)


def _unpacked(packed: tuple[np.ndarray, np.ndarray]) -> ExportedMPS:
    table, entries = packed
    shapes = table[:, -3:]
    arrays = np.split(entries, np.cumsum(shapes.prod(axis=1))[:-1])
    labels = table[:, 1:-3].reshape(-1, 3, 3).tolist()
    state: ExportedMPS = [{} for _ in range(table[-1, 0] + 1)]
    for number, key, shape, array in zip(table[:, 0], labels, shapes, arrays, strict=True):
        left, label, right = map(tuple, key)
        state[number][left, label, right] = array.reshape(shape)
    return state
