"""Density fitting that keeps only the pairs of atomic orbitals that overlap.

    (μν|λσ) = Σ_P B[μν, P] B[λσ, P]

In a large molecule most rows of B are zero. Without them B fits in memory, and the exchange matrix
takes fewer operations. Importing this module imports PySCF.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.linalg
from pyscf import df, gto, lib

from tn_cluster.hamiltonian.pyscf.aliases import Molecule
from tn_cluster.runtime.machine import memory

_NEGLIGIBLE_OVERLAP = 1e-7
"""Two shells are left out if PySCF's estimate of their overlap, which errs high, is smaller."""

_LINEAR_DEPENDENCE = 1e-9
"""The smallest eigenvalue that is kept of a Coulomb metric that has no Cholesky factor."""

_ZERO_WEIGHT = 1e-13
"""The eigenvalues of a density that are rounding error, as a share of the largest."""

_AUXILIARY_BLOCK = 96


class _PairFactors(NamedTuple):
    """The rows of B with μ ≥ ν that are not negligible."""

    factors: np.ndarray  # (pair, auxiliary function)
    first: np.ndarray  # μ of each pair.
    second: np.ndarray  # ν


class ScreenedFitting(df.DF):
    """A `with_df` of PySCF that holds the rows of B that are not negligible, in memory."""

    exchange_precision: type[np.floating[Any]] = np.float64
    _pairs: _PairFactors | None = None
    _keys = {"exchange_precision"}  # noqa: RUF012  (PySCF's list of the attributes to expect)

    def build(self) -> Self:
        self.auxmol = df.make_auxmol(self.mol, self.auxbasis)
        self._pairs = _pair_factors(self.mol, self.auxmol)
        return self

    def reset(self, mol: Molecule | None = None) -> Self:
        self._pairs = None
        return super().reset(mol)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_pairs": None}

    def get_naoaux(self) -> int:
        return self._built().factors.shape[1]

    def loop(self, blksize: int | None = None) -> Iterator[np.ndarray]:
        """Yield blocks of B as PySCF holds it: (auxiliary function, every pair μ ≥ ν)."""
        factors, first, second = self._built()
        nao = self.mol.nao
        columns = first * (first + 1) // 2 + second
        for start, stop in lib.prange(0, factors.shape[1], blksize or self.blockdim):
            block = np.zeros((stop - start, nao * (nao + 1) // 2))
            block[:, columns] = lib.transpose(np.ascontiguousarray(factors[:, start:stop]))
            yield block

    def get_jk(
        self,
        dm: np.ndarray,
        hermi: int = 1,
        with_j: bool = True,
        with_k: bool = True,
        direct_scf_tol: float = 1e-13,
        omega: float | None = None,
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Compute J and K of one density, or of several."""
        if omega:  # Another interaction has other factors.
            whole = df.DF(self.mol, self.auxbasis)
            return whole.get_jk(dm, hermi, with_j, with_k, direct_scf_tol, omega)
        self._built()
        densities = np.reshape(np.asarray(dm), (-1, self.mol.nao, self.mol.nao))
        if np.iscomplexobj(dm) or not np.allclose(densities, densities.mT, rtol=0, atol=1e-12):
            return super().get_jk(dm, hermi, with_j, with_k, direct_scf_tol)
        coulomb = exchange = None
        if with_j:
            coulomb = np.reshape([self._coulomb(density) for density in densities], np.shape(dm))
        if with_k:
            exchange = np.reshape([self._exchange(density) for density in densities], np.shape(dm))
        return coulomb, exchange

    def _built(self) -> _PairFactors:
        if self._pairs is None:
            self.build()
        assert self._pairs is not None
        return self._pairs

    def _coulomb(self, density: np.ndarray) -> np.ndarray:
        factors, first, second = self._built()
        by_pair = density[first, second] * np.where(first == second, 1.0, 2.0)
        coulomb = np.zeros(density.shape)
        coulomb[first, second] = coulomb[second, first] = factors @ (by_pair @ factors)
        return coulomb

    def _exchange(self, density: np.ndarray) -> np.ndarray:
        """K of a symmetric density, which is the difference of two of the form C Cᵀ."""
        weights, vectors = np.linalg.eigh(density)
        exchange = np.zeros(density.shape)
        for sign in (1, -1):
            kept = sign * weights > _ZERO_WEIGHT * np.abs(weights).max()
            if kept.any():
                orbitals = vectors[:, kept] * np.sqrt(sign * weights[kept])
                for half in self.half_transformed(orbitals.astype(self.exchange_precision)):
                    by_row = half.reshape(len(half), -1)
                    exchange += sign * (by_row @ by_row.T)
        return exchange

    def half_transformed(self, orbitals: np.ndarray) -> Iterator[np.ndarray]:
        """Yield Σ_ν B[μν, P] orbitals[ν, i] as (μ, i, P), for one block of P at a time.

        Each block overwrites the one before.
        """
        factors, first, second = self._built()
        nao = len(orbitals)
        row_of = np.full((nao, nao), -1)
        row_of[first, second] = row_of[second, first] = np.arange(len(first))
        neighbours = [np.flatnonzero(rows >= 0) for rows in row_of]
        buffer = np.empty(orbitals.size * _AUXILIARY_BLOCK, orbitals.dtype)
        for start, stop in lib.prange(0, factors.shape[1], _AUXILIARY_BLOCK):
            block = factors[:, start:stop].astype(orbitals.dtype)
            half = buffer[: orbitals.size * (stop - start)].reshape(*orbitals.shape, -1)
            for mu, nu in enumerate(neighbours):
                np.matmul(orbitals[nu].T, block[row_of[mu, nu]], out=half[mu])
            yield half


def _pair_factors(mol: Molecule, auxmol: Molecule) -> _PairFactors:
    """Compute (μν|P) for the shells that overlap, and make the auxiliary functions orthonormal."""
    overlaps = np.tril(mol.get_overlap_cond() < -np.log(_NEGLIGIBLE_OVERLAP))
    starts = mol.ao_loc
    shell_of = np.repeat(np.arange(mol.nbas), np.diff(starts))
    is_kept = np.tril(overlaps[np.ix_(shell_of, shell_of)])
    first, second = np.nonzero(is_kept)
    memory.require(
        8 * auxmol.nao * (len(first) + 2 * auxmol.nao) + 12 * _AUXILIARY_BLOCK * mol.nao**2,
        f"Fitting {mol.nao} atomic orbitals with {auxmol.nao} auxiliary functions",
        "Choose a smaller auxiliary basis, or use PySCF's density_fit(), which works on disk.",
    )
    row_of = np.cumsum(is_kept).reshape(is_kept.shape) - 1

    name = mol._add_suffix("int3c2e")
    both = gto.conc_env(mol._atm, mol._bas, mol._env, auxmol._atm, auxmol._bas, auxmol._env)
    optimiser = gto.moleintor.make_cintopt(*both, name)
    offsets = gto.moleintor.make_loc(both[1], name)
    factors = np.empty((len(first), auxmol.nao))
    for shell, partners in enumerate(overlaps):
        runs = np.flatnonzero(np.diff(partners, prepend=False, append=False)).reshape(-1, 2)
        for begin, end in runs:  # Of consecutive shells that overlap this one.
            shells = (shell, shell + 1, begin, end, mol.nbas, mol.nbas + auxmol.nbas)
            integrals = gto.moleintor.getints3c(name, *both, shells, 1, "s1", offsets, optimiser)
            block = np.s_[starts[shell] : starts[shell + 1], starts[begin] : starts[end]]
            factors[row_of[block][is_kept[block]]] = integrals[is_kept[block]]
    return _PairFactors(_orthonormalised(factors, auxmol), first, second)


def _orthonormalised(integrals: np.ndarray, auxmol: Molecule) -> np.ndarray:
    """Turn (μν|P) into B in place, through the Coulomb metric (P|Q)."""
    metric = auxmol.intor("int2c2e", hermi=1)
    try:
        cholesky = scipy.linalg.cholesky(metric, lower=True)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(metric)
        kept = values > _LINEAR_DEPENDENCE
        inverse_root = vectors[:, kept] / np.sqrt(values[kept])
        for start, stop in lib.prange(0, len(integrals), len(metric)):
            integrals[start:stop, : kept.sum()] = integrals[start:stop] @ inverse_root
        return integrals[:, : kept.sum()]
    return scipy.linalg.blas.dtrsm(1.0, cholesky, integrals.T, lower=True, overwrite_b=True).T
