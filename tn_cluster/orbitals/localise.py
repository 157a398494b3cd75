"""Bonds and antibonds from the integrals alone."""

from itertools import combinations

import numpy as np

from tn_cluster.hamiltonian import Hamiltonian


def transformed(eri: np.ndarray, *columns: np.ndarray) -> np.ndarray:
    """(pq|rs) with each index over its own columns."""
    for own in columns:
        eri = eri.reshape(len(own), -1).T @ own
    return eri.reshape([own.shape[1] for own in columns])


def self_repelling(ham: Hamiltonian, columns: np.ndarray) -> np.ndarray:
    """The mixtures of `columns` with the largest Σ (ii|ii), after Edmiston and Ruedenberg."""
    size = columns.shape[1]
    if size < 2:
        return columns
    # Symmetric orbitals are a saddle point, so start a little off them.
    u = np.linalg.qr(np.eye(size) + 0.01 * np.random.default_rng(0).normal(size=(size, size))).Q
    eri = transformed(ham.eri, *[columns @ u] * 4)
    for _ in range(50):
        gain = 0.0
        for i, j in combinations(range(size), 2):
            a = eri[i, j, i, j] - (eri[i, i, i, i] + eri[j, j, j, j] - 2 * eri[i, i, j, j]) / 4
            b = eri[i, i, i, j] - eri[j, j, i, j]
            if (step := a + np.hypot(a, b)) > 1e-7:
                angle = np.arctan2(b, -a) / 4
                turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
                for view in (u, *(np.moveaxis(eri, axis, -1) for axis in range(4))):
                    view[..., [i, j]] = view[..., [i, j]] @ turn
                gain += step
        if gain < 1e-5:
            break
    return columns @ u


def bonds(ham: Hamiltonian, densities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A rotation to localised filled orbitals, open shells and empty orbitals, in that order.

    Round by round, each filled orbital takes the empty one with which its exchange integral is
    largest. The second array is the filled orbital that each column belongs to, or -1.
    """
    low, high = min(ham.nelec), max(ham.nelec)
    natural = np.linalg.eigh(-densities.sum(0)).eigenvectors
    filled, single = (self_repelling(ham, own) for own in (natural[:, :low], natural[:, low:high]))
    empty, columns, owners = (
        natural[:, high:],
        [filled, single],
        [*range(low), *[-1] * (high - low)],
    )
    exchange = np.einsum("pi,pqrs,ri->iqs", filled, ham.eri, filled, optimize=True)
    while empty.shape[1] and low:
        values, vectors = np.linalg.eigh(empty.T @ exchange @ empty)
        chosen: list[int] = []
        for i in np.argsort(-values[:, -1], kind="stable").tolist():
            # Lone pairs and cores have no antibond of their own, and wait for a later round.
            if (
                np.linalg.svdvals(vectors[[*chosen, i], :, -1]).min() > 0.5
                and len(chosen) < empty.shape[1]
            ):
                chosen.append(i)
        left, _, right = np.linalg.svd(vectors[chosen, :, -1].T)
        columns.append(empty @ left[:, : len(chosen)] @ right)
        empty, owners = empty @ left[:, len(chosen) :], owners + chosen
    return np.hstack([*columns, empty]), np.array(owners + [-1] * empty.shape[1])
