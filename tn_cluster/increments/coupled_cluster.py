"""Closed-shell CCSD or CCSD(T) of a tuple, or of the whole system, over Cholesky factors.

The CCSD equations are those of `mbe/kernels/ccsd.py`, whose loops suit a dozen orbitals. Here every
step is a matrix product, no array has four indices over all orbitals, and 100 orbitals take
minutes.

There are o occupied orbitals i, j, k, l, and v virtual ones a, b, c, d. Amplitudes are t1[a, i] and
t2[a, i, b, j], and (pq|rs) = Σ_x L[x, p, q] L[x, r, s].
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from tn_cluster.increments.kernels.triples import triple_energy
from tn_cluster.runtime.machine import memory

_MOST_IN_DOUBLE_PRECISION = 48
"""In orbitals. Above it, single precision costs about 1e-5 Eh, far less than CCSD's own error."""

_MAX_CYCLES = 60
_DIIS_SPACE = 6
_SMALLEST_GAP = 1e-3
_ARRAYS_OF_AMPLITUDES = 2 * _DIIS_SPACE + 16


class ClosedShellTuple(NamedTuple):
    """An embedded Hamiltonian, by way of its product state, whose energy is zero."""

    fock_matrix: np.ndarray  # Of the product state.
    density: np.ndarray  # Likewise, for one spin.
    cumulant: float  # Its energy, less the mean-field energy of that density.
    pair_integrals: np.ndarray  # (pq|rs) as a matrix over p ≥ q and r ≥ s.
    wants_triples: bool = True


class CoupledClusterEnergy(NamedTuple):
    """The energy above the product state, and the share of (T) in it, if that was wanted."""

    energy: float
    triples: float


class _Precision(NamedTuple):
    """The type of the amplitudes, and the thresholds that go with it."""

    dtype: type
    cholesky: float
    last_step: float


class _DIIS:
    """Pulay's extrapolation, in the precision of its vectors."""

    def __init__(self) -> None:
        self._trials: list[np.ndarray] = []
        self._errors: list[np.ndarray] = []

    def extrapolated(self, trial: np.ndarray, error: np.ndarray) -> np.ndarray:
        self._trials = [*self._trials[1 - _DIIS_SPACE :], trial]
        self._errors = [*self._errors[1 - _DIIS_SPACE :], error]
        overlaps = np.array([[np.vdot(x, y) for x in self._errors] for y in self._errors], float)
        scales = overlaps.diagonal() ** -0.5
        weights = scales * np.linalg.lstsq(overlaps * np.outer(scales, scales), scales, 1e-12)[0]
        weights = (weights / weights.sum()).tolist()
        terms = (weight * old for weight, old in zip(weights, self._trials, strict=True))
        return sum(terms, np.zeros_like(trial))


def require_memory(norb: int) -> None:
    """Refuse a CCSD that would not fit, with half of its orbitals occupied."""
    n_pairs = norb * (norb + 1) // 2
    itemsize = np.dtype(_precision(norb).dtype).itemsize
    memory.require(
        8 * n_pairs**2 + max(8 * n_pairs**2, _ARRAYS_OF_AMPLITUDES * itemsize * (norb / 2) ** 4),
        f"CCSD in {norb} orbitals",
        "Raise the tolerance.",
    )


def ccsd_t(problem: ClosedShellTuple) -> CoupledClusterEnergy | None:
    """Solve Hartree–Fock, CCSD and (T) in turn. None if a step fails."""
    precision = _precision(len(problem.density))
    factors = _cholesky_factors(problem.pair_integrals, len(problem.density), precision.cholesky)
    if factors is None:
        return None
    # The product state keeps its exact Fock matrix, so the factors' error is of second order.
    h1 = problem.fock_matrix - _field(factors, problem.density)
    constant = -problem.cumulant - np.vdot(h1 + problem.fock_matrix, problem.density)
    o = round(problem.density.trace())
    if o in (0, len(h1)):
        return CoupledClusterEnergy(0.0, 0.0)

    fock_matrix = _hartree_fock(h1, factors, problem.fock_matrix, o)
    if fock_matrix is None:
        return None
    mo_energy, u = np.linalg.eigh(fock_matrix)
    if mo_energy[o] - mo_energy[o - 1] < _SMALLEST_GAP:
        return None
    e_hf = constant + np.vdot(h1 + fock_matrix, u[:, :o] @ u[:, :o].T)

    h1 = (u.T @ h1 @ u).astype(precision.dtype)
    factors = (u.T @ factors @ u).astype(precision.dtype)
    amplitudes = _CCSD(h1, factors, mo_energy, o).solved(precision.last_step)
    if amplitudes is None:
        return None
    e_ccsd, t1, t2 = amplitudes
    triples = _triples(factors, mo_energy, t1, t2) if problem.wants_triples else 0.0
    return CoupledClusterEnergy(float(e_hf + e_ccsd + triples), triples)


def _precision(norb: int) -> _Precision:
    if norb <= _MOST_IN_DOUBLE_PRECISION:
        return _Precision(np.float64, cholesky=1e-10, last_step=3e-8)
    return _Precision(np.float32, cholesky=1e-6, last_step=3e-4)


