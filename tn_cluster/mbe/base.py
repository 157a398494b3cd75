"""The base models for the whole system: MP2, CCSD and CCSD(T). A tuple's are in `packs/`.

All start from the reference determinant, which fills the first orbitals, with nα ≥ nβ. Its
`fock_matrix` has the shape (spin, p, q), and eri[p, q, r, s] is (pq|rs).
"""

from typing import NamedTuple

import numpy as np

from tn_cluster.hamiltonian.blocks import transformed
from tn_cluster.hamiltonian.hartree_fock import coulomb_exchange

BASES = ("hf", "mp2", "ccsd", "ccsd(t)")

_CONVERGED_STEP = 1e-9  # The longest last step of CCSD that is accepted.


class BaseSolution(NamedTuple):
    """The solution of a correlated base model."""

    e_corr: float
    density: np.ndarray  # Over the given orbitals. Only its virtual block is meant for use.


class _Semicanonical(NamedTuple):
    """One spin's orbitals that make the occupied and the virtual Fock block diagonal."""

    mo_energy: np.ndarray
    mo_coeff: np.ndarray  # (given orbital, new orbital)
    n_occupied: int

    @property
    def occupied(self) -> np.ndarray:
        return self.mo_coeff[:, : self.n_occupied]

    @property
    def virtual(self) -> np.ndarray:
        return self.mo_coeff[:, self.n_occupied :]

    @property
    def gaps(self) -> np.ndarray:
        """ε_a − ε_i, as [i, a]."""
        return self.mo_energy[self.n_occupied :] - self.mo_energy[: self.n_occupied, None]


def fock_matrices(h1: np.ndarray, eri: np.ndarray, nelec: tuple[int, int]) -> np.ndarray:
    """Build the α and β Fock matrices of the reference determinant."""
    return h1 + coulomb_exchange(eri, reference_density(len(h1), nelec))


def reference_energy(h1: np.ndarray, fock_matrix: np.ndarray, nelec: tuple[int, int]) -> float:
    """Compute the energy of the reference determinant, without `ecore`."""
    return 0.5 * float(np.vdot(h1 + fock_matrix, reference_density(len(h1), nelec)))


def smallest_gap(fock_matrix: np.ndarray, nelec: tuple[int, int]) -> float:
    """Find the smallest gap between an occupied and a virtual orbital of one spin."""
    spins = map(_semicanonical, fock_matrix, nelec)
    return float(min(orbitals.gaps.min(initial=np.inf) for orbitals in spins))


def mp2(eri: np.ndarray, fock_matrix: np.ndarray, nelec: tuple[int, int]) -> BaseSolution:
    """Solve MP2 in semicanonical orbitals, with the singles that open shells have.

    The density is what the doubles add to the virtual orbitals. For a closed shell only the α
    electrons are visited, so it is that of one spin.
    """
    is_closed_shell = nelec[0] == nelec[1]
    spins = list(map(_semicanonical, fock_matrix, nelec))
    energy = 0.0
    density = np.zeros_like(fock_matrix[0])
    for spin in (0,) if is_closed_shell else (0, 1):
        first = spins[spin]
        f_ia = first.occupied.T @ fock_matrix[spin] @ first.virtual
        energy -= float((f_ia**2 / first.gaps).sum())
        for second in spins:
            g_iajb = transformed(
                eri, first.occupied, first.virtual, second.occupied, second.virtual
            )
            if second is first:
                g_iajb = (g_iajb - g_iajb.swapaxes(1, 3)) * 0.5**0.5
            t_iajb = g_iajb / np.add.outer(first.gaps, second.gaps)
            energy -= 0.5 * float(np.vdot(g_iajb, t_iajb))
            density_ab = np.tensordot(t_iajb, t_iajb, ((0, 2, 3), (0, 2, 3)))
            density += first.virtual @ density_ab @ first.virtual.T
    return BaseSolution(2 * energy if is_closed_shell else energy, density)


def pyscf_ccsd(
    base: str,
    h1: np.ndarray,
    eri: np.ndarray,
    fock_matrix: np.ndarray,
    nelec: tuple[int, int],
) -> BaseSolution | None:
    """Solve CCSD or CCSD(T) with PySCF; None if it does not converge. The density is CCSD's."""
    from pyscf import ao2mo, cc, gto, scf

    norb = len(h1)
    mol = gto.M(verbose=0)
    mol.nelectron = sum(nelec)
    mol.spin = nelec[0] - nelec[1]
    mol.nao = norb
    mol.incore_anyway = True

    spins = list(map(_semicanonical, fock_matrix, nelec))
    mo_energy = np.array([orbitals.mo_energy for orbitals in spins])
    mo_coeff = np.array([orbitals.mo_coeff for orbitals in spins])
    mo_occ = _reference_occupations(norb, nelec)
    if nelec[0] == nelec[1]:
        mf = scf.hf.RHF(mol).set(mo_energy=mo_energy[0], mo_coeff=mo_coeff[0], mo_occ=2 * mo_occ[0])
    else:
        mf = scf.uhf.UHF(mol).set(mo_energy=mo_energy, mo_coeff=mo_coeff, mo_occ=mo_occ)
    mf.get_hcore = lambda *_: h1
    mf.get_ovlp = lambda *_: np.eye(norb)
    mf._eri = ao2mo.restore(8, eri, norb)

    solver = cc.CCSD(mf).set(
        conv_tol=1e-12,
        conv_tol_normt=_CONVERGED_STEP,
        max_cycle=500,
        async_io=False,
        incore_complete=True,
    )
    solver.kernel()
    if not solver.converged:
        return None
    e_corr = float(solver.e_corr)
    if base == "ccsd(t)" and sum(nelec) > 2 and nelec[0] < norb:
        e_corr += float(solver.ccsd_t())
    density = np.zeros((norb, norb))
    # RHF gives one matrix for both spins, and UHF one for each.
    for spin, rdm1 in enumerate(np.reshape(solver.make_rdm1(), (-1, norb, norb))):
        density += mo_coeff[spin] @ rdm1 @ mo_coeff[spin].T
    return BaseSolution(e_corr, density)


def _semicanonical(fock_matrix: np.ndarray, n_occupied: int) -> _Semicanonical:
    """Diagonalise the occupied and the virtual block of one spin's Fock matrix."""
    mo_energy = np.empty(len(fock_matrix))
    mo_coeff = np.zeros_like(fock_matrix)
    for block in (slice(0, n_occupied), slice(n_occupied, None)):
        mo_energy[block], mo_coeff[block, block] = np.linalg.eigh(fock_matrix[block, block])
    return _Semicanonical(mo_energy, mo_coeff, n_occupied)


def _reference_occupations(norb: int, nelec: tuple[int, int]) -> np.ndarray:
    """Give the reference determinant's occupations, as (spin, orbital)."""
    return (np.arange(norb) < np.array(nelec)[:, None]).astype(float)


def reference_density(norb: int, nelec: tuple[int, int]) -> np.ndarray:
    """Give the reference determinant's density, as (spin, p, q)."""
    return np.array([np.diag(occupations) for occupations in _reference_occupations(norb, nelec)])
