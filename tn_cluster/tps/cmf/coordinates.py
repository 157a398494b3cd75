"""Coordinates for the product states around a given one, and the energy as their function."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tn_cluster.clusters.basis.sectors import in_rotated_orbitals
from tn_cluster.clusters.terms import meanfield
from tn_cluster.tps.cmf.functional import ClusterFrame, ProductState
from tn_cluster.tps.cmf.integrals import slices
from tn_cluster.tps.cmf.symmetry import ProductSymmetry

# Floors on the estimated curvatures, in hartree. They keep the steps along flat coordinates short.
_SOFTEST_ANGLE = 0.05
_SOFTEST_COEFFICIENT = 4 * _SOFTEST_ANGLE


class _Displaced(NamedTuple):
    """The parts of the product state at some point, with what its gradient needs."""

    frame: ClusterFrame
    vectors: list[np.ndarray]
    norms: list[float]  # Of the vectors, before they were normalised.
    cayley_inverse: np.ndarray | None  # (1 − K/2)⁻¹, if there are angles.


class ProductCoordinates:
    """Coordinates around a product state, each scaled by its estimated curvature.

    A point lists the changes of the cluster vectors, then the angles K between orbitals of
    different clusters. The rotation is Cayley's, (1 − K/2)⁻¹ (1 + K/2), whose derivative has a
    closed form. The coordinates refer to the clusters' natural orbitals, where both Hessians are
    nearly diagonal, and keep the product's symmetry.

    Attributes
    ----------
    scales : ndarray
        The change of each coefficient or angle for a unit step of its coordinate.
    stretch : ndarray
        The floor on the angles' curvatures crowds the Hessian's spectrum near 0. Multiplying the
        coordinates by this undoes that.
    """

    def __init__(self, product: ProductState, move_orbitals: bool) -> None:
        self._symmetry = ProductSymmetry.of(product)
        self._natural_orbitals = _natural_orbitals(product, self._symmetry.orbsym)
        frame, vectors = self._symmetry.cleaned(product)
        self._origin = _rotated_within_clusters(frame, vectors, self._natural_orbitals)
        self._pairs = _rotating_pairs(frame, self._symmetry.orbsym, move_orbitals)
        self._parts = slices([*map(len, vectors), len(self._pairs[0])])  # The angles come last.

        of_vectors = np.maximum(self._vector_curvatures(), _SOFTEST_COEFFICIENT)
        of_angles = self._angle_curvatures()
        self.scales = np.append(of_vectors, np.maximum(of_angles, _SOFTEST_ANGLE)) ** -0.5
        truer_scales = np.append(of_vectors, np.maximum(of_angles, _SOFTEST_ANGLE / 25)) ** -0.5
        self.stretch = truer_scales / self.scales

    def product_at(self, point: np.ndarray) -> ProductState:
        """Make the product at `point`, with each cluster's orbitals turned back from natural."""
        displaced = self._displaced(point)
        back = self._natural_orbitals.T
        return _rotated_within_clusters(displaced.frame, displaced.vectors, back)

    def energy(self, point: np.ndarray) -> float:
        """Compute the energy at `point`, without `ecore`."""
        displaced = self._displaced(point)
        return ProductState(displaced.frame, displaced.vectors).energy

    def energy_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Compute the energy at `point`, and its gradient in these coordinates."""
        displaced = self._displaced(point)
        product = ProductState(displaced.frame, displaced.vectors) if point.any() else self._origin
        gradients = [
            self._symmetry.projected(cluster, 2 * product.residual(cluster).vector / norm)
            for cluster, norm in enumerate(displaced.norms)
        ]
        inverse = displaced.cayley_inverse
        if inverse is not None:
            old_orbitals = self._origin.frame.rotation
            by_generator = inverse.T @ old_orbitals.T @ product.orbital_gradient @ inverse.T
            gradients.append((by_generator - by_generator.T)[self._pairs])
        return product.energy, self.scales * np.concatenate(gradients)

    def generic_direction(self, point: np.ndarray) -> np.ndarray:
        """Make a fixed direction of no hidden symmetry, weighted towards the soft coordinates.

        It leaves out what changes nothing: a vector's length, and angles between two full or two
        empty orbitals. The cluster vectors and the angles get equal weight.
        """
        noise = np.random.default_rng(0).standard_normal(len(point))
        *changes, angles = self._split(self.scales**2 * noise)
        for cluster, vector in enumerate(self._displaced(point).vectors):
            change = self._symmetry.projected(cluster, changes[cluster])
            changes[cluster] = change - (vector @ change) * vector
        of_vectors = self.scales[: self._parts[-1].start] * np.concatenate(changes)

        occupations = self._orbital_occupations()
        p, q = self._pairs
        is_redundant = np.abs(occupations[:, p] + occupations[:, q] - 1).min(axis=0) > 1 - 1e-8
        return np.append(_unit_or_zero(of_vectors), _unit_or_zero(angles * ~is_redundant))

    def _split(self, point: np.ndarray) -> list[np.ndarray]:
        return [point[part] for part in self._parts]

    def _displaced(self, point: np.ndarray) -> _Displaced:
        *changes, angles = self._split(self.scales * point)
        vectors = []
        norms = []
        for cluster, change in enumerate(changes):
            vector = self._symmetry.projected(cluster, self._origin.vectors[cluster] + change)
            norms.append(float(vector @ vector) ** 0.5)
            vectors.append(vector / norms[-1])

        frame = self._origin.frame
        if not len(angles):
            return _Displaced(frame, vectors, norms, None)
        identity = np.eye(frame.ham.norb)
        half_angles = np.zeros_like(frame.rotation)  # K/2 is this less its transpose.
        half_angles[self._pairs] = angles / 2
        inverse = np.linalg.inv(identity - half_angles + half_angles.T)
        cayley = 2 * inverse - identity
        return _Displaced(replace(frame, rotation=frame.rotation @ cayley), vectors, norms, inverse)

    def _vector_curvatures(self) -> np.ndarray:
        """Estimate the Hessian's diagonal for the cluster vectors: 2 (F_I's diagonal − ⟨F_I⟩)."""
        origin = self._origin
        curvatures = []
        for cluster, sector in enumerate(origin.frame.fock):
            diagonal = origin.mean_field_operator(cluster).diagonal(sector)
            curvatures.append(2 * (diagonal - origin.residual(cluster).energy))
        return np.concatenate(curvatures)

    def _angle_curvatures(self) -> np.ndarray:
        """Estimate the Hessian's diagonal for the angles, from the Fock matrices as in CASSCF."""
        p, q = self._pairs
        if not len(p):
            return np.empty(0)
        origin = self._origin
        u = origin.frame.rotation
        occupations = self._orbital_occupations()
        energies = np.einsum("spp->sp", origin.fock_matrices)
        twice_generalised_fock = np.einsum("ap,ap->p", u, origin.orbital_gradient)
        exchanged = (occupations[:, p] * energies[:, q] + occupations[:, q] * energies[:, p]).sum(0)
        return np.abs(2 * exchanged - twice_generalised_fock[p] - twice_generalised_fock[q])

    def _orbital_occupations(self) -> np.ndarray:
        """The occupation of each natural orbital, as (spin, orbital)."""
        return np.einsum("spp->sp", self._origin.density)


