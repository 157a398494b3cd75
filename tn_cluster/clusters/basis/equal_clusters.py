"""Clusters whose F_I are the same but for a rotation of their orbitals.

A symmetry of the molecule makes them so. One then lends its eigenstates to the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from tn_cluster.clusters.basis.local import LocalHamiltonian
from tn_cluster.clusters.basis.partition import Sector
from tn_cluster.clusters.basis.sectors import string_overlaps

_EQUAL = 1e-11
"""Integrals that differ by less are the same, but for rounding."""

_MOST_ORBITALS = 8


@dataclass(frozen=True, eq=False)
class Copy:
    """A cluster that equals `original`, with its orbitals as columns over that one's."""

    original: int
    orbitals: np.ndarray
    _overlaps: dict[int, np.ndarray] = field(default_factory=dict)  # Of strings, by electron count.

    def states(self, sector: Sector, vectors: np.ndarray) -> np.ndarray:
        """Turn states of the original, (determinant, state), into this cluster's."""
        for count in sector:
            if count not in self._overlaps:
                self._overlaps[count] = string_overlaps(self.orbitals, count)
        alpha, beta = (self._overlaps[count] for count in sector)
        by_alpha = alpha.T @ vectors.reshape(len(alpha), -1)
        return (beta.T @ by_alpha.reshape(len(alpha), len(beta), -1)).reshape(vectors.shape)


def copies(local: Sequence[LocalHamiltonian]) -> dict[int, Copy]:
    """Find the clusters that equal an earlier one. Those with degenerate orbitals are missed."""
    spectra = [np.linalg.eigh(hamiltonian.h1[0]) for hamiltonian in local]
    found: dict[int, Copy] = {}
    for cluster, (energies, orbitals) in enumerate(spectra):
        for original, (its_energies, its_orbitals) in enumerate(spectra[:cluster]):
            if original in found or not len(energies) == len(its_energies) <= _MOST_ORBITALS:
                continue
            if np.abs(energies - its_energies).max() > _EQUAL:
                continue
            signs = _matching_signs(
                _rotated(local[original], its_orbitals), _rotated(local[cluster], orbitals)
            )
            if signs is not None:
                found[cluster] = Copy(original, its_orbitals * signs @ orbitals.T)
                break
    return found


def _rotated(hamiltonian: LocalHamiltonian, orbitals: np.ndarray) -> LocalHamiltonian:
    pairs = np.kron(orbitals, orbitals)
    eri = pairs.T @ hamiltonian.eri.reshape(pairs.shape) @ pairs
    h1 = orbitals.T @ hamiltonian.h1 @ orbitals
    return LocalHamiltonian(h1, eri.reshape(hamiltonian.eri.shape))


def _matching_signs(first: LocalHamiltonian, second: LocalHamiltonian) -> np.ndarray | None:
    """Find the signs for the orbitals of `first` that give it the integrals of `second`, if any."""
    choices = np.array(list(product((1.0, -1.0), repeat=first.norb)))
    of_pairs = choices[:, :, None] * choices[:, None, :]
    flat = of_pairs.reshape(len(choices), -1)
    agreement = ((flat @ (first.eri * second.eri).reshape(flat.shape[1], -1)) * flat).sum(axis=1)
    agreement += flat @ (first.h1 * second.h1).sum(axis=0).ravel()
    best = agreement.argmax()
    one_electron = of_pairs[best] * first.h1 - second.h1
    two_electron = np.multiply.outer(of_pairs[best], of_pairs[best]) * first.eri - second.eri
    is_equal = max(np.abs(one_electron).max(), np.abs(two_electron).max()) < _EQUAL
    return choices[best] if is_equal else None
