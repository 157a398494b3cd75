"""The first-order interacting space (FOIS): the product states Q outside P that H reaches from Ψ.

These are steps 4 and 5 of the TPSCI paper, for Ψ = Σ_P c_P |P⟩:

1. Search only from the P with |c_P| > εc (eq. 15): `_searched_magnitudes`.
2. Apply each cluster's operators to the cluster states that those use: `columns.py`.
3. List the Fock configurations that the terms lead to: `targets.py`. These are the *targets* here,
   and have nothing to do with the target state.
4. In each target, sum σ_Q = Σ_P ⟨Q|H|P⟩ c_P. A term's contribution counts only if
   |⟨Q|term|P⟩ c_P| > εs (eq. 16): `kernels/fois.py`.
5. Divide by the denominators D_Q (eq. 17 or 18) for c1_Q = σ_Q / D_Q. Add c1_Q σ_Q to E_PT2
   (eq. 20), and select Q if |c1_Q|² > ε (eq. 19): `kernels/perturbation.py`.

The whole FOIS is never held. Once a target is done, only its energy and its selected Q are kept.

The screen εs acts on bounds first, so most contributions are never computed. From coarse to fine,
it drops weak terms for a whole Fock configuration of Ψ (step 3), weak components and bras of each
operator (step 2), and then, ket by ket, every branch whose norm is too small (step 4).
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from math import inf, isqrt
from typing import Any, NamedTuple, TypeVar

import numpy as np

from tn_cluster.clusters.basis.cluster_basis import ClusterBasis
from tn_cluster.clusters.basis.partition import FockConfiguration
from tn_cluster.clusters.kernels.perturbation import SMALLEST_GAP, Cutoffs, Targets, perturb_targets
from tn_cluster.clusters.sigma import fois_buffers
from tn_cluster.clusters.sigma.columns import screened_columns
from tn_cluster.clusters.sigma.denominators import build_denominators
from tn_cluster.clusters.sigma.targets import Sampling, TargetPlan
from tn_cluster.clusters.sigma.tps_space import TPSSpace
from tn_cluster.clusters.terms.clustered_hamiltonian import ClusteredHamiltonian
from tn_cluster.runtime.errors import SolverError
from tn_cluster.runtime.machine import memory
from tn_cluster.runtime.machine.executors import shared_map, worker_count
from tn_cluster.runtime.machine.threads import Scratch, parallel_map

NOISE = 1e-15
"""No contribution below this is followed, whatever the threshold: it is rounding error."""

STRONG = 0.02
"""Above this |c1|², second order overestimates what a product state adds."""

_MANY_BATCHES = 8
"""From this many on, each thread takes whole batches. With fewer, the threads share each batch."""

_FEWEST_EXECUTOR_BATCHES = 61
_BATCHES_PER_WORKER = 8

Builder = TypeVar("Builder", bound="FOISSetUp")
Part = TypeVar("Part")


@dataclass(frozen=True, eq=False)
class FOIS:
    """What is kept of a first-order interacting space: its energy, and its selected states Q."""

    energies: np.ndarray  # (root,): E_PT2, from all Q, selected or not.
    variances: np.ndarray  # (root,): of the energies, if the targets were sampled.
    space: TPSSpace  # The selected Q.
    sigma: np.ndarray  # (root, Q): σ_Q = ⟨Q|H|Ψ⟩.
    denominators: np.ndarray  # (root, Q): D_Q, which are negative in a sound expansion.
    largest: float  # The largest |c1| of any Q, selected or not.
    largest_at: FockConfiguration  # Where that Q is.
    between_roots: np.ndarray  # (r, s): Σ_Q c1[r, Q] σ[s, Q]. Zero if sampled, or for one root.

    @property
    def coefficients(self) -> np.ndarray:
        """The first-order coefficients c1, as (root, Q)."""
        return self.sigma / self.denominators

    @property
    def effective_hamiltonian(self) -> np.ndarray:
        """The second-order part of the effective Hamiltonian between the roots."""
        matrix = (self.between_roots + self.between_roots.T) / 2
        np.fill_diagonal(matrix, self.energies)
        return matrix

    def regularised(self) -> "FOIS":
        """Let each selected Q with |c1|² above `STRONG` mix as in an exact problem of two states.

        Its denominator widens from D to D/2 ± √(D²/4 + σ²). So an intruder adds at most |σ| to
        the energy.
        """
        is_strong = self.coefficients**2 > STRONG
        if not is_strong.any():
            return self
        half = self.denominators / 2
        widened = half + np.sign(half) * np.hypot(half, self.sigma)
        denominators = np.where(is_strong, widened, self.denominators)
        change = (self.sigma / denominators - self.coefficients) @ self.sigma.T
        between_roots = self.between_roots
        if between_roots.any():
            between_roots = between_roots + change
        return replace(
            self,
            energies=self.energies + change.diagonal(),
            denominators=denominators,
            between_roots=between_roots,
        )

    def listing(self, rows: np.ndarray) -> "FOIS":
        """Keep only these Q. The energies still count all."""
        columns = self.space.columns(rows)
        return replace(
            self,
            space=self.space[rows],
            sigma=self.sigma.take(columns, axis=1),
            denominators=self.denominators.take(columns, axis=1),
        )

    def of_roots(self, roots: np.ndarray, select: float = 0.0) -> "FOIS":
        """Keep some roots, and only the Q that have |c1|² above `select` in one of them."""
        weights = self.space.weights(self.sigma[roots] / self.denominators[roots])
        (rows,) = np.nonzero((weights > select).any(axis=0))
        kept = np.ix_(roots, self.space.columns(rows))
        return replace(
            self,
            energies=self.energies[roots],
            variances=self.variances[roots],
            space=self.space[rows],
            sigma=self.sigma[kept],
            denominators=self.denominators[kept],
            between_roots=self.between_roots[np.ix_(roots, roots)],
        )


class FOISJob(NamedTuple):
    """The arguments of `build_fois`: all that a worker needs to treat any batch of targets."""

    clustered_ham: ClusteredHamiltonian
    basis: ClusterBasis
    space: TPSSpace
    vectors: np.ndarray
    e_zeroth: np.ndarray
    partitioning: str
    cutoffs: Cutoffs
    search: float
    component_screen: float
    sampling: Sampling | None


class BatchNumber(NamedTuple):
    """Which batch of the targets, out of how many."""

    number: int
    n_batches: int


class _Selected(NamedTuple):
    """What `perturb_targets` returns. Its docstring has the shapes."""

    labels: np.ndarray
    numbers: np.ndarray
    between_roots: np.ndarray  # The kernel's `crossed`.


def build_fois(
    clustered_ham: ClusteredHamiltonian,
    basis: ClusterBasis,
    space: TPSSpace,
    vectors: np.ndarray,
    e_zeroth: np.ndarray,
    partitioning: str,
    *,
    screen: float,
    component_screen: float = 0.0,
    search: float = 0.0,
    select: float = inf,
    coupling: float = inf,
    sampling: Sampling | None = None,
    executor: Executor | None = None,
) -> FOIS:
    """Apply H to some roots, and find their second-order energies and the Q that matter most.

    Parameters
    ----------
    clustered_ham, basis, space
        The Hamiltonian, the cluster states, and the P space.
    vectors : ndarray, shape (root, P)
    e_zeroth : ndarray, shape (root,)
        The zeroth-order energy of each root, less the Hamiltonian's constant.
    partitioning : {"mp", "en"}
        Møller–Plesset denominators (eq. 18), or Epstein–Nesbet ones (eq. 17).
    screen : float
        εs of eq. 16: a term's contribution counts if it is larger.
    component_screen : float
        If it is the larger, it takes the place of εs for whole components of the operators. Their
        bound is far above any one contribution, so ten times εs loses only about 1% of E_PT2.
    search : float
        εc of eq. 15: H acts on the P whose coefficient is larger in some root.
    select, coupling : float
        A Q is selected if |c1|² is above `select`, the ε of eq. 19, or |σ| is above `coupling`.
    sampling : Sampling, optional
        Estimate the energies from a random sample of the targets.
    executor : concurrent.futures.Executor, optional
        Where to run the batches of targets. By default they run in this process's threads.

    Returns
    -------
    FOIS
        The order of its Q does not depend on the number of threads.
    """
    job = FOISJob(
        clustered_ham=clustered_ham,
        basis=basis,
        space=space,
        vectors=vectors,
        e_zeroth=np.array(e_zeroth, float),
        partitioning=partitioning,
        cutoffs=Cutoffs(max(float(screen), NOISE), float(select), float(coupling)),
        search=search,
        component_screen=component_screen,
        sampling=sampling,
    )
    parts = map_batches(_FOISBuilder, (job,), _FOISBuilder.batch, executor)
    return joined(parts, is_sampled=sampling is not None)


class FOISSetUp:
    """Steps 1 to 3, which all targets share. Each batch of them is then independent."""

    def __init__(self, job: FOISJob) -> None:
        clustered_ham = job.clustered_ham
        self._job = job

        # 1. The product states to search from.
        magnitudes = _searched_magnitudes(job.vectors, job.search)
        searched = np.flatnonzero(magnitudes)

        # 2. The operators on their cluster states, and the energies of the states that they reach.
        screened = screened_columns(
            clustered_ham,
            job.basis,
            job.space[searched],
            magnitudes[searched],
            job.cutoffs.screen,
            job.component_screen,
        )
        column_rows = np.zeros(job.space.states.shape, np.int64)
        column_rows[searched] = screened.rows
        kets = fois_buffers.sorted_kets(
            clustered_ham, job.space, job.vectors, magnitudes, column_rows
        )
        self._columns = screened.columns
        self._kets = kets
        self._magnitudes = magnitudes
        self._denominators = build_denominators(
            clustered_ham.table, job.basis, screened.reached_sectors, job.partitioning
        )

        # 3. The targets.
        self.plan = self._planned()
        self._n_selected = 0
        self._n_values = 0

    def _planned(self) -> TargetPlan:
        job = self._job
        return TargetPlan(job.clustered_ham, self._kets, job.cutoffs.screen, job.sampling)

    def _require_room(self, n_selected: int, n_values: int) -> None:
        """Count more selected states and their values of σ, and check that all still fit."""
        self._n_selected += n_selected
        self._n_values += n_values
        # This is what they take once they are unpacked, joined to the space and sorted.
        memory.require(
            24 * self._job.space.states.shape[1] * self._n_selected + 48 * self._n_values,
            f"Listing {self._n_selected:,} product states",
            "Raise eps.",
        )


class _FOISBuilder(FOISSetUp):
    """Steps 4 and 5."""

    def __init__(self, job: FOISJob) -> None:
        super().__init__(job)
        kets = self._kets
        n_entries = fois_buffers.tally_size(kets)
        shape = (len(job.vectors), n_entries)
        self._buffers = Scratch(
            lambda: fois_buffers.thread_buffers(job.clustered_ham, kets, n_entries, shape)
        )

    def batch(self, which: BatchNumber) -> FOIS:
        """Do steps 4 and 5 for one batch of the targets."""
        batch = self.plan.batch(which.number, which.n_batches)
        targets = batch.targets
        selected = parallel_map(lambda chosen: self._perturb(targets, chosen), batch.tasks)

        labels = np.concatenate([part.labels for part in selected])
        numbers = np.concatenate([part.numbers for part in selected])
        target_of_q = labels[:, -1]
        denominators = self._job.e_zeroth[:, None] - numbers[:, -1]
        # Dividing by the probabilities makes a sample's sum unbiased (Horvitz and Thompson).
        energies = targets.energies / batch.probabilities[:, None]
        return FOIS(
            energies=energies.sum(axis=0),
            variances=(1 - batch.probabilities) @ energies**2,
            space=TPSSpace.of(targets.focks[target_of_q], self._kets.packing.unpack(labels)),
            sigma=np.ascontiguousarray(numbers[:, :-1].T),
            denominators=np.where(np.abs(denominators) > SMALLEST_GAP, denominators, -SMALLEST_GAP),
            largest=float(targets.largest.max(initial=0)),
            largest_at=fock_of_largest(targets),
            between_roots=np.sum([part.between_roots for part in selected], axis=0),
        )

    def _perturb(self, targets: Targets, chosen: np.ndarray) -> _Selected:
        """Run the kernel on the `chosen` targets, and check that all selected states still fit."""
        job = self._job
        buffers = self._buffers.get()
        selected = _Selected._make(
            perturb_targets(
                job.clustered_ham.terms,
                self._columns,
                self._kets,
                self._denominators,
                job.e_zeroth,
                job.cutoffs,
                targets,
                chosen,
                buffers.walk,
                buffers.tally,
                buffers.e_q,
            )
        )
        self._require_room(len(selected.labels), len(selected.labels) * len(job.vectors))
        return selected


def _searched_magnitudes(vectors: np.ndarray, search: float) -> np.ndarray:
    """Find each product state's largest |c| over the roots, or zero if H is not to act on it."""
    magnitudes = np.abs(vectors).max(axis=0)
    is_large = magnitudes > max(search, NOISE)  # Eq. 15.
    # The leading state of each root is always searched, however high the threshold.
    is_leading = magnitudes >= np.abs(vectors).max(axis=1).min()
    return magnitudes * (is_large | is_leading)


