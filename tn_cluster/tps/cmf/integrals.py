"""The two-electron integrals that the mean field needs, in orbitals that change at every step.

A *pair* is two orbitals p ≥ q. A cluster's integrals and its cumulant are matrices over its pairs.
"""

from collections.abc import Sequence
from functools import cache, cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from tn_cluster.hamiltonian import Hamiltonian, checks, hartree_fock
from tn_cluster.tps.cmf.kernels import pairs as kernels

_ROUNDING = 1e-14


class Pairs(NamedTuple):
    """The pairs of some number of orbitals."""

    p: np.ndarray
    q: np.ndarray
    orders: np.ndarray  # In how many orders each can be written: 2, or 1 if p = q.
    address: np.ndarray  # Of the pair of each two orbitals.

    def packed(self, eri: np.ndarray) -> np.ndarray:
        """Write four-index integrals as a matrix over pairs."""
        return np.ascontiguousarray(eri[self.p, self.q][:, self.p, self.q])

    def unpacked(self, eri: np.ndarray) -> np.ndarray:
        """Write a matrix over pairs with four indices."""
        return eri.take(self.address, axis=0).take(self.address, axis=2)


@cache
def pairs_of(norb: int) -> Pairs:
    """List the pairs of `norb` orbitals."""
    p, q = np.tril_indices(norb)
    return Pairs(p, q, np.where(p == q, 1.0, 2.0), checks.pair_index(*np.ogrid[:norb, :norb]))


class _FromIntegrals(NamedTuple):
    """One cluster's part of a Hamiltonian that has four-index integrals."""

    eri: np.ndarray  # (pair, pair) of the cluster.
    orbitals: np.ndarray
    coulomb: np.ndarray  # (pair of the cluster, pair of the Hamiltonian)

    def derivative(self, cumulant: np.ndarray) -> np.ndarray:
        """Differentiate ½ Σ eri × cumulant by the cluster's orbitals."""
        derivative = np.zeros(self.orbitals.shape[::-1])
        kernels.add_product_derivative(self.orbitals, cumulant @ self.coulomb, derivative)
        return derivative.T


class _FromFactors(NamedTuple):
    """The same, of a Hamiltonian that has three-index factors."""

    eri: np.ndarray
    factors: np.ndarray  # (pair of the cluster, P)
    half: np.ndarray  # (orbital of the cluster, orbital of the Hamiltonian, P)

    def derivative(self, cumulant: np.ndarray) -> np.ndarray:
        pairs = pairs_of(len(self.half))
        by_pair = (2 / pairs.orders)[:, None] * (cumulant @ self.factors)
        return (self.half @ by_pair[pairs.address].mT).sum(0)


ClusterIntegrals = _FromIntegrals | _FromFactors


class Repulsion:
    """A Hamiltonian's two-electron integrals, laid out for many transformations."""

    def __init__(self, ham: Hamiltonian) -> None:
        self._ham = ham

    @cached_property
    def _packed(self) -> np.ndarray:
        """The Coulomb and exchange matrices between pairs. Together they are half of `eri`."""
        norb = self._ham.norb
        checks.require_memory(norb, "Optimising a mean field", copies=0.6)
        n_pairs = norb * (norb + 1) // 2
        packed = np.empty((2, n_pairs, n_pairs))
        kernels.pack(self._ham.eri, packed[0], packed[1])
        return packed

    def field(self, density: np.ndarray) -> np.ndarray:
        """Compute J[Dα + Dβ] − K[Dσ] of each spin, for symmetric densities."""
        if "_packed" not in vars(self):  # Fixed orbitals are not worth the memory.
            return hartree_fock.coulomb_exchange_of(self._ham, density)
        coulomb, exchange = self._packed
        pairs = pairs_of(self._ham.norb)
        alpha, beta = density[:, pairs.p, pairs.q] * pairs.orders
        of_alpha = exchange @ alpha
        of_beta = of_alpha if np.abs(alpha - beta).max() < _ROUNDING else exchange @ beta
        fields = coulomb @ (alpha + beta) - np.array([of_alpha, of_beta])
        return fields.take(pairs.address, axis=1)

    def of_clusters(self, orbitals: Sequence[np.ndarray]) -> Sequence[ClusterIntegrals]:
        """Transform the integrals to the orbitals of each cluster, which are given as columns."""
        if self._ham._factors is not None:
            return _from_factors(self._ham._factors, orbitals)
        coulomb = self._packed[0]
        rows = slices([u.shape[1] * (u.shape[1] + 1) // 2 for u in orbitals])
        products = np.empty((rows[-1].stop, len(coulomb)))
        for u, own in zip(orbitals, rows, strict=True):
            kernels.pair_products(u, products[own])
        half = products @ coulomb
        return [
            _FromIntegrals(half[own] @ products[own].T, u, half[own])
            for u, own in zip(orbitals, rows, strict=True)
        ]


def _from_factors(factors: np.ndarray, orbitals: Sequence[np.ndarray]) -> list[_FromFactors]:
    half = np.tensordot(np.hstack(orbitals).T, factors, 1)
    integrals = []
    for u, own in zip(orbitals, slices([u.shape[1] for u in orbitals]), strict=True):
        pairs = pairs_of(u.shape[1])
        inside = (u.T @ half[own])[pairs.p, pairs.q]
        integrals.append(_FromFactors(inside @ inside.T, inside, half[own]))
    return integrals


def slices(lengths: Sequence[int]) -> list[slice]:
    """Cut an axis into consecutive pieces of these lengths."""
    return [
        slice(end - length, end) for length, end in zip(lengths, accumulate(lengths), strict=True)
    ]
