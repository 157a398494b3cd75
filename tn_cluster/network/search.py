"""Product states inside a matrix product state: the amplitudes of some, or all the large ones."""

from collections.abc import Iterator, Sequence

import numpy as np

from tn_cluster.clusters.packing import grouped, layout
from tn_cluster.clusters.partition import Sector
from tn_cluster.clusters.space import Space
from tn_cluster.network.chain import Site, plus, right_dims
from tn_cluster.runtime import memory

_NUMBERS_AT_ONCE = 1 << 21

_Batch = dict[Sector, tuple[np.ndarray, np.ndarray]]
"""By electron count: the bond vector of each prefix, and its cluster states so far."""


def amplitudes(sites: Sequence[Site], space: Space) -> np.ndarray:
    """The coefficient of each product state. Those that begin alike share their contractions."""
    dtype = np.result_type(float, *{block.dtype for site in sites for block in site.values()})
    out = np.zeros(len(space), dtype)
    if not len(space):
        return out
    width = max(max(right_dims(site).values(), default=1) for site in sites)
    edges = space.occupations.max(axis=(0, 2)).astype(np.int64) + 1
    sectors = space.occupations[..., 0] * edges + space.occupations[..., 1]
    labels = (space.states * edges**2 + sectors)[:, ::-1]  # The first site is the most significant.
    order = np.lexsort(layout(labels.max(axis=0)).pack(labels).T)
    step = max(1, 2 * _NUMBERS_AT_ONCE // width)
    for rows in np.split(order, range(step, len(order), step)):
        out[rows] = _sorted_amplitudes(sites, space[rows], labels[rows, ::-1], dtype)
    return out


def _sorted_amplitudes(
    sites: Sequence[Site], space: Space, labels: np.ndarray, dtype: np.dtype
) -> np.ndarray:
    vectors, counts = np.ones((1, 1), dtype), np.zeros((1, 2), np.int64)
    is_new, prefixes = np.zeros(len(space), bool), np.zeros(len(space), np.int64)
    is_new[0] = True
    for cluster, site in enumerate(sites):
        is_new[1:] |= labels[1:, cluster] != labels[:-1, cluster]
        firsts = np.flatnonzero(is_new)
        parents, prefixes = prefixes[firsts], is_new.cumsum() - 1
        steps = np.column_stack(
            [counts[parents], space.occupations[firsts, cluster], space.states[firsts, cluster]]
        )
        longer = np.zeros((len(firsts), max(right_dims(site).values(), default=1)), dtype)
        groups = grouped(steps)
        for members, (a, b, c, d, state) in zip(
            groups.members(), steps[groups.firsts].tolist(), strict=True
        ):
            block = site.get(((a, b), (c, d)))
            if block is not None and len(block) <= vectors.shape[1]:
                longer[members, : block.shape[2]] = (
                    vectors[parents[members], : len(block)] @ block[:, state]
                )
        vectors, counts = longer, steps[:, :2] + steps[:, 2:4]
    return vectors[prefixes, 0]


def state_table(site: Site) -> tuple[dict[Sector, int], np.ndarray]:
    """The number of each sector's first state, and the row (nα, nβ, state) of each number."""
    sizes = dict(sorted({sector: block.shape[1] for (_, sector), block in site.items()}.items()))
    starts = dict(zip(sizes, np.cumsum([0, *sizes.values()]).tolist(), strict=False))
    table = np.repeat(np.array([(*s, -starts[s]) for s in sizes]), list(sizes.values()), axis=0)
    table[:, 2] += np.arange(len(table))
    return starts, table


def above(sites: Sequence[Site], threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """Every product state with |coefficient| > `threshold`, numbered as in `state_table`.

    The sites must be right-canonical: the norm of a prefix's vector then bounds all below it.
    """
    tables = [state_table(site) for site in sites]
    kind = np.min_scalar_type(max(len(table) for _, table in tables))
    labels, values, count = [np.empty((0, len(sites)), kind)], [np.empty(0)], 0
    stack = [(0, iter([{(0, 0): (np.ones((1, 1)), np.empty((1, 0), kind))}]))]
    while stack:
        level, batches = stack[-1]
        batch = next(batches, None)
        if batch is None:
            stack.pop()
        elif level < len(sites):
            stack.append((level + 1, _children(sites[level], tables[level][0], batch, threshold)))
        else:
            values += [vectors[:, 0] for vectors, _ in batch.values()]
            labels += [own for _, own in batch.values()]
            count += sum(len(own) for _, own in batch.values())
            memory.require(
                count * (8 * len(sites) + 32),
                f"Keeping {count:,} or more terms",
                "Raise the threshold.",
            )
    return np.concatenate(labels), np.concatenate(values)


def _children(
    site: Site, starts: dict[Sector, int], batch: _Batch, threshold: float
) -> Iterator[_Batch]:
    """The prefixes one site longer that are still above the threshold, in batches of bounded size."""
    found: dict[Sector, list[tuple[np.ndarray, np.ndarray]]] = {}
    held = 0

    def joined() -> _Batch:
        parts = {right: list(zip(*found.pop(right), strict=True)) for right in list(found)}
        return {right: (np.concatenate(a), np.concatenate(b)) for right, (a, b) in parts.items()}

    for key in sorted(site, key=lambda key: plus(*key)):
        if key[0] not in batch:
            continue
        (vectors, labels), block = batch[key[0]], site[key]
        _, states, bond = block.shape
        step = max(1, _NUMBERS_AT_ONCE // (states * bond))
        for first in range(0, len(vectors), step):
            longer = (vectors[first : first + step] @ block.reshape(len(block), -1)).reshape(
                -1, bond
            )
            (kept,) = np.nonzero(np.einsum("ij,ij->i", longer, longer.conj()).real > threshold**2)
            if len(kept):
                own = np.empty((len(kept), labels.shape[1] + 1), labels.dtype)
                own[:, :-1], own[:, -1] = (
                    labels[first + kept // states],
                    starts[key[1]] + kept % states,
                )
                found.setdefault(plus(*key), []).append((longer[kept], own))
                held += len(kept) * (bond + labels.shape[1] // 8 + 1)
            if held > _NUMBERS_AT_ONCE:
                yield joined()
                held = 0
    if found:
        yield joined()


def space_of(sites: Sequence[Site], labels: np.ndarray) -> Space:
    """The product states that `above` numbered."""
    occupations, states = np.empty((*labels.shape, 2), np.int8), np.empty(labels.shape, np.int32)
    for cluster, site in enumerate(sites):
        rows = state_table(site)[1][labels[:, cluster]]
        occupations[:, cluster], states[:, cluster] = rows[:, :2], rows[:, 2]
    return Space(occupations, states)
