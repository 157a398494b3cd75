"""The base model and full CI of some tuples with the same irreps, a pack at a time.

CCSD comes first for every base, since exp(T) |0⟩ is a close start for full CI.
"""

from typing import NamedTuple

import numpy as np

from tn_cluster.mbe.kernels import pack_solvers
from tn_cluster.mbe.kernels.pack_sigma import TILE, PackHamiltonian, SigmaWork, sigma
from tn_cluster.mbe.kernels.pack_solvers import DIIS_SPACE, ENERGY, ERROR, REFERENCE_WEIGHT
from tn_cluster.mbe.kernels.packs import PACK_SIZE, empty_packs
from tn_cluster.mbe.packs.hamiltonian import SemicanonicalTuples, TupleIntegrals
from tn_cluster.mbe.packs.layout import PackLayout

CONVERGED_BASE = 1e-10
"""CCSD that stalls short of its tolerance, as rounding can make it, is taken with this error."""

_CYCLES = 60
_CYCLES_AT_SECOND_TRY = 1000
_LEVEL_SHIFT = 0.5  # At CCSD's second try.
_FCI_CYCLES = 100
_SMALLEST_DENOMINATOR = 0.05  # It damps CCSD's steps, and does not change the solution.

_START_CYCLES = 8  # Of CCSD, where it is not the base.
_START_ERROR = 1e-5
_LARGEST_START_ERROR = 1e-2
_SMALLEST_START_WEIGHT = 0.2  # Of the reference in CCSD. Below it, full CI starts from that alone.
_DEGENERATE = 1e-4  # A root must be lower by this, in hartree, to count as a lower one.


class Energies(NamedTuple):
    """The correlation energy of each tuple of a pack, and the estimate of its error."""

    values: np.ndarray
    errors: np.ndarray  # Above the tolerance, or NaN, where it did not converge.


class PackSolution(NamedTuple):
    """What is found for each tuple of a pack."""

    base: Energies
    fci: Energies
    reference_weights: np.ndarray  # In the FCI vector.
    has_lower_root: np.ndarray  # Whether some single or double alone lies below the FCI energy.


