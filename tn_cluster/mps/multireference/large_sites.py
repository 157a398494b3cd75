"""The large sites of a finished multireference MPS, written over determinants.

In block2, a large site runs over spin-adapted configurations, which
`mps/block2/worker/sites/large_site_basis.py` lists. In a result's state it runs over the
determinants that those contain. A determinant has one digit nα + 2 nβ for each orbital.
"""

from collections import defaultdict
from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np
import scipy.sparse

from tn_cluster.clusters.basis.partition import Sector
from tn_cluster.mps.block2.blocks import Blocks, EndBases, Label, StepVectors, total_twos
from tn_cluster.mps.block2.clebsch_gordan import clebsch_gordan
from tn_cluster.mps.block2.spin import spin_components
from tn_cluster.network.blocks.block_mps import plus
from tn_cluster.network.states.mps import offsets
from tn_cluster.runtime.machine import memory

_FULL_DIGIT = 3

_DIGIT_OF_PROJECTION = {1: 1, -1: 2}
"""The digit of an orbital with one electron, by its 2Sz."""

_BYTES_PER_ENTRY = 24
"""Room for the dense tensors and two copies."""


class DenseSites(NamedTuple):
    """An MPS over determinants."""

    arrays: list[np.ndarray]  # (left bond, site, right bond)
    configurations: list[np.ndarray | None]  # For a large site, the digits (determinant, orbital).


class _Determinant(NamedTuple):
    """One determinant of a configuration."""

    digits: bytes
    projection: int  # 2Sz
    coefficient: float


class _LargeSiteExpansion:
    """The configurations of one large site, expanded in determinants.

    Attributes
    ----------
    digits : ndarray
        The determinants, numbered as they are met, with shape (determinant, orbital).
    matrices : dict
        For each label and 2Sz, the sparse coefficients (determinant, configuration).
    """

    def __init__(self, basis: StepVectors, *, is_external: bool) -> None:
        row_of: dict[bytes, int] = {}
        entries: dict[tuple[Label, int], list[tuple[int, int, float]]] = defaultdict(list)
        for label, configurations in basis.items():
            for column, steps in enumerate(configurations):
                for determinant in _determinants_of(steps, is_external):
                    row = row_of.setdefault(determinant.digits, len(row_of))
                    entry = (row, column, determinant.coefficient)
                    entries[label, determinant.projection].append(entry)
        self.digits = np.frombuffer(b"".join(row_of), np.uint8).reshape(len(row_of), -1)
        self.matrices = {}
        for (label, projection), triples in entries.items():
            rows, columns, coefficients = zip(*triples, strict=True)
            shape = (len(row_of), len(basis[label]))
            matrix = scipy.sparse.csr_array((coefficients, (rows, columns)), shape)
            self.matrices[label, projection] = matrix

    def expanded(self, block: np.ndarray, label: Label, sector: Sector) -> np.ndarray:
        """Take the middle axis of `block` from configurations to determinants."""
        n_left, n_configurations, n_right = block.shape
        n_alpha, n_beta = sector
        columns = block.swapaxes(0, 1).reshape(n_configurations, -1)
        over_determinants = self.matrices[label, n_alpha - n_beta] @ columns
        return over_determinants.reshape(-1, n_left, n_right).swapaxes(0, 1)


def _determinants_of(steps: str, is_external: bool) -> list[_Determinant]:
    """Expand one configuration, by coupling its open shells one at a time.

    The steps of the external site run from its last orbital to its first.
    """
    closed_shells = bytes(_FULL_DIGIT if step == "2" else 0 for step in steps)
    determinants = [_Determinant(closed_shells, projection=0, coefficient=1.0)]
    twos = 0
    for orbital, step in enumerate(steps):
        if step not in "+-":
            continue
        coupled_twos = twos + 1 if step == "+" else twos - 1
        # On the external site the new spin stands first in the coupling, which gives this sign.
        sign = -1 if is_external and step == "-" else 1
        coupled = []
        for digits, projection, coefficient in determinants:
            for m, digit in _DIGIT_OF_PROJECTION.items():
                factor = sign * clebsch_gordan(twos, projection, 1, m, coupled_twos)
                if factor:
                    filled = digits[:orbital] + bytes([digit]) + digits[orbital + 1 :]
                    coupled.append(_Determinant(filled, projection + m, coefficient * factor))
        determinants = coupled
        twos = coupled_twos
    if is_external:
        return [_Determinant(d.digits[::-1], d.projection, d.coefficient) for d in determinants]
    return determinants


def dense_sites(sites: Sequence[Blocks], end_bases: EndBases, nelec: Sector) -> DenseSites:
    """Write out the component with `nelec` of a spin-adapted MPS, and keep its norm."""
    n_sites = len(sites)
    inactive_basis, external_basis = end_bases
    large: dict[int, _LargeSiteExpansion] = {}
    if inactive_basis:
        large[0] = _LargeSiteExpansion(inactive_basis, is_external=False)
    if external_basis:
        large[n_sites - 1] = _LargeSiteExpansion(external_basis, is_external=True)
    configurations = [large[site].digits if site in large else None for site in range(n_sites)]

    # 1. Lay out each bond, by electron count.
    components = list(spin_components(sites, nelec, su2=True))
    dims: list[dict[Sector, int]] = [{} for _ in range(n_sites + 1)]
    for site in range(n_sites):
        for component in components[site]:
            dims[site][component.before] = component.left_dim
            dims[site + 1][plus(component.before, component.sector)] = component.right_dim
    slices, bond_dims = zip(*map(offsets, dims), strict=True)
    site_dims = [4 if digits is None else len(digits) for digits in configurations]
    shapes = list(zip(bond_dims[:-1], site_dims, bond_dims[1:], strict=True))
    nbytes = _BYTES_PER_ENTRY * sum(map(prod, shapes))
    memory.require(nbytes, "The dense tensors of this MPS", "Lower bond_dim.")

    # 2. Put each component in its window.
    arrays = [np.zeros(shape) for shape in shapes]
    for site, array in enumerate(arrays):
        for component in components[site]:
            left = slices[site][component.before]
            right = slices[site + 1][plus(component.before, component.sector)]
            window = array[left, :, right][component.rows, :, component.columns]
            if site in large:
                window += large[site].expanded(component.array, component.label, component.sector)
            else:
                n_alpha, n_beta = component.sector
                window[:, n_alpha + 2 * n_beta] = component.array[:, 0]

    # 3. One Sz has the weight 1 / (2S + 1) in the singlet that the first bond makes.
    arrays[0] *= (total_twos(sites) + 1) ** 0.5
    return DenseSites(arrays, configurations)
