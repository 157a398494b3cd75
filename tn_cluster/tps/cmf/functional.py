"""The energy of one tensor product state, and its derivatives.

    E = ecore + Σ_σ tr (h + ½ V_σ) D_σ + ½ Σ_I Σ (pq|rs) Λ_I[p, q, r, s]

V is the Coulomb and exchange field of all the clusters' densities D. The cumulant Λ_I is the part
of cluster I's pair density that its D does not give. So no integral with more than one index
outside a cluster is ever transformed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tn_cluster.clusters.basis.local import LocalHamiltonian, SingleExcitations
from tn_cluster.clusters.basis.partition import FockConfiguration, Partition
from tn_cluster.clusters.terms import meanfield
from tn_cluster.hamiltonian import Hamiltonian, hartree_fock
from tn_cluster.hamiltonian.blocks import transformed
from tn_cluster.hamiltonian.integrals import eri_among
from tn_cluster.runtime.finite import finite


class ClusterIntegrals(NamedTuple):
    """The two-electron integrals that one cluster's cumulant meets."""

    inside: np.ndarray  # (pq|rs), all in the cluster.
    three_inside: np.ndarray  # (pq|ra), with a any orbital of the Hamiltonian.


def cluster_integrals(ham: Hamiltonian, orbitals: Sequence[np.ndarray]) -> list[ClusterIntegrals]:
    """Transform the integrals to the orbitals of each cluster, which are given as columns."""
    norb = ham.norb
    integrals = []
    for u in orbitals:
        one_index = u.T @ ham._repulsion.reshape(norb, -1)
        two_indices = u.T @ one_index.reshape(u.shape[1], norb, -1)
        if ham._factors is None:
            three_inside = u.T @ two_indices.reshape(*two_indices.shape[:2], norb, norb)
        else:
            three_inside = np.tensordot(
                two_indices, one_index.reshape(u.shape[1], norb, -1), (2, 2)
            )
        integrals.append(ClusterIntegrals(three_inside @ u, three_inside))
    return integrals


@dataclass(frozen=True, eq=False)
class ClusterFrame:
    """Everything about a product state but its cluster states: the orbitals and the electrons."""

    ham: Hamiltonian
    partition: Partition
    fock: FockConfiguration
    spin_averaged: bool
    rotation: np.ndarray  # Its columns are the clusters' orbitals, in those of `ham`.
    irreps: tuple[int, ...] | None = None  # If given, each cluster's state is held to its irrep,
    spins: tuple[int, ...] | None = None  # and to its 2S.

    @cached_property
    def orbitals(self) -> list[np.ndarray]:
        """Each cluster's columns of `rotation`."""
        return [self.rotation[:, list(cluster)] for cluster in self.partition]

    @cached_property
    def _integrals(self) -> list[ClusterIntegrals]:
        return cluster_integrals(self.ham, self.orbitals)

    @cached_property
    def cluster_eris(self) -> list[np.ndarray]:
        """Each cluster's (pq|rs), with all four orbitals in the cluster."""
        blocks = [self.rotation[meanfield.block(cluster)] for cluster in self.partition]
        mixes_clusters = sum(map(np.count_nonzero, blocks)) != np.count_nonzero(self.rotation)
        if mixes_clusters:
            return [integrals.inside for integrals in self._integrals]
        return [
            transformed(eri_among(self.ham, cluster), u, u, u, u)
            for cluster, u in zip(self.partition, blocks, strict=True)
        ]

    def held_irrep(self, cluster: int) -> int | None:
        """The irrep that a cluster's state must have, or None for any."""
        return None if self.irreps is None else self.irreps[cluster]

    def held_spin(self, cluster: int) -> int | None:
        """The 2S that a cluster's state must have, or None for any."""
        return None if self.spins is None else self.spins[cluster]

    def field_density(self, state: SingleExcitations) -> np.ndarray:
        """The α and β densities with which a cluster state acts on the other clusters."""
        return np.array([state.density.mean(0)] * 2) if self.spin_averaged else state.density

    def field(self, densities: Sequence[np.ndarray]) -> np.ndarray:
        """Compute V of each spin from the clusters' densities, in the orbitals of `ham`."""
        total = sum(u @ density @ u.T for u, density in zip(self.orbitals, densities, strict=True))
        return hartree_fock.coulomb_exchange_of(self.ham, np.asarray(total))

    def mean_field_operator(
        self, cluster: int, field: np.ndarray, density: np.ndarray
    ) -> LocalHamiltonian:
        """Build F_I: the cluster's Hamiltonian in the total `field`, less that of its `density`.

        This is one cluster's part of eq. 1 in the TPS-CEPA paper.
        """
        u = self.orbitals[cluster]
        eri = self.cluster_eris[cluster]
        h1 = u.T @ (self.ham.h1 + field) @ u - hartree_fock.coulomb_exchange(eri, density)
        return LocalHamiltonian(h1, eri)


