"""Products of ladder operators acting on the determinants of one cluster.

A ladder operator is coded as `4 × orbital + 2 × spin + dagger`, with spin 0 for α and 1 for β. A
product is a row of three codes, read from left to right, and padded at its end with -1.

A string is a bit mask of the orbitals that one spin fills. A determinant is the creators of its
α string and then those of its β string, each in rising order. Its address is
`α address × number of β strings + β address`.

A link is one nonzero ⟨bra|product|ket⟩ = ±1 between determinants.
"""

import numpy as np

from tn_cluster.runtime.machine.jit import hot_kernel, kernel
from tn_cluster.runtime.machine.lanes import add_product_of_lanes

DAGGER_BIT = 1
BETA_BIT = 2
ORBITAL_SHIFT = 2

BRA, KET, PRODUCT, SIGN = range(4)
"""The columns of a table of links."""

N_LANES = 8
"""The components that are applied at a time."""


@hot_kernel
def _parity(bits: int) -> int:
    """Give 1 if an odd number of bits is set, and 0 otherwise."""
    for shift in (32, 16, 8, 4, 2, 1):
        bits ^= bits >> shift
    return bits & 1


@hot_kernel
def _address(strings: np.ndarray, string: int) -> int:
    """Find `string` among the sorted `strings`."""
    low, high = 0, len(strings) - 1
    while low < high:
        middle = (low + high) >> 1
        if strings[middle] < string:
            low = middle + 1
        else:
            high = middle
    return low


@hot_kernel
def _string_links(
    ladders: np.ndarray, spin: int, bras: np.ndarray, kets: np.ndarray, out: np.ndarray
) -> int:
    """List the links between strings that the `spin` part of one product makes, and count them.

    A row of `out` becomes (bra address, ket address, sign).
    """
    n_links = 0
    for bra in range(len(bras)):
        string = bras[bra]
        is_odd = 0
        is_nonzero = True
        for code in ladders:  # Undo the operators, the leftmost first.
            if code >= 0 and (code >> 1) & 1 == spin:
                bit = 1 << (code >> ORBITAL_SHIFT)
                is_filled = string & bit != 0
                is_nonzero = is_nonzero and is_filled == (code & DAGGER_BIT == 1)
                is_odd ^= _parity(string & (bit - 1))  # The electrons in lower orbitals.
                string ^= bit
        if is_nonzero:
            out[n_links, 0] = bra
            out[n_links, 1] = _address(kets, string)
            out[n_links, 2] = 1 - 2 * is_odd
            n_links += 1
    return n_links


@kernel
def find_links(
    codes: np.ndarray,
    ket_alpha: np.ndarray,
    ket_beta: np.ndarray,
    bra_alpha: np.ndarray,
    bra_beta: np.ndarray,
    nalpha: int,
) -> np.ndarray:
    """List every link as a row (bra, ket, product, sign), sorted by product and then by bra.

    `codes` holds the products, as (product, 3). The next four arrays are the sorted strings of the
    two sectors, and `nalpha` is the kets' number of α electrons.
    """
    alpha = np.empty((len(codes), len(bra_alpha), 3), np.int64)
    beta = np.empty((len(codes), len(bra_beta), 3), np.int64)
    counts = np.empty((len(codes), 2), np.int64)
    n_links = 0
    for product in range(len(codes)):
        ladders = codes[product]
        n_alpha_links = _string_links(ladders, np.int64(0), bra_alpha, ket_alpha, alpha[product])
        n_beta_links = _string_links(ladders, np.int64(1), bra_beta, ket_beta, beta[product])
        counts[product, 0] = n_alpha_links
        counts[product, 1] = n_beta_links
        n_links += n_alpha_links * n_beta_links

    links = np.empty((n_links, 4), np.int32)
    row = 0
    for product in range(len(codes)):
        # Each β operator passes the α electrons present when it acts. Only parities matter.
        passed = 0
        present = nalpha
        for position in range(2, -1, -1):
            code = codes[product, position]
            if code >= 0 and code & BETA_BIT:
                passed += present
            elif code >= 0:
                present += 1
        sign = 1 - 2 * (passed & 1)

        for a in range(counts[product, 0]):
            for b in range(counts[product, 1]):
                links[row, BRA] = alpha[product, a, 0] * len(bra_beta) + beta[product, b, 0]
                links[row, KET] = alpha[product, a, 1] * len(ket_beta) + beta[product, b, 1]
                links[row, PRODUCT] = product
                links[row, SIGN] = sign * alpha[product, a, 2] * beta[product, b, 2]
                row += 1
    return links


@hot_kernel
def add_diagonal_elements(links: np.ndarray, states: np.ndarray, out: np.ndarray) -> None:
    """Add ⟨state|product|state⟩ to `out`, (product, state). `states` is (determinant, state)."""
    for row in range(len(links)):
        bra, ket = states[links[row, BRA]], states[links[row, KET]]
        sums = out[links[row, PRODUCT]]
        sign = links[row, SIGN]
        for state in range(len(sums)):
            sums[state] += sign * bra[state] * ket[state]


@kernel
def aligned_rows(n_rows: int) -> np.ndarray:
    """Allocate rows of `N_LANES` doubles, each in one line of the cache."""
    buffer = np.empty((n_rows + 1) * N_LANES)
    first = -np.int64(buffer.ctypes.data // buffer.itemsize) % N_LANES
    return buffer[first : first + n_rows * N_LANES].reshape(n_rows, N_LANES)


@hot_kernel
def apply_components(
    links: np.ndarray,
    mixing: np.ndarray,
    kets: np.ndarray,
    jobs: np.ndarray,
    gathered: np.ndarray,
    out: np.ndarray,
) -> None:
    """Apply up to `N_LANES` operator components, each a mixture of products, to cluster states.

    `mixing` is (product, component), `kets` is (determinant, state), and each row of `jobs` is a
    state and a component. `out` is (determinant, lane), and its spare lanes become zero:

        out[:, j] = Σ_x mixing[x, jobs[j, 1]] × product x × kets[:, jobs[j, 0]]

    The jobs run side by side in one vector register. `gathered` is scratch space with a column for
    each lane, a row for each determinant, and two for each product: one for each sign.
    """
    mixing_start = len(kets)
    for j in range(N_LANES):
        is_used = j < len(jobs)
        state, component = jobs[min(j, len(jobs) - 1)]
        for determinant in range(len(kets)):
            gathered[determinant, j] = kets[determinant, np.uint64(state)]
        for product in range(len(mixing)):
            share = is_used * mixing[product, np.uint64(component)]
            gathered[np.uint64(mixing_start + 2 * product), j] = share
            gathered[np.uint64(mixing_start + 2 * product + 1), j] = -share
    for determinant in range(len(out)):
        for j in range(N_LANES):
            out[determinant, j] = 0.0

    for row in range(len(links)):
        signed_share = mixing_start + 2 * links[row, PRODUCT] + (links[row, SIGN] < 0)
        starts = (N_LANES * links[row, KET], N_LANES * signed_share)
        add_product_of_lanes(N_LANES, gathered, starts, out, N_LANES * links[row, BRA])
