"""The integrals and the objects of one expansion: all that is needed to solve any of its tuples."""

from dataclasses import dataclass
from math import comb
from typing import NamedTuple, Self

import numpy as np

from tn_cluster.hamiltonian.hartree_fock import coulomb_exchange_of
from tn_cluster.mbe.base import reference_density, reference_energy
from tn_cluster.mbe.inputs import MBEInputs
from tn_cluster.mbe.natural_orbitals import orbital_irreps
from tn_cluster.mbe.packs.hamiltonian import TupleIntegrals
from tn_cluster.mbe.packs.integrals import PairIntegrals

ObjectTuple = tuple[int, ...]
"""One tuple of the expansion, as the rising numbers of its objects."""


class TupleBatch(NamedTuple):
    """Some tuples whose orbitals have the same irreps, with all that a worker needs of H."""

    orbitals: np.ndarray  # (tuple, orbital): the occupied ones, then the virtual ones by irrep.
    stages: np.ndarray  # (tuple, orbital): which object brings it, from 1, or else 0.
    orbsym: tuple[int, ...]
    integrals: TupleIntegrals
    dipole: np.ndarray  # (axis, tuple, p, q), with no axes unless the dipole is expanded.


@dataclass(frozen=True, kw_only=True, eq=False)
class MBEProblem:
    """The Hamiltonian in the expansion's orbitals, and its objects. It stays with the caller."""

    h1: np.ndarray
    eri: PairIntegrals
    fock_matrix: np.ndarray  # (spin, p, q), of the reference determinant.
    e_hf: float  # The reference determinant's energy, without `ecore`.
    nelec: tuple[int, int]  # With nα ≥ nβ, so the occupied orbitals are the first nα.
    orbsym: tuple[int, ...]
    base: str
    reference: tuple[int, ...]  # The virtual orbitals that are in every tuple.
    objects: tuple[tuple[int, ...], ...]  # The virtual orbitals of each object.
    dipole: np.ndarray  # (axis, p, q), with no axes unless the dipole moment is expanded.

    @classmethod
    def of(cls, inputs: MBEInputs, rotation: np.ndarray) -> Self:
        """Write the problem in the orbitals that are the columns of `rotation`."""
        ham = inputs.ham
        nelec = (max(ham.nelec), min(ham.nelec))
        # The rotation mixes no irreps, so an orbital has that of its largest component.
        orbsym = tuple(np.array(orbital_irreps(ham))[np.abs(rotation).argmax(axis=0)].tolist())
        # It leaves the occupied orbitals alone, so the reference has the same density in both.
        fock_matrix = ham.h1 + coulomb_exchange_of(ham, reference_density(ham.norb, nelec))
        dipole = np.empty((0, ham.norb, ham.norb))
        if inputs.quantity == "dipole" and ham.dipole:
            dipole = ham.dipole.matrices
        return cls(
            h1=rotation.T @ ham.h1 @ rotation,
            eri=PairIntegrals.of(ham, rotation, orbsym),
            fock_matrix=rotation.T @ fock_matrix @ rotation,
            e_hf=reference_energy(ham.h1, fock_matrix, nelec),
            nelec=nelec,
            orbsym=orbsym,
            base=_base_of_tuples(inputs),
            reference=inputs.reference,
            objects=inputs.objects,
            dipole=rotation.T @ dipole @ rotation,
        )

    @property
    def norb(self) -> int:
        return len(self.h1)

    @property
    def n_occupied(self) -> int:
        return self.nelec[0]

    @property
    def n_quantities(self) -> int:
        """How many numbers are expanded: the energy, and perhaps three dipole components."""
        return 1 + len(self.dipole)

    def virtuals(self, objects: ObjectTuple) -> list[int]:
        """List a tuple's virtual orbitals by irrep."""
        virtuals = list(self.reference)
        for number in objects:
            virtuals += self.objects[number]
        return sorted(virtuals, key=lambda p: (self.orbsym[p], p))

    def patterns(self, tuples: np.ndarray) -> np.ndarray:
        """Number the tuples so that those whose orbitals have the same irreps get one number."""
        of_objects = [sum(64 ** self.orbsym[p] for p in orbitals) for orbitals in self.objects]
        return np.array(of_objects, np.int64)[tuples].sum(axis=1)

    def batch(self, tuples: np.ndarray) -> TupleBatch:
        """Cut out the integrals of some tuples of one pattern."""
        shared = [(p, 0) for p in (*range(self.n_occupied), *self.reference)]
        members = [
            shared
            + [(p, stage) for stage, number in enumerate(row, 1) for p in self.objects[number]]
            for row in tuples.tolist()
        ]
        orbitals, stages = (
            np.array(members, np.int64).reshape(len(tuples), -1, 2).transpose(2, 0, 1)
        )
        irreps = np.array(self.orbsym)[orbitals]
        by_irrep = np.lexsort([orbitals, np.where(orbitals < self.n_occupied, -1, irreps)])
        orbitals = np.take_along_axis(orbitals, by_irrep, axis=1)

        p, q = orbitals[:, :, None], orbitals[:, None]
        integrals = TupleIntegrals(
            h1=self.h1[p, q],
            fock_matrix=self.fock_matrix[:, p, q].swapaxes(0, 1),
            eri=self.eri.of_tuples(orbitals),
        )
        return TupleBatch(
            orbitals=orbitals,
            stages=np.take_along_axis(stages, by_irrep, axis=1),
            orbsym=tuple(irreps[0, by_irrep[0]].tolist()),
            integrals=integrals,
            dipole=self.dipole[:, p, q],
        )

    def most_orbitals(self, order: int) -> int:
        """Count the orbitals of the largest tuple of an order."""
        sizes = sorted(map(len, self.objects), reverse=True)
        return self.n_occupied + len(self.reference) + sum(sizes[:order])

    def n_determinants(self, order: int) -> int:
        """Estimate the number of determinants in the largest tuple of an order."""
        norb = self.most_orbitals(order)
        return comb(norb, self.nelec[0]) * comb(norb, self.nelec[1]) // len(set(self.orbsym)) + 1

    def integrals(self, orbitals: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """Cut h1 and (pq|rs) down to some of the orbitals."""
        return self.h1[np.ix_(orbitals, orbitals)], self.eri.among(orbitals)


def _base_of_tuples(inputs: MBEInputs) -> str:
    """That of the whole system, which gets no (T) from PySCF if it has no virtual orbital."""
    has_virtuals = max(inputs.ham.nelec) < inputs.ham.norb
    return "ccsd" if inputs.base == "ccsd(t)" and not has_virtuals else inputs.base
