"""Lowering the energy of one tensor product state: cluster by cluster, or all at once."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import scipy.optimize

from tn_cluster.clusters import meanfield
from tn_cluster.clusters.local import LocalHamiltonian
from tn_cluster.clusters.sectors import in_rotated_orbitals
from tn_cluster.runtime.threads import parallel_map
from tn_cluster.tps.cluster_states import ClusterState, SectorProblem
from tn_cluster.tps.functional import Frame, Product
from tn_cluster.tps.symmetry import Symmetry, orbital_irreps

TARGET = 1e-7
"""For the gradient, in units where the energy is half its square above the minimum."""

CONVERGED = 1e-6
"""The scaled gradient that counts as converged. Rounding can stop a search short of its aim."""

_LOWER = 1e-9
_SOFTEST = 0.05


def first_product(frame: Frame) -> Product:
    """Each cluster's ground state in the field of evenly spread electrons."""
    densities = []
    for orbitals, sector in zip(frame.partition, frame.fock, strict=True):
        counts = np.full(2, sum(sector) / 2) if frame.spin_averaged else np.array(sector)
        densities.append(np.multiply.outer(counts / len(orbitals), np.eye(len(orbitals))))
    field = frame.field(densities)

    def solve(cluster: int) -> np.ndarray:
        local = frame.local(cluster, field, densities[cluster])
        return _ground_state(frame, cluster, local, 1e-4).vector

    return Product(frame, parallel_map(solve, range(len(densities))))


def relaxed(
    product: Product, move_orbitals: bool, max_steps: int, report: Callable[[float], None]
) -> tuple[Product, bool]:
    """Minimise in rounds, each with fresh curvatures, until no cluster has a lower state.

    `report` gets the energy of each step. The flag says whether the minimum was reached.
    """
    steps = 0

    def counted(energy: float) -> None:
        nonlocal steps
        steps += 1
        report(energy)

    length = 8
    for _ in range(max_steps):
        if steps >= max_steps:
            break
        before = product.energy
        product, gradient = minimised(
            product, move_orbitals, min(length, max_steps - steps), counted
        )
        length = min(5 * length, 200)
        stalled = product.energy > before - 1e-14 * abs(before)
        if gradient < CONVERGED or stalled:
            lower = reseated(product)
            if lower is None:
                # In large units, the energy's last digit hides a larger gradient.
                return product, gradient < max(CONVERGED, 1e-6 * abs(before) ** 0.5)
            product = lower
            counted(product.energy)
    return product, False


def _ground_state(
    frame: Frame, cluster: int, local: LocalHamiltonian, residual: float
) -> ClusterState:
    """Of the irrep and spin that the frame holds the cluster to, if any."""
    labels = orbital_irreps(frame)[list(frame.partition[cluster])]
    irrep = None if frame.irreps is None else frame.irreps[cluster]
    twos = None if frame.spins is None else frame.spins[cluster]
    return SectorProblem(local, frame.fock[cluster], labels, residual).lowest(irrep, twos)


def reseated(product: Product) -> Product | None:
    """With each cluster in turn put in the ground state of its F_I, or None if all are in it.

    No gradient leads from a state to a lower one of another spin or symmetry.
    """

    def lower(state: Product, cluster: int) -> np.ndarray | None:
        ground = _ground_state(state.frame, cluster, state.local(cluster), 1e-5)
        return ground.vector if ground.energy < state.residual(cluster)[0] - _LOWER else None

    start = product
    found = parallel_map(lambda cluster: lower(start, cluster), range(len(start.vectors)))
    for cluster, vector in enumerate(found):
        if vector is not None and product is not start:
            vector = lower(product, cluster)
        if vector is not None:
            vectors = [*product.vectors[:cluster], vector, *product.vectors[cluster + 1 :]]
            product = Product(product.frame, vectors)
    return None if product is start else product


