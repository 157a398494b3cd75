"""Coordinates for the product states around a given one, and the energy as their function."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsv

from tn_cluster.clusters.basis.sectors import in_rotated_orbitals
from tn_cluster.clusters.terms import meanfield
from tn_cluster.tps.cmf.cluster_states import EvenStates, SectorProblem, cholesky_above
from tn_cluster.tps.cmf.functional import ClusterFrame, ProductState
from tn_cluster.tps.cmf.integrals import slices
from tn_cluster.tps.cmf.symmetry import ProductSymmetry

# Floors on the estimated curvatures, in hartree. They keep the steps along flat coordinates short.
_SOFTEST_ANGLE = 0.05
_SOFTEST_COEFFICIENT = 4 * _SOFTEST_ANGLE

_FEWEST_FOR_FULL_HESSIAN = 100
"""With fewer determinants, the diagonal of a cluster's Hessian is estimate enough."""


class _DiagonalScaling(NamedTuple):
    """Coordinates for one cluster's vector: its coefficients, each over its own scale."""

    scales: np.ndarray

    @property
    def size(self) -> int:
        return len(self.scales)

    def change(self, coordinates: np.ndarray) -> np.ndarray:
        """Turn a step in the coordinates into the change of the vector."""
        return self.scales * coordinates

    def gradient(self, by_coefficient: np.ndarray) -> np.ndarray:
        """Turn a gradient by the coefficients into that by the coordinates."""
        return self.scales * by_coefficient

    def weighted(self, noise: np.ndarray) -> np.ndarray:
        """Make a change of the vector, by multiplying `noise` by the inverse Hessian."""
        return self.scales**2 * noise


class _CholeskyScaling(NamedTuple):
    """Coordinates in which a cluster's own Hessian is 1, for a vector that a spin flip keeps."""

    states: EvenStates
    cholesky: np.ndarray  # The Hessian's lower factor, between `states`.

    @property
    def size(self) -> int:
        return len(self.cholesky)

    def change(self, coordinates: np.ndarray) -> np.ndarray:
        return self.states.vector(dtrsv(self.cholesky, coordinates, lower=True, trans=True))

    def gradient(self, by_coefficient: np.ndarray) -> np.ndarray:
        return dtrsv(self.cholesky, self.states.coefficients(by_coefficient), lower=True)

    def weighted(self, noise: np.ndarray) -> np.ndarray:
        return self.change(dtrsv(self.cholesky, noise, lower=True))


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
    size : int
        The number of coordinates.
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
        self._scalings = [self._scaling(cluster) for cluster in range(len(vectors))]
        of_angles = self._angle_curvatures()
        self._angle_scales = np.maximum(of_angles, _SOFTEST_ANGLE) ** -0.5

        self._parts = slices([*(scaling.size for scaling in self._scalings), len(of_angles)])
        self.size = self._parts[-1].stop
        self.stretch = np.ones(self.size)
        truer_scales = np.maximum(of_angles, _SOFTEST_ANGLE / 25) ** -0.5
        self.stretch[self._parts[-1]] = truer_scales / self._angle_scales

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
        gradients = []
        for cluster, norm in enumerate(displaced.norms):
            gradient = self._symmetry.projected(
                cluster, 2 / norm * product.residual(cluster).vector
            )
            gradients.append(self._scalings[cluster].gradient(gradient))
        inverse = displaced.cayley_inverse
        if inverse is not None:
            old_orbitals = self._origin.frame.rotation
            by_generator = inverse.T @ old_orbitals.T @ product.orbital_gradient @ inverse.T
            gradients.append(self._angle_scales * (by_generator - by_generator.T)[self._pairs])
        return product.energy, np.concatenate(gradients)

    def generic_direction(self, point: np.ndarray) -> np.ndarray:
        """Make a fixed direction of no hidden symmetry, weighted towards the soft coordinates.

        It leaves out what changes nothing: a vector's length, and angles between two full or two
        empty orbitals. The cluster vectors and the angles get equal weight.
        """
        noise = np.random.default_rng(0).standard_normal(len(point))
        *steps, angles = self._split(noise)
        for cluster, vector in enumerate(self._displaced(point).vectors):
            scaling = self._scalings[cluster]
            change = self._symmetry.projected(cluster, scaling.weighted(steps[cluster]))
            steps[cluster] = scaling.gradient(change - (vector @ change) * vector)
        of_vectors = np.concatenate(steps)
        angles = self._angle_scales**2 * angles

        occupations = self._orbital_occupations()
        p, q = self._pairs
        is_redundant = np.abs(occupations[:, p] + occupations[:, q] - 1).min(axis=0) > 1 - 1e-8
        return np.append(_unit_or_zero(of_vectors), _unit_or_zero(angles * ~is_redundant))

    def _split(self, point: np.ndarray) -> list[np.ndarray]:
        return [point[part] for part in self._parts]

    def _displaced(self, point: np.ndarray) -> _Displaced:
        *steps, angles = self._split(point)
        vectors = []
        norms = []
        for cluster, step in enumerate(steps):
            change = self._scalings[cluster].change(step)
            vector = self._symmetry.projected(cluster, self._origin.vectors[cluster] + change)
            norms.append(float(vector @ vector) ** 0.5)
            vectors.append(vector / norms[-1])

        frame = self._origin.frame
        if not len(angles):
            return _Displaced(frame, vectors, norms, None)
        identity = np.eye(frame.ham.norb)
        half_angles = np.zeros_like(frame.rotation)  # K/2 is this less its transpose.
        half_angles[self._pairs] = self._angle_scales * angles / 2
        inverse = np.linalg.inv(identity - half_angles + half_angles.T)
        cayley = 2 * inverse - identity
        return _Displaced(replace(frame, rotation=frame.rotation @ cayley), vectors, norms, inverse)

    def _scaling(self, cluster: int) -> _DiagonalScaling | _CholeskyScaling:
        """Estimate the Hessian for a cluster's vector: 2 (F_I − ⟨F_I⟩), or else its diagonal."""
        origin = self._origin
        vector = origin.vectors[cluster]
        local = origin.mean_field_operator(cluster)
        sector = origin.frame.fock[cluster]
        energy = origin.residual(cluster).energy
        if self._symmetry.parities[cluster] == 1 and len(vector) >= _FEWEST_FOR_FULL_HESSIAN:
            blocks = SectorProblem(local, sector, np.zeros(local.norb, int), 0.0).flip_blocks
            if blocks is not None:
                # The vector's length changes nothing, so give it any curvature.
                own = blocks.states.coefficients(vector)
                hessian = 2 * blocks.even + np.outer(own, own)
                cholesky = cholesky_above(hessian, 2 * energy - _SOFTEST_ANGLE)
                if cholesky is not None:
                    return _CholeskyScaling(blocks.states, cholesky)
        curvatures = 2 * (local.diagonal(sector) - energy)
        return _DiagonalScaling(np.maximum(curvatures, _SOFTEST_COEFFICIENT) ** -0.5)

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
