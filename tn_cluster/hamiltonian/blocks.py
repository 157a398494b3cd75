"""Parts of the two-electron integrals, whether a Hamiltonian holds all n⁴ or their factors.

Code that must work past 100 orbitals takes its integrals from here, from `integrals.eri_among` and
from `hartree_fock.coulomb_exchange_of`. It never reads `ham.eri`.
"""

from collections.abc import Iterator

import numpy as np

from tn_cluster.hamiltonian import factorised
from tn_cluster.hamiltonian.integrals import Hamiltonian

_WORK_NUMBERS = 4_000_000
"""A transformation goes in slabs where a work array would hold more numbers."""

_THINNEST_SLAB = 6


def self_repulsion(ham: Hamiltonian) -> np.ndarray:
    """Give (pp|pp) of each orbital."""
    if ham._factors is None:
        return np.einsum("pppp->p", ham.eri)
    return np.einsum("ppP,ppP->p", ham._factors, ham._factors)


def coulomb_integrals(ham: Hamiltonian) -> np.ndarray:
    """Give (pp|qq) of each two orbitals."""
    if ham._factors is None:
        return np.einsum("ppqq->pq", ham.eri)
    charges = np.einsum("ppP->pP", ham._factors)
    return charges @ charges.T


def exchange_integrals(ham: Hamiltonian) -> np.ndarray:
    """Give (pq|qp) of each two orbitals."""
    if ham._factors is None:
        return np.einsum("pqqp->pq", ham.eri)
    return np.einsum("pqP,pqP->pq", ham._factors, ham._factors)


def exchange_operators(ham: Hamiltonian, orbitals: np.ndarray) -> np.ndarray:
    """Compute (ip|iq) as (i, p, q), for each column i of `orbitals`."""
    if ham._factors is not None:
        half = np.tensordot(orbitals.T, ham._factors, 1)
        return half @ half.transpose(0, 2, 1)
    operators = np.zeros((ham.norb, orbitals.shape[1], ham.norb))
    for coefficients, slab in zip(orbitals, ham.eri, strict=True):
        operators += (orbitals * coefficients).T @ slab
    return operators.transpose(1, 0, 2)


def pair_integrals(ham: Hamiltonian, orbitals: list[int]) -> np.ndarray:
    """Give (pq|rs) among some orbitals as a matrix over p ≥ q and r ≥ s, a quarter of all."""
    p, q = np.array(orbitals)[np.array(np.tril_indices(len(orbitals)))]
    if ham._factors is None:
        pairs = p * ham.norb + q
        return ham.eri.reshape(ham.norb**2, -1)[np.ix_(pairs, pairs)]
    packed = ham._factors[p, q]
    return packed @ packed.T


def excitation_slabs(
    ham: Hamiltonian, filled: np.ndarray, empty: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield (ia|jb), with i and j from `filled`, for one slice of i at a time."""
    thickness = max(1, _WORK_NUMBERS // max(1, len(filled) * len(empty) ** 2))
    pairs = None if ham._factors is None else ham._factors[np.ix_(filled, empty)]
    for start in range(0, len(filled), thickness):
        some = slice(start, start + thickness)
        if pairs is None:
            yield some, ham.eri[np.ix_(filled[some], empty, filled, empty)]
        else:
            yield some, np.tensordot(pairs[some], pairs, (2, 2))


def transformed_eri(ham: Hamiltonian, *orbitals: np.ndarray) -> np.ndarray:
    """Transform (pq|rs), each index to the columns of one of the four matrices `orbitals`."""
    first, second, third, fourth = orbitals
    if ham._factors is not None:
        left = factorised.transformed(ham._factors, first, second)
        is_same = first is third and second is fourth
        right = left if is_same else factorised.transformed(ham._factors, third, fourth)
        return np.tensordot(left, right, (2, 2))
    thickness = max(_THINNEST_SLAB, _WORK_NUMBERS // ham.norb**3)
    eri = np.empty([columns.shape[1] for columns in orbitals])
    for start in range(0, len(eri), thickness):
        some = slice(start, start + thickness)
        eri[some] = transformed(ham.eri, first[:, some], second, third, fourth)
    return eri


def transformed(eri: np.ndarray, *orbitals: np.ndarray) -> np.ndarray:
    """Transform a four-index array, each index to the columns of one of the matrices `orbitals`."""
    for columns in orbitals:  # Each pass moves the leading index to the end.
        eri = eri.reshape(len(columns), -1).T @ columns
    return eri.reshape([columns.shape[1] for columns in orbitals])
