"""The Coulomb and exchange field, and a rough Hartree–Fock solution.

Densities and fields have the shape (spin, orbital, orbital), with α first.
"""

import numpy as np

from tn_cluster.hamiltonian import factorised
from tn_cluster.hamiltonian.integrals import Hamiltonian
from tn_cluster.runtime.finite import finite

# The densities only guide starts and clusterings, so they need not be tightly converged.
_MAX_CYCLES = 30
_CONVERGED_SLOPE = 1e-5

_DEGENERATE = 1e-6
"""Orbital energies closer than this share their electrons evenly."""


def coulomb_exchange(eri: np.ndarray, density: np.ndarray) -> np.ndarray:
    """The two-electron part of the Fock matrix of each spin σ, J[Dα + Dβ] − K[Dσ]."""
    norb = len(eri)
    total_density = density.sum(0)
    coulomb = (eri.reshape(norb * norb, -1) @ total_density.ravel()).reshape(norb, norb)
    if np.array_equal(*density):  # A product with one vector is several times quicker.
        exchange = density[0].ravel() @ eri.reshape(norb, norb * norb, norb)
        return np.array([coulomb - exchange] * 2)
    exchange = density.reshape(2, -1) @ eri.reshape(norb, norb * norb, norb)  # [p, spin, s]
    return coulomb - exchange.transpose(1, 0, 2)


def coulomb_exchange_of(ham: Hamiltonian, density: np.ndarray) -> np.ndarray:
    """The same J − K from a whole Hamiltonian. A lattice's few integrals are visited one by one."""
    if ham._factors is not None:
        return factorised.coulomb_exchange(ham._factors, density)
    if ham._nonzero is None:
        return coulomb_exchange(ham.eri, density)
    p, q, r, s = ham._nonzero.T
    integrals = ham.eri[p, q, r, s]
    spins = np.arange(2)[:, None]
    fields = np.zeros_like(density)
    np.add.at(fields, (spins, p, q), integrals * density.sum(0)[r, s])  # Coulomb
    np.add.at(fields, (spins, p, s), -integrals * density[:, q, r])  # Exchange
    return fields


def mean_field_densities(ham: Hamiltonian) -> np.ndarray:
    """Rough Hartree–Fock densities of each spin, in one spin-averaged field, by optimal damping.

    The electrons start evenly spread. Each step mixes in the share of the aufbau density, between
    0 and 1, that lowers the energy most. So every occupation number stays between 0 and 1.
    """
    densities = np.multiply.outer(np.array(ham.nelec) / ham.norb, np.eye(ham.norb))
    fock = ham.h1 + _spin_averaged_field(ham, densities)
    for cycle in range(_MAX_CYCLES):
        step = _aufbau_densities(fock, ham.nelec) - densities
        fock_step = _spin_averaged_field(ham, step)

        # The energy is a parabola in the length of the step.
        slope = np.vdot(fock, step.sum(0))
        curvature = np.vdot(fock_step, step.sum(0))
        if cycle > 0 and slope >= 0:  # Only rounding makes the aufbau step lead uphill.
            break
        is_full_step = cycle == 0 or curvature <= -slope
        length = 1.0 if is_full_step else -slope / curvature

        densities = densities + length * step
        fock = fock + length * fock_step
        if slope > -_CONVERGED_SLOPE:
            break
    return densities


def _spin_averaged_field(ham: Hamiltonian, densities: np.ndarray) -> np.ndarray:
    """The field, of shape (orbital, orbital), if both spins had the mean of the two densities."""
    average = densities.mean(0)
    return coulomb_exchange_of(ham, np.array([average, average]))[0]


def _aufbau_densities(fock: np.ndarray, nelec: tuple[int, int]) -> np.ndarray:
    """The density of each spin when its electrons fill the lowest orbitals of `fock`."""
    energies, orbitals = np.linalg.eigh(finite(fock, "The Hartree–Fock field"))
    return np.array([(orbitals * _occupations(energies, count)) @ orbitals.T for count in nelec])


def _occupations(energies: np.ndarray, n_electrons: int) -> np.ndarray:
    """The aufbau occupations of one spin, with a degenerate highest level shared evenly."""
    occupations = (np.arange(len(energies)) < n_electrons).astype(float)
    if n_electrons:
        in_highest_level = np.abs(energies - energies[n_electrons - 1]) < _DEGENERATE
        occupations[in_highest_level] = occupations[in_highest_level].mean()
    return occupations
