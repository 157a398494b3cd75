"""The Coulomb and exchange field, and a rough Hartree–Fock solution."""

import numpy as np

from tn_cluster.hamiltonian.integrals import Hamiltonian
from tn_cluster.runtime.finite import finite


def field(eri: np.ndarray, density: np.ndarray) -> np.ndarray:
    """J[Dα + Dβ] − K[Dσ]. It and `density` have the shape (spin, orbital, orbital)."""
    n = len(eri)
    coulomb = (eri.reshape(n * n, -1) @ density.sum(0).ravel()).reshape(n, n)
    exchange = density.reshape(2, -1) @ eri.reshape(n, n * n, n)
    return coulomb - exchange.transpose(1, 0, 2)


def field_of(ham: Hamiltonian, density: np.ndarray) -> np.ndarray:
    """`field` of a whole Hamiltonian. A lattice's few integrals are visited one by one."""
    if ham._nonzero is None:
        return field(ham.eri, density)
    p, q, r, s = ham._nonzero.T
    spins = np.arange(2)[:, None]
    values, out = ham.eri[p, q, r, s], np.zeros_like(density)
    np.add.at(out, (spins, p, q), values * density.sum(0)[r, s])
    np.add.at(out, (spins, p, s), -values * density[:, q, r])
    return out


def mean_field_densities(ham: Hamiltonian) -> np.ndarray:
    """Rough densities of each spin, in one spin-averaged field, by optimal damping.

    Each step mixes in a share between 0 and 1 of an aufbau density, so every occupation number
    stays between 0 and 1.
    """
    densities = np.multiply.outer(np.array(ham.nelec) / ham.norb, np.eye(ham.norb))

    def averaged(density: np.ndarray) -> np.ndarray:
        return field_of(ham, np.array([density.mean(0)] * 2))[0]

    fock = ham.h1 + averaged(densities)
    for cycle in range(30):
        levels, orbitals = np.linalg.eigh(finite(fock, "The Hartree–Fock field"))
        step = (
            np.array([orbitals * _filling(levels, n) @ orbitals.T for n in ham.nelec]) - densities
        )
        change = averaged(step)
        slope, curvature = np.vdot(fock, step.sum(0)), np.vdot(change, step.sum(0))
        if cycle and slope >= 0:  # Only rounding makes the aufbau step lead uphill.
            break
        length = 1.0 if cycle == 0 or curvature <= -slope else -slope / curvature
        densities, fock = densities + length * step, fock + length * change
        if slope > -1e-5:
            break
    return densities


def _filling(levels: np.ndarray, count: int) -> np.ndarray:
    """Aufbau, with a degenerate highest level shared evenly."""
    filling = (np.arange(len(levels)) < count).astype(float)
    if count:
        shared = np.abs(levels - levels[count - 1]) < 1e-6
        filling[shared] = filling[shared].mean()
    return filling