def _cholesky_factors(pair_integrals: np.ndarray, norb: int, threshold: float) -> np.ndarray | None:
    """Find L[x, p, q], or None if the repulsion is not positive."""
    triangle, pivots, rank, _ = lapack.dpstrf(pair_integrals.T, tol=threshold)
    packed = np.zeros((rank, len(pair_integrals)))
    packed[:, pivots - 1] = np.triu(triangle[:rank])
    probe = np.cos(np.arange(len(pair_integrals)) ** 2.0)
    residual = pair_integrals @ probe - (packed @ probe) @ packed
    if np.abs(residual).max() > threshold * len(probe):
        return None
    p, q = np.tril_indices(norb)
    factors = np.empty((rank, norb, norb))
    factors[:, p, q] = factors[:, q, p] = packed
    return factors


def _field(factors: np.ndarray, density: np.ndarray) -> np.ndarray:
    """Compute 2J − K from the density of one spin."""
    norb = len(density)
    coulomb = np.tensordot(np.tensordot(factors, density), factors, 1)
    return 2 * coulomb - factors.reshape(-1, norb).T @ (density @ factors).reshape(-1, norb)


def _hartree_fock(
    h1: np.ndarray, factors: np.ndarray, fock_matrix: np.ndarray, o: int
) -> np.ndarray | None:
    """Iterate a Fock matrix to self-consistency."""
    diis = _DIIS()
    for _ in range(_MAX_CYCLES):
        occupied = np.linalg.eigh(fock_matrix).eigenvectors[:, :o]
        density = occupied @ occupied.T
        fock_matrix = h1 + _field(factors, density)
        gradient = fock_matrix @ density - density @ fock_matrix
        if np.abs(gradient).max() < 1e-9:
            return fock_matrix
        fock_matrix = diis.extrapolated(fock_matrix, gradient)
    return None


