"""Small systems for the expansion over clusters, and its slow twin."""

from functools import cache

import numpy as np
from pyscf.fci import cistring

import tn_cluster as tnc
from tests.systems import fci_matrix, irregular_hydrogens


@cache
def open_shells(spin_averaged=False):
    """Three uneven, interleaved clusters, whose spins point both ways."""
    ham = irregular_hydrogens(6, nelec=(3, 2))
    clusters = [[0, 2, 5], [1, 4], [3]]
    return tnc.cmf(
        ham,
        clusters,
        [(2, 1), (0, 1), (1, 0)],
        spin_averaged=spin_averaged,
        optimize_orbitals=False,
    )


def dimer_chain(n, between=0.2, uneven=0.0):
    """Hubbard dimers in a row, each a cluster."""
    hops = np.resize([1.0, between], 2 * n - 1) * (1 + uneven * np.sin(np.arange(2 * n - 1) ** 2))
    ham = tnc.hubbard([(i, i + 1) for i in range(2 * n - 1)], hops, 2.0, nelec=2 * n)
    return tnc.cmf(ham, np.arange(2 * n).reshape(n, 2).tolist(), optimize_orbitals=False)


def embedded_energy(ref, clusters):
    """Diagonalise the whole H among the states that leave the other clusters as they are."""
    ham = ref.hamiltonian
    # Single excitations within the tuple reach all those states from the product state.
    inside = [p for cluster in clusters for p in ref.clusters[cluster]]
    moves = [_excitation(ham, p, q, spin) for p in inside for q in inside for spin in (0, 1)]
    span = tnc.to_fci(ref).reshape(-1, 1)
    for _ in range(sum(ham.nelec)):
        left, values, _ = np.linalg.svd(np.hstack([span, *(m @ span for m in moves)]), False)
        span = left[:, values > 1e-9]
    return np.linalg.eigvalsh(span.T @ fci_matrix(ham) @ span)[0]


def _excitation(ham, p, q, spin):
    """The matrix of p†q for one spin, between PySCF's determinants."""
    matrices = [np.eye(cistring.num_strings(ham.norb, n)) for n in ham.nelec]
    matrices[spin] = np.zeros_like(matrices[spin])
    for ket, links in enumerate(cistring.gen_linkstr_index(range(ham.norb), ham.nelec[spin])):
        for a, i, bra, sign in links:
            matrices[spin][bra, ket] += sign * (a == p and i == q)
    return np.kron(*matrices)
