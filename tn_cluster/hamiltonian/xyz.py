"""Geometries in xyz files, as people save them."""

import codecs
import math
import os
import re
from pathlib import Path

from tn_cluster.runtime.errors import InputError

Atom = tuple[str, tuple[float, float, float]]

MAX_BYTES = 1 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_xyz(path: str | os.PathLike[str]) -> list[Atom]:
    """The atoms of an xyz file, in Å, for `pyscf.gto.M(atom=...)`.

    Elements may be symbols in any letter case, perhaps numbered like C12, or atomic numbers.
    Extra columns and blank lines are ignored, and the two header lines may be left out.

    Raises
    ------
    InputError
        If a line is no atom, the count is wrong, or the file has several frames or over 1 MiB.
    """
    lines = list(enumerate(re.split(r"\r\n|\r|\n", _text(path)), 1))
    while lines and not lines[0][1].strip():
        del lines[0]
    if not lines:
        raise InputError(f"{path}: the file is empty.")
    count = None
    if re.fullmatch(r"\s*\d{1,9}\s*", lines[0][1]):
        count, lines = int(lines[0][1]), lines[2:]
    lines = [(number, line) for number, line in lines if line.strip()]
    atoms = [_atom(line, f"{path}, line {number}") for number, line in lines[:count]]
    if not atoms or (count is not None and len(atoms) < count):
        raise InputError(
            f"{path}: it should have {count} atoms after its comment line, but has {len(atoms)}."
        )
    if len(lines) > len(atoms):
        raise InputError(
            f"{path}, line {lines[len(atoms)][0]}: more follows the {count} atoms. Keep one "
            "frame, and check the count."
        )
    return atoms


def _text(path: str | os.PathLike[str]) -> str:
    try:
        with Path(path).open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is larger than 1 MiB, the limit for an xyz file.")
    unmarked = (
        "utf-16-le" if data[1:2] == b"\0" else "utf-16-be" if data[:1] == b"\0" else "utf-8-sig"
    )
    # Only the comment line can hold other bytes than ASCII, and it is not used.
    return data.decode(
        next((name for mark, name in _MARKS if data.startswith(mark)), unmarked), "replace"
    )


def _atom(line: str, where: str) -> Atom:
    from pyscf.data.elements import ELEMENTS

    name, *columns = line.replace("−", "-").split()
    symbol = name.rstrip("0123456789").capitalize()
    if re.fullmatch(r"[0-9]{1,3}(\.0*)?", name) and float(name) < len(ELEMENTS):
        symbol = ELEMENTS[int(float(name))]
    if symbol not in ELEMENTS[1:]:
        raise InputError(f"{where}: {name[:20]!r} is no element.")
    try:
        x, y, z = (float(column.lower().replace("d", "e")) for column in columns[:3])
    except ValueError:
        x = y = z = math.nan
    if not math.isfinite(x + y + z):
        raise InputError(
            f"{where}: an atom needs three finite coordinates, with decimal points: "
            f"{line.strip()[:80]!r}."
        )
    return symbol, (x, y, z)
