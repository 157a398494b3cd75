"""The Fock configurations that H reaches from a vector Ψ, in batches of bounded size.

A *source* is a Fock configuration of Ψ, and a *target* is one of the first-order interacting
space. A *route* is a source with a term, and leads to one target. The targets share nothing, so
each can be summed apart, in any thread or process, or be left out of a random sample.
"""

from typing import NamedTuple

import numpy as np

from tn_cluster.clusters.kernels.packing import grouped_keys, layout
from tn_cluster.clusters.kernels.perturbation import Targets
from tn_cluster.clusters.kernels.walk import Kets
from tn_cluster.clusters.sigma.fois_buffers import FEW_KETS
from tn_cluster.clusters.sigma.tps_space import ranges
from tn_cluster.clusters.terms.clustered_hamiltonian import ClusteredHamiltonian
from tn_cluster.runtime.machine import memory

_PAIRS_IN_A_BATCH = 400_000
"""The routes, or pairs of a source and a term, that a batch should hold."""

_BYTES_PER_ROUTE = 150
_BUDGET_PER_ROUTE = 2000
"""Under a small budget the batches shrink, since each thread may hold one."""

_STRONGEST = 0.1
"""In estimates of work, no term counts as stronger than this. The F_I would swamp them."""

_MARGIN = 2
"""A term moves at most two electrons. With this room, an impossible target keeps to its digits."""


class Sampling(NamedTuple):
    """Treat about `size` targets: the heaviest for certain, the others by chance."""

    size: int
    seed: int


class TargetBatch(NamedTuple):
    """Some targets, and which of them to treat."""

    targets: Targets
    tasks: list[np.ndarray]  # Those to treat, cut into tasks for threads. The heaviest come first.
    probabilities: np.ndarray  # (target,): the chance that it is treated; 1 without sampling.


class TermRuns(NamedTuple):
    """The terms that lead each source into one batch: `terms[start:start + length]`."""

    terms: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray


