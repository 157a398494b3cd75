"""Cut the bonds of an exported MPS down to a size."""

from collections.abc import Sequence

import numpy as np

from tn_cluster.mps.block2.blocks import Blocks, BondMatrix, ExportedMPS, Label, absorbed

_LEAST_WEIGHT = 1e-10
"""Below this share of the largest weight, a solver's last errors decide which states there are."""


def truncated(mps: Sequence[Blocks], bond_dim: int) -> ExportedMPS:
    """Keep the `bond_dim` leading Schmidt states. All sites but the last become isometries."""
    carry = {left: np.ones((1, 1)) for left, _, _ in mps[0]}
    sites = []
    for site, right_overlaps in zip(mps[:-1], _right_overlaps(mps), strict=True):
        isometry, carry = _leading_states(absorbed(carry, site), right_overlaps, bond_dim)
        sites.append(isometry)
    return [*sites, absorbed(carry, mps[-1])]


def _right_overlaps(mps: Sequence[Blocks]) -> list[BondMatrix]:
    """For each inner bond, the overlaps between its states of the sites on the right."""
    on_bonds = [{right: np.ones((1, 1)) for _, _, right in mps[-1]}]
    for site in mps[:0:-1]:
        overlaps: BondMatrix = {}
        for (left, _, right), array in site.items():
            if right in on_bonds[0]:
                part = np.tensordot(array @ on_bonds[0][right], array, ((1, 2), (1, 2)))
                overlaps[left] = overlaps.get(left, 0) + part
        on_bonds.insert(0, overlaps)
    return on_bonds[:-1]


def _leading_states(
    site: Blocks, right_overlaps: BondMatrix, bond_dim: int
) -> tuple[Blocks, BondMatrix]:
    """Split a site into an isometry on the leading states of its right bond, and a matrix."""
    keys_of: dict[Label, list[tuple[Label, Label, Label]]] = {}
    for left, label, right in sorted(site):
        if right in right_overlaps:
            keys_of.setdefault(right, []).append((left, label, right))

    # 1. The density matrix of the left bond and the site, for each label of the right bond.
    matrices = {}
    spectra = {}
    for right, keys in keys_of.items():
        matrices[right] = np.vstack([site[key].reshape(-1, site[key].shape[2]) for key in keys])
        spectra[right] = np.linalg.eigh(matrices[right] @ right_overlaps[right] @ matrices[right].T)
    falling = np.sort(np.concatenate([weights for weights, _ in spectra.values()]))[::-1]
    least = max(falling[:bond_dim].min(), _LEAST_WEIGHT * falling[0])

    # 2. Its eigenvectors down to that weight. Any that tie with the last are kept too.
    isometry: Blocks = {}
    carry: BondMatrix = {}
    for right, (weights, vectors) in spectra.items():
        kept = vectors[:, weights >= least]
        if not kept.size:
            continue
        carry[right] = kept.T @ matrices[right]
        shapes = {key: site[key].shape[:2] for key in keys_of[right]}
        ends = np.cumsum([np.prod(shape) for shape in shapes.values()])
        for key, part in zip(shapes, np.split(kept, ends[:-1]), strict=True):
            isometry[key] = part.reshape(*shapes[key], -1)
    return isometry, carry
