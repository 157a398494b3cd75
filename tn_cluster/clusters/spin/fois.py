"""The first-order interacting space (FOIS) of spin-adapted roots.

The steps are those of `sigma/fois.py`, with a tuple in the place of a product state and the norm
over its paths in the place of |c|. Roots of several spins over the same tuples are treated in one
pass. They then lose the same contributions to the screen, and select the same tuples.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from math import inf
from typing import NamedTuple, cast

import numpy as np

from tn_cluster.clusters.basis.cluster_basis import ClusterBasis
from tn_cluster.clusters.kernels.columns import OperatorColumns
from tn_cluster.clusters.kernels.perturbation import SMALLEST_GAP, Cutoffs, Targets
from tn_cluster.clusters.kernels.walk import Kets
from tn_cluster.clusters.sigma import fois_buffers
from tn_cluster.clusters.sigma.fois import (
    FOIS,
    NOISE,
    BatchNumber,
    FOISJob,
    FOISSetUp,
    fock_of_largest,
    joined,
    map_batches,
)
from tn_cluster.clusters.sigma.targets import Sampling, TargetPlan
from tn_cluster.clusters.sigma.tps_space import TPSSpace, ranges
from tn_cluster.clusters.spin.coupled_space import CoupledSpace
from tn_cluster.clusters.spin.coupling import path_counts, spins_of
from tn_cluster.clusters.spin.kernels.fois import CoupledKets, CoupledWork, keep_routes
from tn_cluster.clusters.spin.kernels.perturbation import perturb_targets
from tn_cluster.clusters.spin.reduced_hamiltonian import ReducedHamiltonian
from tn_cluster.runtime.machine import memory
from tn_cluster.runtime.machine.threads import Scratch, parallel_map

_CHANNELS_PER_ENTRY = 4
"""The tally has room for this many values for each entry and root."""


class SpinGroup(NamedTuple):
    """The roots of one spin."""

    space: CoupledSpace
    vectors: np.ndarray  # (root, column)
    e_zeroth: np.ndarray  # (root,), less the Hamiltonian's constant.


class _Selected(NamedTuple):
    """What `perturb_targets` returns. Its docstring has the shapes."""

    labels: np.ndarray
    energies: np.ndarray
    sigma: np.ndarray
    between_roots: np.ndarray


def build_coupled_fois(
    reduced_ham: ReducedHamiltonian,
    basis: ClusterBasis,
    groups: Sequence[SpinGroup],
    partitioning: str,
    *,
    screen: float,
    component_screen: float = 0.0,
    search: float = 0.0,
    select: float = inf,
    coupling: float = inf,
    sampling: Sampling | None = None,
    executor: Executor | None = None,
) -> list[FOIS]:
    """Do `build_fois` for each group. All have the same tuples, before and after."""
    job = FOISJob(
        clustered_ham=reduced_ham,
        basis=basis,
        space=groups[0].space,
        vectors=np.vstack([group.space.weights(group.vectors) for group in groups]) ** 0.5,
        e_zeroth=np.concatenate([group.e_zeroth for group in groups]),
        partitioning=partitioning,
        cutoffs=Cutoffs(max(float(screen), NOISE), float(select), float(coupling)),
        search=search,
        component_screen=component_screen,
        sampling=sampling,
    )
    batches = map_batches(_CoupledBuilder, (job, tuple(groups)), _CoupledBuilder.batch, executor)
    return [joined(parts, is_sampled=sampling is not None) for parts in zip(*batches, strict=True)]


class _CoupledPlan(TargetPlan):
    """Most terms cannot act on a given Fock configuration's spins. Their routes are left out."""

    def __init__(self, job: FOISJob, kets: Kets, columns: OperatorColumns) -> None:
        super().__init__(job.clustered_ham, kets, job.cutoffs.screen, job.sampling)
        self._job = job
        self._kets = kets
        self._norms = _sector_norms(job.clustered_ham.sizes, kets, columns)
        if job.sampling is not None:
            batches = (self._routes(index, self.n_batches) for index in range(self.n_batches))
            work = (
                self._source_work[sources] @ self._term_work[terms] for sources, terms in batches
            )
            self._total_work = float(sum(work))

    def _routes(self, index: int, n_batches: int) -> tuple[np.ndarray, np.ndarray]:
        runs = self._term_runs(index, n_batches)
        routes = np.empty((runs.lengths.sum() + 1, 2), np.int64)
        terms = self._job.clustered_ham.terms
        n_routes = keep_routes(
            terms, self._kets, self._norms, self._job.cutoffs.screen, *runs, routes
        )
        return routes[:n_routes, 0], routes[:n_routes, 1]