class ClusterResidual(NamedTuple):
    """How far one cluster's state is from an eigenstate of its F_I."""

    energy: float  # ⟨F_I⟩
    vector: np.ndarray  # (F_I − ⟨F_I⟩) on the state, which is half the gradient of E.


class ProductState:
    """One tensor product state: a unit vector for each cluster, in the orbitals of a frame."""

    def __init__(self, frame: ClusterFrame, vectors: Sequence[np.ndarray]) -> None:
        self.frame = frame
        self.vectors = tuple(vectors)
        self._states = [
            SingleExcitations(len(cluster), sector, vector)
            for cluster, sector, vector in zip(frame.partition, frame.fock, vectors, strict=True)
        ]
        self.densities = [frame.field_density(state) for state in self._states]
        self.field = frame.field(self.densities)
        self._operators: dict[int, LocalHamiltonian] = {}

    def mean_field_operator(self, cluster: int) -> LocalHamiltonian:
        """F_I of one cluster, in the field of the others."""
        if cluster not in self._operators:
            density = self.densities[cluster]
            self._operators[cluster] = self.frame.mean_field_operator(cluster, self.field, density)
        return self._operators[cluster]

    @cached_property
    def _cumulants(self) -> list[np.ndarray]:
        """Λ_I of each cluster: its pair density, less the Coulomb and exchange products of D."""
        return [
            state.pair_density()
            - np.multiply.outer(density.sum(0), density.sum(0))
            + np.einsum("xps,xrq->pqrs", density, density)
            for state, density in zip(self._states, self.densities, strict=True)
        ]

    @cached_property
    def energy(self) -> float:
        """E, which is minimised. It lacks `ecore`, which would cost the line search its digits."""
        frame = self.frame
        one_body = frame.ham.h1 + 0.5 * self.field
        energy = 0.0
        for cluster, u in enumerate(frame.orbitals):
            mean_field = np.vdot(u.T @ one_body @ u, self.densities[cluster])
            correlation = 0.5 * np.vdot(frame.cluster_eris[cluster], self._cumulants[cluster])
            energy += mean_field + correlation
        return finite(float(energy), "The cMF energy")

    @property
    def expectation(self) -> float:
        """⟨H⟩ without `ecore`. It differs from `energy` in a spin-averaged field."""
        if not self.frame.spin_averaged:
            return self.energy
        return ProductState(replace(self.frame, spin_averaged=False), self.vectors).energy

    def orbital_gradient(self) -> np.ndarray:
        """Compute ∂E/∂rotation, as (orbital of `ham`, orbital of a cluster)."""
        frame = self.frame
        fock_matrices = frame.ham.h1 + self.field
        gradient = np.empty_like(frame.rotation)
        for cluster, u in enumerate(frame.orbitals):
            mean_field = (fock_matrices @ u @ self.densities[cluster]).sum(0)
            eri = frame._integrals[cluster].three_inside.reshape(-1, len(u))
            correlation = eri.T @ self._cumulants[cluster].reshape(len(eri), -1)
            gradient[:, list(frame.partition[cluster])] = 2 * (mean_field + correlation)
        return gradient

    def residual(self, cluster: int) -> ClusterResidual:
        """Apply F_I to one cluster's state."""
        vector = self.vectors[cluster]
        image = self.mean_field_operator(cluster).apply(self._states[cluster])
        energy = float(vector @ image)
        return ClusterResidual(energy, image - energy * vector)
