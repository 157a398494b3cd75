"""The base model for the whole system, and its natural virtual orbitals.

They concentrate the correlation in a few orbitals, so that more tuples are screened away.
"""

from typing import NamedTuple

import numpy as np

from tn_cluster.hamiltonian import Hamiltonian, symmetry
from tn_cluster.mbe.base import BaseSolution, fock_matrices, mp2, pyscf_ccsd
from tn_cluster.runtime.errors import InputError, SolverError

_LARGEST_SCF_GRADIENT = 1e-4
_OCCUPATION_DECIMALS = 10  # Rounding keeps degenerate orbitals in their order on any machine.


class NaturalOrbitals(NamedTuple):
    """What the base model gives to the expansion."""

    e_base: float  # Its correlation energy.
    rotation: np.ndarray  # (given orbital, new orbital)


def natural_orbitals(ham: Hamiltonian, base: str, reference: tuple[int, ...]) -> NaturalOrbitals:
    """Solve the base model, and diagonalise its density over the virtual orbitals.

    The occupied orbitals and those in `reference` stay as they are. The others keep to their
    irreps, and are sorted by falling occupation.
    """
    n_beta, n_alpha = sorted(ham.nelec)
    if base == "hf" or n_beta == ham.norb or n_alpha == 0:
        return NaturalOrbitals(0.0, np.eye(ham.norb))
    solution = _solve_base(ham, base, (n_alpha, n_beta))

    virtuals = np.setdiff1d(np.arange(n_alpha, ham.norb), reference)
    irreps = np.array(orbital_irreps(ham))[virtuals]
    rotation = np.eye(ham.norb)
    occupations = np.zeros(ham.norb)
    for irrep in np.unique(irreps):
        orbitals = virtuals[irreps == irrep]
        block = np.ix_(orbitals, orbitals)
        occupations[orbitals], rotation[block] = np.linalg.eigh(solution.density[block])
    falling = np.argsort(-occupations[virtuals].round(_OCCUPATION_DECIMALS), kind="stable")
    rotation[:, virtuals] = rotation[:, virtuals[falling]]
    return NaturalOrbitals(solution.e_corr, rotation)


def orbital_irreps(ham: Hamiltonian) -> tuple[int, ...]:
    """Give each orbital's irrep: as declared, or else as the integrals' zeros show it."""
    return ham.orbsym or symmetry.hidden_labels(ham.h1, ham.eri) or (0,) * ham.norb


def _solve_base(ham: Hamiltonian, base: str, nelec: tuple[int, int]) -> BaseSolution:
    fock_matrix = fock_matrices(ham.h1, ham.eri, nelec)
    _require_scf_orbitals(fock_matrix, nelec)
    solution: BaseSolution | None
    if base == "mp2":
        solution = mp2(ham.eri, fock_matrix, nelec)
    else:
        solution = pyscf_ccsd(base, ham.h1, ham.eri, fock_matrix, nelec)
    if solution is None:
        raise SolverError(
            f"{base} did not converge for the whole system, as when the reference's weight is "
            'small. Use base="hf" with a reference space, or tpsci.'
        )
    if not np.isfinite(solution.e_corr):
        raise SolverError(f'A denominator of {base} is zero; use base="hf", or tpsci.')
    return solution


def _require_scf_orbitals(fock_matrix: np.ndarray, nelec: tuple[int, int]) -> None:
    """Refuse orbitals that do not meet the Brillouin conditions of ROHF."""
    n_alpha, n_beta = nelec
    closed = slice(n_beta)
    open_shell = slice(n_beta, n_alpha)
    virtual = slice(n_alpha, None)
    gradient_blocks = [
        fock_matrix[0][open_shell, virtual],
        fock_matrix[1][closed, open_shell],
        fock_matrix.mean(0)[closed, virtual],
    ]
    gradient = max(np.abs(block).max(initial=0) for block in gradient_blocks)
    if gradient > _LARGEST_SCF_GRADIENT:
        raise InputError(
            "The first orbitals are not an SCF solution: their Fock matrix couples them to the "
            f"others by {gradient:.1e}. Use converged RHF or ROHF orbitals, filled ones first, or "
            'base="hf".'
        )
