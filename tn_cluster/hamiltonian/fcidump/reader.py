"""Read the integrals of an FCIDUMP file, a block of lines at a time."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NoReturn, TextIO

import numpy as np

from tn_cluster.hamiltonian.checks import ROUNDING, pair_index
from tn_cluster.hamiltonian.fcidump.header import Header, read_header
from tn_cluster.hamiltonian.fcidump.text import as_path, open_text
from tn_cluster.runtime.errors import InputError

_BLOCK = 2**20  # Characters parsed at once, and the longest line.
# A gzip file may unpack to this much for each integral that NORB allows, plus one block.
_CHARACTERS_EACH = 128
_LINES_EACH = 3

_DATA = re.compile(r"^[^\S\n]*[^\s#]", re.MULTILINE)
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-]\d{3}$)")  # Fortran writes 1.0E-100 as 1.0-100.


@dataclass(frozen=True)
class Contents:
    """An FCIDUMP file's header and integrals, with `eri` packed 8-fold."""

    header: Header
    h1: np.ndarray
    eri: np.ndarray
    ecore: float


@dataclass(frozen=True)
class _Block:
    """Whole lines of the file, and the number of the first."""

    text: str
    first_line: int

    def data_lines(self) -> Iterator[tuple[int, list[str]]]:
        """The number and the fields of each line that is not blank or a comment."""
        for number, line in enumerate(self.text.split("\n"), self.first_line):
            if fields := line.replace("!", "#").partition("#")[0].split():
                yield number, fields

    def refuse(self, row: int, problem: str) -> NoReturn:
        """Raise the error for data line `row` of this block."""
        number, fields = list(self.data_lines())[row]
        raise InputError(f"line {number}, {' '.join(fields)[:80]!r}, {problem}")

    def refuse_any(self, bad: np.ndarray | np.bool_, problem: str) -> None:
        """Raise the error for the first data line that is marked `bad`, if any is."""
        if bad.any():
            self.refuse(int(bad.argmax()), problem)


def read(path: str | os.PathLike[str]) -> Contents:
    """The contents of an FCIDUMP file."""
    with open_text(as_path(path)) as (text, gzipped):
        header = read_header(text)
        # Counting orbitals from 1, with 0 for none, one packed array holds every kind of line:
        # pair 0 is (0, 0), so its partners are ecore, h1 and the orbital energies.
        npair = (header.norb + 1) * (header.norb + 2) // 2
        packed = np.full(npair * (npair + 1) // 2, np.nan)
        for block in _blocks(text, header, gzipped):
            _store(packed, block, header.norb)
        return _unpacked(packed, header)


def _blocks(text: TextIO, header: Header, gzipped: bool) -> Iterator[_Block]:
    entries = header.norb**4 + header.norb**2 + header.norb + 1
    line, size = header.last_line, 0
    yield _Block(header.rest_of_line, line)
    line += 1
    while chunk := text.read(_BLOCK):
        tail = text.readline(_BLOCK)
        block = _Block(chunk + tail, line)
        line += block.text.count("\n")
        size += len(block.text)
        if gzipped and (
            size > _BLOCK + _CHARACTERS_EACH * entries or line > _BLOCK + _LINES_EACH * entries
        ):
            raise InputError(
                f"the gzip data unpack to more than NORB={header.norb} allows. Check the header; "
                "if it is right, unpack the file first."
            )
        if len(tail) == _BLOCK and not tail.endswith("\n"):
            raise InputError(f"line {line} is over {_BLOCK} characters; give one integral a line.")
        yield block


def _rows(block: _Block) -> np.ndarray:
    """One row of five numbers for each data line."""
    text = block.text.replace("!", "#").replace("D", "e").replace("d", "e")
    if not _DATA.search(text):
        return np.empty((0, 5))
    try:
        rows = np.loadtxt(text.split("\n"), ndmin=2)
    except ValueError:
        return _rows_one_by_one(block)
    return rows if rows.shape[1] == 5 else _rows_one_by_one(block)


def _rows_one_by_one(block: _Block) -> np.ndarray:
    """As `_rows`, but slow, and able to say which line is wrong."""
    rows: list[list[float]] = []
    for _, fields in block.data_lines():
        if fields[0].startswith("(") or fields[0].endswith("j"):
            block.refuse(len(rows), "holds a complex integral. Write the file from real orbitals.")
        if len(fields) < 5:
            block.refuse(
                len(rows), "is cut off: it needs a value and four indices, with spaces between."
            )
        try:
            row = [float(_BARE_EXPONENT.sub("e", f.lower().replace("d", "e"))) for f in fields]
        except ValueError:
            block.refuse(len(rows), "is not all numbers; write it like '-1.5E-03 2 1 1 1'.")
        if len(row) > 5:
            block.refuse(
                len(rows),
                "has more than a value and four indices. Complex integrals are not supported; "
                "give one real integral a line.",
            )
        rows.append(row)
    return np.array(rows)


def _store(packed: np.ndarray, block: _Block, norb: int) -> None:
    """Put a block's values in their places, where NaN marks a place not yet filled."""
    rows = _rows(block)
    values, indices = rows[:, 0], np.ascontiguousarray(rows[:, 1:].T)
    block.refuse_any(
        ~np.isfinite(values), "holds NaN or infinity. Check the program that wrote it."
    )
    block.refuse_any(
        ((indices != np.floor(indices)) | (indices < 0)).any(axis=0),
        "has an index that is negative or not whole. Give the value first, then four indices.",
    )
    block.refuse_any(
        (indices > norb).any(axis=0), f"has an index above NORB={norb}. Correct one of them."
    )
    p, q, r, s = indices.astype(np.int64)
    block.refuse_any(
        ((p == 0) & (q > 0)) | ((q == 0) & (r > 0)) | ((r == 0) != (s == 0)),
        "has a zero index out of place. Count orbitals from 1, and put zeros last.",
    )

    places = pair_index(pair_index(p, q), pair_index(r, s))
    new = np.flatnonzero(np.isnan(packed[places]))
    unique, first = np.unique(places[new], return_index=True)
    packed[unique] = values[new[first]]
    orbital_energy = (p > 0) & (q == 0)
    clash = ~np.isclose(values, packed[places], rtol=1e-12, atol=ROUNDING) & ~orbital_energy
    if clash.any():
        row = int(clash.argmax())
        block.refuse(
            row,
            f"conflicts with the value {packed[places[row]]:.12g} given earlier for these indices "
            "or a permutation of them. The integrals are non-Hermitian, unrestricted, in "
            "physicists' order, or listed twice; write one set of real (pq|rs).",
        )


def _unpacked(packed: np.ndarray, header: Header) -> Contents:
    orbitals = np.arange(1, header.norb + 1)
    pairs = pair_index(orbitals[:, None], orbitals)
    h1, ecore = packed[pair_index(pairs, np.zeros_like(pairs))], packed[0]
    if np.isnan(h1).all() and np.isnan(ecore):  # Nearly every program writes these last.
        raise InputError(
            "the file has neither one-electron integrals nor a core energy, so it looks cut off. "
            "Copy it again, or add the line '0.0 0 0 0 0' if they really are zero."
        )
    lower = pairs[np.tril_indices(header.norb)]
    eri = np.concatenate([packed[pair_index(pq, lower[: n + 1])] for n, pq in enumerate(lower)])
    return Contents(header, np.nan_to_num(h1), np.nan_to_num(eri), float(np.nan_to_num(ecore)))
