"""Finding the lowest states, whatever their Fock configuration, spin and symmetry.

Selected CI only improves the roots that it holds. So before a run:

1. List the product states of lowest energy, over the Fock configurations near the reference.
2. If the reference lies far below the rest, it is the start: see `challenge.py`.
3. Otherwise diagonalise H among them, for some tens of roots and several of each irrep.
4. Improve those roots at loose thresholds, and drop each once its second-order energy rules it out.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tn_cluster.clusters.basis.cluster_basis import ClusterBasis
from tn_cluster.clusters.basis.partition import FockConfiguration
from tn_cluster.clusters.spin.reduced_hamiltonian import ReducedHamiltonian
from tn_cluster.clusters.terms.clustered_hamiltonian import ClusteredHamiltonian
from tn_cluster.hamiltonian.target import Target
from tn_cluster.runtime.errors import InputError
from tn_cluster.tps.problem import Solution, TrialVectors
from tn_cluster.tps.selection import challenge
from tn_cluster.tps.selection.eigensolver import Eigensolver
from tn_cluster.tps.selection.penalty import Penalty
from tn_cluster.tps.selection.pool import (
    Pool,
    SearchLimits,
    low_product_states,
    lowest_aligned_pair,
)
from tn_cluster.tps.selection.rivals import SAFETY_FACTOR, Ranking
from tn_cluster.tps.selection.selected_ci import Thresholds, grow

# Step 3.
_POOL_SIZE = 900
_POOL_SIZE_PER_IRREP = 300
_EXTRA_ROOTS = 24
_ROOTS_PER_IRREP = 6

# Step 4.
LOOSEST_EPS = 1e-3
TIGHTEST_EPS = 1e-4
_SAFETY_FACTOR_OF_IONS = 1.0
SMALL_SYSTEM = 12  # In orbitals.

_LOOSER_GROWTH = 10
"""Times ε. A basis that grows does so for many roots here, and need only rank them."""


class Contenders(NamedTuple):
    """The lowest roots that scouting found, with their rivals."""

    solution: Solution
    ranking: Ranking
    headroom: float  # From the wanted roots up to the next, when that was last seen.


@dataclass(frozen=True)
class Scout:
    """The search for the states of `target`, in one cluster basis."""

    clustered_ham: ClusteredHamiltonian
    basis: ClusterBasis
    starts: Sequence[FockConfiguration]  # That of the reference comes first.
    target: Target
    penalty: Penalty | None
    on_step: Callable[[Solution, Thresholds], None] = lambda solution, thresholds: None

    def is_reference_isolated(self) -> bool:
        """Whether the reference leads to the wanted state beyond doubt (steps 1 and 2).

        The lowest other product states are set against it, each with its second-order energy.
        """
        if self.target.nroots > 1 or self.penalty is not None:
            return False
        pool = self._pool(challenge.QUICK_SEARCH)
        if not challenge.starts_with(pool, self.starts[0]):
            return False
        if len(pool.space) == 1:
            return self.target.available == 1
        challengers = challenge.challengers(pool)
        if challengers is None or self._has_aligned_pair_below(pool.energies[1]):
            return False
        space, screen = challengers
        solver = Eigensolver(self.clustered_ham, self.basis, penalty=None, nroots=1)
        trial = TrialVectors(self.basis, space, np.eye(space.dim))
        solution = solver.solved(trial, challenge.RESIDUAL)
        solution = solution.with_grown_basis(self.clustered_ham, _LOOSER_GROWTH * LOOSEST_EPS)
        ranking = Ranking.by_pt2(solution, self.clustered_ham, "mp", screen)
        return challenge.is_won(solution, ranking)

    def contenders(self, final: Thresholds) -> Contenders:
        """Find the lowest roots and their rivals (steps 3 and 4), at no ε below that of `final`."""
        contenders = self._survey()
        last_eps = min(max(final.select, TIGHTEST_EPS), LOOSEST_EPS)
        for eps in sorted({LOOSEST_EPS, last_eps}, reverse=True):
            thresholds = Thresholds.of(eps)
            trial = contenders.solution.as_trial()
            for solution in grow(self._solver(trial.basis), trial, thresholds, "en"):
                self.on_step(solution, thresholds)
            earlier = contenders
            contenders = self._not_ruled_out(solution, thresholds)
            if not np.isfinite(contenders.headroom):
                contenders = contenders._replace(headroom=earlier.headroom)
            if len(contenders.solution.energies) == self.target.nroots:
                break
        return contenders

    @property
    def has_coupled_ions(self) -> bool:
        """Whether this is a spin-adapted run on a large system with several high-spin clusters.

        Such ions have dozens of ligand-field and charge-transfer states a few eV up, each with a
        correction of about that size. They are too dear to carry for long.
        """
        has_multiplets = isinstance(self.clustered_ham, ReducedHamiltonian)
        n_ions = sum(n_alpha - n_beta > 1 for n_alpha, n_beta in self.starts[0])
        return has_multiplets and n_ions > 1 and sum(self.clustered_ham.sizes) > SMALL_SYSTEM

    def _has_aligned_pair_below(self, energy: float) -> bool:
        """Whether a higher spin lies below `energy`, if the wanted states may have any spin."""
        if self.target.spin is not None:
            return False
        return lowest_aligned_pair(self.clustered_ham.table, self.basis, self.starts[0]) < energy

    def _solver(self, basis: ClusterBasis) -> Eigensolver:
        return Eigensolver(self.clustered_ham, basis, self.penalty, self.target.nroots)

    def _pool(self, limits: SearchLimits) -> Pool:
        """List the low product states of the wanted irrep."""
        spin = self.target.spin if isinstance(self.clustered_ham, ReducedHamiltonian) else None
        pool = low_product_states(self.clustered_ham.table, self.basis, self.starts, limits, spin)
        if self.target.label is None:
            return pool
        return pool.part(pool.irreps == self.target.label)

    def _survey(self) -> Contenders:
        """Solve for many roots among the lowest product states (step 3).

        The orbitals suit the reference. A state that needs others lies far too high here, and only
        its large correction shows it.
        """
        thresholds = Thresholds.of(LOOSEST_EPS)
        solution = self._solver(self.basis).solved(self._first_trial(), thresholds.residual)
        self.on_step(solution, thresholds)
        return self._not_ruled_out(solution, thresholds)

    def _not_ruled_out(self, solution: Solution, thresholds: Thresholds) -> Contenders:
        """Drop the roots that lie too high, and the product states that only they needed."""
        solution = solution.with_grown_basis(self.clustered_ham, _LOOSER_GROWTH * thresholds.select)
        ranking = Ranking.by_pt2(solution, self.clustered_ham, "en", thresholds.screen)
        safety_factor = _SAFETY_FACTOR_OF_IONS if self.has_coupled_ions else SAFETY_FACTOR
        roots = ranking.roots_to_carry(self.target.nroots, thresholds.select, safety_factor)
        trimmed = solution.of_roots(roots).trimmed(thresholds.select / 100)
        return Contenders(trimmed, ranking.of_roots(roots), ranking.headroom(self.target.nroots))

    def _first_trial(self) -> TrialVectors:
        """Take the lowest product states, with enough of each irrep, and a guess for each root."""
        nroots = self.target.nroots
        limits = SearchLimits(rounds=20 + nroots, focks=200 + nroots, states=60 + 2 * nroots)
        pool = self._pool(limits)
        if pool.space.dim < nroots:
            raise InputError(
                f"The cluster bases hold only {pool.space.dim} states of the wanted kind near the "
                "reference; ask for fewer roots, or keep more cluster states."
            )
        widths = pool.space.widths
        is_low = widths.cumsum() - widths < _POOL_SIZE + 4 * nroots
        is_low_in_irrep = ranks_in_irrep(pool.irreps, widths) < _POOL_SIZE_PER_IRREP
        pool = pool.part(is_low | is_low_in_irrep)

        # Each irrep gets as many roots as it has among the lowest product states, or a few more.
        irreps = pool.space.spread(pool.irreps)
        n_low = np.bincount(irreps[: nroots + _EXTRA_ROOTS], minlength=8)
        roots_per_irrep = np.maximum(n_low, _ROOTS_PER_IRREP)
        ranks = ranks_in_irrep(irreps, np.ones_like(irreps))
        (columns,) = np.nonzero(ranks < roots_per_irrep[irreps])
        guesses = np.zeros((len(columns), pool.space.dim))
        guesses[np.arange(len(columns)), columns] = 1
        return TrialVectors(self.basis, pool.space, guesses)


def ranks_in_irrep(irreps: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Count the states of its own irrep before each entry, which stands for `widths` of them."""
    ranks = np.zeros(len(irreps), int)
    for irrep in np.unique(irreps):
        has_irrep = irreps == irrep
        ranks[has_irrep] = widths[has_irrep].cumsum() - widths[has_irrep]
    return ranks
