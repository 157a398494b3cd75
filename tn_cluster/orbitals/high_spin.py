"""How many electrons are unpaired, and in which orbitals: the lowest high-spin determinant.

A closed-shell determinant pays about U/2 for each pair that it makes of two local moments, and a
high-spin one loses only their weak coupling. So the lowest has every local moment unpaired,
whichever way the moments couple in the ground state.
"""

from typing import NamedTuple

import numpy as np

from tn_cluster.hamiltonian import Hamiltonian, blocks
from tn_cluster.hamiltonian.hartree_fock import coulomb_exchange_of

_FRONTIER = 6
"""The triplet excitations are between this many filled orbitals and as many empty ones."""

# Energies are in units of the largest (pp|pp), so that models in any units are treated alike.
_LOW_TRIPLET = 0.1
_HOPELESS = 1.0  # Intermediate spins can lie above both the low and the high one, but by less.
_SYMMETRY_BREAKING = 1e-3
_CONVERGED_SLOPE = 1e-6
_TIE = 1e-6

_MAX_CYCLES = 40


class HighSpinDeterminant(NamedTuple):
    """A restricted determinant whose unpaired electrons are all α. Orbitals are columns."""

    energy: float
    filled: np.ndarray
    unpaired: np.ndarray
    empty: np.ndarray


def is_firmly_paired(ham: Hamiltonian, densities: np.ndarray) -> bool:
    """Tell cheaply whether unpairing two more electrons of the Hartree–Fock `densities` is dear.

    The cost is the lowest triplet of single excitations i → a between the frontier orbitals.
    """
    fock = ham.h1 + coulomb_exchange_of(ham, densities).mean(0)
    energies, orbitals = np.linalg.eigh(fock)
    filled = np.arange(min(ham.nelec))[-_FRONTIER:]
    empty = np.arange(max(ham.nelec), ham.norb)[:_FRONTIER]
    if not len(filled) or not len(empty):
        return True
    holes = orbitals[:, filled]
    particles = orbitals[:, empty]
    gaps = (energies[empty] - energies[filled, None]).ravel()
    attraction = blocks.transformed_eri(ham, holes, holes, particles, particles).swapaxes(1, 2)
    triplets = np.linalg.eigvalsh(np.diag(gaps) - attraction.reshape(len(gaps), -1))
    return bool(triplets[0] > _LOW_TRIPLET * _energy_unit(ham))


def lowest_high_spin(ham: Hamiltonian) -> HighSpinDeterminant:
    """Find the lowest determinant over the number of unpaired electrons, from |nα − nβ| up."""
    unit = _energy_unit(ham)
    n_alpha = max(ham.nelec)
    n_beta = min(ham.nelec)
    lowest = _determinant(ham, n_alpha, n_beta)
    for flips in range(1, min(n_beta, ham.norb - n_alpha) + 1):
        trial = _determinant(ham, n_alpha + flips, n_beta - flips)
        if trial.energy < lowest.energy - _TIE * unit:
            lowest = trial
        if trial.energy > lowest.energy + _HOPELESS * unit:
            break
    return lowest


def _energy_unit(ham: Hamiltonian) -> float:
    return float(blocks.self_repulsion(ham).max())


def _determinant(ham: Hamiltonian, n_alpha: int, n_beta: int) -> HighSpinDeterminant:
    """Fill the natural orbitals of unrestricted Hartree–Fock, which are nearly those of ROHF."""
    density = _unrestricted_densities(ham, (n_alpha, n_beta)).sum(0)
    natural = np.linalg.eigh(-density).eigenvectors  # The fullest first.
    densities = np.array([natural[:, :n] @ natural[:, :n].T for n in (n_alpha, n_beta)])
    energy = np.vdot(ham.h1 + coulomb_exchange_of(ham, densities) / 2, densities)
    return HighSpinDeterminant(float(energy), *np.split(natural, [n_beta, n_alpha], axis=1))


def _unrestricted_densities(ham: Hamiltonian, nelec: tuple[int, int]) -> np.ndarray:
    """Solve unrestricted Hartree–Fock roughly, by optimal damping from evenly spread electrons.

    A little noise lets electrons settle on one of several equal centres or orbitals.
    """
    unit = _energy_unit(ham)
    noise = np.random.default_rng(0).normal(size=ham.h1.shape) * _SYMMETRY_BREAKING * unit
    densities = np.multiply.outer(np.array(nelec) / ham.norb, np.eye(ham.norb))
    fock = ham.h1 + coulomb_exchange_of(ham, densities)
    for cycle in range(_MAX_CYCLES):
        orbitals = np.linalg.eigh(fock if cycle else fock + noise + noise.T).eigenvectors
        occupied = [columns[:, :n] for columns, n in zip(orbitals, nelec, strict=True)]
        step = np.array([columns @ columns.T for columns in occupied]) - densities
        fock_step = coulomb_exchange_of(ham, step)

        # The energy is a parabola in the length of the step.
        slope = np.vdot(fock, step)
        curvature = np.vdot(fock_step, step)
        length = -slope / curvature if 0 < -slope < curvature else 1.0
        densities = densities + length * step
        fock = fock + length * fock_step
        if cycle and slope > -_CONVERGED_SLOPE * unit:
            break
    return densities
