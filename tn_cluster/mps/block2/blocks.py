"""An MPS as block2 exports it: plain arrays, in blocks of fixed quantum numbers.

A spin-adapted MPS has all its spins coupled from the left. Its first bond carries the state's spin
S, which couples with the state to a singlet. Saved results hold these types, so they are made of
plain tuples, lists and dicts.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

Label = tuple[int, int, int]
"""The quantum numbers of a bond's or a site's states: (N, 2S or 2Sz, irrep)."""

Blocks = dict[tuple[Label, Label, Label], np.ndarray]
"""One site: (left, site, right) labels → array of shape (left bond, site states, right bond)."""

ExportedMPS = list[Blocks]
"""All the sites, from left to right."""

BondMatrix = dict[Label, np.ndarray]
"""A block-diagonal matrix on a bond."""

StepVectors = dict[Label, list[str]]
"""The basis of a large site: for each label, its configurations in the order of the site's index.

A configuration is a string with one step for each orbital: "0" if that is empty, "2" if it is
full, and "+" or "-" if its one electron raises or lowers the spin so far.
"""

EndBases = tuple[StepVectors | None, StepVectors | None]
"""The bases of the inactive and of the external site. None stands for ordinary orbital sites."""


class PairFunctions(NamedTuple):
    """One label of the external site, as functions of the orbitals p and q of its two electrons.

    With one electron, q is always 0.
    """

    orbitals: np.ndarray  # (state, electron): its occupied orbitals.
    states: np.ndarray  # (p, q): the state that has this product of orbitals, or −1.
    amplitudes: np.ndarray  # (p, q): the product's coefficient in that state.


def electrons_of(label: Label) -> int:
    return label[0]


def twos_of(label: Label) -> int:
    return label[1]


def irrep_of(label: Label) -> int:
    return label[2]


def pair_functions(label: Label, step_vectors: list[str]) -> PairFunctions:
    """Read the states of one label. A singlet is symmetric in p and q, and a triplet is not."""
    n_electrons = electrons_of(label)
    norb = len(step_vectors[0])
    p = np.array([norb - len(steps.lstrip("0")) for steps in step_vectors])  # The first occupied.
    q = np.array([len(steps.rstrip("0")) - 1 for steps in step_vectors])  # The last.
    numbers = np.arange(len(step_vectors))
    shape = (norb, norb if n_electrons == 2 else 1)
    states = np.full(shape, -1)
    amplitudes = np.zeros(shape)
    if n_electrons == 1:
        states[p, 0] = numbers
        amplitudes[p, 0] = 1
    else:
        states[p, q] = numbers
        states[q, p] = numbers
        amplitudes[p, q] = np.where(p == q, 1, np.sqrt(0.5))
        amplitudes[q, p] = amplitudes[p, q] * (-1 if twos_of(label) else 1)
    return PairFunctions(np.column_stack([p, q])[:, :n_electrons], states, amplitudes)


def total_twos(mps: Sequence[Blocks]) -> int:
    """2S of a spin-adapted MPS, which its first bond carries."""
    left, _, _ = next(iter(mps[0]))
    return twos_of(left)


def total_irrep(mps: Sequence[Blocks]) -> int:
    """The irrep of an MPS, which its last bond carries."""
    _, _, right = next(iter(mps[-1]))
    return irrep_of(right)


def right_dims(site: Blocks) -> dict[Label, int]:
    """The number of states of each label on the bond to the right of `site`."""
    return {right: array.shape[2] for (_, _, right), array in site.items()}


def absorbed(matrix: BondMatrix, site: Blocks) -> Blocks:
    """Multiply `site` by a matrix on its left bond. Blocks that the matrix lacks are dropped."""
    return {
        (left, label, right): np.tensordot(matrix[left], array, 1)
        for (left, label, right), array in site.items()
        if left in matrix
    }


def overlap(
    bra: Sequence[Blocks], ket: Sequence[Blocks], electrons_before: Mapping[int, int] | None = None
) -> float:
    """⟨bra|ket⟩, or that of the parts with `electrons_before[i]` electrons left of site i."""
    electrons_before = electrons_before or {}
    environment: BondMatrix = {left: np.ones((1, 1)) for left, _, _ in ket[0]}
    for site, (bra_blocks, ket_blocks) in enumerate(zip(bra, ket, strict=True)):
        extended: BondMatrix = {}
        for key in bra_blocks.keys() & ket_blocks.keys():
            left, _, right = key
            is_counted = site not in electrons_before or electrons_before[site] == electrons_of(
                left
            )
            if is_counted and left in environment:
                half = np.tensordot(environment[left], ket_blocks[key], 1)
                part = np.tensordot(bra_blocks[key], half, ((0, 1), (0, 1)))
                extended[right] = extended.get(right, 0) + part
        environment = extended
    return float(sum(block.sum() for block in environment.values()))


def summed(first: Sequence[Blocks], second: Sequence[Blocks], weight: float) -> ExportedMPS:
    """first + weight × second, with isometries on all sites but the last."""
    carries = [{left: np.full((1, 1), scale) for left, _, _ in first[0]} for scale in (1.0, weight)]
    total = []
    for sites in zip(first[:-1], second[:-1], strict=True):
        isometry, carries = _common_isometry(list(map(absorbed, carries, sites)))
        total.append(isometry)
    first_end, second_end = map(absorbed, carries, (first[-1], second[-1]))
    keys = sorted(first_end.keys() | second_end.keys())
    total.append({key: np.add(first_end.get(key, 0), second_end.get(key, 0)) for key in keys})
    return total


def _common_isometry(pair: Sequence[Blocks]) -> tuple[Blocks, list[BondMatrix]]:
    """Factorise the same site of two states as one isometry, times a matrix for each state."""
    either = pair[0] | pair[1]
    keys = sorted(either)
    dims = [right_dims(site) for site in pair]
    isometry: Blocks = {}
    carries: list[BondMatrix] = [{}, {}]
    for right in {right for _, _, right in keys}:
        # For each block that leads to `right`: (left bond, site states).
        shapes = {key: either[key].shape[:2] for key in keys if key[2] == right}
        widths = [site_dims.get(right, 0) for site_dims in dims]
        rows = []
        for key, shape in shapes.items():
            side_by_side = [
                site.get(key, np.zeros((*shape, width)))
                for site, width in zip(pair, widths, strict=True)
            ]
            rows.append(np.concatenate(side_by_side, axis=2).reshape(-1, sum(widths)))
        q, r = np.linalg.qr(np.vstack(rows))
        carries[0][right], carries[1][right] = np.hsplit(r, widths[:1])
        ends = np.cumsum([len(row) for row in rows])
        for key, part in zip(shapes, np.split(q, ends[:-1]), strict=True):
            isometry[key] = part.reshape(*shapes[key], -1)
    return isometry, carries
