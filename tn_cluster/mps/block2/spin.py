"""From block2's blocks, labelled (N, 2S or 2Sz, irrep), to blocks of fixed (Nα, Nβ).

A spin-adapted block stands for all the projections of its three spins. Each projection is that
block times a Clebsch–Gordan coefficient. Spins and projections are doubled, so they are integers.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from tn_cluster.clusters.basis.partition import Partition, Sector
from tn_cluster.mps.block2.blocks import Blocks, Label, electrons_of, twos_of
from tn_cluster.mps.block2.clebsch_gordan import clebsch_gordan
from tn_cluster.network.blocks.block_mps import BlockMPS, Site, minus


class SpinComponent(NamedTuple):
    """One projection of one of block2's blocks, and where it lies in a block of fixed (Nα, Nβ)."""

    before: Sector  # The electrons to the left of the site.
    sector: Sector  # The electrons on the site.
    label: Label  # block2's label of the site's states.
    rows: slice  # On the left bond, among the `left_dim` states that have `before`.
    columns: slice  # Likewise on the right bond.
    left_dim: int
    right_dim: int
    array: np.ndarray  # (rows, site states, columns)


class _SpinBond(NamedTuple):
    """A bond whose multiplets are written out, and sorted by their electron counts."""

    slices: dict[tuple[Label, int], slice]  # Where each (label, 2Sz) lies within its count.
    dims: dict[Sector, int]  # The number of states of each count.


def sector_of(label: Label, projection: int) -> Sector:
    """(Nα, Nβ) of the states of `label` that have 2Sz = `projection`."""
    return (electrons_of(label) + projection) // 2, (electrons_of(label) - projection) // 2


def block_mps_of(
    sites: Sequence[Blocks], partition: Partition, nelec: Sector, su2: bool
) -> BlockMPS:
    """The normalised component with `nelec` of an exported MPS with one orbital a site."""
    converted = []
    for components in spin_components(sites, nelec, su2):
        site: Site = {}
        for component in components:
            key = (component.before, component.sector)
            if key not in site:
                site[key] = np.zeros(
                    (component.left_dim, 1, component.right_dim),
                    np.result_type(component.array, float),
                )
            site[key][component.rows, :, component.columns] = component.array
        converted.append(site)
    return BlockMPS(partition, tuple(converted)).normalised()


def spin_components(
    sites: Sequence[Blocks], nelec: Sector, su2: bool
) -> Iterator[list[SpinComponent]]:
    """Yield, for each site, the projections of its blocks that can lead to `nelec`."""
    bond_sizes: list[dict[Label, int]] = [{} for _ in range(len(sites) + 1)]
    for i, blocks in enumerate(sites):
        for (left, _, right), array in blocks.items():
            bond_sizes[i][left] = array.shape[0]
            bond_sizes[i + 1][right] = array.shape[2]
    bonds = [_written_out(sizes, su2) for sizes in bond_sizes]

    # A spin on the first bond couples with the state to a singlet, so their Sz are opposite.
    (vacuum,) = bond_sizes[0]
    first_projection = nelec[1] - nelec[0] if twos_of(vacuum) else 0
    origin = sector_of(vacuum, first_projection)

    for i, blocks in enumerate(sites):
        is_last = i == len(sites) - 1
        components = []
        for (left, label, right), array in blocks.items():
            left_projections = _projections(left, su2) if i else [first_projection]
            for m_left, m_site in product(left_projections, _projections(label, su2)):
                m_right = m_left + m_site
                left_count = sector_of(left, m_left)
                right_count = sector_of(right, m_right)
                before = minus(left_count, origin)
                after = minus(nelec, minus(right_count, origin))
                if min(*before, *after) < 0 or (is_last and after != (0, 0)):
                    continue
                factor = 1.0
                if su2:
                    factor = clebsch_gordan(
                        twos_of(left), m_left, twos_of(label), m_site, twos_of(right)
                    )
                if factor:
                    component = SpinComponent(
                        before=before,
                        sector=sector_of(label, m_site),
                        label=label,
                        rows=bonds[i].slices[left, m_left],
                        columns=bonds[i + 1].slices[right, m_right],
                        left_dim=bonds[i].dims[left_count],
                        right_dim=bonds[i + 1].dims[right_count],
                        array=factor * array,
                    )
                    components.append(component)
        yield components


def _projections(label: Label, su2: bool) -> Sequence[int]:
    """The values of 2Sz that `label` stands for."""
    twos = twos_of(label)
    return range(-twos, twos + 1, 2) if su2 else [twos]


def _written_out(sizes: dict[Label, int], su2: bool) -> _SpinBond:
    bond = _SpinBond(slices={}, dims={})
    for label in sorted(sizes):
        for projection in _projections(label, su2):
            count = sector_of(label, projection)
            start = bond.dims.get(count, 0)
            bond.dims[count] = start + sizes[label]
            bond.slices[label, projection] = slice(start, bond.dims[count])
    return bond
