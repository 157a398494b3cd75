"""A tuple of clusters in the mean field of the rest.

The other clusters stay in their cMF states. They then act on the tuple as a one-electron field,
which differs between the spins if they have open shells, and add a constant:

    H_T = ⟨rest|H|rest⟩

The constant is set so that the tuple's own product state has the energy zero. The lowest
eigenvalue of H_T is then the tuple's correlation energy ε_T.
"""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from tn_cluster.clusters.basis.local import LocalHamiltonian, SingleExcitations
from tn_cluster.clusters.basis.state_densities import state_densities
from tn_cluster.clusters.terms import meanfield
from tn_cluster.hamiltonian import Hamiltonian
from tn_cluster.hamiltonian.blocks import pair_integrals
from tn_cluster.hamiltonian.hartree_fock import coulomb_exchange, coulomb_exchange_of
from tn_cluster.hamiltonian.integrals import eri_among
from tn_cluster.increments.coupled_cluster import ClosedShellTuple
from tn_cluster.increments.plan import LAST_ORDER_WITH_TRIPLES, ClusterTuple
from tn_cluster.tps.cmf.result import CMFResult

_UNPOLARISED = 1e-9
"""In hartree. A smaller difference between the fields of the two spins is rounding noise."""

_NO_SPIN_DENSITY = 1e-7


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class EmbeddedTuple(CMFResult):
    """The mean field of one tuple, which every solver on a `CMFResult` takes."""

    spin_field: np.ndarray | None
    system_norb: int

    @property
    def _system_norb(self) -> int:
        return self.system_norb

    @property
    def _spin_field(self) -> np.ndarray | None:
        return self.spin_field


class Embedding:
    """The mean field of the whole system, from which any tuple can be cut."""

    def __init__(self, ref: CMFResult) -> None:
        self.ref = ref
        # Those of a spin-averaged `ref` are averaged, and would not give ⟨rest|H|rest⟩.
        self.densities = [
            state_densities(len(orbitals), sector, vector[:, None]).reshape(2, len(orbitals), -1)
            for orbitals, sector, vector in zip(
                ref.clusters, ref.occupations, ref.vectors, strict=True
            )
        ]
        density = meanfield.assembled(ref.clusters, self.densities)
        self.fock_matrix = ref.hamiltonian.h1 + coulomb_exchange_of(ref.hamiltonian, density)
        self._cumulants = [self._cumulant_energy(cluster) for cluster in range(len(ref.clusters))]

    @property
    def is_closed_shell(self) -> bool:
        """Whether no cluster has a spin density."""
        return all(np.abs(alpha - beta).max() < _NO_SPIN_DENSITY for alpha, beta in self.densities)

    def orbitals(self, clusters: ClusterTuple) -> list[int]:
        """List a tuple's orbitals, cluster by cluster."""
        return [orbital for cluster in clusters for orbital in self.ref.clusters[cluster]]

    def partition(self, clusters: ClusterTuple) -> tuple[tuple[int, ...], ...]:
        """Give each cluster's places in that list."""
        sizes = [len(self.ref.clusters[cluster]) for cluster in clusters]
        ends = accumulate(sizes)
        return tuple(tuple(range(end - size, end)) for size, end in zip(sizes, ends, strict=True))

    def density(self, clusters: ClusterTuple) -> np.ndarray:
        """Join the densities of a tuple's clusters, as (spin, orbital, orbital)."""
        densities = [self.densities[cluster] for cluster in clusters]
        return meanfield.assembled(self.partition(clusters), densities)

    def embedded(self, clusters: ClusterTuple) -> EmbeddedTuple:
        """Cut out a tuple, with the field of the rest in its Hamiltonian."""
        ref = self.ref
        orbitals = self.orbitals(clusters)
        eri = eri_among(ref.hamiltonian, orbitals)
        density = self.density(clusters)
        fock_matrix = self.fock_matrix[meanfield.block(orbitals)]
        h1 = fock_matrix - coulomb_exchange(eri, density)
        h1 = (h1 + h1.swapaxes(1, 2)) / 2
        energy = 0.5 * np.vdot(h1 + fock_matrix, density)
        energy += sum(self._cumulants[cluster] for cluster in clusters)

        occupations = tuple(ref.occupations[cluster] for cluster in clusters)
        nelec = np.sum(occupations, axis=0).tolist()
        spin_field = (h1[0] - h1[1]) / 2
        return EmbeddedTuple(
            energy=0.0,
            converged=True,
            history=(),
            hamiltonian=Hamiltonian(h1.mean(axis=0), eri, -energy, nelec=nelec),
            rotation=np.eye(len(orbitals)),
            clusters=self.partition(clusters),
            occupations=occupations,
            vectors=tuple(ref.vectors[cluster] for cluster in clusters),
            densities=tuple(self.densities[cluster] for cluster in clusters),
            spin_field=spin_field if np.abs(spin_field).max() > _UNPOLARISED else None,
            system_norb=ref.hamiltonian.norb,
        )

    def closed_shell(self, clusters: ClusterTuple) -> ClosedShellTuple:
        """Cut out a tuple for coupled cluster, if no cluster has an open shell."""
        orbitals = self.orbitals(clusters)
        return ClosedShellTuple(
            fock_matrix=self.fock_matrix[meanfield.block(orbitals)].mean(axis=0),
            density=self.density(clusters).mean(axis=0),
            cumulant=sum(self._cumulants[cluster] for cluster in clusters),
            pair_integrals=pair_integrals(self.ref.hamiltonian, orbitals),
            wants_triples=len(clusters) <= LAST_ORDER_WITH_TRIPLES,
        )

    def _cumulant_energy(self, cluster: int) -> float:
        """The repulsion within a cluster, less that of its own mean field."""
        orbitals = self.ref.clusters[cluster]
        norb = len(orbitals)
        vector = self.ref.vectors[cluster]
        density = self.densities[cluster]
        eri = eri_among(self.ref.hamiltonian, orbitals)
        repulsion = LocalHamiltonian(np.zeros((2, norb, norb)), eri)
        image = repulsion.apply(SingleExcitations(norb, self.ref.occupations[cluster], vector))
        return float(vector @ image - 0.5 * np.vdot(coulomb_exchange(eri, density), density))
