"""The energies that a state's integrals give: ⟨H⟩, and its classical part.

    E_classical = V_nn + Σ h_pq D_pq + ½ Σ (pq|rs) D_pq D_rs,    over the core and active orbitals

This is the Hamiltonian's own constant and one-electron part, less the frozen core's exchange, plus
the active Coulomb energy. So it has the Hamiltonian's fitting, X2C, core potentials and fields.
"""

from typing import NamedTuple

import numpy as np

from tn_cluster.hamiltonian import Hamiltonian, Orbitals, checks
from tn_cluster.hamiltonian.molecule import MolecularOrbitals, OriginIntegrals
from tn_cluster.hamiltonian.pyscf.active_space import first_integral, symmetrised
from tn_cluster.network.states.forms import in_orbitals
from tn_cluster.runtime.errors import InputError

_SAME_INTEGRAL = 1e-7


class IntegralEnergies(NamedTuple):
    """Two total energies of one state."""

    wavefunction: float  # ⟨H⟩
    classical: float


class EnergyIntegrals:
    """A Hamiltonian in a state's orbitals, with the frozen core's exchange told apart."""

    def __init__(
        self, source: MolecularOrbitals, orbitals: Orbitals, ham: Hamiltonian | None
    ) -> None:
        origin = source.integrals
        if origin is None:
            raise InputError(
                "This state was saved in format 5, which lacks the frozen core's exchange that "
                "mcpdft needs. Build the Hamiltonian from its molecule again, and solve it."
            )
        rotation = orbitals.rotation
        if ham is None:
            self._ham = _rebuilt(source, origin).rotated(rotation)
        else:
            self._ham = in_orbitals(ham, orbitals)
        self._ecore_exchange = origin.ecore_exchange
        self._h1_exchange = rotation.T @ origin.h1_exchange @ rotation

    def energies(self, one: np.ndarray, two: np.ndarray) -> IntegralEnergies:
        """Contract the integrals with the spin-summed density matrices."""
        ham = self._ham
        one_electron = ham.ecore + np.vdot(ham.h1, one)
        core_exchange = self._ecore_exchange + np.vdot(self._h1_exchange, one)
        coulomb = np.vdot(np.tensordot(ham.eri, one), one) / 2
        return IntegralEnergies(
            wavefunction=float(one_electron + np.vdot(ham.eri, two) / 2),
            classical=float(one_electron - core_exchange + coulomb),
        )


def _rebuilt(source: MolecularOrbitals, origin: OriginIntegrals) -> Hamiltonian:
    """Compute the two-electron integrals again, for a state that comes without its Hamiltonian."""
    from pyscf import ao2mo, df

    mol = source.new_mol()
    norb = source.active.shape[1]
    checks.require_memory(norb)
    if origin.auxiliary_shells is None:
        eri = ao2mo.full(mol, source.active)
    else:
        eri = df.DF(mol, origin.auxiliary_shells).ao2mo(source.active)
    eri = symmetrised(eri, norb)
    if abs(first_integral(eri) - origin.first_integral) > _SAME_INTEGRAL:
        raise InputError(
            "The state's two-electron integrals are neither the molecule's exact ones nor fitted "
            "in a basis set, so they cannot be made again. Pass the solver's result instead."
        )
    return Hamiltonian(origin.h1, eri, origin.ecore, nelec=0)
