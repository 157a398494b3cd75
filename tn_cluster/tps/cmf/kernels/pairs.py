"""Two-electron integrals as matrices over pairs of orbitals."""

import numpy as np

from tn_cluster.runtime.machine.jit import hot_kernel


@hot_kernel
def pair_of(p: int, q: int) -> int:
    """Give the index of two orbitals, in either order."""
    high = max(p, q)
    return high * (high + 1) // 2 + min(p, q)


@hot_kernel
def pack(eri: np.ndarray, coulomb: np.ndarray, exchange: np.ndarray) -> None:
    """Fill coulomb[pq, rs] with (pq|rs), and exchange[pq, rs] with ½ (pr|qs) + ½ (ps|qr)."""
    row = 0
    for p in range(len(eri)):
        for q in range(p + 1):
            column = 0
            for r in range(len(eri)):
                for s in range(r + 1):
                    coulomb[row, column] = eri[p, q, r, s]
                    exchange[row, column] = 0.5 * (eri[p, r, q, s] + eri[p, s, q, r])
                    column += 1
            row += 1


@hot_kernel
def pair_products(u: np.ndarray, products: np.ndarray) -> None:
    """Fill `products`, which takes pairs of the rows of `u` to pairs of its columns.

    products[ij, pq] is u[p, i] u[q, j] + u[q, i] u[p, j], or half of that if p = q.
    """
    row = 0
    for i in range(u.shape[1]):
        for j in range(i + 1):
            column = 0
            for p in range(len(u)):
                for q in range(p):
                    products[row, column + q] = u[p, i] * u[q, j] + u[q, i] * u[p, j]
                products[row, column + p] = u[p, i] * u[p, j]
                column += p + 1
            row += 1


@hot_kernel
def add_product_derivative(u: np.ndarray, weights: np.ndarray, derivative: np.ndarray) -> None:
    """Add the derivative of Σ weights[ij, pq] products[ij, pq] by u, as (column, row) of `u`."""
    row = 0
    for i in range(u.shape[1]):
        for j in range(i + 1):
            column = 0
            for p in range(len(u)):
                by_i = weights[row, column + p] * u[p, j]
                by_j = weights[row, column + p] * u[p, i]
                for q in range(p):
                    weight = weights[row, column + q]
                    by_i += weight * u[q, j]
                    by_j += weight * u[q, i]
                    derivative[i, q] += weight * u[p, j]
                    derivative[j, q] += weight * u[p, i]
                derivative[i, p] += by_i
                derivative[j, p] += by_j
                column += p + 1
            row += 1


@hot_kernel
def subtract_own_field(eri: np.ndarray, density: np.ndarray, h1: np.ndarray) -> None:
    """Take J[Dα + Dβ] − K[Dσ] of a cluster's own density from h1[σ, p, q]. `eri` is over pairs."""
    norb = density.shape[1]
    for p in range(norb):
        for q in range(norb):
            for r in range(norb):
                for s in range(norb):
                    integral = eri[pair_of(p, q), pair_of(r, s)]
                    coulomb = integral * (density[0, r, s] + density[1, r, s])
                    for spin in range(2):
                        h1[spin, p, q] -= coulomb
                        h1[spin, p, s] += integral * density[spin, q, r]


@hot_kernel
def subtract_uncorrelated(density: np.ndarray, products: np.ndarray) -> None:
    """Turn products[pq, rs] = ⟨S_pq S_rs⟩ into the cumulant, summed over the orders of each pair.

    `density` is (spin, p, q).
    """
    norb = density.shape[1]
    for p in range(norb):
        for q in range(norb):
            for r in range(norb):
                for s in range(norb):
                    coulomb = density[0, p, q] + density[1, p, q]
                    coulomb *= density[0, r, s] + density[1, r, s]
                    exchange = density[0, p, s] * density[0, r, q]
                    exchange += density[1, p, s] * density[1, r, q]
                    contraction = density[0, p, s] + density[1, p, s] if q == r else 0.0
                    products[pair_of(p, q), pair_of(r, s)] -= coulomb - exchange + contraction


@hot_kernel
def one_electron_terms(h1: np.ndarray, eri: np.ndarray, one: np.ndarray) -> None:
    """Fill one[σ, pq] of H = Σ one[σ, pq] S^σ_pq + ½ Σ (pq|rs) S_pq S_rs."""
    for p in range(h1.shape[1]):
        for q in range(p + 1):
            contraction = 0.0
            for r in range(h1.shape[1]):
                contraction += eri[pair_of(p, r), pair_of(r, q)]
            for spin in range(2):
                one[spin, pair_of(p, q)] = h1[spin, p, q] - 0.5 * contraction
