"""The energy of one tensor product state, and its derivatives.

    E = ecore + Σ_σ tr (h + ½ V_σ) D_σ + ½ Σ_I Σ (pq|rs) Λ_I[p, q, r, s]

V is the Coulomb and exchange field of all the clusters' densities D. The cumulant Λ_I is the part
of cluster I's pair density that its D does not give. So no integral with more than two indices
outside a cluster is ever transformed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from tn_cluster.clusters.basis.kinds import DENSITY
from tn_cluster.clusters.basis.links import links
from tn_cluster.clusters.basis.local import LocalHamiltonian
from tn_cluster.clusters.basis.partition import FockConfiguration, Partition, Sector
from tn_cluster.clusters.basis.sectors import strings
from tn_cluster.clusters.kernels.ladders import KET, PRODUCT
from tn_cluster.hamiltonian import Hamiltonian
from tn_cluster.hamiltonian.integrals import eri_among
from tn_cluster.runtime.finite import finite
from tn_cluster.tps.cmf.integrals import ClusterIntegrals, Repulsion, pairs_of
from tn_cluster.tps.cmf.kernels import determinants
from tn_cluster.tps.cmf.kernels import pairs as pair_kernels


@lru_cache(maxsize=256)
def pair_links(norb: int, count: int) -> np.ndarray:
    """List the links between the strings of one spin, as `kernels.determinants` takes them."""
    table = links(norb, (count, 0), DENSITY)
    table = table[table[:, PRODUCT] > 0]  # Product 0 is the identity.
    bra, _, product, sign = table[np.argsort(table[:, KET], kind="stable")].T
    pair = pairs_of(norb).address.ravel()[product - 1]
    n_strings = len(strings(norb, count))
    by_ket = np.column_stack([pair, bra, sign]).astype(np.int64)
    return by_ket.reshape(n_strings, len(by_ket) // n_strings, 3)


class ExcitedState:
    """A cluster state with p†q + q†p applied to it, for each pair of orbitals.

    Attributes
    ----------
    density : ndarray, shape (spin, orbital, orbital)
        ⟨p†q⟩.
    """

    def __init__(self, norb: int, sector: Sector, vector: np.ndarray) -> None:
        pairs = pairs_of(norb)
        self._alpha = pair_links(norb, sector[0])
        self._beta = pair_links(norb, sector[1])
        self._state = np.array(vector, float).reshape(len(self._alpha), len(self._beta))
        self._excited = np.zeros((len(pairs.p), *self._state.shape))
        means = np.zeros((2, len(pairs.p)))
        determinants.excite(self._state, self._alpha, self._beta, self._excited, means)
        self.density = (means / pairs.orders).take(pairs.address, axis=1)

    def cumulant(self, density: np.ndarray) -> np.ndarray:
        """Compute Λ over pairs: the pair density, less the Coulomb and exchange products of D."""
        excited = self._excited.reshape(len(self._excited), -1)
        cumulant = excited @ excited.T
        pair_kernels.subtract_uncorrelated(density, cumulant)
        return cumulant

    def image(self, h1: np.ndarray, eri: np.ndarray) -> np.ndarray:
        """Multiply the state by a Hamiltonian, whose `eri` is over pairs."""
        one = np.empty((2, len(eri)))
        pair_kernels.one_electron_terms(h1, eri, one)
        halfway = (eri @ self._excited.reshape(len(eri), -1)).reshape(self._excited.shape)
        image = np.zeros(self._state.shape)
        determinants.add_image(self._state, self._alpha, self._beta, one, halfway, image)
        return image.ravel()


class _Layout(NamedTuple):
    """Where the clusters lie in a matrix over all the orbitals."""

    orbitals: list[np.ndarray]  # Those of each cluster.
    blocks: list[np.ndarray]  # Each cluster's block, as indices into the flattened matrix.
    is_between: np.ndarray  # Whether two orbitals lie in different clusters.


@lru_cache(maxsize=16)
def _layout(partition: Partition) -> _Layout:
    norb = sum(map(len, partition))
    orbitals = [np.array(cluster) for cluster in partition]
    blocks = [norb * cluster[:, None] + cluster for cluster in orbitals]
    is_between = np.ones((norb, norb), bool)
    for block in blocks:
        is_between.flat[block] = False
    return _Layout(orbitals, blocks, is_between)


@dataclass(frozen=True, eq=False)
class ClusterFrame:
    """Everything about a product state but its cluster states: the orbitals and the electrons."""

    ham: Hamiltonian
    repulsion: Repulsion  # That of `ham`. All the frames of one minimisation share it.
    partition: Partition
    fock: FockConfiguration
    spin_averaged: bool
    rotation: np.ndarray  # Its columns are the clusters' orbitals, in those of `ham`.
    irreps: tuple[int, ...] | None = None  # If given, each cluster's state is held to its irrep,
    spins: tuple[int, ...] | None = None  # and to its 2S.

    @cached_property
    def layout(self) -> _Layout:
        """Where the clusters lie among the orbitals."""
        return _layout(self.partition)

    @cached_property
    def orbitals(self) -> list[np.ndarray]:
        """Each cluster's columns of `rotation`."""
        return [self.rotation.take(cluster, axis=1) for cluster in self.layout.orbitals]

    @cached_property
    def integrals(self) -> Sequence[ClusterIntegrals]:
        """Each cluster's integrals, with what their derivative by its orbitals needs."""
        return self.repulsion.of_clusters(self.orbitals)

    @cached_property
    def cluster_eris(self) -> list[np.ndarray]:
        """Each cluster's (pq|rs), with all four orbitals in the cluster, over pairs."""
        if "integrals" in vars(self) or self.rotation[self.layout.is_between].any():
            return [integrals.eri for integrals in self.integrals]
        eris = []
        for cluster, block in zip(self.partition, self.layout.blocks, strict=True):
            eri = pairs_of(len(cluster)).packed(eri_among(self.ham, cluster))
            products = np.empty(eri.shape)
            pair_kernels.pair_products(self.rotation.take(block), products)
            eris.append(products @ eri @ products.T)
        return eris

    def held_irrep(self, cluster: int) -> int | None:
        """The irrep that a cluster's state must have, or None for any."""
        return None if self.irreps is None else self.irreps[cluster]

    def held_spin(self, cluster: int) -> int | None:
        """The 2S that a cluster's state must have, or None for any."""
        return None if self.spins is None else self.spins[cluster]

    def field_density(self, state: ExcitedState) -> np.ndarray:
        """The α and β densities with which a cluster state acts on the other clusters."""
        return np.array([state.density.mean(0)] * 2) if self.spin_averaged else state.density


