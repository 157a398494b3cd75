"""Localised bonds and antibonds, from the integrals alone."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy.linalg

from tn_cluster.hamiltonian import Hamiltonian, blocks, factorised

# The Jacobi sweeps of the Edmiston–Ruedenberg localisation. Gains are in Σ (ii|ii), in hartree.
_MOST_SWEEPS = 50
_LEAST_GAIN_OF_A_PAIR = 1e-7
_LEAST_GAIN_OF_A_SWEEP = 1e-5

_MOST_BY_SWEEPS = 16
"""Jacobi sweeps over more orbitals take seconds."""

_GRADIENT_STEPS = 60

_INDEPENDENT = 0.5
"""Antibonds are distinct if, as a matrix, they have no smaller singular value."""


class BondOrbitals(NamedTuple):
    """Localised filled orbitals, open shells and empty orbitals, in that order."""

    rotation: np.ndarray  # Their columns over the given orbitals.
    bond_of: np.ndarray  # For each, the filled orbital that it belongs to, or -1.


class _Eigenvectors(NamedTuple):
    """Rising eigenvalues, their vectors as columns, and the one irrep that each of those has."""

    values: np.ndarray
    vectors: np.ndarray
    irreps: np.ndarray


class _Orbitals(NamedTuple):
    """Orbitals as columns, and the irrep of each."""

    columns: np.ndarray
    irreps: np.ndarray


class _DensePairs:
    """The integrals among the orbitals that are being localised, with four indices."""

    def __init__(self, ham: Hamiltonian, columns: np.ndarray) -> None:
        self._eri = blocks.transformed_eri(ham, columns, columns, columns, columns)

    def mixing_terms(self, i: int, j: int) -> tuple[float, float]:
        """Mixing i and j by the angle θ raises Σ (ii|ii) by a (1 − cos 4θ) + b sin 4θ."""
        eri = self._eri
        a = eri[i, j, i, j] - (eri[i, i, i, i] + eri[j, j, j, j] - 2 * eri[i, i, j, j]) / 4
        return a, eri[i, i, i, j] - eri[j, j, i, j]

    def rotate(self, pair: list[int], givens: np.ndarray) -> None:
        for axis in range(4):
            view = np.moveaxis(self._eri, axis, -1)
            view[..., pair] = view[..., pair] @ givens

    def coulomb(self, charges: np.ndarray) -> np.ndarray:
        """Compute Σ (pq|rs) charges[rs, i]."""
        return self._eri.reshape(len(charges), -1) @ charges


class _FactorisedPairs:
    """The same, from three-index factors."""

    def __init__(self, factors: np.ndarray, columns: np.ndarray) -> None:
        self._factors = factorised.transformed(factors, columns, columns)

    def mixing_terms(self, i: int, j: int) -> tuple[float, float]:
        overlap = self._factors[i, j]
        difference = self._factors[i, i] - self._factors[j, j]
        return overlap @ overlap - difference @ difference / 4, difference @ overlap

    def rotate(self, pair: list[int], givens: np.ndarray) -> None:
        self._factors[pair] = np.tensordot(givens.T, self._factors[pair], 1)
        self._factors[:, pair] = givens.T @ self._factors[:, pair]

    def coulomb(self, charges: np.ndarray) -> np.ndarray:
        by_pair = self._factors.reshape(len(charges), -1)
        return by_pair @ (by_pair.T @ charges)


def _pairs_of(ham: Hamiltonian, columns: np.ndarray) -> _DensePairs | _FactorisedPairs:
    if ham._factors is None:
        return _DensePairs(ham, columns)
    return _FactorisedPairs(ham._factors, columns)


def edmiston_ruedenberg(ham: Hamiltonian, columns: np.ndarray) -> np.ndarray:
    """Localise orbitals: find the mixtures of `columns` with the largest Σ (ii|ii)."""
    size = columns.shape[1]
    if size < 2:
        return columns
    # Symmetric orbitals are a saddle point, so start a little off them.
    u = np.linalg.qr(np.eye(size) + 0.01 * np.random.default_rng(0).normal(size=(size, size))).Q
    integrals = _pairs_of(ham, columns @ u)
    for _ in range(_MOST_SWEEPS):
        sweep_gain = 0.0
        for i, j in combinations(range(size), 2):
            a, b = integrals.mixing_terms(i, j)
            gain = a + np.hypot(a, b)
            if gain > _LEAST_GAIN_OF_A_PAIR:
                angle = np.arctan2(b, -a) / 4
                givens = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
                u[:, [i, j]] = u[:, [i, j]] @ givens
                integrals.rotate([i, j], givens)
                sweep_gain += gain
        if sweep_gain < _LEAST_GAIN_OF_A_SWEEP:
            break
    return columns @ u


def on_atoms(ham: Hamiltonian, columns: np.ndarray) -> np.ndarray:
    """Localise after Edmiston and Ruedenberg, from the mixtures most like the given orbitals.

    Many orbitals are localised only roughly: each step takes the rotation nearest to the gradient.
    """
    size = columns.shape[1]
    if size < 2:
        return columns
    _, most_inside = scipy.linalg.qr(columns.T, mode="r", pivoting=True)
    columns = columns @ scipy.linalg.polar(columns[np.sort(most_inside[:size])].T)[0]
    if size <= _MOST_BY_SWEEPS:
        return edmiston_ruedenberg(ham, columns)

    integrals = _pairs_of(ham, columns)
    u = np.linalg.qr(np.eye(size) + 0.01 * np.random.default_rng(0).normal(size=(size, size))).Q
    for _ in range(_GRADIENT_STEPS):
        charges = (u[:, None] * u).reshape(size**2, size)
        coulomb = integrals.coulomb(charges).reshape(size, size, size)  # (pq|ii)
        u = scipy.linalg.polar(np.einsum("pqi,qi->pi", coulomb, u))[0]
    return columns @ u


def bonds(ham: Hamiltonian, densities: np.ndarray, keep_symmetry: bool = False) -> BondOrbitals:
    """Localise the filled orbitals and the open shells, and give each filled one its antibonds.

    Round by round, each filled orbital takes the empty one with which its exchange integral is
    largest. With `keep_symmetry`, no two irreps of `ham.orbsym` are mixed.
    """
    n_filled = min(ham.nelec)
    n_occupied = max(ham.nelec)
    orbsym = np.array(ham.orbsym if keep_symmetry and ham.orbsym else [0] * ham.norb)
    natural = _eigh_by_irrep(-densities.sum(0), orbsym)  # The fullest first.
    orbitals = natural.vectors
    for shell in (np.arange(n_filled), np.arange(n_filled, n_occupied)):
        for irrep in np.unique(natural.irreps[shell]):
            alike = shell[natural.irreps[shell] == irrep]
            orbitals[:, alike] = edmiston_ruedenberg(ham, orbitals[:, alike])

    filled = orbitals[:, :n_filled]
    exchange = blocks.exchange_operators(ham, filled)
    columns = [orbitals[:, :n_occupied]]
    bond_of = list(range(n_filled)) + [-1] * (n_occupied - n_filled)
    empty = _Orbitals(orbitals[:, n_occupied:], natural.irreps[n_occupied:])
    for _ in range(ham.norb - n_occupied):  # Each round takes at least one.
        if not n_filled or not len(empty.irreps):
            break
        takers, antibonds = _antibonds(empty.columns.T @ exchange @ empty.columns, empty.irreps)
        orthonormal, remaining = _orthonormalised(antibonds, empty.irreps)
        columns.append(empty.columns @ orthonormal)
        bond_of += takers
        empty = _Orbitals(empty.columns @ remaining.columns, remaining.irreps)
    bond_of += [-1] * len(empty.irreps)
    return BondOrbitals(np.hstack([*columns, empty.columns]), np.array(bond_of))


def _eigh_by_irrep(matrix: np.ndarray, irreps: np.ndarray) -> _Eigenvectors:
    """Diagonalise a matrix one irrep at a time."""
    values = np.empty(len(matrix))
    vectors = np.zeros_like(matrix)
    for irrep in np.unique(irreps):
        rows = irreps == irrep
        block = np.ix_(rows, rows)
        values[rows], vectors[block] = np.linalg.eigh(matrix[block])
    order = np.argsort(values.round(10), kind="stable")  # Noise must not reorder a level.
    return _Eigenvectors(values[order], vectors[:, order], irreps[order])


def _antibonds(exchange: np.ndarray, irreps: np.ndarray) -> tuple[list[int], _Orbitals]:
    """Choose the filled orbitals that take an empty one in this round, and what they take.

    `exchange` is each filled orbital's exchange operator between the empty ones, whose irreps are
    `irreps`. Its antibond is the eigenvector with the largest eigenvalue.
    """
    spectra = [_eigh_by_irrep(operator, irreps) for operator in exchange]
    strengths = np.array([spectrum.values[-1] for spectrum in spectra])
    antibonds = np.array([spectrum.vectors[:, -1] for spectrum in spectra])
    antibond_irreps = np.array([spectrum.irreps[-1] for spectrum in spectra])
    takers: list[int] = []
    for bond in np.argsort(-strengths, kind="stable").tolist():
        # Lone pairs and cores have no antibond to themselves, and wait for a later round.
        is_new = np.linalg.svdvals(antibonds[[*takers, bond]]).min() > _INDEPENDENT
        if is_new and len(takers) < len(irreps):
            takers.append(bond)
    return takers, _Orbitals(antibonds[takers].T, antibond_irreps[takers])


def _orthonormalised(orbitals: _Orbitals, irreps: np.ndarray) -> tuple[np.ndarray, _Orbitals]:
    """Find the nearest orthonormal columns, and orbitals that span the rest of the space.

    `irreps` are those of the rows.
    """
    nearest = np.zeros_like(orbitals.columns)
    remaining = []
    remaining_irreps = []
    for irrep in np.unique(irreps):
        rows = irreps == irrep
        block = np.ix_(rows, orbitals.irreps == irrep)
        left, _, right = np.linalg.svd(orbitals.columns[block])
        n_taken = len(right)
        nearest[block] = left[:, :n_taken] @ right
        remaining.append(np.eye(len(irreps))[:, rows] @ left[:, n_taken:])
        remaining_irreps += [irrep] * (len(left) - n_taken)
    return nearest, _Orbitals(np.hstack(remaining), np.array(remaining_irreps, int))
