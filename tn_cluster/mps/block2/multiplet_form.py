"""From blocks of fixed (Nα, Nβ) back to the labelled ones of block2: the inverse of `spin`."""

from collections import defaultdict
from collections.abc import Container, Mapping, Sequence
from itertools import product
from typing import NamedTuple, TypeVar

import numpy as np

from tn_cluster.clusters.basis.partition import Sector
from tn_cluster.hamiltonian.symmetry import N_LABELS
from tn_cluster.mps.block2.blocks import (
    Blocks,
    BondMatrix,
    ExportedMPS,
    Label,
    absorbed,
    irrep_of,
    twos_of,
)
from tn_cluster.mps.block2.clebsch_gordan import clebsch_gordan
from tn_cluster.mps.block2.spin import sector_of
from tn_cluster.network.blocks.block_mps import BlockMPS, Site, leading, minus, svd

Key = TypeVar("Key")

_ROUNDING = 1e-10
"""A smaller singular value of a normalised state is rounding error."""

_ORBITAL_SECTORS = ((0, 0), (0, 1), (1, 0), (1, 1))

MultipletOverlaps = dict[tuple[Label, int], np.ndarray]
"""(label, 2Sz) → the overlaps of a bond's multiplets (rows) with the BlockMPS's states there."""

CoupledOverlaps = dict[tuple[Label, Label, int], np.ndarray]
"""The same for the products of a bond and a site, by (left label, site label, coupled 2Sz)."""


class SymmetryPart(NamedTuple):
    """The part of a state that has one spin and irrep, normalised, and its share of the weight."""

    sites: ExportedMPS  # Isometries on all but the last. Their bonds may hold unused states.
    weight: float

    def compressed(self, max_bond: int | None = None) -> ExportedMPS:
        """The same form, with only the leading states on each bond."""
        right_canonical = _mirrored(_left_canonical(_mirrored(self.sites), max_bond))
        return _left_canonical(right_canonical)


def multiplet_form(mps: BlockMPS, irreps: Sequence[int], nelec: Sector, spin: int) -> ExportedMPS:
    """Write a state of pure spin and irrep in spin-adapted blocks.

    `mps` has one orbital a site, `irreps` are theirs, and `spin` is 2S. The result is normalised,
    with isometries on all sites but the last.
    """
    return symmetry_part(mps, irreps, nelec, spin).compressed()


def symmetry_part(
    mps: BlockMPS,
    irreps: Sequence[int],
    nelec: Sector,
    spin: int | None,
    allowed_irreps: Container[int] = range(N_LABELS),
    max_bond: int | None = None,
) -> SymmetryPart:
    """Project a state of `nelec` on a spin, and on the allowed irrep in which it weighs most.

    `spin` is 2S. With None, every spin is kept, and the blocks are labelled by 2Sz.
    """
    su2 = spin is not None
    twos = spin or 0
    # The first bond's spin couples with the state to a singlet, so their Sz are opposite.
    vacuum = (twos % 2, twos, 0)
    projection = nelec[1] - nelec[0] if su2 else 0
    if abs(projection) > twos:
        return SymmetryPart([], 0.0)
    origin = sector_of(vacuum, projection)

    overlaps: MultipletOverlaps = {(vacuum, projection): np.ones((1, 1))}
    sites = []
    for site, irrep in zip(mps.normalised().sites, irreps, strict=True):
        coupled = _coupled(overlaps, site, irrep, origin, su2=su2)
        blocks, overlaps = _spanning_multiplets(coupled, max_bond)
        sites.append(blocks)

    ends = {
        label: column
        for (label, _), column in overlaps.items()
        if irrep_of(label) in allowed_irreps and not (su2 and twos_of(label))
    }
    if not ends:
        return SymmetryPart([], 0.0)
    end = max(ends, key=lambda label: np.linalg.norm(ends[label]))
    norm = float(np.linalg.norm(ends[end]))
    sites[-1] = {
        (left, label, right): array @ ends[end] / norm
        for (left, label, right), array in sites[-1].items()
        if right == end
    }
    # Of two spins S with opposite Sz, the singlet is one part in 2S + 1.
    return SymmetryPart(sites, (twos + 1) * norm**2)


