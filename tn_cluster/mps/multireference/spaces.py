"""The inactive, active and external orbitals, and the size of the excitation space over them."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, TypeGuard

import numpy as np

from tn_cluster.hamiltonian import Hamiltonian, symmetry
from tn_cluster.hamiltonian.integrals import checked_hamiltonian
from tn_cluster.hamiltonian.pyscf import cas_state
from tn_cluster.hamiltonian.pyscf.checks import orbitals_of, require_converged_cas
from tn_cluster.hamiltonian.target import state_counts
from tn_cluster.mps.block2.jobs import ExcitationSpace
from tn_cluster.runtime.checks import count
from tn_cluster.runtime.errors import InputError

if TYPE_CHECKING:
    from pyscf.mcscf.casci import CASBase


@dataclass(frozen=True, eq=False)
class OrbitalSpaces:
    """A Hamiltonian whose orbitals come in the order inactive, active, external.

    Attributes
    ----------
    n_inactive, n_active : int
        The numbers of those orbitals.
    orbsym : tuple of int
        The labels that block2 conserves: the Hamiltonian's irreps, or else its hidden parities.
    """

    ham: Hamiltonian
    n_inactive: int
    n_active: int
    orbsym: tuple[int, ...]

    @property
    def inactive(self) -> slice:
        return slice(0, self.n_inactive)

    @property
    def active(self) -> slice:
        return slice(self.n_inactive, self.n_inactive + self.n_active)

    @property
    def external(self) -> slice:
        return slice(self.n_inactive + self.n_active, self.ham.norb)

    @property
    def active_nelec(self) -> tuple[int, int]:
        """The active electrons of the reference."""
        n_alpha, n_beta = self.ham.nelec
        return n_alpha - self.n_inactive, n_beta - self.n_inactive

    def mask(self, space: slice) -> np.ndarray:
        """For each orbital, whether it lies in `space`."""
        is_inside = np.zeros(self.ham.norb, bool)
        is_inside[space] = True
        return is_inside

    def excitation_space(self, rank: int, large_sites: bool, twos: int | None) -> ExcitationSpace:
        """The configurations up to `rank` (eq. 3), but for the irrep and the order of sites."""
        n_alpha, n_beta = self.ham.nelec
        return ExcitationSpace(
            orbsym=list(self.orbsym),
            inactive=self.n_inactive,
            active=self.n_active,
            rank=rank,
            large_sites=bool(large_sites),
            n_electrons=n_alpha + n_beta,
            twos=abs(n_alpha - n_beta) if twos is None else twos,
            irrep=0,
        )

    def dimension(self, twos: int, irrep: int, rank: int) -> int:
        """Count the MRCI states of one spin and irrep, with up to `rank` holes and particles."""
        return self._determinants(twos, irrep, rank) - self._determinants(twos + 2, irrep, rank)

    def _determinants(self, twosz: int, irrep: int, rank: int) -> int:
        """Count the MRCI determinants of one Sz and irrep."""
        excitations = [(a, b) for a, b in product(range(rank + 1), repeat=2) if a + b <= rank]
        holes = {n: state_counts(n, self.orbsym[self.inactive], None) for n in excitations}
        particles = {n: state_counts(n, self.orbsym[self.external], None) for n in excitations}
        n_alpha = (sum(self.active_nelec) + twosz) // 2
        n_beta = n_alpha - twosz
        total = 0
        for n_holes, n_particles in product(excitations, repeat=2):
            nelec = (n_alpha + n_holes[0] - n_particles[0], n_beta + n_holes[1] - n_particles[1])
            active = state_counts(nelec, self.orbsym[self.active], None)
            for hole_irrep, hole_ways in holes[n_holes].items():
                for particle_irrep, particle_ways in particles[n_particles].items():
                    total += hole_ways * particle_ways * active[hole_irrep ^ particle_irrep ^ irrep]
        return total


def is_cas_object(source: object) -> TypeGuard[CASBase]:
    """Whether `source` is PySCF's CASCI or CASSCF, without importing those."""
    return hasattr(source, "ncas")


def checked_spaces(
    source: Hamiltonian | CASBase, inactive: int | None, active: int | None, frozen: int
) -> OrbitalSpaces:
    """Divide the orbitals as these arguments of `mrci` or `mrpt` say."""
    if is_cas_object(source):
        if inactive is not None or active is not None:
            raise InputError(
                "A CAS object gives inactive and active itself; freeze orbitals with frozen=."
            )
        ham = all_orbitals(source, frozen)
        inactive = source.ncore - frozen
        active = source.ncas
    elif frozen:
        raise InputError(
            "frozen is for a CAS object; freeze a Hamiltonian's core when you make it."
        )
    else:
        ham = checked_hamiltonian(source, "A multireference method")

    n_inactive = count("inactive", inactive)
    n_active = count("active", active)
    if n_inactive + n_active > ham.norb:
        raise InputError(
            f"{n_inactive} inactive and {n_active} active orbitals do not fit the Hamiltonian's "
            f"{ham.norb}."
        )
    if min(ham.nelec) < n_inactive or max(ham.nelec) > n_inactive + n_active:
        raise InputError(
            f"nelec={ham.nelec} does not fit {n_inactive} full inactive orbitals and {n_active} "
            "active ones."
        )
    orbsym = ham.orbsym or symmetry.hidden_labels(ham.h1, ham.eri) or (0,) * ham.norb
    return OrbitalSpaces(ham, n_inactive, n_active, orbsym)


def all_orbitals(mc: CASBase, frozen: int) -> Hamiltonian:
    """The Hamiltonian over all of a CAS object's orbitals, but for the first `frozen`."""
    require_converged_cas(mc)
    mo_coeff = orbitals_of(mc)
    if count("frozen", frozen) > mc.ncore:
        raise InputError(f"frozen is {frozen}, but the CAS object has {mc.ncore} core orbitals.")
    # A copy of the object, whose active space is all those orbitals.
    whole = cas_state.without_state(mc)
    whole.ncas = mo_coeff.shape[1] - frozen
    whole.ncore = frozen
    whole.nelecas = tuple(np.add(whole.nelecas, mc.ncore - frozen).tolist())
    return Hamiltonian.from_pyscf(whole, mo_coeff)