def map_batches(
    set_up: Callable[..., Builder],
    arguments: tuple[Any, ...],
    treat: Callable[[Builder, BatchNumber], Part],
    executor: Executor | None,
) -> list[Part]:
    """Treat every batch, in threads or on an executor. The first of `arguments` is a `FOISJob`."""
    if executor is not None:
        n_batches = _executor_batch_count(arguments[0], worker_count(executor))
        batches = [BatchNumber(number, n_batches) for number in range(n_batches)]
        parts = dict(shared_map(executor, set_up, arguments, treat, batches))
        return [parts[number] for number in range(n_batches)]
    builder = set_up(*arguments)
    n_batches = builder.plan.n_batches
    batches = [BatchNumber(number, n_batches) for number in range(n_batches)]
    if n_batches < _MANY_BATCHES:
        return [treat(builder, which) for which in batches]
    return parallel_map(lambda which: treat(builder, which), batches)


def _executor_batch_count(job: FOISJob, n_workers: int) -> int:
    """Choose enough batches for the memory and the workers. A prime spreads the targets evenly."""
    magnitudes = _searched_magnitudes(job.vectors, job.search)
    no_columns = np.zeros(job.space.states.shape, np.int64)  # Planning does not read them.
    kets = fois_buffers.sorted_kets(
        job.clustered_ham, job.space, job.vectors, magnitudes, no_columns
    )
    plan = TargetPlan(job.clustered_ham, kets, job.cutoffs.screen, job.sampling)
    count = max(plan.n_batches, _FEWEST_EXECUTOR_BATCHES, _BATCHES_PER_WORKER * n_workers)
    while any(count % factor == 0 for factor in range(2, isqrt(count) + 1)):
        count += 1
    return count


def joined(parts: Sequence[FOIS], is_sampled: bool) -> FOIS:
    """Add up the batches."""
    if not all(np.isfinite(part.energies).all() for part in parts):
        raise SolverError("The second-order energy is not finite; check the integrals' units.")
    with_largest = max(parts, key=lambda part: part.largest)
    between_roots = np.sum([part.between_roots for part in parts], axis=0)
    return FOIS(
        energies=np.sum([part.energies for part in parts], axis=0),
        variances=np.sum([part.variances for part in parts], axis=0),
        space=parts[0].space.joined(*(part.space for part in parts[1:])),
        sigma=np.hstack([part.sigma for part in parts]),
        denominators=np.hstack([part.denominators for part in parts]),
        largest=with_largest.largest,
        largest_at=with_largest.largest_at,
        between_roots=np.zeros_like(between_roots) if is_sampled else between_roots,
    )


def fock_of_largest(targets: Targets) -> FockConfiguration:
    """Find the target with the largest |c1|. An empty batch gives ()."""
    if not len(targets.focks):
        return ()
    return tuple(map(tuple, targets.focks[targets.largest.argmax()].tolist()))
