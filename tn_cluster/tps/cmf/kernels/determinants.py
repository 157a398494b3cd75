"""A cluster's Hamiltonian on its determinants, for real orbitals.

    H = Σ one[σ, pq] S^σ_pq + ½ Σ (pq|rs) S_pq S_rs

S^σ_pq is p†q + q†p for the spin σ, or p†p, and S_pq is its sum over both spins. A state is a
matrix, (α string, β string). links[ket, k] holds the k-th nonzero ⟨bra|S_pq|ket⟩ of one spin.
"""

import numpy as np

from tn_cluster.runtime.machine.jit import hot_kernel

PAIR, BRA, SIGN = range(3)
"""The last axis of a table of links."""


@hot_kernel
def excite(
    state: np.ndarray, alpha: np.ndarray, beta: np.ndarray, excited: np.ndarray, means: np.ndarray
) -> None:
    """Add S_pq times the state to excited[pq, α, β], and ⟨S^σ_pq⟩ to means[σ, pq]."""
    for ket in range(len(alpha)):
        for k in range(alpha.shape[1]):
            pair, bra, sign = alpha[ket, k, PAIR], alpha[ket, k, BRA], alpha[ket, k, SIGN]
            overlap = 0.0
            for other in range(len(beta)):
                excited[pair, bra, other] += sign * state[ket, other]
                overlap += state[bra, other] * state[ket, other]
            means[0, pair] += sign * overlap
    for other in range(len(alpha)):
        for ket in range(len(beta)):
            for k in range(beta.shape[1]):
                pair, bra = beta[ket, k, PAIR], beta[ket, k, BRA]
                value = beta[ket, k, SIGN] * state[other, ket]
                excited[pair, other, bra] += value
                means[1, pair] += state[other, bra] * value


@hot_kernel
def add_image(
    state: np.ndarray,
    alpha: np.ndarray,
    beta: np.ndarray,
    one: np.ndarray,
    halfway: np.ndarray,
    image: np.ndarray,
) -> None:
    """Add H times the state to `image`. halfway[pq] is Σ (pq|rs) S_rs times the state."""
    for ket in range(len(alpha)):
        for k in range(alpha.shape[1]):
            pair, bra, sign = alpha[ket, k, PAIR], alpha[ket, k, BRA], alpha[ket, k, SIGN]
            hopping = one[0, pair]
            for other in range(len(beta)):
                source = 0.5 * halfway[pair, bra, other] + hopping * state[bra, other]
                image[ket, other] += sign * source
    for other in range(len(alpha)):
        for ket in range(len(beta)):
            total = 0.0
            for k in range(beta.shape[1]):
                pair, bra = beta[ket, k, PAIR], beta[ket, k, BRA]
                source = 0.5 * halfway[pair, other, bra] + one[1, pair] * state[other, bra]
                total += beta[ket, k, SIGN] * source
            image[other, ket] += total


@hot_kernel
def add_one_spin(links: np.ndarray, one: np.ndarray, eri: np.ndarray, matrix: np.ndarray) -> None:
    """Add the terms of H in one spin alone to matrix[ket string, bra string]."""
    for ket in range(len(links)):
        for k in range(links.shape[1]):
            pair, middle, sign = links[ket, k, PAIR], links[ket, k, BRA], links[ket, k, SIGN]
            matrix[ket, middle] += sign * one[pair]
            for second in range(links.shape[1]):
                both_signs = sign * links[middle, second, SIGN]
                element = 0.5 * both_signs * eri[pair, links[middle, second, PAIR]]
                matrix[ket, links[middle, second, BRA]] += element


@hot_kernel
def spin_flip_blocks(
    links: np.ndarray,
    one_spin: np.ndarray,
    eri: np.ndarray,
    image: np.ndarray,
    even: np.ndarray,
    odd: np.ndarray,
) -> None:
    """Fill H between the symmetric states, and the antisymmetric ones, if it treats α like β.

    The states are (|a, b⟩ ± |b, a⟩) / √2 for the strings a > b, and |a, a⟩, by rising (a, b).
    `one_spin` is from `add_one_spin`, and `image` is scratch of its shape.
    """
    root_half = 0.5**0.5
    for a in range(len(links)):
        for b in range(a + 1):
            # H times |a, b⟩.
            image[:] = 0.0
            for bra in range(len(links)):
                image[bra, b] += one_spin[a, bra]
                image[a, bra] += one_spin[b, bra]
            for k in range(links.shape[1]):
                pair, bra, sign = links[a, k, PAIR], links[a, k, BRA], links[a, k, SIGN]
                for second in range(links.shape[1]):
                    element = sign * links[b, second, SIGN] * eri[pair, links[b, second, PAIR]]
                    image[bra, links[b, second, BRA]] += element

            row = a * (a + 1) // 2 + b
            norm = root_half if a == b else 1.0
            for c in range(len(links)):
                start = c * (c + 1) // 2
                for d in range(c):
                    even[row, start + d] = norm * (image[c, d] + image[d, c])
                even[row, start + c] = 2 * root_half * norm * image[c, c]
                for d in range(c if b < a else 0):
                    odd[row - a, start - c + d] = image[c, d] - image[d, c]
