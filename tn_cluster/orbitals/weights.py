"""Measures of how strongly two orbitals are tied. They are the weights of the graph to cluster."""

from itertools import combinations
from typing import NamedTuple, Protocol, cast

import numpy as np

from tn_cluster.hamiltonian import Hamiltonian, blocks, hartree_fock
from tn_cluster.runtime.checks import choice
from tn_cluster.runtime.errors import InputError

# An orbital counts as filled above the first share of two electrons, and empty below the second.
_PARTLY_FILLED = 0.1
_PARTLY_EMPTY = 0.9

_SMALLEST_GAP = 0.2
"""In hartree. It keeps a near degeneracy from outweighing all other pairs."""


class OrbitalEntanglement(Protocol):
    """What is read from the result of `entanglement`."""

    @property
    def clusters(self) -> tuple[tuple[int, ...], ...]: ...

    @property
    def mutual_information(self) -> np.ndarray: ...


class OrbitalWeights(NamedTuple):
    """A weight for each two orbitals, and what reports call it."""

    name: str
    matrix: np.ndarray


def measured_weights(ham: Hamiltonian, measure: object, densities: np.ndarray) -> OrbitalWeights:
    """Find the weights that the `measure` of `find_clusters` asks for."""
    if isinstance(measure, str):
        if choice("measure", measure, ("density", "exchange")) == "density":
            return _bonding(ham, densities)
        return _exchange(ham)
    if hasattr(type(measure), "mutual_information"):  # On the type, which computes nothing.
        matrix = _mutual_information(ham, cast(OrbitalEntanglement, measure))
        return OrbitalWeights("mutual information", _checked_matrix(ham, matrix))
    return OrbitalWeights("weight", _checked_matrix(ham, measure))


def typical_weight(weights: np.ndarray) -> float:
    """Find the strongest tie of an ordinary orbital: the median over the orbitals."""
    off_diagonal = weights * (1 - np.eye(len(weights)))
    return float(np.median(off_diagonal.max(axis=1)))


def pair_correlation(ham: Hamiltonian, densities: np.ndarray) -> OrbitalWeights:
    """Credit each squared MP2 amplitude (ia|jb) / Δ to every two of its four orbitals."""
    filling = np.einsum("spp->p", densities) / 2
    filled = np.flatnonzero(filling > _PARTLY_FILLED)
    empty = np.flatnonzero(filling < _PARTLY_EMPTY)
    orbital_energies = _fock_matrix(ham, densities).diagonal()
    # For each excitation i → a: its energy, and the chance that it is possible.
    gaps = np.maximum(orbital_energies[empty] - orbital_energies[filled, None], _SMALLEST_GAP)
    chances = np.outer(filling[filled], 1 - filling[empty]) * (filled[:, None] != empty)

    weights = np.zeros_like(ham.h1)
    for some, integrals in blocks.excitation_slabs(ham, filled, empty):
        iajb = (filled[some], empty, filled, empty)
        amplitudes = integrals / np.add.outer(gaps[some], gaps)
        squares = amplitudes**2 * np.multiply.outer(chances[some], chances)
        for first, second in combinations(range(4), 2):
            other_axes = tuple(axis for axis in range(4) if axis not in (first, second))
            weights[np.ix_(iajb[first], iajb[second])] += squares.sum(other_axes)
    return OrbitalWeights("pair correlation", weights + weights.T)


def _fock_matrix(ham: Hamiltonian, densities: np.ndarray) -> np.ndarray:
    """Build the Fock matrix, averaged over the spins."""
    return ham.h1 + hartree_fock.coulomb_exchange_of(ham, densities).mean(0)


def _bonding(ham: Hamiltonian, densities: np.ndarray) -> OrbitalWeights:
    """Add the squared bond orders and Fock elements. A degenerate level blurs the former alone."""
    parts = [(densities**2).sum(0), _fock_matrix(ham, densities) ** 2]
    scaled = [part / (typical_weight(part) or 1) for part in parts]
    return OrbitalWeights("bonding", np.sum(scaled, axis=0))


def _exchange(ham: Hamiltonian) -> OrbitalWeights:
    exchange = np.abs(blocks.exchange_integrals(ham))
    has_exchange = (exchange - np.diag(exchange.diagonal())).any()
    # A lattice has no exchange integrals, only the exchange that hopping makes.
    return OrbitalWeights("exchange", exchange if has_exchange else ham.h1**2)


def _mutual_information(ham: Hamiltonian, entanglement: OrbitalEntanglement) -> np.ndarray:
    """Put the mutual information between sites into the order of the orbitals."""
    if list(map(len, entanglement.clusters)) != [1] * ham.norb:
        raise InputError("The mutual information must be between single orbitals, as of dmrg(ham).")
    site_of = np.argsort([orbital for (orbital,) in entanglement.clusters])
    return entanglement.mutual_information[np.ix_(site_of, site_of)]


def _checked_matrix(ham: Hamiltonian, matrix: object) -> np.ndarray:
    """Make a user's weights symmetric and positive, if they are a finite real matrix that fits."""
    weights = np.asarray(matrix)
    is_real = weights.dtype.kind in "fiu"
    if weights.shape != ham.h1.shape or not is_real or not np.isfinite(weights).all():
        raise InputError(
            f'measure must be "density", "exchange" or a finite {ham.norb} × {ham.norb} matrix.'
        )
    return np.abs(weights + weights.T) / 2
