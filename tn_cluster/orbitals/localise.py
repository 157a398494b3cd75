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


def bonds(
    ham: Hamiltonian, densities: np.ndarray, keep_symmetry: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """A rotation to localised filled orbitals, open shells and empty orbitals, in that order.

    Round by round, each filled orbital takes the empty one with which its exchange integral is
    largest. The second array is the filled orbital that each column belongs to, or -1.
    With `keep_symmetry`, no two irreps of `ham.orbsym` are mixed.
    """
    low, high = min(ham.nelec), max(ham.nelec)
    orbsym = np.array(ham.orbsym if keep_symmetry and ham.orbsym else [0] * ham.norb)
    _, natural, irreps = _eigh_by_irrep(-densities.sum(0), orbsym)
    for shell in (np.arange(low), np.arange(low, high)):
        for irrep in np.unique(irreps[shell]):
            alike = shell[irreps[shell] == irrep]
            natural[:, alike] = self_repelling(ham, natural[:, alike])

    filled = natural[:, :low]
    exchange = np.einsum("pi,pqrs,ri->iqs", filled, ham.eri, filled, optimize=True)
    columns, owners = [natural[:, :high]], [*range(low), *[-1] * (high - low)]
    empty, irreps = natural[:, high:], irreps[high:]
    for _ in range(ham.norb - high):  # Each round takes at least one.
        if not low or not len(irreps):
            break
        takers, partners, taken_irreps = _antibonds(empty.T @ exchange @ empty, irreps)
        partners, rest, irreps = _completed(partners, taken_irreps, irreps)
        columns.append(empty @ partners)
        empty, owners = empty @ rest, owners + takers
    return np.hstack([*columns, empty]), np.array(owners + [-1] * empty.shape[1])


def _eigh_by_irrep(
    matrix: np.ndarray, irreps: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rising eigenvalues, their vectors, and the one irrep that each of those has."""
    values, vectors = np.empty(len(matrix)), np.zeros_like(matrix)
    for irrep in np.unique(irreps):
        block = np.ix_(irreps == irrep, irreps == irrep)
        values[irreps == irrep], vectors[block] = np.linalg.eigh(matrix[block])
    order = np.argsort(values.round(10), kind="stable")
    return values[order], vectors[:, order], irreps[order]


def _antibonds(
    exchange: np.ndarray, irreps: np.ndarray
) -> tuple[list[int], np.ndarray, np.ndarray]:
    """The filled orbitals that take an empty one in this round, those as columns, and their irreps.

    `exchange` is each filled orbital's exchange operator between the empty ones.
    """
    solved = [_eigh_by_irrep(own, irreps) for own in exchange]
    strengths, partners, partner_irreps = (
        np.array([own[part][..., -1] for own in solved]) for part in range(3)
    )
    takers: list[int] = []
    for i in np.argsort(-strengths, kind="stable").tolist():
        # Lone pairs and cores have no antibond of their own, and wait for a later round.
        is_new = np.linalg.svdvals(partners[[*takers, i]]).min() > 0.5
        if is_new and len(takers) < len(irreps):
            takers.append(i)
    return takers, partners[takers].T, partner_irreps[takers]


def _completed(
    columns: np.ndarray, column_irreps: np.ndarray, irreps: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nearest orthonormal columns, a basis of the rest of the space, and that one's irreps."""
    nearest, rests, rest_irreps = np.zeros_like(columns), [], []
    for irrep in np.unique(irreps):
        rows, taken = irreps == irrep, column_irreps == irrep
        left, _, right = np.linalg.svd(columns[np.ix_(rows, taken)])
        nearest[np.ix_(rows, taken)] = left[:, : len(right)] @ right
        rests.append(np.eye(len(irreps))[:, rows] @ left[:, len(right) :])
        rest_irreps += [irrep] * rests[-1].shape[1]
    return nearest, np.hstack(rests), np.array(rest_irreps, int)
