"""Turn complex orbitals with real integrals into real orbitals.

If the orbitals' span holds their conjugates, φ_p* = Σ φ_q S[q,p] with S real, symmetric and
orthogonal. For plane waves S swaps k with −k; for Lz orbitals it may carry signs (−1)^m, and it may
mix a degenerate shell. Its eigenvectors of +1 are real orbitals, and those of −1 are i times real
ones.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tn_cluster.hamiltonian import checks
from tn_cluster.hamiltonian.fcidump.graph import components

TOLERANCE = 1e-6
"""How far from real the new integrals may be. The orbitals of an SCF pair up no better."""

_FIELDS = 6  # Two generic fields determine S. More make the equations better conditioned.
_NOISE_LEVELS = (1e-4, 1e-9)  # Elements of S below these are zeroed, the larger level if it works.
_MIXED = 1e-3  # A smaller coefficient is not reported as mixing two orbitals.
_POWERS_OF_I = np.array([1, 1j, -1, -1j])


@dataclass(frozen=True)
class RealOrbitals:
    """The integrals over real orbitals, and where these came from.

    Attributes
    ----------
    h1, eri : ndarray
        The integrals, with `eri` packed 8-fold.
    rotation : ndarray
        Orthogonal. Column p, times −i if `imaginary[p]`, is real orbital p in the file's orbitals.
    imaginary : ndarray of bool
        Which columns of `rotation` are imaginary functions.
    """

    h1: np.ndarray
    eri: np.ndarray
    rotation: np.ndarray
    imaginary: np.ndarray

    def mixed(self) -> list[list[int]]:
        """The sets of orbitals that were combined with one another."""
        linked = np.abs(self.rotation) > _MIXED
        sets = components(linked | linked.T)
        members = [np.flatnonzero(sets == number).tolist() for number in range(sets.max() + 1)]
        return [orbitals for orbitals in members if len(orbitals) > 1]


class _Eigenvectors(NamedTuple):
    """The eigenvectors of S as columns, and which of them have the eigenvalue −1."""

    rotation: np.ndarray
    imaginary: np.ndarray


def real_orbitals(h1: np.ndarray, eri: np.ndarray) -> RealOrbitals | None:
    """The same Hamiltonian with 8-fold symmetry, or None if the orbitals lack their conjugates.

    The transformation is unitary whatever S is found, so the spectrum is kept. What it must show
    is that the new integrals are real and symmetric.
    """
    checks.require_memory(len(h1), "Making real an FCIDUMP file", copies=2)
    conjugation = _conjugation(h1, eri)
    tolerance = TOLERANCE * max(1.0, eri.max(), -eri.min())
    for noise in _NOISE_LEVELS:
        eigenvectors = _eigenvectors(np.where(np.abs(conjugation) > noise, conjugation, 0))
        rotation = eigenvectors.rotation
        imaginary = eigenvectors.imaginary
        # The phase of the product φ_p* φ_q is i to this power.
        powers = imaginary[:, None].astype(int) - imaginary
        new_h1 = rotation.T @ h1 @ rotation
        if np.abs(new_h1[powers != 0]).max(initial=0.0) > tolerance:
            continue
        new_eri = _real_eri(eri, rotation, powers, tolerance)
        if new_eri is not None:
            new_h1 = (new_h1 + new_h1.T) / 2 * (powers == 0)
            return RealOrbitals(new_h1, new_eri, rotation, imaginary)
    return None


def _conjugation(h1: np.ndarray, eri: np.ndarray) -> np.ndarray:
    """The orthogonal S that best fits V S = S Vᵀ, for h1 and the Coulomb field V of any density."""
    from scipy.sparse.linalg import LinearOperator, lsqr

    norb = len(h1)
    rng = np.random.default_rng(0)
    densities = rng.normal(size=(_FIELDS, norb**2))
    coulomb = (densities @ eri.reshape(norb**2, -1)).reshape(-1, norb, norb)
    fields = np.concatenate([h1[None] / (np.abs(h1).max() or 1), coulomb / np.abs(coulomb).max()])
    transposed = fields.transpose(0, 2, 1)

    def misfit(matrix: np.ndarray) -> np.ndarray:
        return (fields @ matrix - matrix @ transposed).ravel()

    def improved(start: np.ndarray) -> np.ndarray:
        """Add the correction with the least misfit, orthogonal to `start` so that S ≠ 0."""
        start = start / np.linalg.norm(start)

        def orthogonal(vector: np.ndarray) -> np.ndarray:
            matrix = vector.reshape(norb, norb)
            return matrix - np.vdot(start, matrix) * start

        def adjoint(vector: np.ndarray) -> np.ndarray:
            misfits = vector.reshape(fields.shape)
            return orthogonal((transposed @ misfits - misfits @ fields).sum(axis=0)).ravel()

        equations = LinearOperator(
            (fields.size, norb**2),
            matvec=lambda vector: misfit(orthogonal(vector)),
            rmatvec=adjoint,
            dtype=np.float64,
        )
        correction = lsqr(equations, -misfit(start), atol=1e-13, btol=1e-13, iter_lim=2000)[0]
        fitted = start + orthogonal(correction)
        # The nearest symmetric, orthogonal matrix has the signs of the eigenvalues.
        values, vectors = np.linalg.eigh(fitted + fitted.T)
        return vectors * np.where(values < 0, -1, 1) @ vectors.T

    guess = rng.normal(size=(norb, norb))
    conjugation = improved(improved(guess + guess.T))
    # −S belongs to the orbitals times i. The sign that leaves more of them as they are is taken.
    return -conjugation if np.trace(conjugation) < -0.5 else conjugation


def _eigenvectors(conjugation: np.ndarray) -> _Eigenvectors:
    """The eigenvectors of S that are closest to the file's orbitals, in their order."""
    from scipy.linalg import qr
    from scipy.optimize import linear_sum_assignment

    rotation = np.zeros_like(conjugation)
    imaginary = np.zeros(len(conjugation), dtype=bool)
    sets = components(conjugation != 0)
    for number in range(sets.max() + 1):
        members = np.flatnonzero(sets == number)
        values, vectors = np.linalg.eigh(conjugation[np.ix_(members, members)])
        spaces = [vectors[:, values >= 0], vectors[:, values < 0]]
        # Pivoted QR turns an eigenspace towards the orbitals that weigh most in it.
        local = np.hstack([space @ qr(space.T, pivoting=True)[0] for space in spaces if space.size])
        is_imaginary = np.arange(len(members)) >= spaces[0].shape[1]
        order = linear_sum_assignment(np.round(local**2, 6), maximize=True)[1]
        local = local[:, order]
        rotation[np.ix_(members, members)] = local * np.where(np.diag(local) < 0, -1, 1)
        imaginary[members] = is_imaginary[order]
    return _Eigenvectors(rotation, imaginary)


def _real_eri(
    eri: np.ndarray, rotation: np.ndarray, powers: np.ndarray, tolerance: float
) -> np.ndarray | None:
    """The new integrals, packed 8-fold, if they are real and symmetric."""
    norb = len(rotation)
    for _ in range(4):  # Each product rotates the first index and moves it to the end.
        eri = eri.reshape(norb, -1).T @ rotation
    eri = eri.reshape((norb,) * 4)
    lower = np.tril_indices(norb)
    rows: list[np.ndarray] = []
    for p in range(norb):
        phases = _POWERS_OF_I[(powers[p, : p + 1, None, None] + powers) % 4]
        block = phases * eri[p, : p + 1]
        symmetric = (block.real + block.real.transpose(0, 2, 1)) / 2
        if np.abs(block - symmetric).max() > tolerance:
            return None
        for matrix in symmetric:
            rows.append(matrix[lower][: len(rows) + 1].copy())
    return np.concatenate(rows)