class PackSolver:
    """Solves packs of the tuples whose `integrals` it is given. A pack is their eight numbers."""

    def __init__(self, layout: PackLayout, integrals: TupleIntegrals) -> None:
        self._layout = layout
        self._tables = layout.tables
        self._tuples = SemicanonicalTuples(layout, integrals)
        self._all_ranks = len(layout.tables.rank_ends) - 1

        n_amplitudes = layout.tables.rank_ends[2]
        self._vector = empty_packs(len(layout.tables.weights))
        self._work = empty_packs(3, len(self._vector))
        self._sigma_work = _sigma_work(layout)
        self._ccsd_work = pack_solvers.CCSDWork(
            vector=self._vector,
            sigma=empty_packs(n_amplitudes),
            trials=empty_packs(DIIS_SPACE, n_amplitudes),
            steps=empty_packs(DIIS_SPACE, n_amplitudes),
            overlaps=empty_packs(DIIS_SPACE, DIIS_SPACE),
            equations=empty_packs(DIIS_SPACE, DIIS_SPACE + 1),
        )

    def solve(
        self, pack: np.ndarray, base: str, base_tolerance: float, fci_tolerance: float
    ) -> PackSolution:
        """Solve the base model, then full CI, to these errors in their energies."""
        ham = self._tuples.hamiltonian(pack)
        denominators = self._tuples.denominators(pack, 3 if base == "ccsd(t)" else 2)
        gaps = np.maximum(denominators[: self._tables.rank_ends[2]], _SMALLEST_DENOMINATOR)
        with np.errstate(all="ignore"):  # A tuple that diverges is found by its error.
            if base.startswith("ccsd"):
                amplitudes, outcome = self._converged_ccsd(ham, gaps, base_tolerance)
                energies = Energies(outcome[ENERGY], outcome[ERROR])
            else:
                amplitudes, outcome = self._ccsd(ham, gaps, _START_ERROR, _START_CYCLES)
                energies = Energies(np.zeros(PACK_SIZE), np.zeros(PACK_SIZE))
            if base == "mp2":
                energies.values[:] = self._mp2(ham, denominators)
            if base == "ccsd(t)":
                energies.values[:] += self._triples(ham, denominators, amplitudes)

        is_close = outcome[REFERENCE_WEIGHT] > _SMALLEST_START_WEIGHT
        is_close &= outcome[ERROR] < _LARGEST_START_ERROR
        amplitudes[:, ~is_close] = 0
        self._exponential(amplitudes, self._all_ranks, self._vector)
        outcome = empty_packs(3)
        pack_solvers.lowest_root(
            self._tables,
            ham,
            self._sigma_work,
            self._layout.blocks(self._all_ranks),
            self._work,
            fci_tolerance,
            _FCI_CYCLES,
            self._vector,
            outcome,
        )
        lowest_determinant = ham.diagonal[: self._tables.rank_ends[2]].min(axis=0)
        return PackSolution(
            base=energies,
            fci=Energies(outcome[ENERGY], outcome[ERROR]),
            reference_weights=outcome[REFERENCE_WEIGHT],
            has_lower_root=lowest_determinant < outcome[ENERGY] - _DEGENERATE,
        )

    def expectation(self, pack: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """Evaluate a one-electron operator (tuple, p, q) in the pack that was solved last."""
        image = self._sigma(self._tuples.one_electron(pack, matrices), self._all_ranks)
        diagonal = matrices[pack].diagonal(0, 1, 2)
        in_reference = sum(diagonal[:, :n].sum(axis=1) for n in self._layout.nelec)
        return in_reference + self._dot(self._vector, image) / self._dot(self._vector, self._vector)

    def _converged_ccsd(
        self, ham: PackHamiltonian, gaps: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve CCSD, with a second and more careful try for the tuples that need it."""
        amplitudes, outcome = self._ccsd(ham, gaps, tolerance, _CYCLES)
        has_failed = ~(outcome[ERROR] <= max(tolerance, CONVERGED_BASE))
        if has_failed.any():
            retry = self._ccsd(ham, gaps + _LEVEL_SHIFT, tolerance, _CYCLES_AT_SECOND_TRY)
            for first, second in zip((amplitudes, outcome), retry, strict=True):
                first[:, has_failed] = second[:, has_failed]
        return amplitudes, outcome

    def _ccsd(
        self, ham: PackHamiltonian, gaps: np.ndarray, tolerance: float, max_cycle: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the amplitudes and the outcome of CCSD."""
        amplitudes = empty_packs(len(gaps))
        amplitudes[:] = 0
        outcome = empty_packs(3)
        pack_solvers.ccsd(
            self._tables,
            self._layout.exponent,
            ham,
            self._sigma_work,
            self._layout.blocks(2),
            self._ccsd_work,
            gaps,
            tolerance,
            max_cycle,
            amplitudes,
            outcome,
        )
        return amplitudes, outcome

    def _mp2(self, ham: PackHamiltonian, denominators: np.ndarray) -> np.ndarray:
        """Compute the second-order energy, with the singles that open shells have."""
        couplings = self._sigma_of(ham, np.ones((1, PACK_SIZE)), 0, 2)
        denominators[0] = np.inf
        return -self._dot(couplings, couplings / denominators)

    def _triples(
        self, ham: PackHamiltonian, denominators: np.ndarray, amplitudes: np.ndarray
    ) -> np.ndarray:
        """Compute (T) = −Σ W (W + V) / D over the triples.

        W is the connected part of H T2. V is H T1, and the rest of H T2, which is the product of
        T2 and the singles F of an open shell's Fock matrix.
        """
        n_reference, n_singles, n_doubles, n_triples = self._tables.rank_ends[:4]
        fock_singles = self._sigma_of(ham, np.ones((1, PACK_SIZE)), 0, 1)
        h_t1 = self._sigma_of(ham, amplitudes[n_reference:n_singles], n_reference, 3)
        h_t2 = self._sigma_of(ham, amplitudes[n_singles:], n_singles, 3)

        # The triples of exp(F + T2) are F T2 + F³/6.
        exponent = np.vstack([fock_singles, amplitudes[n_singles:]])
        with_doubles, without = self._work[:2, :n_triples]
        self._exponential(exponent, 3, with_doubles)
        exponent[n_singles:] = 0
        self._exponential(exponent, 3, without)
        terms = (h_t2 - with_doubles + without) * (h_t2 + h_t1) / denominators
        return -self._tables.weights[n_doubles:n_triples] @ terms[n_doubles:]

    def _sigma_of(
        self, ham: PackHamiltonian, coefficients: np.ndarray, first: int, max_rank: int
    ) -> np.ndarray:
        """Apply H to the vector that is zero but for `coefficients`, from the address `first`."""
        self._vector[: self._tables.rank_ends[max_rank + 2]] = 0
        self._vector[first : first + len(coefficients)] = coefficients
        return self._sigma(ham, max_rank).copy()

    def _sigma(self, ham: PackHamiltonian, max_rank: int) -> np.ndarray:
        out = self._work[0, : self._tables.rank_ends[max_rank]]
        sigma(
            self._tables,
            ham,
            self._sigma_work,
            self._layout.blocks(max_rank),
            max_rank,
            self._vector,
            out,
        )
        return out

    def _exponential(self, amplitudes: np.ndarray, max_rank: int, out: np.ndarray) -> None:
        pack_solvers.exponential(self._tables, self._layout.exponent, max_rank, amplitudes, out)

    def _dot(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.einsum("d,dt,dt->t", self._tables.weights[: len(left)], left, right)


def _sigma_work(layout: PackLayout) -> SigmaWork:
    n_strings = max(len(spin.changes) for spin in layout.spins)
    columns = empty_packs(n_strings + 1, TILE)
    columns[:] = 0
    block, block_sigma = empty_packs(2, len(layout.orbsym) ** 2)
    return SigmaWork(columns, block, block_sigma, signs=np.array([1.0, -1.0, 0.5, -0.5]))
