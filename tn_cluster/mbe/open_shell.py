"""Open-shell CCSD for one tuple, over spin orbitals and without PySCF's set-up.

The equations and the intermediates F and W are those of Stanton, Gauss, Watts and Bartlett,
J. Chem. Phys. 94, 4334. Indices i, j, m, n are filled, and a, b, e, f are empty.
"""

from functools import lru_cache

import numpy as np
import scipy.linalg

from tn_cluster.orbitals.localise import transformed

MOST_ORBITALS = 16
"""Past this, PySCF's spin blocks are faster."""

_STEPS, _DIIS_SPACE, _RESIDUAL = 80, 10, 1e-9


def ccsd(eri: np.ndarray, fock: np.ndarray, nelec: tuple[int, int]) -> float | None:
    """The correlation energy of the determinant that fills the first orbitals, if it converges."""
    equations = _Equations(eri, fock, nelec)
    amplitudes = np.zeros(len(equations.gaps))
    trials: list[np.ndarray] = []
    steps: list[np.ndarray] = []
    for _ in range(_STEPS):
        step = -equations.residual(amplitudes) / equations.gaps
        length = np.linalg.norm(step)
        if length < _RESIDUAL:
            return equations.energy(amplitudes + step)
        if not length < 1e3:
            break
        trials = [*trials[1 - _DIIS_SPACE :], amplitudes + step]
        steps = [*steps[1 - _DIIS_SPACE :], step]
        lengths = np.linalg.norm(steps, axis=1)
        units = np.array(steps) / lengths[:, None]
        weights = np.linalg.solve(units @ units.T + 1e-13 * np.eye(len(units)), 1 / lengths)
        weights /= lengths
        amplitudes = weights @ np.array(trials) / weights.sum()
    return None


class _Equations:
    """In semicanonical spin orbitals. Amplitudes are t[i, a], then t[i, j, a, b], flattened."""

    def __init__(self, eri: np.ndarray, fock: np.ndarray, nelec: tuple[int, int]) -> None:
        norb, filled = len(eri), sum(nelec)
        turns = [
            scipy.linalg.block_diag(
                np.linalg.eigh(own[:count, :count]).eigenvectors,
                np.linalg.eigh(own[count:, count:]).eigenvectors,
            )
            for own, count in zip(fock, nelec, strict=True)
        ]
        order = np.argsort(np.arange(norb) >= np.array(nelec)[:, None], axis=None, kind="stable")
        orbitals, spins = np.hstack(turns)[:, order], order // norb
        alike = spins[:, None] == spins
        f = alike * np.where(spins == 0, *(orbitals.T @ fock @ orbitals))
        g = transformed(eri, *[orbitals] * 4) * np.multiply.outer(alike, alike)
        g = g.transpose(0, 2, 1, 3) - g.transpose(0, 2, 3, 1)  # ⟨pq||rs⟩

        ranges = {"o": slice(filled), "v": slice(filled, None)}
        self._f = {name: f[ranges[name[0]], ranges[name[1]]] for name in ("oo", "ov", "vv")}
        self._g = {
            name: np.ascontiguousarray(g[tuple(ranges[letter] for letter in name)])
            for name in ("oooo", "ooov", "oovv", "ovvo", "ovvv", "vvvv")
        }
        singles = f.diagonal()[filled:] - f.diagonal()[:filled, None]
        doubles = singles[:, None, :, None] + singles[:, None, :]
        self.gaps = np.maximum(np.append(singles, doubles), 0.05)

    def energy(self, amplitudes: np.ndarray) -> float:
        t1, t2 = self._unpacked(amplitudes)
        tau = t2 + 2 * t1[:, None, :, None] * t1[:, None, :]
        return float(np.vdot(self._f["ov"], t1) + np.vdot(self._g["oovv"], tau) / 4)

    def residual(self, amplitudes: np.ndarray) -> np.ndarray:
        (t1, t2), f = self._unpacked(amplitudes), self._f
        oooo, ooov, oovv, ovvo, ovvv, vvvv = self._g.values()
        product = t1[:, None, :, None] * t1[:, None, :]
        tau, half_tau = t2 + _swap_empty(product), t2 + _swap_empty(product) / 2

        f_ov = f["ov"] + _sum("nf,mnef->me", t1, oovv)
        f_vv = f["vv"] - t1.T @ f["ov"] / 2 + _sum("mf,mafe->ae", t1, ovvv)
        f_vv -= _sum("mnaf,mnef->ae", half_tau, oovv) / 2
        f_oo = f["oo"] + f["ov"] @ t1.T / 2 + _sum("ne,mnie->mi", t1, ooov)
        f_oo += _sum("inef,mnef->mi", half_tau, oovv) / 2
        # It also holds the quadratic term of W_abef, which is never formed.
        w_oooo = oooo + _swap_empty(_sum("je,mnie->mnij", t1, ooov))
        w_oooo += _sum("ijef,mnef->mnij", tau, oovv) / 2
        w_ovvo = ovvo + _sum("jf,mbef->mbej", t1, ovvv) + _sum("nb,mnje->mbej", t1, ooov)
        w_ovvo -= _sum("jnfb,mnef->mbej", t2 / 2 + product, oovv)

        singles = f["ov"] + t1 @ f_vv.T - f_oo.T @ t1 + _sum("imae,me->ia", t2, f_ov)
        singles += _sum("nf,nafi->ia", t1, ovvo)
        singles -= (_sum("imef,maef->ia", t2, ovvv) + _sum("mnae,mnie->ia", t2, ooov)) / 2

        rings = _sum("imae,mbej->ijab", t2, w_ovvo)
        rings -= _sum("ma,imbj->ijab", t1, _sum("ie,mbej->imbj", t1, ovvo))
        in_empty = _sum("ijae,be->ijab", t2, f_vv - t1.T @ f_ov / 2)
        in_empty -= _sum("ma,ijmb->ijab", t1, ooov + _sum("ijef,mbef->ijmb", tau, ovvv) / 2)
        in_filled = _sum("imab,mj->ijab", t2, f_oo + f_ov @ t1.T / 2)
        in_filled += _sum("ie,jeab->ijab", t1, ovvv)
        doubles = _swap_empty(in_empty + _swap_filled(rings)) - _swap_filled(in_filled) + oovv
        doubles += (_sum("mnab,mnij->ijab", tau, w_oooo) + _sum("ijef,efab->ijab", tau, vvvv)) / 2
        return np.append(singles, doubles)

    def _unpacked(self, amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        t1, t2 = np.split(amplitudes, [self._f["ov"].size])
        # Rounding would otherwise grow in the part that is not antisymmetric.
        t2 = _swap_filled(_swap_empty(t2.reshape(self._g["oovv"].shape))) / 4
        return t1.reshape(self._f["ov"].shape), t2


def _swap_filled(x: np.ndarray) -> np.ndarray:
    """x minus x with its first two indices exchanged."""
    return x - x.swapaxes(0, 1)


def _swap_empty(x: np.ndarray) -> np.ndarray:
    """x minus x with its last two indices exchanged."""
    return x - x.swapaxes(2, 3)


def _sum(indices: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`einsum` as one matrix product."""
    axes, order = _plan(indices)
    return np.tensordot(left, right, axes).transpose(order)


@lru_cache
def _plan(indices: str) -> tuple[tuple[list[int], list[int]], list[int]]:
    left, right, result = indices.replace("->", ",").split(",")
    summed = [index for index in left if index in right]
    free = [index for index in left + right if index not in summed]
    axes = list(map(left.index, summed)), list(map(right.index, summed))
    return axes, list(map(free.index, result))
