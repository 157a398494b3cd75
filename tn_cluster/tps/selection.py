"""Selected CI in a fixed cluster basis: diagonalise, search, add, and repeat."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import sqrt
from typing import Any, Self

import numpy as np

from tn_cluster.clusters.basis import Basis
from tn_cluster.clusters.couplings import Couplings
from tn_cluster.clusters.projected import ProjectedHamiltonian
from tn_cluster.clusters.space import Space
from tn_cluster.runtime.checks import threshold
from tn_cluster.runtime.davidson import generic_vector
from tn_cluster.tps.problem import Solution
from tn_cluster.tps.spin import SpinTarget


@dataclass(frozen=True)
class Thresholds:
    """ε, εc and εs of the TPSCI paper. The last has one value for searches and one for PT2."""

    select: float
    search: float
    screen: float
    pt2_screen: float

    @classmethod
    def of(cls, eps: Any, eps_search: Any = None, eps_screen: Any = None) -> Self:
        """The defaults follow √ε, the size of the smallest coefficient that is selected."""
        eps = threshold("eps", eps)
        search = 10 * sqrt(eps) if eps_search is None else threshold("eps_search", eps_search)
        if eps_screen is None:
            return cls(eps, search, sqrt(eps) / 30, sqrt(eps) / 100)
        screen = threshold("eps_screen", eps_screen)
        return cls(eps, search, screen, screen)

    def loosened(self, factor: float) -> Self:
        """With ε larger by `factor`, and the others in step."""
        root = sqrt(factor)
        return type(self)(
            self.select * factor, self.search * root, self.screen * root, self.pt2_screen * root
        )

    @property
    def residual(self) -> float:
        """For the eigensolver: far below the smallest coefficient."""
        return min(max(0.03 * sqrt(self.select), 1e-8), 1e-4)


def grow(
    terms: Couplings,
    basis: Basis,
    space: Space,
    guesses: np.ndarray,
    thresholds: Thresholds,
    partitioning: str,
    spin: SpinTarget | None = None,
) -> Iterator[Solution]:
    """Enlarge `space` until the product states with |c1|² above ε are in it, or no longer matter.

    There is one root for each row of `guesses`.
    """
    matrix = ProjectedHamiltonian(terms, basis)
    previous, last_gain = np.full(len(guesses), np.inf), np.inf
    while True:
        solution = solved(terms, matrix, basis, space, guesses, thresholds.residual, spin)
        yield solution
        # Gains fall geometrically. Stop once the next is worth 100 states at the threshold.
        gain = float((previous - solution.energies).max())
        expected = gain * np.clip(gain / last_gain, 0.1, 1) if 0 < last_gain < np.inf else gain
        if expected < 100 * thresholds.select:
            return
        found = solution.perturbed(
            terms,
            partitioning,
            screen=thresholds.screen,
            search=thresholds.search,
            weight=thresholds.select,
        )
        if not len(found.space):
            return
        (space, guesses), previous, last_gain = solution.joined(found), solution.energies, gain


def solved(
    terms: Couplings,
    matrix: ProjectedHamiltonian,
    basis: Basis,
    space: Space,
    guesses: np.ndarray,
    residual: float,
    spin: SpinTarget | None,
) -> Solution:
    """The lowest roots in `space`, to which `matrix` is extended."""
    matrix.extend_to(space, guesses)
    start = _without_symmetry(guesses, matrix.diagonal)
    if spin is None:
        roots = matrix.lowest(start, residual)
    else:
        roots = spin.lowest(matrix, basis, space, start, residual)
    energies = roots.energies + terms.table.constant
    return Solution(basis, space, _signed(roots.vectors), energies, roots.converged)


def _without_symmetry(guesses: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """Davidson keeps the spin of its guess, and would miss a lower root of another spin."""
    return guesses + 0.02 * generic_vector(diagonal)


def _signed(vectors: np.ndarray) -> np.ndarray:
    leading = np.take_along_axis(vectors, np.abs(vectors).argmax(axis=1)[:, None], axis=1)
    return vectors * np.sign(leading)