def _joined(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Multiply out two blocks of factors to (pq|rs)."""
    return np.tensordot(left, right, (0, 0))


def _matrix(tensor: np.ndarray) -> np.ndarray:
    """Join the first two axes, and the last two."""
    return tensor.reshape(tensor.shape[0] * tensor.shape[1], -1)


class _CCSD:
    """The CCSD equations in canonical orbitals, over T1-transformed factors."""

    def __init__(self, h1: np.ndarray, factors: np.ndarray, mo_energy: np.ndarray, o: int) -> None:
        self._h1 = h1
        self._factors = factors
        self._gaps = (mo_energy[o:, None] - mo_energy[:o]).astype(h1.dtype)
        # The T1 transformation leaves (ia|jb) as it is.
        self._l_vo = np.ascontiguousarray(factors[:, o:, :o])
        g = _joined(self._l_vo, self._l_vo)
        self._g_iajb = _matrix(g)  # These are over (ai, bj).
        self._g_jaib = _matrix(g.transpose(0, 3, 2, 1))
        self._g_ij_ab = _matrix(g.transpose(1, 3, 0, 2))

    def solved(self, last_step: float) -> tuple[float, np.ndarray, np.ndarray] | None:
        """Return the correlation energy, t1 and t2, or None if the iterations do not converge."""
        gaps = self._gaps.ravel()
        denominators = np.concatenate([gaps, np.add.outer(gaps, gaps).ravel()])
        amplitudes = -np.concatenate([0 * gaps, self._g_iajb.ravel()]) / denominators
        diis = _DIIS()
        for _ in range(_MAX_CYCLES):
            step = -self._residuals(*self._unpacked(amplitudes)) / denominators
            length = np.linalg.norm(step)
            if not length < 1e3:
                return None
            amplitudes = amplitudes + step
            if length > 0:
                amplitudes = diis.extrapolated(amplitudes, step)
            if length < last_step:
                t1, t2 = self._unpacked(amplitudes)
                tau = _matrix(t2) + np.outer(t1, t1)
                return float((tau * (2 * self._g_iajb - self._g_jaib)).sum(dtype=float)), t1, t2
        return None

    def _unpacked(self, amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        v, o = self._gaps.shape
        return amplitudes[: v * o].reshape(v, o), amplitudes[v * o :].reshape(v, o, v, o)

    def _residuals(self, t1: np.ndarray, t2: np.ndarray) -> np.ndarray:
        v, o = t1.shape
        fock_matrix, factors = self._t1_transformed(t1)
        l_oo = np.ascontiguousarray(factors[:, :o, :o])
        l_vo = np.ascontiguousarray(factors[:, o:, :o])
        l_vv = np.ascontiguousarray(factors[:, o:, o:])
        t_ajbi = _matrix(t2.transpose(0, 3, 2, 1))
        u = 2 * _matrix(t2) - t_ajbi
        y = (self._l_vo.reshape(-1, v * o) @ u).reshape(-1, v, o)  # Σ_ck L[x, k, c] u[ck, ai]

        omega1 = fock_matrix[o:, :o] + (u @ fock_matrix[:o, o:].T.ravel()).reshape(v, o)
        omega1 += (l_vv @ y - y @ l_oo).sum(axis=0)
        f_vv = fock_matrix[o:, o:] - np.tensordot(y, self._l_vo, ((0, 2), (0, 2)))
        f_oo = fock_matrix[:o, :o] + np.tensordot(self._l_vo, y, ((0, 1), (0, 1)))

        # The doubles are `half` plus its transpose. First come the integrals and the rings.
        g_jiab = _matrix(_joined(l_vv, l_oo).transpose(0, 3, 1, 2))
        dressed = (l_vo + y).reshape(-1, v * o)
        half = 0.5 * (dressed.T @ dressed - (g_jiab + 0.5 * (u @ self._g_jaib)) @ u)
        half = half.reshape(t2.shape)
        crossed = ((g_jiab - 0.5 * (t_ajbi @ self._g_jaib)) @ t_ajbi).reshape(t2.shape)
        half -= 0.5 * crossed + crossed.transpose(0, 3, 2, 1)
        half += np.tensordot(f_vv, t2, 1) - np.tensordot(t2, f_oo, 1)

        # The ladders are symmetric already, so only i ≥ j is made.
        i, j = np.tril_indices(o)
        t_ab_ij = _matrix(t2.transpose(0, 2, 1, 3))
        t_lower = t_ab_ij.take(i * o + j, axis=1)
        g_kl_ij = _matrix(_joined(l_oo, l_oo).transpose(0, 2, 1, 3)).take(i * o + j, axis=1)
        ladders = _matrix(_joined(l_vv, l_vv).transpose(0, 2, 1, 3)) @ t_lower
        ladders += t_ab_ij @ (g_kl_ij + self._g_ij_ab @ t_lower)
        ladders[:, i == j] *= 0.5
        half[:, i, :, j] += ladders.T.reshape(-1, v, v)
        return np.concatenate([omega1.ravel(), (_matrix(half) + _matrix(half).T).ravel()])

    def _t1_transformed(self, t1: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Compute the Fock matrix and the factors of exp(−T1) H exp(T1)."""
        o = t1.shape[1]
        h1 = self._h1.copy()
        factors = self._factors.copy()
        for array in (h1, factors):
            array[..., :o] += array[..., o:] @ t1
            array[..., o:, :] -= t1 @ array[..., :o, :]
        coulomb = np.tensordot(factors[:, :o, :o].trace(axis1=1, axis2=2), factors, 1)
        exchange = np.tensordot(factors[:, :, :o], factors[:, :o, :], ((0, 2), (0, 1)))
        return h1 + 2 * coulomb - exchange, factors


def _triples(factors: np.ndarray, mo_energy: np.ndarray, t1: np.ndarray, t2: np.ndarray) -> float:
    """Compute the (T) correction, one triple of occupied orbitals at a time."""
    v, o = t1.shape
    l_ov = factors[:, :o, o:]
    exchange = _joined(l_ov, l_ov).transpose(0, 2, 1, 3)  # (ia|jb) as [i, j, a, b]
    # Σ_d (ia|bd) t2[d, j, c, k] − Σ_l t2[a, i, b, l] (lj|kc) is one product over d and l.
    lefts = np.concatenate([_joined(l_ov, factors[:, o:, o:]), -t2.swapaxes(0, 1)], axis=3)
    holes = _joined(factors[:, :o, :o], l_ov).transpose(1, 2, 0, 3)
    rights = np.concatenate([t2.transpose(1, 3, 0, 2), holes], axis=2)  # [j, k, d or l, c]
    swapped = np.ascontiguousarray(lefts.swapaxes(1, 2)).reshape(o, v * v, -1)
    lefts = np.ascontiguousarray(lefts).reshape(o, v * v, -1)
    rights = np.ascontiguousarray(rights)

    parts = np.empty((6, v, v, v), t2.dtype)
    work = np.empty((v, v, v), t2.dtype)
    energy = 0.0
    for k, j, i in combinations_with_replacement(range(o), 3):
        if i == k:
            continue
        # One product for each order of the pairs ai, bj and ck.
        np.matmul(lefts[i], rights[j, k], out=parts[0].reshape(-1, v))
        np.matmul(swapped[j], rights[i, k], out=parts[1].reshape(-1, v))
        np.matmul(rights[k, i].T, lefts[j].T, out=parts[2].reshape(v, -1))
        np.matmul(rights[j, i].T, swapped[k].T, out=parts[3].reshape(v, -1))
        np.matmul(lefts[i], rights[k, j], out=parts[4].reshape(-1, v))
        np.matmul(swapped[k], rights[i, j], out=parts[5].reshape(-1, v))
        n_orders = 3 if j in (i, k) else 6
        singles = np.ascontiguousarray(t1.T[[i, j, k]])
        pairs = np.ascontiguousarray(exchange[[j, i, i], [k, k, j]])
        e_occupied = mo_energy[[i, j, k]].sum()
        energy += n_orders * triple_energy(parts, work, singles, pairs, e_occupied, mo_energy[o:])
    return float(energy) / 3
