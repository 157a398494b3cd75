"""Roots of a chosen spin, or of a chosen Λ in a linear molecule."""

from typing import NamedTuple, Self

import numpy as np

from tn_cluster.clusters.basis.cluster_basis import ClusterBasis
from tn_cluster.clusters.sigma.projected import ProjectedHamiltonian
from tn_cluster.clusters.sigma.tps_space import TPSSpace
from tn_cluster.hamiltonian.target import Target
from tn_cluster.tps.cmf.result import CMFResult
from tn_cluster.tps.problem import Solution
from tn_cluster.tps.selection.squares import ClusteredOperator, LzSquare, RowOperator, SpinSquare

_STRENGTHS = 0.03 * 8.0 ** np.arange(4)
"""The values of λ to try, in hartree. A selected space breaks spin, so a large λ costs energy."""

_IMPURE = 0.5
"""A root misses its target if ⟨(S² − S(S + 1))² + (Lz² − Λ²)²⟩ is above this."""


class PenalisedRoots(NamedTuple):
    """Roots with their expectation values of H alone, and whether each has the wanted S and Λ."""

    energies: np.ndarray
    vectors: np.ndarray
    is_pure: np.ndarray
    converged: bool


class _Constraint(NamedTuple):
    """S² or Lz², and the eigenvalue that the roots must have."""

    square: ClusteredOperator
    eigenvalue: float

    def deviation(self, basis: ClusterBasis, space: TPSSpace) -> RowOperator:
        """The operator less its eigenvalue, within `space`."""
        apply = self.square.within(basis, space)
        return lambda vectors: apply(vectors) - self.eigenvalue * vectors


class Penalty:
    """Finds the roots of H + λ (S² − S(S + 1))² + λ (Lz² − Λ²)², with the least λ that works."""

    def __init__(self, constraints: list[_Constraint]) -> None:
        self._constraints = constraints

    @classmethod
    def of(cls, ref: CMFResult, target: Target, is_spin_adapted: bool = False) -> Self | None:
        """Make the penalty that `target` needs, or return None if it needs none."""
        constraints = []
        if target.spin is not None and not is_spin_adapted:
            constraints.append(_Constraint(SpinSquare(ref), target.spin * (target.spin + 2) / 4))
        if target.momentum is not None:
            constraints.append(_Constraint(LzSquare(ref, is_spin_adapted), target.momentum**2))
        return cls(constraints) if constraints else None

    def is_met(self, solution: Solution) -> bool:
        """Whether every root has the wanted spin and Λ."""
        deviations = self._deviations(solution.basis, solution.space)
        return bool(_are_pure(deviations, solution.vectors).all())

    def lowest(
        self,
        matrix: ProjectedHamiltonian,
        basis: ClusterBasis,
        space: TPSSpace,
        guesses: np.ndarray,
        residual: float,
    ) -> PenalisedRoots:
        """Find a root for each guess, raising λ until all are pure. `matrix` is H in `space`."""
        deviations = self._deviations(basis, space)
        attempts = []
        for strength in _STRENGTHS:
            roots = matrix.lowest(guesses, residual, _squared(deviations, strength), 4 * strength)
            is_pure = _are_pure(deviations, roots.vectors)
            attempts.append(PenalisedRoots(roots.energies, roots.vectors, is_pure, roots.converged))
            if is_pure.all():
                break
        best = max(attempts, key=lambda attempt: attempt.is_pure.sum())

        # Take the penalty out of the energies, and diagonalise H alone among the pure roots.
        is_pure = best.is_pure
        vectors = best.vectors.copy()
        between_roots = vectors @ (matrix @ vectors).T
        energies = between_roots.diagonal().copy()
        energies[is_pure], rotation = np.linalg.eigh(between_roots[np.ix_(is_pure, is_pure)])
        vectors[is_pure] = rotation.T @ vectors[is_pure]
        return best._replace(energies=energies, vectors=vectors)

    def _deviations(self, basis: ClusterBasis, space: TPSSpace) -> list[RowOperator]:
        return [constraint.deviation(basis, space) for constraint in self._constraints]


def _squared(deviations: list[RowOperator], strength: float) -> RowOperator:
    """The penalty operator λ Σ deviation²."""

    def apply(vectors: np.ndarray) -> np.ndarray:
        squares = [deviation(deviation(vectors)) for deviation in deviations]
        return strength * np.sum(squares, axis=0)

    return apply


def _are_pure(deviations: list[RowOperator], vectors: np.ndarray) -> np.ndarray:
    variances = [np.square(deviation(vectors)).sum(axis=1) for deviation in deviations]
    return np.sum(variances, axis=0) < _IMPURE
