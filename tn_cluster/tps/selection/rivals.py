"""Which roots may yet turn out to be among the lowest.

A root that starts too high is never improved unless it is carried along, and so it is skipped. A
rival is a root beyond those wanted, carried until its second-order energy rules it out.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

from tn_cluster.clusters.sigma.fois import FOIS, STRONG
from tn_cluster.clusters.terms.clustered_hamiltonian import ClusteredHamiltonian
from tn_cluster.tps.problem import ENERGY_DECIMALS, Solution

SAFETY_FACTOR = 3.0
"""A root may still fall by this many times its second-order correction."""

_LOCAL_ORBITALS = 12
"""Two low states differ over about this many orbitals. Further off, their errors cancel."""


class RootLabel(NamedTuple):
    """What follows a root from step to step, while roots of other irreps cross it."""

    irrep: int
    rank: int  # By energy, within the irrep.


class Ranking(NamedTuple):
    """The roots of a solution, compared by their energies to second order."""

    energies: np.ndarray  # E_var + E_PT2
    corrections: np.ndarray  # |E_PT2|
    irreps: np.ndarray
    norb: int
    mixing: np.ndarray  # (root, root): a column is that root after second order, in the others.

    @classmethod
    def of(cls, solution: Solution, fois: FOIS) -> Self:
        """Rank the roots, given their FOIS.

        Close roots mix at second order, so the energies are those of an effective Hamiltonian.
        """
        irreps = solution.irreps
        fois = fois.regularised()
        effective_ham = (
            np.diag(solution.energies - solution.energies[0]) + fois.effective_hamiltonian
        )
        energies = np.empty(len(irreps))
        mixing = np.zeros(effective_ham.shape)
        for irrep in np.unique(irreps):
            (roots,) = np.nonzero(irreps == irrep)
            roots = roots[np.argsort(effective_ham.diagonal()[roots], kind="stable")]
            block = np.ix_(roots, roots)
            energies[roots], mixing[block] = np.linalg.eigh(effective_ham[block])
        norb = sum(local.norb for local in solution.basis.local)
        return cls(solution.energies[0] + energies, np.abs(fois.energies), irreps, norb, mixing)

    @classmethod
    def by_pt2(
        cls,
        solution: Solution,
        clustered_ham: ClusteredHamiltonian,
        partitioning: str,
        screen: float,
    ) -> Self:
        """Compute the roots' second-order energies, and rank them."""
        fois = solution.fois(clustered_ham, partitioning, screen=screen, select=STRONG)
        return cls.of(solution, fois)

    @classmethod
    def joined(cls, by_spin: Sequence["Ranking"]) -> Self:
        """Rank the roots of several spins together. Those of different spins do not mix."""
        return cls(
            energies=np.concatenate([ranking.energies for ranking in by_spin]),
            corrections=np.concatenate([ranking.corrections for ranking in by_spin]),
            irreps=np.concatenate([ranking.irreps for ranking in by_spin]),
            norb=by_spin[0].norb,
            mixing=scipy.linalg.block_diag(*(ranking.mixing for ranking in by_spin)),
        )

    def of_roots(self, roots: np.ndarray) -> "Ranking":
        """Keep only these roots."""
        by_root = (self.energies[roots], self.corrections[roots], self.irreps[roots])
        return Ranking(*by_root, self.norb, self.mixing[np.ix_(roots, roots)])

    def headroom(self, nroots: int) -> float:
        """Find the gap from the lowest `nroots` up to the next root. Infinite if there is none."""
        rising = np.append(np.sort(self.energies), np.inf)
        return float(rising[min(nroots, len(self.energies))] - rising[:nroots][-1])

    def lowest(self, nroots: int) -> np.ndarray:
        """List the lowest roots, by rising energy."""
        return np.argsort(self.energies.round(ENERGY_DECIMALS), kind="stable")[:nroots]

    def labels(self) -> list[RootLabel]:
        """Label each root, in the solution's order."""
        labels = {}
        n_below: Counter[int] = Counter()
        for root in self.lowest(len(self.energies)).tolist():
            irrep = int(self.irreps[root])
            labels[root] = RootLabel(irrep, n_below[irrep])
            n_below[irrep] += 1
        return [labels[root] for root in range(len(labels))]

    def may_be_lowest(self, nroots: int, safety_factor: float = SAFETY_FACTOR) -> np.ndarray:
        """Whether each root may yet be among the lowest `nroots`."""
        last_wanted = self.lowest(nroots)[-1]
        larger = np.maximum(self.corrections, self.corrections[last_wanted])
        difference = np.abs(self.corrections - self.corrections[last_wanted])
        uncancelled = np.maximum(larger * min(1, _LOCAL_ORBITALS / self.norb), difference)
        return self.energies - safety_factor * uncancelled <= self.energies[last_wanted] + 1e-10

    def roots_to_carry(
        self, nroots: int, eps: float, safety_factor: float = SAFETY_FACTOR
    ) -> np.ndarray:
        """List the lowest roots and their best rivals at the threshold ε, in the solution's order.

        The eigensolver finds each irrep's roots from the bottom, so no gap is left below one.
        """
        wanted = self.lowest(nroots)
        # Second order mostly falls short, so a large correction promises more.
        prospects = (self.energies - self.corrections / 2).round(ENERGY_DECIMALS)
        by_prospect = np.argsort(prospects, kind="stable")
        is_rival = self.may_be_lowest(nroots, safety_factor)[by_prospect] & ~np.isin(
            by_prospect, wanted
        )
        contenders = np.append(wanted, by_prospect[is_rival][: _max_rivals(eps)])

        roots = np.arange(len(self.energies))
        shares_irrep = self.irreps[:, None] == self.irreps[contenders]  # (root, contender)
        is_not_above = roots[:, None] <= contenders
        return roots[(shares_irrep & is_not_above).any(axis=1)]


def _max_rivals(eps: float) -> int:
    """The number of rivals to carry, which halves with each decade of ε, from 20 down to 4.

    Rivals cost more as ε falls, and the second-order energies rank them better.
    """
    return int(np.clip(round(2 ** (np.log10(max(eps, 1e-9)) + 7.5)), 4, 20))
