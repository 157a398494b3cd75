"""The metals, ligands or monomers that an active space was built on, as its clusters."""

from math import comb

import numpy as np

from tn_cluster.hamiltonian import Hamiltonian, blocks
from tn_cluster.hamiltonian.molecule import Fragment
from tn_cluster.orbitals.centres import OpenShells
from tn_cluster.orbitals.clusters import Clusters
from tn_cluster.orbitals.occupations import default_occupations

_MOST_ORBITALS = 12
_MOST_DETERMINANTS = 250_000
"""Unless a size is given, a larger fragment is not kept whole. This admits (11e, 11o)."""

_MOST_ALONE = 7
"""A lone fragment is kept whole up to an f shell. A larger one is better cut into its bonds."""


def known_fragments(ham: Hamiltonian, max_size: int | None = None) -> Clusters | None:
    """Make a cluster of each fragment that `ham` knows, unless one is too large."""
    source = ham.orbitals._source
    fragments = () if source is None else source.fragments
    if len(fragments) == 1:
        max_size = max_size or _MOST_ALONE
    if not fragments or not all(_fits(fragment, max_size) for fragment in fragments):
        return None
    rotation = None
    if not np.array_equal(ham.orbitals.rotation, np.eye(ham.norb)):
        rotation = ham.orbitals.rotation.T.copy()  # Back to the localised orbitals.
        ham = ham.rotated(rotation)

    partition = [fragment.orbitals for fragment in fragments]
    n_electrons = sum(fragment.electrons for fragment in fragments)
    n_unpaired = sum(fragment.unpaired for fragment in fragments)
    n_alpha, n_beta = ham.nelec
    if n_electrons == n_alpha + n_beta and abs(n_alpha - n_beta) <= n_unpaired:
        occupations = _high_spin_occupations(ham, fragments)
    else:
        occupations = default_occupations(ham, partition)
        n_unpaired = 0
    exchange = np.abs(blocks.exchange_integrals(ham))
    clusters = Clusters(partition, occupations, rotation, exchange, "exchange")
    clusters._n_unpaired = n_unpaired
    clusters._are_fragments = True
    return clusters


def _fits(fragment: Fragment, max_size: int | None) -> bool:
    norb = len(fragment.orbitals)
    if max_size is not None:
        return norb <= max_size
    n_beta = (fragment.electrons - fragment.unpaired) // 2
    n_determinants = comb(norb, n_beta) * comb(norb, n_beta + fragment.unpaired)
    return norb <= _MOST_ORBITALS and n_determinants <= _MOST_DETERMINANTS


def _high_spin_occupations(
    ham: Hamiltonian, fragments: tuple[Fragment, ...]
) -> tuple[tuple[int, int], ...]:
    """Point each fragment's unpaired electrons up or down, so that they give the Sz of `ham`."""
    electrons = np.zeros(ham.norb, int)
    centres = {}
    for index, (orbitals, n_electrons, n_unpaired) in enumerate(fragments):
        n_filled = (n_electrons - n_unpaired) // 2
        electrons[list(orbitals[:n_filled])] = 2
        if n_unpaired:
            centres[index] = list(orbitals[n_filled : n_filled + n_unpaired])
            electrons[centres[index]] = 1

    projections = np.zeros(len(fragments), int)
    if centres:
        shells = OpenShells(ham, np.eye(ham.norb), electrons)
        projections[list(centres)] = shells.spin_projections(list(centres.values()))
    return tuple(
        ((fragment.electrons + projection) // 2, (fragment.electrons - projection) // 2)
        for fragment, projection in zip(fragments, projections.tolist(), strict=True)
    )