def _coupled(
    overlaps: MultipletOverlaps, site: Site, irrep: int, origin: Sector, *, su2: bool
) -> dict[Label, CoupledOverlaps]:
    """Couple the multiplets of a bond to the orbital on its right, for each label that results."""
    coupled: dict[Label, CoupledOverlaps] = defaultdict(dict)
    for ((left, m_left), matrix), sector in product(overlaps.items(), _ORBITAL_SECTORS):
        block = site.get((minus(sector_of(left, m_left), origin), sector))
        if block is None:
            continue
        n_left, twos_left, irrep_left = left
        n_site = sum(sector)
        m_site = sector[0] - sector[1]
        twos_site = n_site % 2 if su2 else m_site
        irrep_site = irrep if twos_site else 0
        key = (left, (n_site, twos_site, irrep_site), m_left + m_site)
        carried = matrix @ block[:, 0]
        factors = {m_left + m_site: 1.0}
        if su2:
            factors = {
                twos_right: clebsch_gordan(twos_left, m_left, twos_site, m_site, twos_right)
                for twos_right in (abs(twos_left - twos_site), twos_left + twos_site)
            }
        for twos_right, factor in factors.items():
            if factor:
                pieces = coupled[n_left + n_site, twos_right, irrep_left ^ irrep_site]
                pieces[key] = pieces.get(key, 0) + factor * carried
    return coupled


def _spanning_multiplets(
    coupled: dict[Label, CoupledOverlaps], max_bond: int | None
) -> tuple[Blocks, MultipletOverlaps]:
    """The isometry to the multiplets that span the next bond, and their overlaps."""
    heights = {}
    widths = {}
    matrices: dict[Label, np.ndarray] = {}
    for right, pieces in coupled.items():
        heights[right] = {(left, label): len(piece) for (left, label, _), piece in pieces.items()}
        widths[right] = {m: piece.shape[1] for (_, _, m), piece in pieces.items()}
        grid = [
            [
                pieces.get((left, label, m), np.zeros((height, width)))
                for m, width in widths[right].items()
            ]
            for (left, label), height in heights[right].items()
        ]
        matrices[right] = np.block(grid)

    blocks: Blocks = {}
    overlaps: MultipletOverlaps = {}
    for right, (isometry, remainder) in _factorised(matrices, max_bond).items():
        for (left, label), part in _split(isometry, heights[right]).items():
            blocks[left, label, right] = part[:, None]
        for m, part in _split(remainder.T, widths[right]).items():
            overlaps[right, m] = part.T
    return blocks, overlaps


def _left_canonical(sites: ExportedMPS, max_bond: int | None = None) -> ExportedMPS:
    """The same state, with isometries on all sites but the last, and no empty bond states.

    `max_bond` keeps the leading Schmidt states, if the given sites are right-canonical.
    """
    carry: BondMatrix = {left: np.eye(len(array)) for (left, _, _), array in sites[0].items()}
    isometries = []
    for site in sites[:-1]:
        centre = absorbed(carry, site)
        heights = {
            right: {key: len(array) for key, array in centre.items() if key[2] == right}
            for right in sorted({right for _, _, right in centre})
        }
        matrices = {
            right: np.vstack([centre[key][:, 0] for key in heights[right]]) for right in heights
        }
        blocks: Blocks = {}
        carry = {}
        for right, (isometry, remainder) in _factorised(matrices, max_bond).items():
            carry[right] = remainder
            for key, part in _split(isometry, heights[right]).items():
                blocks[key] = part[:, None]
        isometries.append(blocks)
    return [*isometries, absorbed(carry, sites[-1])]


def _mirrored(sites: ExportedMPS) -> ExportedMPS:
    """The arrays read from the right. The labels stay as they are."""
    return [
        {(right, label, left): array.T for (left, label, right), array in site.items()}
        for site in reversed(sites)
    ]


def _factorised(
    matrices: Mapping[Label, np.ndarray], max_bond: int | None
) -> dict[Label, tuple[np.ndarray, np.ndarray]]:
    """For each label that is kept: an isometry on its leading columns, and its matrix in those."""
    svds = {label: svd(matrix) for label, matrix in matrices.items()}
    ranks = leading({label: values for label, (_, values, _) in svds.items()}, max_bond, _ROUNDING)
    return {
        label: (u[:, :rank], values[:rank, None] * vt[:rank])
        for label, (u, values, vt) in svds.items()
        if (rank := ranks[label])
    }


def _split(matrix: np.ndarray, heights: Mapping[Key, int]) -> dict[Key, np.ndarray]:
    """Cut the rows into groups of these heights."""
    parts = np.split(matrix, np.cumsum(list(heights.values()))[:-1])
    return dict(zip(heights, parts, strict=True))
