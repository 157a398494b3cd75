"""Open-shell CCSD for one tuple, over spin orbitals and without PySCF's set-up.

The equations and the intermediates F and W are those of Stanton, Gauss, Watts and Bartlett,
J. Chem. Phys. 94, 4334. Indices i, j, m, n are occupied, and a, b, e, f are virtual.
"""

from collections import deque
from functools import lru_cache

import numpy as np
import scipy.linalg

from tn_cluster.hamiltonian.blocks import transformed

MOST_ORBITALS = 16
"""Past this, PySCF's spin blocks are faster."""

_MAX_CYCLE = 80
_DIIS_SPACE = 10
_DIIS_SHIFT = 1e-13  # Steps become linearly dependent near convergence.
_CONVERGED_STEP = 1e-9
_DIVERGED_STEP = 1e3
_SMALLEST_DENOMINATOR = 0.05  # It damps the steps, and does not change the solution.


def ccsd(eri: np.ndarray, fock_matrix: np.ndarray, nelec: tuple[int, int]) -> float | None:
    """Compute the reference determinant's CCSD correlation energy; None if it does not converge."""
    equations = _CCSDEquations(eri, fock_matrix, nelec)
    amplitudes = np.zeros(len(equations.denominators))
    trials: deque[np.ndarray] = deque(maxlen=_DIIS_SPACE)
    steps: deque[np.ndarray] = deque(maxlen=_DIIS_SPACE)
    for _ in range(_MAX_CYCLE):
        step = -equations.residual(amplitudes) / equations.denominators
        length = np.linalg.norm(step)
        if length < _CONVERGED_STEP:
            return equations.energy(amplitudes + step)
        if not length < _DIVERGED_STEP:
            break
        trials.append(amplitudes + step)
        steps.append(step)
        amplitudes = _diis(np.array(trials), np.array(steps))
    return None


