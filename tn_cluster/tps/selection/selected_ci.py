"""Selected CI in a fixed cluster basis: steps 3 to 5 of the TPSCI paper (section II C).

`grow` is the loop, and `select` is the selection criterion.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import sqrt
from typing import Self

import numpy as np

from tn_cluster.clusters.sigma.fois import FOIS
from tn_cluster.clusters.terms.clustered_hamiltonian import ClusteredHamiltonian
from tn_cluster.runtime.checks import threshold
from tn_cluster.tps.problem import Solution, TrialVectors
from tn_cluster.tps.selection.eigensolver import Eigensolver

MAX_ITERATIONS = 200

_NEGLIGIBLE_GAIN = 100
"""In units of ε: the energy that about so many product states at the threshold would add."""


@dataclass(frozen=True)
class Thresholds:
    """The thresholds ε, εc and εs of the TPSCI paper. The PT2 energy has an εs of its own."""

    select: float  # `eps`: ε of eq. 19, on |c1|².
    search: float  # `eps_search`: εc of eq. 15, on a variational coefficient.
    screen: float  # `eps_screen`: εs of eq. 16, on one term's contribution to ⟨Q|H|Ψ⟩.
    pt2_screen: float  # `eps_screen`: εs in eq. 20.

    @classmethod
    def of(cls, eps: object, eps_search: object = None, eps_screen: object = None) -> Self:
        """Check the user's thresholds. The defaults follow √ε, the smallest selected |c1|."""
        select = threshold("eps", eps)
        search = 10 * sqrt(select) if eps_search is None else threshold("eps_search", eps_search)
        if eps_screen is None:
            return cls(select, search, screen=sqrt(select) / 30, pt2_screen=sqrt(select) / 100)
        screen = threshold("eps_screen", eps_screen)
        return cls(select, search, screen, pt2_screen=screen)

    def loosened(self, factor: float) -> Self:
        """Multiply ε by `factor`, and the other thresholds by its square root."""
        root = sqrt(factor)
        return type(self)(
            self.select * factor, self.search * root, self.screen * root, self.pt2_screen * root
        )

    @property
    def pt2_screen_for_error_bar(self) -> float:
        """εs of eq. 20, or its default if that is tighter: an error bar misses what εs drops."""
        return min(self.pt2_screen, self.of(self.select).pt2_screen)

    @property
    def residual(self) -> float:
        """The eigensolver's residual norm, which is far below the smallest coefficient."""
        return min(max(0.03 * sqrt(self.select), 1e-8), 1e-4)


def grow(
    solver: Eigensolver, trial: TrialVectors, thresholds: Thresholds, partitioning: str
) -> Iterator[Solution]:
    """Enlarge the variational space P, and yield its solution in each iteration.

    The paper stops when no Q is selected. This loop also stops once its next iteration is expected
    to lower the energy by less than 100 ε.
    """
    previous_energies = np.empty(0)
    previous_gain = np.inf
    for _ in range(MAX_ITERATIONS):
        # Step 3: diagonalise H in P.
        solution = solver.solved(trial, thresholds.residual)
        yield solution

        # Stop early if another iteration would gain next to nothing.
        gain = _largest_gain(previous_energies, solution.energies)
        if _next_gain(gain, previous_gain) < _NEGLIGIBLE_GAIN * thresholds.select:
            return

        # Steps 4 and 5: apply H, and move the important product states from Q to P.
        selected = select(solver.clustered_ham, solution, thresholds, partitioning)
        if not len(selected.space):
            return
        trial = solution.joined(selected)
        previous_energies = solution.energies
        previous_gain = gain
    yield replace(solution, converged=False)  # Out of iterations.


def select(
    clustered_ham: ClusteredHamiltonian,
    solution: Solution,
    thresholds: Thresholds,
    partitioning: str,
) -> FOIS:
    """Apply the selection criterion of TPSCI: list the Q with |c1|² > ε in some root.

    c1 = ⟨Q|H|Ψ⟩ / D is the first-order coefficient. The denominator D is Epstein–Nesbet's (eq. 17)
    or Møller–Plesset's (eq. 18). The comparison itself is compiled: see `_perturb_and_select` in
    `clusters/kernels/perturbation.py`.
    """
    return solution.fois(
        clustered_ham,
        partitioning,
        search=thresholds.search,  # Eq. 15: H acts on the P_i with |c_i| > εc.
        screen=thresholds.screen,  # Eq. 16: a term counts if |⟨Q|term|P_i⟩ c_i| > εs.
        select=thresholds.select,  # Eq. 19: Q is selected if |c1|² > ε.
    )


def _largest_gain(before: np.ndarray, after: np.ndarray) -> float:
    """The most that a root's energy has fallen. Infinite if the number of roots has changed."""
    return float((before - after).max()) if len(before) == len(after) else np.inf


def _next_gain(gain: float, previous_gain: float) -> float:
    """Predict the next iteration's gain in energy, given that gains fall geometrically."""
    if 0 < previous_gain < np.inf:
        return gain * np.clip(gain / previous_gain, 0.1, 1)
    return gain
