"""A fragment with its bath, in the Hartree–Fock field of the rest (Knizia and Chan, 2012)."""

from collections.abc import Sequence

import numpy as np

from tn_cluster.hamiltonian import Hamiltonian, hartree_fock


def embedded(
    ham: Hamiltonian, fragment: Sequence[int], density: np.ndarray, bath: int | None = None
) -> Hamiltonian:
    """The Hamiltonian over the `fragment`'s orbitals, in their order, and then its bath.

    The bath is the environment's natural orbitals that the spin-summed `density` leaves partly
    filled, at most `bath` of them. Its other orbitals are frozen, full or empty.
    """
    rest = np.setdiff1d(np.arange(ham.norb), fragment)
    filling, turn = np.linalg.eigh(density[np.ix_(rest, rest)])
    columns = np.eye(ham.norb)[:, rest] @ turn
    entangled = np.minimum(filling, 2 - filling)
    active = np.argsort(-entangled, kind="stable")[: (entangled > 1e-4).sum()][:bath]
    full = np.setdiff1d(np.flatnonzero(filling > 1), active)

    core = np.array([columns[:, full] @ columns[:, full].T] * 2)
    u, eri = np.hstack([np.eye(ham.norb)[:, list(fragment)], columns[:, active]]), ham.eri
    for _ in range(4):
        eri = eri.reshape(ham.norb, -1).T @ u
    h1 = u.T @ (ham.h1 + hartree_fock.field(ham.eri, core)[0]) @ u
    size = u.shape[1]
    alpha, beta = (int(np.clip(n - len(full), 0, size)) for n in ham.nelec)
    return Hamiltonian(h1, eri.reshape((size,) * 4), nelec=(alpha, beta))