def _diis(trials: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Mix the trial amplitudes (rows) so that the same mixture of their steps is shortest."""
    lengths = np.linalg.norm(steps, axis=1)
    directions = steps / lengths[:, None]
    overlaps = directions @ directions.T + _DIIS_SHIFT * np.eye(len(steps))
    weights = np.linalg.solve(overlaps, 1 / lengths) / lengths
    return weights @ trials / weights.sum()


def _spin_orbital_integrals(
    eri: np.ndarray, fock_matrix: np.ndarray, nelec: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """Compute f_pq and ⟨pq||rs⟩ in semicanonical spin orbitals, with the occupied ones first."""
    norb = len(eri)
    semicanonical = [
        scipy.linalg.block_diag(
            np.linalg.eigh(matrix[:n_occupied, :n_occupied]).eigenvectors,
            np.linalg.eigh(matrix[n_occupied:, n_occupied:]).eigenvectors,
        )
        for matrix, n_occupied in zip(fock_matrix, nelec, strict=True)
    ]
    is_virtual = np.arange(norb) >= np.array(nelec)[:, None]  # (spin, orbital)
    occupied_first = np.argsort(is_virtual, axis=None, kind="stable")
    u = np.hstack(semicanonical)[:, occupied_first]
    spins = occupied_first // norb
    same_spin = spins[:, None] == spins

    f_alpha, f_beta = u.T @ fock_matrix @ u
    f = same_spin * np.where(spins == 0, f_alpha, f_beta)
    coulomb = transformed(eri, u, u, u, u) * np.multiply.outer(same_spin, same_spin)
    return f, coulomb.transpose(0, 2, 1, 3) - coulomb.transpose(0, 2, 3, 1)


class _CCSDEquations:
    """The CCSD energy and residual. A flat vector of amplitudes is t1[i, a], then t2[i, j, a, b].

    Blocks of integrals are named by their indices: o for occupied, and v for virtual.
    """

    def __init__(self, eri: np.ndarray, fock_matrix: np.ndarray, nelec: tuple[int, int]) -> None:
        f, g = _spin_orbital_integrals(eri, fock_matrix, nelec)
        ranges = {"o": slice(sum(nelec)), "v": slice(sum(nelec), None)}

        def block(array: np.ndarray, name: str) -> np.ndarray:
            return array[tuple(ranges[letter] for letter in name)]

        self._f = {name: block(f, name) for name in ("oo", "ov", "vv")}
        self._g = {
            name: np.ascontiguousarray(block(g, name))
            for name in ("oooo", "ooov", "oovv", "ovvo", "ovvv", "vvvv")
        }
        singles = self._f["vv"].diagonal() - self._f["oo"].diagonal()[:, None]
        doubles = singles[:, None, :, None] + singles[:, None, :]
        self.denominators = np.maximum(np.append(singles, doubles), _SMALLEST_DENOMINATOR)

    def energy(self, amplitudes: np.ndarray) -> float:
        """Compute the correlation energy."""
        t1, t2 = self._unpacked(amplitudes)
        tau = t2 + 2 * t1[:, None, :, None] * t1[:, None, :]
        return float(np.vdot(self._f["ov"], t1) + np.vdot(self._g["oovv"], tau) / 4)

    def residual(self, amplitudes: np.ndarray) -> np.ndarray:
        """Compute the residual, laid out like the amplitudes."""
        t1, t2 = self._unpacked(amplitudes)
        f = self._f
        oooo = self._g["oooo"]
        ooov = self._g["ooov"]
        oovv = self._g["oovv"]
        ovvo = self._g["ovvo"]
        ovvv = self._g["ovvv"]
        vvvv = self._g["vvvv"]
        t1_t1 = t1[:, None, :, None] * t1[:, None, :]
        tau = t2 + _p_ab(t1_t1)
        tau_tilde = t2 + _p_ab(t1_t1) / 2

        # The intermediates F and W.
        f_ov = f["ov"] + _contract("nf,mnef->me", t1, oovv)
        f_vv = f["vv"] - t1.T @ f["ov"] / 2 + _contract("mf,mafe->ae", t1, ovvv)
        f_vv -= _contract("mnaf,mnef->ae", tau_tilde, oovv) / 2
        f_oo = f["oo"] + f["ov"] @ t1.T / 2 + _contract("ne,mnie->mi", t1, ooov)
        f_oo += _contract("inef,mnef->mi", tau_tilde, oovv) / 2
        # W_mnij also holds the quadratic term of W_abef, which is never formed.
        w_oooo = oooo + _p_ab(_contract("je,mnie->mnij", t1, ooov))
        w_oooo += _contract("ijef,mnef->mnij", tau, oovv) / 2
        w_ovvo = ovvo + _contract("jf,mbef->mbej", t1, ovvv) + _contract("nb,mnje->mbej", t1, ooov)
        w_ovvo -= _contract("jnfb,mnef->mbej", t2 / 2 + t1_t1, oovv)

        # The T1 equation.
        singles = f["ov"] + t1 @ f_vv.T - f_oo.T @ t1 + _contract("imae,me->ia", t2, f_ov)
        singles += _contract("nf,nafi->ia", t1, ovvo)
        singles -= (_contract("imef,maef->ia", t2, ovvv) + _contract("mnae,mnie->ia", t2, ooov)) / 2

        # The T2 equation, with its terms grouped by the permutation that acts on them.
        rings = _contract("imae,mbej->ijab", t2, w_ovvo)
        rings -= _contract("ma,imbj->ijab", t1, _contract("ie,mbej->imbj", t1, ovvo))
        under_p_ab = _contract("ijae,be->ijab", t2, f_vv - t1.T @ f_ov / 2)
        w_ooov = ooov + _contract("ijef,mbef->ijmb", tau, ovvv) / 2
        under_p_ab -= _contract("ma,ijmb->ijab", t1, w_ooov)
        under_p_ij = _contract("imab,mj->ijab", t2, f_oo + f_ov @ t1.T / 2)
        under_p_ij += _contract("ie,jeab->ijab", t1, ovvv)
        doubles = _p_ab(under_p_ab + _p_ij(rings)) - _p_ij(under_p_ij) + oovv
        hole_ladder = _contract("mnab,mnij->ijab", tau, w_oooo)
        particle_ladder = _contract("ijef,efab->ijab", tau, vvvv)
        doubles += (hole_ladder + particle_ladder) / 2
        return np.append(singles, doubles)

    def _unpacked(self, amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        t1, t2 = np.split(amplitudes, [self._f["ov"].size])
        # Rounding would otherwise grow in the part that is not antisymmetric.
        t2 = _p_ij(_p_ab(t2.reshape(self._g["oovv"].shape))) / 4
        return t1.reshape(self._f["ov"].shape), t2


def _p_ij(x: np.ndarray) -> np.ndarray:
    """Apply P(ij): subtract x with its first two indices exchanged."""
    return x - x.swapaxes(0, 1)


def _p_ab(x: np.ndarray) -> np.ndarray:
    """Apply P(ab): subtract x with its last two indices exchanged."""
    return x - x.swapaxes(2, 3)


def _contract(indices: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Do what `np.einsum` does, as one matrix product."""
    axes, order = _plan(indices)
    return np.tensordot(left, right, axes).transpose(order)


@lru_cache
def _plan(indices: str) -> tuple[tuple[list[int], list[int]], list[int]]:
    """Find the axes that `np.tensordot` sums over, and the order to put the others in."""
    left, right, result = indices.replace("->", ",").split(",")
    summed = [index for index in left if index in right]
    free = [index for index in left + right if index not in summed]
    left_axes = [left.index(index) for index in summed]
    right_axes = [right.index(index) for index in summed]
    return (left_axes, right_axes), list(map(free.index, result))