class MeanField:
    """The field of one density for each cluster, and the F_I that it makes."""

    def __init__(self, frame: ClusterFrame, densities: Sequence[np.ndarray]) -> None:
        self.frame = frame
        self.densities = densities
        self._own_h1: dict[int, np.ndarray] = {}

    @cached_property
    def density(self) -> np.ndarray:
        """D of each spin, in the clusters' orbitals."""
        norb = self.frame.ham.norb
        density = np.zeros((2, norb * norb))
        for block, own in zip(self.frame.layout.blocks, self.densities, strict=True):
            density[:, block] = own
        return density.reshape(2, norb, norb)

    @cached_property
    def fock_matrices(self) -> np.ndarray:
        """h + V of each spin, in the clusters' orbitals."""
        frame = self.frame
        u = frame.rotation
        return u.T @ (frame.ham.h1 + frame.repulsion.field(u @ self.density @ u.T)) @ u

    def own_h1(self, cluster: int) -> np.ndarray:
        """The one-electron part of F_I: a block of h + V, less the cluster's own field."""
        if cluster not in self._own_h1:
            frame = self.frame
            eri = frame.cluster_eris[cluster]
            h1 = self.fock_matrices.reshape(2, -1).take(frame.layout.blocks[cluster], axis=1)
            pair_kernels.subtract_own_field(eri, self.densities[cluster], h1)
            self._own_h1[cluster] = h1
        return self._own_h1[cluster]

    def mean_field_operator(self, cluster: int) -> LocalHamiltonian:
        """Build F_I: the cluster's Hamiltonian in the field of the others.

        This is one cluster's part of eq. 1 in the TPS-CEPA paper.
        """
        pairs = pairs_of(len(self.frame.partition[cluster]))
        eri = pairs.unpacked(self.frame.cluster_eris[cluster])
        return LocalHamiltonian(self.own_h1(cluster), eri)


class ClusterResidual(NamedTuple):
    """How far one cluster's state is from an eigenstate of its F_I."""

    energy: float  # ⟨F_I⟩
    vector: np.ndarray  # (F_I − ⟨F_I⟩) on the state, which is half the gradient of E.


class ProductState(MeanField):
    """One tensor product state: a unit vector for each cluster, in the orbitals of a frame."""

    def __init__(self, frame: ClusterFrame, vectors: Sequence[np.ndarray]) -> None:
        self.vectors = tuple(vectors)
        self._states = [
            ExcitedState(len(cluster), sector, vector)
            for cluster, sector, vector in zip(frame.partition, frame.fock, vectors, strict=True)
        ]
        self._residuals: dict[int, ClusterResidual] = {}
        super().__init__(frame, [frame.field_density(state) for state in self._states])

    @cached_property
    def _cumulants(self) -> list[np.ndarray]:
        states = zip(self._states, self.densities, strict=True)
        return [state.cumulant(density) for state, density in states]

    @cached_property
    def energy(self) -> float:
        """E, which is minimised. It lacks `ecore`, which would cost the line search its digits."""
        frame = self.frame
        u = frame.rotation
        correlation = sum(map(np.vdot, frame.cluster_eris, self._cumulants))
        mean_field = np.vdot(u.T @ frame.ham.h1 @ u + self.fock_matrices, self.density)
        return finite(float(mean_field + correlation) / 2, "The cMF energy")

    @property
    def expectation(self) -> float:
        """⟨H⟩ without `ecore`. It differs from `energy` in a spin-averaged field."""
        if not self.frame.spin_averaged:
            return self.energy
        return ProductState(replace(self.frame, spin_averaged=False), self.vectors).energy

    @cached_property
    def orbital_gradient(self) -> np.ndarray:
        """∂E/∂rotation, as (orbital of `ham`, orbital of a cluster)."""
        frame = self.frame
        correlation = np.empty(frame.rotation.shape)
        parts = zip(frame.layout.orbitals, frame.integrals, self._cumulants, strict=True)
        for orbitals, integrals, cumulant in parts:
            correlation[:, orbitals] = integrals.derivative(cumulant)
        alpha, beta = self.fock_matrices @ self.density
        return correlation + 2 * frame.rotation @ (alpha + beta)

    def residual(self, cluster: int) -> ClusterResidual:
        """Apply F_I to one cluster's state."""
        if cluster not in self._residuals:
            vector = self.vectors[cluster]
            eri = self.frame.cluster_eris[cluster]
            image = self._states[cluster].image(self.own_h1(cluster), eri)
            energy = float(vector @ image)
            self._residuals[cluster] = ClusterResidual(energy, image - energy * vector)
        return self._residuals[cluster]