def _rotating_pairs(
    frame: ClusterFrame, orbsym: np.ndarray, move_orbitals: bool
) -> tuple[np.ndarray, ...]:
    """List the orbitals p and q of each angle. They have one irrep, and lie in two clusters."""
    cluster_of = np.empty(frame.ham.norb, int)
    for cluster, orbitals in enumerate(frame.partition):
        cluster_of[list(orbitals)] = cluster
    share_irrep = orbsym[:, None] == orbsym
    return np.nonzero((cluster_of[:, None] < cluster_of) & share_irrep & move_orbitals)


def _natural_orbitals(product: ProductState, orbsym: np.ndarray) -> np.ndarray:
    """Diagonalise the density within each cluster and irrep. The columns are its eigenvectors."""
    natural = np.zeros_like(product.frame.rotation)
    density = product.density.sum(0)
    for orbitals in map(np.array, product.frame.partition):
        for irrep in set(orbsym[orbitals]):
            of_irrep = orbitals[orbsym[orbitals] == irrep]
            block = np.ix_(of_irrep, of_irrep)
            natural[block] = np.linalg.eigh(density[block]).eigenvectors
    return natural


def _rotated_within_clusters(
    frame: ClusterFrame, vectors: Sequence[np.ndarray], rotation: np.ndarray
) -> ProductState:
    """Write the same state in other orbitals, given a `rotation` that mixes no two clusters."""
    vectors = [
        in_rotated_orbitals(vector, sector, rotation[meanfield.block(orbitals)])
        for vector, sector, orbitals in zip(vectors, frame.fock, frame.partition, strict=True)
    ]
    return ProductState(replace(frame, rotation=frame.rotation @ rotation), vectors)


def _unit_or_zero(vector: np.ndarray) -> np.ndarray:
    norm = np.linalg.norm(vector)
    return vector / norm if norm > 1e-10 else 0 * vector
