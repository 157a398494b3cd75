"""Planar hydrocarbons made of benzene rings, cut from a honeycomb."""

import math
from collections.abc import Iterable, Sequence

from tn_cluster.hamiltonian.checks import whole_number
from tn_cluster.runtime.errors import InputError

Atom = tuple[str, tuple[float, float, float]]
"""An element and its position, as PySCF takes them."""

# Bond lengths in Å.
_CARBON_CARBON = 1.40
_CARBON_HYDROGEN = 1.08
# Carbon k of a ring points at the ring centre that lies _NEIGHBOURS[k] away, at k × 60°.
_NEIGHBOURS = ((1, 0), (0, 1), (-1, 1), (-1, 0), (0, -1), (1, -1))

RING_CENTRES: dict[str, tuple[tuple[int, int], ...]] = {
    "biphenyl": ((0, 0), (1, 0)),
    "triphenylene": ((0, 0), (1, 0), (0, 1)),
    "dibenzopyrene": ((0, 0), (1, 0), (0, 1), (1, 1)),
    "hexabenzocoronene": ((0, 0), *_NEIGHBOURS),
}


def _rows(*lengths: int) -> tuple[tuple[int, int], ...]:
    """List the centres of rows of rings, each of which is centred on the one before."""
    return tuple(
        (i - (length + j - lengths[0]) // 2, j)
        for j, length in enumerate(lengths)
        for i in range(length)
    )


_FLAKES = {
    4: RING_CENTRES["dibenzopyrene"],
    7: RING_CENTRES["hexabenzocoronene"],
    10: _rows(3, 4, 3),
    13: _rows(4, 5, 4),
    19: _rows(3, 4, 5, 4, 3),
}
"""Compact, fully benzenoid flakes of graphene, by their number of Clar rings."""


def honeycomb(centres: str | int | Iterable[Sequence[int]]) -> list[Atom]:
    r"""Build the hydrocarbon with a benzene ring at each centre, as a PySCF atom list in Å.

    Rings at neighbouring centres are joined by a bond, and every other carbon carries a
    hydrogen. C–C is 1.40 Å and C–H 1.08 Å. With d the C–C length, the centre (i, j) lies at

    $$
    (x, y) = 3 d \left(i + \frac{j}{2}, \; \frac{\sqrt{3}}{2} j\right).
    $$

    Parameters
    ----------
    centres : str, int or iterable of (int, int)
        Ring centres, in two lattice vectors three C–C bonds long and 60° apart.
        Or a name: "biphenyl", "triphenylene", "dibenzopyrene" or "hexabenzocoronene".
        Or the number of Clar rings of a compact graphene flake: 4 (dibenzopyrene),
        7 (hexabenzocoronene), 10 (C₆₀H₂₂), 13 (C₇₈H₂₆) or 19 (C₁₁₄H₃₀).

    Returns
    -------
    list of (str, (float, float, float))
        The carbons, ring by ring and anticlockwise, then the hydrogens, all in the xy plane.
        So each run of six orbitals of its `pi_space` is one ring.

    Raises
    ------
    InputError
        If the name or number is unknown, or a centre is repeated or is not two whole numbers.

    Examples
    --------
    Biphenyl is C₁₂H₁₀:

    >>> import tn_cluster as tnc
    >>> elements = [element for element, _ in tnc.honeycomb([(0, 0), (1, 0)])]
    >>> elements.count("C"), elements.count("H")
    (12, 10)
    """
    rings = _rings(centres)
    carbons: list[Atom] = []
    hydrogens: list[Atom] = []
    for i, j in rings:
        for k, (di, dj) in enumerate(_NEIGHBOURS):
            carbons.append(("C", _position(i, j, k, _CARBON_CARBON)))
            if (i + di, j + dj) not in rings:
                hydrogens.append(("H", _position(i, j, k, _CARBON_CARBON + _CARBON_HYDROGEN)))
    return carbons + hydrogens


def _position(i: int, j: int, k: int, radius: float) -> tuple[float, float, float]:
    """Find the point `radius` from the centre (i, j), at k × 60°."""
    spacing = 3 * _CARBON_CARBON
    angle = k * math.pi / 3
    x = spacing * (i + j / 2) + radius * math.cos(angle)
    y = spacing * j * math.sqrt(3) / 2 + radius * math.sin(angle)
    return x, y, 0.0


def _rings(centres: object) -> list[tuple[int, int]]:
    """Check the ring centres, or look them up by name or number."""
    known = ", ".join(map(str, [*RING_CENTRES, *_FLAKES]))
    example = f"give pairs of whole numbers, or one of {known}"
    n_rings = whole_number(centres)
    if n_rings in _FLAKES:
        return list(_FLAKES[n_rings])
    if isinstance(centres, str) and centres.lower() in RING_CENTRES:
        return list(RING_CENTRES[centres.lower()])
    if isinstance(centres, str) or not isinstance(centres, Iterable):
        raise InputError(f"centres is {centres!r}; {example}.")
    rings: list[tuple[int, int]] = []
    for centre in centres:
        coordinates = [whole_number(n) for n in centre] if isinstance(centre, Iterable) else []
        match coordinates:
            case [int(i), int(j)] if (i, j) in rings:
                raise InputError(f"The ring centre {centre!r} is given twice; list each once.")
            case [int(i), int(j)]:
                rings.append((i, j))
            case _:
                raise InputError(f"The ring centre {centre!r} is not on the lattice; {example}.")
    if not rings:
        raise InputError(f"centres is empty; {example}.")
    return rings