def minimised(
    product: Product, move_orbitals: bool, steps: int, report: Callable[[float], None]
) -> tuple[Product, float]:
    """Up to `steps` of L-BFGS on all cluster vectors and orbitals, and the gradient that is left.

    It runs in the clusters' natural orbitals, where both Hessians are nearly diagonal.
    """
    symmetry, natural = Symmetry.of(product), np.zeros_like(product.frame.rotation)
    density = meanfield.assembled(product.frame.partition, product.densities).sum(0)
    for orbitals in map(np.array, product.frame.partition):
        for label in set(symmetry.labels[orbitals]):
            block = np.ix_(*[orbitals[symmetry.labels[orbitals] == label]] * 2)
            natural[block] = np.linalg.eigh(density[block]).eigenvectors
    chart = _Chart(_turned(*symmetry.cleaned(product), natural), move_orbitals, symmetry)
    start, slope = chart.evaluate(np.zeros(len(chart.scales)))
    if np.abs(slope).max() < TARGET:
        return product, float(np.abs(slope).max())

    # L-BFGS-B's first step has unit length; these units make it the Newton step, or a safe one.
    unit = min(float(np.linalg.norm(slope)), 0.3)

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        energy, gradient = chart.evaluate(unit * point)
        return (energy - start) / unit**2, gradient / unit

    found = scipy.optimize.minimize(
        objective,
        np.zeros(len(slope)),
        jac=True,
        method="L-BFGS-B",
        callback=lambda intermediate_result: report(start + unit**2 * intermediate_result.fun),
        options={"maxiter": steps, "maxcor": 20, "gtol": TARGET / unit, "ftol": 0.0, "maxls": 8},
    )
    end = chart.at(unit * found.x)
    return _turned(end.frame, end.vectors, natural.T), unit * float(np.abs(found.jac).max())


def _turned(frame: Frame, vectors: Sequence[np.ndarray], inside: np.ndarray) -> Product:
    """The same state after a rotation that mixes no two clusters."""
    vectors = [
        in_rotated_orbitals(vector, sector, inside[meanfield.block(orbitals)])
        for vector, sector, orbitals in zip(vectors, frame.fock, frame.partition, strict=True)
    ]
    return Product(replace(frame, rotation=frame.rotation @ inside), vectors)


class _Chart:
    """Coordinates around a product state, each scaled by its estimated curvature.

    They are changes of the cluster vectors, then the angles K between orbitals of different
    clusters. The rotation is Cayley's, (1 − K/2)⁻¹ (1 + K/2), whose derivative is closed.
    """

    def __init__(self, origin: Product, move_orbitals: bool, symmetry: Symmetry) -> None:
        self._origin, self._symmetry, frame = origin, symmetry, origin.frame
        owners = np.empty(frame.ham.norb, int)
        for cluster, orbitals in enumerate(frame.partition):
            owners[list(orbitals)] = cluster
        alike = symmetry.labels[:, None] == symmetry.labels
        self._pairs = np.nonzero((owners[:, None] < owners) & alike & move_orbitals)
        self._edges = np.cumsum([len(vector) for vector in origin.vectors])
        curvatures = [
            2 * (origin.local(cluster).diagonal(sector) - origin.residual(cluster)[0])
            for cluster, sector in enumerate(frame.fock)
        ]
        curvatures = [np.maximum(own, 4 * _SOFTEST) for own in curvatures]
        self.scales = np.concatenate([*curvatures, self._orbital_curvatures()]) ** -0.5

    def _orbital_curvatures(self) -> np.ndarray:
        origin, frame, (p, q) = self._origin, self._origin.frame, self._pairs
        if not len(p):
            return np.empty(0)
        u = frame.rotation
        filling = np.einsum("spp->sp", meanfield.assembled(frame.partition, origin.densities))
        levels = np.einsum("ap,sap->sp", u, (frame.ham.h1 + origin.field) @ u)
        own = np.einsum("ap,ap->p", u, origin.orbital_gradient())
        crossed = (filling[:, p] * levels[:, q] + filling[:, q] * levels[:, p]).sum(0)
        return np.maximum(np.abs(2 * crossed - own[p] - own[q]), _SOFTEST)

    def at(self, point: np.ndarray) -> Product:
        return self._unpacked(point)[0]

    def evaluate(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The energy and its gradient."""
        product, norms, inverse = self._unpacked(point)
        parts = [
            self._symmetry.projected(cluster, 2 * product.residual(cluster)[1] / norm)
            for cluster, norm in enumerate(norms)
        ]
        if inverse is not None:
            slope = (
                inverse.T @ self._origin.frame.rotation.T @ product.orbital_gradient() @ inverse.T
            )
            parts.append((slope - slope.T)[self._pairs])
        return product.energy, self.scales * np.concatenate(parts)

    def _unpacked(self, point: np.ndarray) -> tuple[Product, list[float], np.ndarray | None]:
        *changes, angles = np.split(self.scales * point, self._edges)
        vectors = [
            self._symmetry.projected(cluster, self._origin.vectors[cluster] + change)
            for cluster, change in enumerate(changes)
        ]
        norms = [float(np.linalg.norm(vector)) for vector in vectors]
        frame, inverse = self._origin.frame, None
        if len(angles):
            half, one = np.zeros_like(frame.rotation), np.eye(frame.ham.norb)
            half[self._pairs] = angles / 2
            inverse = np.linalg.inv(one - half + half.T)
            frame = replace(frame, rotation=frame.rotation @ (2 * inverse - one))
        return Product(frame, [v / n for v, n in zip(vectors, norms, strict=True)]), norms, inverse
