"""The first-order interacting space of a vector: H applied to it, screened, outside its space."""

from dataclasses import dataclass
from math import inf

import numpy as np

from tn_cluster.clusters.basis import Basis
from tn_cluster.clusters.columns import columns
from tn_cluster.clusters.couplings import Couplings
from tn_cluster.clusters.kernels.action import Kets, Stack
from tn_cluster.clusters.kernels.perturbation import (
    SMALLEST_GAP,
    Cutoffs,
    Targets,
    perturb_targets,
)
from tn_cluster.clusters.kernels.tally import Tally
from tn_cluster.clusters.levels import levels
from tn_cluster.clusters.packing import grouped_keys, layout
from tn_cluster.clusters.partition import FockConfiguration
from tn_cluster.clusters.sectors import sector_size
from tn_cluster.clusters.space import Space
from tn_cluster.runtime import memory
from tn_cluster.runtime.threads import Scratch, parallel_map, thread_count

NOISE = 1e-15
"""No contribution below this is followed, whatever the threshold: it is rounding error."""

TALLY_ENTRIES = 1 << 22
"""The most product states that a thread holds at once. Larger targets take several passes."""


@dataclass(frozen=True, eq=False)
class FirstOrder:
    """The second-order energy of each root, and the product states Q that were asked for."""

    energies: np.ndarray
    space: Space
    images: np.ndarray  # (root, Q): ⟨Q|H|Ψ⟩
    gaps: np.ndarray  # (root, Q): the denominators, which are negative in a sound expansion.
    largest: float  # The largest first-order coefficient of any Q, listed or not,
    largest_at: FockConfiguration  # and where it is.

    @property
    def coefficients(self) -> np.ndarray:
        return self.images / self.gaps


