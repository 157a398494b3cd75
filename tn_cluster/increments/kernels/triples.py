"""The closed-shell (T) energy of one triple of occupied orbitals i, j, k."""

import numpy as np

from tn_cluster.runtime.machine.jit import hot_kernel


@hot_kernel
def triple_energy(
    parts: np.ndarray,
    w: np.ndarray,
    singles: np.ndarray,
    exchange: np.ndarray,
    e_occupied: float,
    e_virtual: np.ndarray,
) -> float:
    """Sum V_abc (4 W_abc + W_bca + W_cab − 2 W_acb − 2 W_bac − 2 W_cba) / D_abc over a, b, c.

    W is the connected triples. It is summed in `w` from six `parts`, four with the axes [a, b, c]
    and two with [a, c, b]. V adds the disconnected ones, from `singles`, which is t1[:, i],
    t1[:, j] and t1[:, k], and `exchange`, which is (jb|kc), (ia|kc) and (ia|jb).
    """
    v = len(e_virtual)
    for a in range(v):
        for b in range(v):
            for c in range(v):
                w[a, b, c] = parts[0, a, b, c] + parts[1, a, b, c] + parts[2, a, b, c]
                w[a, b, c] += parts[3, a, b, c] + parts[4, a, c, b] + parts[5, a, c, b]

    def disconnected(a: int, b: int, c: int) -> float:
        return (
            singles[0, a] * exchange[0, b, c]
            + singles[1, b] * exchange[1, a, c]
            + singles[2, c] * exchange[2, a, b]
        )

    energy = 0.0
    for a in range(v):
        for b in range(a + 1):
            for c in range(b + 1):
                even = (w[a, b, c], w[b, c, a], w[c, a, b])
                odd = (w[a, c, b], w[b, a, c], w[c, b, a])
                even_sum = even[0] + even[1] + even[2]
                odd_sum = odd[0] + odd[1] + odd[2]
                for_even = even_sum - 2.0 * odd_sum
                for_odd = odd_sum - 2.0 * even_sum
                total = (
                    (even[0] + disconnected(a, b, c)) * (3.0 * even[0] + for_even)
                    + (even[1] + disconnected(b, c, a)) * (3.0 * even[1] + for_even)
                    + (even[2] + disconnected(c, a, b)) * (3.0 * even[2] + for_even)
                    + (odd[0] + disconnected(a, c, b)) * (3.0 * odd[0] + for_odd)
                    + (odd[1] + disconnected(b, a, c)) * (3.0 * odd[1] + for_odd)
                    + (odd[2] + disconnected(c, b, a)) * (3.0 * odd[2] + for_odd)
                )
                # Two equal orbitals count each order twice. With three, the total is zero.
                share = 0.5 if a == b or b == c else 1.0
                energy += share * total / (e_occupied - e_virtual[a] - e_virtual[b] - e_virtual[c])
    return energy
