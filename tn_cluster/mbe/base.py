"""The base models: for the whole system through PySCF, and for one tuple without set-up."""

from itertools import permutations
from typing import Any

import numpy as np

from tn_cluster.hamiltonian.hartree_fock import field
from tn_cluster.mbe import open_shell
from tn_cluster.mbe.kernels.ccsd import ccsd
from tn_cluster.orbitals.localise import transformed

BASES = ("hf", "mp2", "ccsd", "ccsd(t)")
Electrons = tuple[int, int]


def fock_matrices(h1: np.ndarray, eri: np.ndarray, nelec: Electrons) -> tuple[np.ndarray, float]:
    """Those of the determinant that fills the first orbitals, and its energy."""
    density = np.array([np.diag(np.arange(len(h1)) < count) for count in nelec], float)
    fock = h1 + field(eri, density)
    return fock, 0.5 * float(np.vdot(h1 + fock, density))


def _semicanonical(fock: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    levels, u = np.empty(len(fock)), np.zeros_like(fock)
    for block in (slice(0, count), slice(count, None)):
        levels[block], u[block, block] = np.linalg.eigh(fock[block, block])
    return levels, u


def smallest_gap(fock: np.ndarray, nelec: Electrons) -> float:
    """Between a filled and an empty level of one spin."""
    gaps = [np.inf]
    for own, count in zip(fock, nelec, strict=True):
        if 0 < count < len(own):
            levels, _ = _semicanonical(own, count)
            gaps.append(levels[count] - levels[count - 1])
    return float(min(gaps))


def correlation(
    base: str, h1: np.ndarray, eri: np.ndarray, fock: np.ndarray, nelec: Electrons, retry: bool
) -> float | None:
    """The model's correlation energy in one tuple, or None if it did not converge."""
    if base == "hf" or min(nelec) == len(h1):
        return 0.0
    if base == "mp2":
        return second_order(eri, fock, nelec)[0]
    if nelec[0] != nelec[1]:
        if base == "ccsd" and not retry and len(h1) <= open_shell.MOST_ORBITALS:
            return open_shell.ccsd(eri, fock, nelec)
        return whole(base, h1, eri, fock, nelec, False, retry)[0]
    o, (levels, u) = nelec[0], _semicanonical(fock[0], nelec[0])
    eri = transformed(eri, u, u, u, u)
    energy, step, amplitudes = ccsd(
        u.T @ h1 @ u,
        eri,
        levels,
        o,
        1e-11 if len(h1) < o + 5 else 2e-10,
        1000 if retry else 60,
        0.5 * retry,
    )
    if not step < 1e-9:
        return None
    return energy + (_triples(eri, levels, o, amplitudes) if base == "ccsd(t)" else 0.0)


def second_order(eri: np.ndarray, fock: np.ndarray, nelec: Electrons) -> tuple[float, np.ndarray]:
    """MP2 in semicanonical orbitals, with singles for open shells, and the density that it adds to
    the empty ones.
    """
    parts = []
    for own, count in zip(fock, nelec, strict=True):
        levels, u = _semicanonical(own, count)
        parts.append((u[:, :count], u[:, count:], levels[count:] - levels[:count, None], own))
    energy, density, is_closed = 0.0, np.zeros_like(fock[0]), nelec[0] == nelec[1]
    for first, (filled, empty, gaps, own) in enumerate(parts[: 1 if is_closed else 2]):
        energy -= float(((filled.T @ own @ empty) ** 2 / gaps).sum())
        for second, (other_filled, other_empty, other_gaps, _) in enumerate(parts):
            g = transformed(eri, filled, empty, other_filled, other_empty)
            g = (g - g.swapaxes(1, 3)) * 0.5**0.5 if first == second else g
            t = g / np.add.outer(gaps, other_gaps)
            energy -= 0.5 * float(np.vdot(g, t))
            density += empty @ np.tensordot(t, t, ((0, 2, 3), (0, 2, 3))) @ empty.T
    return (1 + is_closed) * energy, density


def _triples(eri: np.ndarray, levels: np.ndarray, o: int, amplitudes: np.ndarray) -> float:
    """The closed-shell (T) of Rendell, Lee and Komornicki, indexed [a, i, b, j, c, k]."""
    v = len(levels) - o
    singles, t = amplitudes[: v * o].reshape(v, o), amplitudes[v * o :].reshape(v, o, v, o)
    x = np.tensordot(eri[o:, :o, o:, o:], t, (3, 0)) - np.tensordot(t, eri[:o, :o, o:, :o], (3, 0))
    w = sum(
        x.transpose([2 * pair + side for pair in order for side in (0, 1)])
        for order in permutations(range(3))
    )
    y = np.multiply.outer(singles, eri[o:, :o, o:, :o])
    both = w + y + y.transpose(2, 3, 0, 1, 4, 5) + y.transpose(2, 3, 4, 5, 0, 1)
    gaps = levels[o:, None] - levels[:o]
    left = 4 * w + np.transpose(w, (2, 1, 4, 3, 0, 5)) + np.transpose(w, (4, 1, 0, 3, 2, 5))
    return (
        -float(
            (
                left
                * (both - both.transpose(4, 1, 2, 3, 0, 5))
                / np.add.outer(np.add.outer(gaps, gaps), gaps)
            ).sum()
        )
        / 3
    )


def whole(
    base: str,
    h1: np.ndarray,
    eri: np.ndarray,
    fock: np.ndarray,
    nelec: Electrons,
    with_density: bool,
    retry: bool = False,
) -> tuple[float | None, Any]:
    """PySCF's coupled cluster: its correlation energy if converged, and its density."""
    from pyscf import ao2mo, cc, gto, scf

    mol, is_closed = gto.M(verbose=0), nelec[0] == nelec[1]
    mol.nelectron, mol.spin, mol.nao, mol.incore_anyway = (
        sum(nelec),
        nelec[0] - nelec[1],
        len(h1),
        True,
    )
    mf = scf.hf.RHF(mol) if is_closed else scf.uhf.UHF(mol)
    mf.get_hcore, mf.get_ovlp, mf._eri = (
        lambda *_: h1,
        lambda *_: np.eye(len(h1)),
        ao2mo.restore(8, eri, len(h1)),
    )
    levels, u = map(np.array, zip(*map(_semicanonical, fock, nelec), strict=True))
    filling = (np.arange(len(h1)) < np.array(nelec)[:, None]).astype(float)
    mf.mo_energy, mf.mo_coeff, mf.mo_occ = (
        (levels[0], u[0], 2 * filling[0]) if is_closed else (levels, u, filling)
    )
    solver = cc.CCSD(mf).set(
        conv_tol=1e-12,
        conv_tol_normt=1e-9,
        max_cycle=500,
        level_shift=0.3 * retry,
        async_io=False,
        incore_complete=True,
    )
    solver.kernel()
    if not solver.converged:
        return None, None
    energy = solver.e_corr + (
        solver.ccsd_t() if base == "ccsd(t)" and sum(nelec) > 2 and nelec[0] < len(h1) else 0.0
    )
    if not with_density:
        return float(energy), None
    density = np.reshape(solver.make_rdm1(), (-1, *h1.shape))
    return float(energy), sum(turn @ own @ turn.T for turn, own in zip(u, density, strict=False))
