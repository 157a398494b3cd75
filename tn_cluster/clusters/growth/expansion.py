"""Growing a basis by what H asks for, and the energy that still lies outside it.

A direction u outside the basis, which the images reach with the squared norm s², gets about the
weight s² / D² in the wavefunction, and lowers the energy by s² / D. The gap D is its F_I above the
cluster's lowest state with as many electrons.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import ceil

import numpy as np

from tn_cluster.clusters.basis.cluster_basis import ClusterBasis, ClusterSector, SectorStates
from tn_cluster.clusters.basis.kinds import IDENTITY
from tn_cluster.clusters.basis.links import reached
from tn_cluster.clusters.basis.sectors import SMALL_SECTOR, sector_size
from tn_cluster.clusters.growth.addition import Addition
from tn_cluster.clusters.growth.drive import drives
from tn_cluster.clusters.growth.images import Route, routes_into, sampled_images
from tn_cluster.clusters.growth.sources import Roots, Sources, sources_of
from tn_cluster.clusters.terms.term_table import TermTable
from tn_cluster.runtime.machine import memory
from tn_cluster.runtime.machine.threads import parallel_map

_WEIGHT_PER_EPS = 0.03
"""A state joins the basis if its weight is expected to pass this share of ε."""

_NEGLIGIBLE_PER_EPS = 0.01
"""A route that cannot bring this share of ε is left out of the estimate of the energy."""

_SMALLEST_WEIGHT = 1e-18

_BATCH = 16
_IMAGES_PER_STATE = 1.5
"""With fewer, the leading directions of the images are poor guesses for those of the density."""

_KRYLOV_STEPS = 20
_IMAGES_FOR_GAP = 4
_IMAGES_FOR_ENERGY = 8

_ALL_ORDERS = 4.0
"""The missing energy is at most about this many times Σ s² / D. Fitted on small molecules."""


def grown(
    table: TermTable, basis: ClusterBasis, groups: Sequence[Roots], eps: float
) -> ClusterBasis:
    """Add the cluster states that a selection at ε may need, if the basis is one that grows.

    They go at the end of each sector, so the roots stay valid in the new basis.
    """
    if not basis.grows:
        return basis
    least_weight = max(_WEIGHT_PER_EPS * eps, _SMALLEST_WEIGHT)
    targets = _Target.all(table, basis, sources_of(groups), least_weight)
    if basis.mirrored:
        targets = [each for each in targets if basis.original(each.key) == each.key]
    blocks = parallel_map(lambda target: target.grown(least_weight), targets)
    return basis.replaced({key: states for block in blocks for key, states in block.items()})


def outside_energies(
    table: TermTable, basis: ClusterBasis, groups: Sequence[Roots], eps: float
) -> np.ndarray:
    """Estimate how far each root, selected at ε, would fall if the basis had all its states."""
    by_root = [
        sources_of([Roots(roots.space, vector[None])])
        for roots in groups
        for vector in roots.vectors
    ]
    targets = _Target.all(table, basis, sources_of(groups), _NEGLIGIBLE_PER_EPS * eps)
    energies = parallel_map(lambda target: target.energies(by_root), targets)
    return _ALL_ORDERS * np.sum([np.zeros(len(by_root)), *energies], axis=0)


class _Target:
    """A sector that H leads to, and that is not whole."""

    def __init__(self, basis: ClusterBasis, key: ClusterSector, routes: list[Route]) -> None:
        self.key = key
        self._basis = basis
        self._routes = routes
        cluster, sector = key
        self._n_determinants = sector_size(basis.local[cluster].norb, sector)
        self._lowest = _lowest_energy(basis, cluster, sum(sector))
        self._least_gap = _least_gap(basis, cluster)
        self._rng = np.random.default_rng([cluster, *sector, basis.size(key)])

    @classmethod
    def all(
        cls, table: TermTable, basis: ClusterBasis, sources: Sources, least_weight: float
    ) -> list["_Target"]:
        """List them, the largest first. Routes too faint to bring `least_weight` are left out."""
        by_cluster = drives(table)
        whole = replace(basis, truncated=False)
        keys = {
            (cluster, reached(sector, kind))
            for cluster, sector in sources
            for kind in (IDENTITY, *by_cluster[cluster])
        }
        targets = []
        for key in sorted(keys, key=lambda key: (-whole.size(key), key)):
            if basis.size(key) < whole.size(key):
                routes = routes_into(basis, key, by_cluster[key[0]], sources)
                routes = list(_strong_enough(basis, key[0], routes, least_weight))
                if routes:
                    targets.append(cls(basis, key, routes))
        return targets

    def energies(self, by_root: Sequence[Sources]) -> np.ndarray:
        """Estimate Σ s² / D for each root, from its own sources."""
        cluster, _ = self.key
        addition = Addition(self._basis, self.key)
        count = ceil(_IMAGES_FOR_ENERGY / len(by_root))
        images = []
        for sources in by_root:
            routes = [
                route._replace(source=sources[cluster, route.sector])
                for route in self._routes
                if (cluster, route.sector) in sources
            ]
            images.append(sampled_images(self._basis, self.key, addition, routes, count, self._rng))
        squares = np.array([np.vdot(part, part) for part in images]) / count
        return squares / self._gap(addition, np.hstack(images))

    def grown(self, least_weight: float) -> dict[ClusterSector, SectorStates]:
        """Give the sector's states with all directions above `least_weight`, if there are any."""
        addition = Addition(self._basis, self.key)
        images = self._images(addition, _BATCH)
        gap = self._gap(addition, images)
        least_square = least_weight * gap**2
        if np.vdot(images, images) / _BATCH <= least_square:
            return {}
        if self._n_determinants <= SMALL_SECTOR:
            addition.complete()
            return addition.block()

        # 1. Draw images until they far outnumber the directions that pass.
        while True:
            count = images.shape[1]
            squares = [np.linalg.eigvalsh(part.T @ part) for part in addition.by_irrep(images)]
            n_passing = np.count_nonzero(np.array(squares) > least_square * count, axis=1).max()
            if count >= _IMAGES_PER_STATE * n_passing + _BATCH / 2:
                break
            images = np.hstack([images, self._images(addition, _BATCH * (1 + count // 32))])
        driven = addition.add(images / count**0.5, least_square)

        # 2. The first-order states are these divided by F_I − E, so add what F_I makes of them.
        for _ in range(_KRYLOV_STEPS if driven.size else 0):
            residuals = addition.residuals(driven, self._lowest, self._least_gap)
            if not addition.add(residuals, least_square).size:
                break
        return addition.block()

    def _images(self, addition: Addition, count: int) -> np.ndarray:
        cluster, sector = self.key
        n_states = self._basis.size(self.key)
        memory.require(
            8 * self._n_determinants * (3 * n_states + 20 * count),
            f"Growing the {n_states:,} states of cluster {cluster} in the sector {sector}",
            "Raise eps, or use smaller clusters.",
        )
        return sampled_images(self._basis, self.key, addition, self._routes, count, self._rng)

    def _gap(self, addition: Addition, images: np.ndarray) -> float:
        """Find D for the mean of some images."""
        some = images[:, :_IMAGES_FOR_GAP]
        square = float(np.vdot(some, some))
        if square == 0:
            return 1.0
        gap = float(np.vdot(some, addition.local_images(some))) / square - self._lowest
        return max(gap, self._least_gap)


def _lowest_energy(basis: ClusterBasis, cluster: int, n_electrons: int) -> float:
    """Find a cluster's lowest F_I with so many electrons, or extrapolate it from nearer counts."""
    lowest: dict[int, float] = {}
    for (other, sector), states in basis.blocks.items():
        if other == cluster:
            lowest[sum(sector)] = min(lowest.get(sum(sector), np.inf), states.energies.min())
    near, *others = sorted(lowest, key=lambda count: abs(count - n_electrons))
    if near == n_electrons or not others:
        return lowest[near]
    slope = (lowest[near] - lowest[others[0]]) / (near - others[0])
    return lowest[near] + slope * (n_electrons - near)


def _least_gap(basis: ClusterBasis, cluster: int) -> float:
    """Find a floor for D, as a tenth of the spread of the cluster's integrals."""
    local = basis.local[cluster]
    spread = np.ptp(np.linalg.eigvalsh(local.h1)) + np.abs(local.eri).max()
    return max(float(spread) / 10, 1e-6)


def _strong_enough(
    basis: ClusterBasis, cluster: int, routes: list[Route], least_weight: float
) -> Iterator[Route]:
    least_square = least_weight * _least_gap(basis, cluster) ** 2
    for route in routes:
        square = np.square(route.source.amplitudes).sum() * np.square(route.operators).sum()
        if route.kind == IDENTITY or square > least_square:
            yield route
