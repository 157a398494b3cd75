"""The Hamiltonians of some tuples with the same irreps, in their semicanonical orbitals.

Full CI and CCSD do not change when a spin's filled orbitals mix, or its empty ones. The Fock matrix
couples natural orbitals strongly, so both converge sooner once its blocks are diagonal. MP2 and (T)
are defined there. In an open shell, each spin gets orbitals of its own.
"""

from typing import NamedTuple

import numpy as np

from tn_cluster.mbe.kernels.pack_sigma import PackHamiltonian, fill_diagonal
from tn_cluster.mbe.kernels.packs import PACK_SIZE, empty_packs
from tn_cluster.mbe.packs.layout import PackLayout


class TupleIntegrals(NamedTuple):
    """The integrals of some tuples with the same irreps. The first axis of each is the tuple."""

    h1: np.ndarray  # (tuple, p, q)
    fock_matrix: np.ndarray  # (tuple, spin, p, q)
    eri: np.ndarray  # (tuple, integral), laid out by `integrals.orbital_pairs`.


class SemicanonicalTuples:
    """Some tuples' integrals in semicanonical orbitals, from which each pack's H is built.

    `hamiltonian` and `one_electron` write to the same arrays, so each call undoes the last.
    """

    def __init__(self, layout: PackLayout, integrals: TupleIntegrals) -> None:
        self._layout = layout
        self._spins = range(1 if layout.tables.is_spin_symmetric else 2)
        self._orbitals = [
            _semicanonical(integrals.fock_matrix[:, spin], layout.orbsym, layout.nelec[spin])
            for spin in self._spins
        ]
        self._h1 = self._rotated([integrals.h1] * 2)
        self._fock = self._rotated(list(integrals.fock_matrix.swapaxes(0, 1)))
        self._same_spin, self._alpha_beta = self._rotated_eri(integrals.eri)

        elements = [empty_packs(layout.spins[spin].elements.shape[0]) for spin in self._spins]
        self._ham = PackHamiltonian(
            diagonal=empty_packs(len(layout.tables.weights)),
            alpha=elements[0],
            beta=elements[-1],
            alpha_beta=empty_packs(len(layout.alpha_beta)),
        )

    def hamiltonian(self, pack: np.ndarray) -> PackHamiltonian:
        """Build H less the reference's energy, for the eight tuples with the numbers `pack`."""
        return self._operator(
            [h1[pack] for h1 in self._h1],
            [fock[pack] for fock in self._fock],
            [eri[pack] for eri in self._same_spin],
            self._alpha_beta[pack],
        )

    def one_electron(self, pack: np.ndarray, matrices: np.ndarray) -> PackHamiltonian:
        """Build an operator less its value in the reference, from (tuple, p, q) as given."""
        rotated = [u[pack].mT @ matrices[pack] @ u[pack] for u in self._orbitals]
        zeros = np.zeros((PACK_SIZE, self._layout.pairs.n_integrals))
        return self._operator(rotated, rotated, [zeros] * 2, zeros)

    def denominators(self, pack: np.ndarray, max_rank: int) -> np.ndarray:
        """Sum the orbital energies that each determinant has above the reference."""
        layout = self._layout
        strings = layout.exponent.strings[: layout.tables.rank_ends[max_rank]]
        total = np.zeros((len(strings), PACK_SIZE))
        for spin, fock in enumerate([self._fock[0], self._fock[-1]]):
            energies = layout.spins[spin].changes @ fock[pack].diagonal(0, 1, 2).T
            total += energies[strings[:, spin]]
        return total

    def _operator(
        self,
        h1: list[np.ndarray],
        fock: list[np.ndarray],
        same_spin: list[np.ndarray],
        alpha_beta: np.ndarray,
    ) -> PackHamiltonian:
        """Build an operator from one pack's integrals. The lists have an entry for each spin."""
        layout = self._layout
        ham = self._ham
        q = np.arange(len(layout.orbsym))
        p = q[:, None]
        coulomb = layout.pairs.address(p, p, q, q)
        exchange = layout.pairs.address(p, q, p, q)

        string_energies = []
        for spin in self._spins:
            eri = same_spin[spin]
            integrals = np.hstack([eri, h1[spin].reshape(PACK_SIZE, -1)]).T
            (ham.alpha, ham.beta)[spin][:] = layout.spins[spin].elements @ integrals
            changes = layout.spins[spin].changes
            field = changes @ (eri[:, coulomb] - eri[:, exchange]) / 2
            field += fock[spin].diagonal(0, 1, 2)[:, None]
            string_energies.append(np.einsum("tsp,sp->st", field, changes))
        np.ascontiguousarray(alpha_beta.T).take(layout.alpha_beta, 0, ham.alpha_beta, "clip")

        alpha, beta = layout.spins
        field = np.empty((len(alpha.changes), len(p) + 1, PACK_SIZE))
        field[:, :-1] = (alpha.changes @ alpha_beta[:, coulomb]).transpose(1, 2, 0)
        field[:, -1] = string_energies[0]
        beta_energies = np.ascontiguousarray(string_energies[-1])
        fill_diagonal(layout.exponent.strings, field, beta.changes, beta_energies, ham.diagonal)
        return ham

    def _rotated(self, matrices: list[np.ndarray]) -> list[np.ndarray]:
        return [u.mT @ matrix @ u for u, matrix in zip(self._orbitals, matrices, strict=False)]

    def _rotated_eri(self, eri: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """Give (αα|αα) and any (ββ|ββ), then (αα|ββ)."""
        same_spin = [np.empty_like(eri) for _ in self._spins]
        alpha_beta = same_spin[0] if len(same_spin) == 1 else np.empty_like(eri)
        for p, q in self._layout.pairs.by_irrep:
            start = self._layout.pairs.row_starts[p[0], q[0]]
            place = np.s_[:, start : start + len(p) ** 2]
            matrices = eri[place].reshape(-1, len(p), len(p))
            turns = [_pair_rotation(u, p, q) for u in self._orbitals]
            for out, turn in zip(same_spin, turns, strict=True):
                out[place] = (turn.mT @ matrices @ turn).reshape(len(eri), -1)
            if len(turns) == 2:
                alpha_beta[place] = (turns[0].mT @ matrices @ turns[1]).reshape(len(eri), -1)
        return same_spin, alpha_beta


def _semicanonical(fock: np.ndarray, orbsym: tuple[int, ...], n_filled: int) -> np.ndarray:
    """Diagonalise Fock matrices (tuple, p, q) in the filled and the empty part of each irrep."""
    blocks = 2 * np.array(orbsym) + (np.arange(len(orbsym)) < n_filled)
    orbitals = np.zeros_like(fock)
    for block in np.unique(blocks):
        members = np.flatnonzero(blocks == block)
        place = np.s_[:, members[:, None], members]
        orbitals[place] = np.linalg.eigh(fock[place]).eigenvectors if len(members) > 1 else 1.0
    return orbitals


def _pair_rotation(u: np.ndarray, p: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Write rotations (tuple, given, new) of the orbitals as rotations of the pairs p ≥ q."""
    from_p = u[:, p]
    from_q = u[:, q]
    exchanged = (p != q)[:, None] * from_q[:, :, p] * from_p[:, :, q]
    return np.ascontiguousarray(from_p[:, :, p] * from_q[:, :, q] + exchanged)