class _CoupledBuilder(FOISSetUp):
    """What all targets share. Each batch of them is then independent."""

    def __init__(self, job: FOISJob, groups: Sequence[SpinGroup]) -> None:
        super().__init__(job)
        self._ham = cast(ReducedHamiltonian, job.clustered_ham)
        self._groups = groups
        self._n_roots = np.array([len(group.vectors) for group in groups])
        self._coupled = self._coupled_kets()
        self._tallies: Scratch[list[fois_buffers.ThreadBuffers]] = Scratch(list)

    def _planned(self) -> TargetPlan:
        return _CoupledPlan(self._job, self._kets, self._columns)

    def batch(self, which: BatchNumber) -> list[FOIS]:
        """Sum, perturb and select in one batch of the targets."""
        batch = self.plan.batch(which.number, which.n_batches)
        targets = batch.targets
        spins = spins_of(targets.focks)
        widths = np.column_stack([path_counts(spins, spin) for spin in self._coupled.spins])
        first_channels = np.pad((widths * self._n_roots).cumsum(axis=1), ((0, 0), (1, 0)))
        parts = parallel_map(
            lambda chosen: self._perturb(targets, first_channels, chosen), batch.tasks
        )

        labels = np.concatenate([part.labels for part in parts])
        e_q = np.concatenate([part.energies[:, 0] for part in parts])
        sigma = np.concatenate([part.sigma[:, 0] for part in parts])
        between_roots = np.sum([part.between_roots for part in parts], axis=0)
        target_of_q = labels[:, -1]
        tuples = TPSSpace.of(targets.focks[target_of_q], self._kets.packing.unpack(labels))
        n_channels = first_channels[target_of_q, -1]
        first_values = n_channels.cumsum() - n_channels
        # Dividing by the probabilities makes a sample's sum unbiased.
        energies = targets.energies / batch.probabilities[:, None]

        by_group = []
        for number, group in enumerate(self._groups):
            roots = slice(*self._coupled.first_roots[number : number + 2])
            n_paths = widths[target_of_q, number]
            starts = first_values + first_channels[target_of_q, number]
            values = sigma[ranges(starts, n_paths * len(group.vectors))]
            gaps = group.e_zeroth[:, None] - np.repeat(e_q, n_paths)
            by_group.append(
                FOIS(
                    energies=energies[:, roots].sum(axis=0),
                    variances=(1 - batch.probabilities) @ energies[:, roots] ** 2,
                    space=CoupledSpace.coupling(tuples, group.space.spin),
                    sigma=np.ascontiguousarray(values.reshape(-1, len(group.vectors)).T),
                    denominators=np.where(np.abs(gaps) > SMALLEST_GAP, gaps, -SMALLEST_GAP),
                    largest=float(targets.largest.max(initial=0)),
                    largest_at=fock_of_largest(targets),
                    between_roots=between_roots[roots, roots],
                )
            )
        return by_group

    def _coupled_kets(self) -> CoupledKets:
        blocks = [np.ascontiguousarray(group.vectors.T).ravel() for group in self._groups]
        first_values = np.cumsum([0] + [len(block) for block in blocks[:-1]])
        order = fois_buffers.ket_order(self._job.space, self._magnitudes)
        starts = np.column_stack([group.space.starts[order] for group in self._groups])
        return CoupledKets(
            spins=np.array([group.space.spin for group in self._groups]),
            first_roots=np.concatenate([[0], self._n_roots.cumsum()]),
            patterns=self._ham.recoupler.patterns(self._kets.focks),
            starts=first_values + starts * self._n_roots,
            coefficients=np.concatenate(blocks),
            term_structures=self._ham.term_structures,
        )

    def _perturb(
        self, targets: Targets, first_channels: np.ndarray, chosen: np.ndarray
    ) -> _Selected:
        """Run the kernel on the `chosen` targets, and check that all selected tuples still fit."""
        job = self._job
        most_channels = int(first_channels[chosen, -1].max(initial=0))
        buffers = self._buffers_for(most_channels)
        with self._ham.recoupler.cache() as cache:
            key = np.empty(len(buffers.tally.keys), np.int64)
            work = CoupledWork(buffers.walk, buffers.tally, cache, key, np.empty(most_channels))
            selected = _Selected._make(
                perturb_targets(
                    self._ham.terms,
                    self._columns,
                    self._kets,
                    self._coupled,
                    self._denominators,
                    job.e_zeroth,
                    job.cutoffs,
                    targets,
                    first_channels,
                    chosen,
                    work,
                    buffers.e_q,
                )
            )
        self._require_room(len(selected.labels), len(selected.sigma))
        return selected

    def _buffers_for(self, n_channels: int) -> fois_buffers.ThreadBuffers:
        """Give this thread's buffers, with a tally in which halving such a target ends."""
        n_values = fois_buffers.least_entries(self._kets) * n_channels
        held = self._tallies.get()
        if not held or held[0].tally.values.size < n_values:
            n_entries = fois_buffers.tally_size(self._kets) // _CHANNELS_PER_ENTRY
            n_entries = max(
                n_entries, 1 << fois_buffers.least_entries(self._kets).bit_length(), 256
            )
            n_values = max(n_values, n_entries * _CHANNELS_PER_ENTRY * len(self._job.vectors))
            memory.require(
                8 * n_values, "The couplings of the clusters' spins", "Use fewer clusters."
            )
            held[:] = [fois_buffers.thread_buffers(self._ham, self._kets, n_entries, (1, n_values))]
        return held[0]


def _sector_norms(sizes: list[int], kets: Kets, columns: OperatorColumns) -> np.ndarray:
    """Find the largest norm in the columns of each (cluster, nα, nβ, operator)."""
    leading = np.zeros(columns.n_bras.shape)
    has_bras = columns.n_bras > 0
    leading[has_bras] = columns.norms[columns.bra_starts[has_bras]]
    norms = np.zeros((len(sizes), max(sizes) + 1, max(sizes) + 1, columns.n_bras.shape[-1]))
    (searched,) = np.nonzero(kets.magnitudes)
    sources = np.searchsorted(kets.starts, searched, side="right") - 1
    for cluster in range(len(sizes)):
        rows, firsts = np.unique(kets.column_rows[searched, cluster], return_index=True)
        nalpha, nbeta = kets.focks[sources[firsts], cluster].T
        np.maximum.at(norms[cluster], (nalpha, nbeta), leading[rows])
    return norms