class TargetPlan:
    """The routes that pass the screen, and their division into `n_batches` batches.

    A route is dropped if its term's strength times its source's largest |c| is below `screen`.

    A Fock configuration's hash is a linear function of its electron counts, and a target's batch
    is its hash modulo the number of batches. So the terms that lead from a source into one batch
    are known without trying the others.
    """

    def __init__(
        self,
        clustered_ham: ClusteredHamiltonian,
        kets: Kets,
        screen: float,
        sampling: Sampling | None,
    ) -> None:
        terms = clustered_ham.terms
        n_sources, n_clusters, _ = kets.focks.shape
        self._cluster_sizes = np.array(clustered_ham.sizes)
        self._n_roots = kets.coefficients.shape[1]
        self._sampling = sampling
        self._fineness = 2 if len(kets.keys) < FEW_KETS else 8

        # Each source keeps its strongest `_n_terms` terms, and at least one. That is an F_I, which
        # ties the source to itself as a target.
        self._by_strength = np.argsort(-terms.strengths, kind="stable")
        falling_strengths = terms.strengths[self._by_strength]
        largest_coefficients = np.maximum(kets.magnitudes[kets.starts[:-1]], 1e-200)
        n_passing = np.searchsorted(-falling_strengths, -screen / largest_coefficients)
        self._n_terms = np.maximum(n_passing, 1)
        routes_per_batch = min(_PAIRS_IN_A_BATCH, memory.budget() / _BUDGET_PER_ROUTE)
        # An odd number, since hashes fall unevenly on an even one.
        self.n_batches = int(self._n_terms.sum() // routes_per_batch) | 1

        # The work of a route is estimated as its source's Σ |c| times its term's strength.
        self._source_work = np.add.reduceat(kets.magnitudes, kets.starts[:-1])
        self._term_work = np.minimum(terms.strengths, _STRONGEST)
        work_of_first_terms = self._term_work[self._by_strength].cumsum()
        self._total_work = float(self._source_work @ work_of_first_terms[self._n_terms - 1])

        # Fock configurations are packed into keys, so that source key + term step = target key.
        self._packing = layout(np.repeat(clustered_ham.sizes, 2) + 2 * _MARGIN)
        unit_keys = self._packing.pack(np.eye(2 * n_clusters, dtype=np.int64))
        unit_keys = unit_keys.reshape(n_clusters, 2, -1)
        self._term_steps = np.einsum("tfs,tfsw->tw", terms.changes, unit_keys[terms.clusters])
        self._source_keys = self._packing.pack(kets.focks.reshape(n_sources, -1) + _MARGIN)

        multipliers = np.random.default_rng(0).integers(1 << 30, size=(n_clusters, 2))
        self._source_hashes = np.einsum("fcs,cs->f", kets.focks, multipliers)
        term_hashes = np.einsum("tfs,tfs->t", terms.changes, multipliers[terms.clusters])
        self._term_hashes = term_hashes[self._by_strength]

    def batch(self, index: int, n_batches: int) -> TargetBatch:
        """List the targets of one batch out of `n_batches`, with the routes to each."""
        sources, terms = self._routes(index, n_batches)
        route_keys = self._source_keys[sources] + self._term_steps[terms]
        by_target = grouped_keys(route_keys)
        keys = route_keys[by_target.firsts]
        n_targets = len(keys)
        focks = (self._packing.unpack(keys) - _MARGIN).astype(np.int8)
        focks = focks.reshape(n_targets, len(self._cluster_sizes), 2)
        targets = Targets(
            focks=focks,
            starts=by_target.starts,
            routes=np.column_stack([sources, terms])[by_target.order],
            energies=np.zeros((n_targets, self._n_roots)),
            largest=np.zeros(n_targets),
        )

        route_work = self._source_work[sources] * self._term_work[terms]
        work = np.bincount(by_target.labels, route_work, n_targets)
        is_treated = ((focks >= 0) & (focks <= self._cluster_sizes[:, None])).all(axis=(1, 2))
        probabilities = np.ones(n_targets)
        if self._sampling is not None:
            probabilities = np.clip(self._sampling.size * work / self._total_work, 1e-300, 1)
            is_treated &= _uniform(keys, self._sampling.seed) < probabilities
        heaviest_first = np.flatnonzero(is_treated)[np.argsort(-work[is_treated], kind="stable")]
        return TargetBatch(targets, _cut_into_tasks(heaviest_first, self._fineness), probabilities)

    def _routes(self, index: int, n_batches: int) -> tuple[np.ndarray, np.ndarray]:
        """List the source and the term of each route that leads into one batch."""
        runs = self._term_runs(index, n_batches)
        sources = np.repeat(np.arange(len(runs.lengths)), runs.lengths)
        return sources, runs.terms[ranges(runs.starts, runs.lengths)]

    def _term_runs(self, index: int, n_batches: int) -> TermRuns:
        # Sort the terms by the remainder of their hash, then by their rank in strength. A source
        # needs one remainder and the first few ranks, which is one run of this list.
        n_terms = len(self._term_hashes)
        sorted_terms = np.sort(self._term_hashes % n_batches * n_terms + np.arange(n_terms))
        lowest = (index - self._source_hashes) % n_batches * n_terms
        run_starts = np.searchsorted(sorted_terms, lowest)
        run_lengths = np.searchsorted(sorted_terms, lowest + self._n_terms) - run_starts
        memory.require(
            _BYTES_PER_ROUTE * int(run_lengths.sum()),
            "The list of terms to apply",
            "Raise eps_screen.",
        )
        return TermRuns(self._by_strength[sorted_terms % n_terms], run_starts, run_lengths)


def _cut_into_tasks(heaviest_first: np.ndarray, fineness: int) -> list[np.ndarray]:
    """Cut targets into up to forty tasks: short ones among the heavy, even ones among the light."""
    n_targets = len(heaviest_first)
    growing = np.geomspace(1, n_targets + 1, 3 * fineness)
    even = np.linspace(1, n_targets + 1, 2 * fineness)
    cuts = np.unique(np.concatenate([growing, even]).astype(int))
    return np.split(heaviest_first, cuts[cuts < n_targets])


def _uniform(keys: np.ndarray, seed: int) -> np.ndarray:
    """Draw a number in [0, 1] for each key, the same in any batch, by SplitMix64's mixing."""
    hashed = np.full(len(keys), np.random.default_rng(seed).integers(1 << 63), np.uint64)
    for word in keys.T.astype(np.uint64):
        hashed += word
        for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            hashed = (hashed ^ (hashed >> np.uint64(shift))) * np.uint64(multiplier)
    return hashed / 2.0**64