def first_order(
    couplings: Couplings,
    basis: Basis,
    space: Space,
    vectors: np.ndarray,
    zeroth: np.ndarray,
    partitioning: str,
    *,
    screen: float,
    search: float = 0.0,
    weight: float = inf,
    coupling: float = inf,
) -> FirstOrder:
    """Perturb each row of `vectors`, whose zeroth-order energies (less the constant) are `zeroth`.

    H acts on the product states with a coefficient above `search`, and each term's contribution
    counts if it is above `screen`. The result lists the product states outside `space` with
    |c1|² above `weight`, or |⟨Q|H|Ψ⟩| above `coupling`, in an order that no thread count changes.
    """
    cutoffs = Cutoffs(max(float(screen), NOISE), float(weight), float(coupling))
    sizes = np.abs(vectors).max(axis=0)
    # The leading state of each root is always searched, however high the threshold.
    sizes *= (sizes > max(search, NOISE)) | (sizes >= np.abs(vectors).max(axis=1).min())
    active = np.flatnonzero(sizes)
    table, active_rows, places = columns(
        couplings, basis, space[active], sizes[active], cutoffs.screen
    )
    rows = np.zeros(space.states.shape, np.int64)
    rows[active] = active_rows
    kets = _kets(couplings, space, vectors, sizes, rows)
    targets, batches = _targets(couplings, kets, cutoffs.screen)
    diagonals = levels(couplings.table, basis, places, partitioning)
    zeroth = np.array(zeroth, float)
    entries = _tally_size(kets)
    scratch = Scratch(lambda: _workspace(couplings, kets, entries))
    held = [0]

    def perturb(chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = perturb_targets(
            couplings.terms,
            table,
            kets,
            diagonals,
            zeroth,
            cutoffs,
            targets,
            chosen,
            *scratch.get(),
        )
        held[0] += len(found[0])
        # Unpacked, joined to the space and sorted, a product state takes this many bytes.
        each = 24 * space.states.shape[1] + 48 * len(vectors)
        memory.require(each * held[0], f"Listing {held[0]:,} product states", "Raise eps.")
        return found

    labels, numbers = map(np.concatenate, zip(*parallel_map(perturb, batches), strict=True))
    gaps = zeroth[:, None] - numbers[:, -1]
    worst = int(targets.largest.argmax())
    return FirstOrder(
        targets.energies.sum(axis=0),
        Space.of(targets.focks[labels[:, -1]], kets.layout.unpack(labels)),
        np.ascontiguousarray(numbers[:, :-1].T),
        np.where(np.abs(gaps) > SMALLEST_GAP, gaps, -SMALLEST_GAP),
        float(targets.largest[worst]),
        tuple(map(tuple, targets.focks[worst].tolist())),
    )


def _largest_sectors(couplings: Couplings) -> np.ndarray:
    return np.array([min(sector_size(n, (n // 2, n // 2)), 1 << 30) for n in couplings.sizes])


def _kets(
    couplings: Couplings, space: Space, vectors: np.ndarray, sizes: np.ndarray, rows: np.ndarray
) -> Kets:
    order = np.lexsort((-sizes, space.focks.labels))
    packing = layout(_largest_sectors(couplings) - 1)
    return Kets(
        space.occupations[space.focks.firsts],
        space.focks.starts,
        sizes[order],
        np.ascontiguousarray(vectors.T[order]),
        packing.pack(space.states[order]),
        rows[order],
        packing,
    )


def _targets(couplings: Couplings, kets: Kets, screen: float) -> tuple[Targets, list[np.ndarray]]:
    """Group the (source, term) pairs by where they lead, and cut the groups into tasks."""
    terms, count = couplings.terms, len(couplings.sizes)
    leading = kets.sizes[kets.starts[:-1]]
    by_strength = np.argsort(-terms.strengths, kind="stable")
    # The strongest terms are the F_I. One of them ties each source to itself as a target.
    lengths = np.searchsorted(-terms.strengths[by_strength], -screen / np.maximum(leading, 1e-200))
    lengths = np.maximum(lengths, 1)
    memory.require(100 * int(lengths.sum()), "The list of terms to apply", "Raise eps_screen.")
    sources = np.repeat(np.arange(len(leading)), lengths)
    chosen = by_strength[np.arange(len(sources)) - (lengths.cumsum() - lengths)[sources]]

    # With a margin of two on each side, a step out of a cluster's range stays in its own digit.
    packing = layout(np.repeat(couplings.sizes, 2) + 4)
    units = packing.pack(np.eye(2 * count, dtype=np.int64)).reshape(count, 2, -1)
    steps = np.einsum("tfs,tfsw->tw", terms.changes, units[terms.clusters])
    keys = packing.pack(kets.focks.reshape(len(leading), -1) + 2)[sources] + steps[chosen]
    groups = grouped_keys(keys)
    focks = (packing.unpack(keys[groups.firsts]) - 2).astype(np.int8).reshape(-1, count, 2)
    pairs = np.column_stack([sources, chosen])[groups.order]

    norms = np.add.reduceat(kets.sizes, kets.starts[:-1])
    work = norms[pairs[:, 0]] * np.minimum(terms.strengths, 0.1)[pairs[:, 1]]
    possible = ((focks >= 0) & (focks <= np.array(couplings.sizes)[:, None])).all(axis=(1, 2))
    order = np.argsort(-np.add.reduceat(work, groups.starts[:-1]), kind="stable")
    order = order[possible[order]]
    cuts = np.concatenate([np.geomspace(1, len(order), 24), np.linspace(0, len(order), 16)])
    targets = Targets(
        focks,
        groups.starts,
        pairs,
        np.zeros((len(focks), kets.coefficients.shape[1])),
        np.zeros(len(focks)),
    )
    return targets, [part for part in np.split(order, np.unique(cuts.astype(int))) if len(part)]


def _tally_size(kets: Kets) -> int:
    """A power of two that fits the budget, with room for any source and for one sector."""
    each = 8 * (kets.keys.shape[1] + kets.coefficients.shape[1] + 2) * thread_count()
    wanted = int(min(TALLY_ENTRIES, memory.budget() / 8 / each))
    least = 4 * (int(np.diff(kets.starts).max()) + min(int(kets.layout.masks.max()), 1 << 20) + 1)
    return 1 << (max(wanted, least) - 1).bit_length()


def _workspace(couplings: Couplings, kets: Kets, size: int) -> tuple[Stack, Tally, np.ndarray]:
    words, roots = kets.keys.shape[1], kets.coefficients.shape[1]
    longest = int(np.maximum(couplings.terms.widths[:, 1:], 1).prod(axis=1).max())
    states = min(int(kets.layout.masks.max()), 1 << 20) + 1
    stack = Stack(
        np.empty((4, 6), np.int64),
        np.empty((4, 2)),
        np.empty((4, words), np.int64),
        np.empty((3, longest)),
        np.empty(states),
        np.empty(states, np.int64),
    )
    tally = Tally(
        np.empty((words, size), np.int64),
        np.empty((roots, size)),
        np.empty(2 * size, np.uint32),
        np.zeros(5, np.int64),
    )
    return stack, tally, np.empty(size)
