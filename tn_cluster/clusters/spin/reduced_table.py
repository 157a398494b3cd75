"""The term table, rewritten as scalar products of tensor operators.

H commutes with spin, so the terms that differ only in the spins of their ladder operators join:

    Σ_q Σ_xy… g_q[x, y, …] O_x O_y …  =  Σ_ab… core[a, b, …] Σ_q W[q1, q2, …] A_a(q1) B_b(q2) …

The *invariant* W couples the tensors A, B, … to rank 0, in cluster order. It is unique, except that
the first two of four single operators can couple to rank 0 or to rank 1.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from tn_cluster.clusters.basis.kinds import CHANGES, IDENTITY, KINDS
from tn_cluster.clusters.kernels.packing import grouped
from tn_cluster.clusters.spin.kernels.racah import clebsch_gordan
from tn_cluster.clusters.spin.tensor_operators import projection, stepped_kind, tensor_basis
from tn_cluster.clusters.terms.term_table import NEGLIGIBLE, TermTable


class ScalarProduct(NamedTuple):
    """A way to couple tensor operators on two to four clusters to rank 0."""

    kinds: tuple[int, ...]  # Of their top components.
    coupled_ranks: tuple[int, ...]  # Of the first one, the first two, and so on.


class Invariant(NamedTuple):
    """The W of a scalar product, scaled so that its largest element is 1."""

    elements: np.ndarray  # An axis for each tensor, from q = k down.
    scale: float  # Its norm.


class ReducedTable(NamedTuple):
    """The cores of all terms but the hops between two clusters."""

    table: TermTable  # Its kinds are those of top components, and its blocks run over tensors.
    coupled_ranks: np.ndarray  # (term, factor)


@cache
def invariant(ranks: tuple[int, ...], coupled_ranks: tuple[int, ...]) -> Invariant:
    """Chain the Clebsch–Gordan coefficients that couple these ranks."""
    elements = np.ones([rank + 1 for rank in ranks])
    for index in np.ndindex(elements.shape):
        rank_so_far = q_so_far = 0
        for rank, coupled_rank, step in zip(ranks, coupled_ranks, index, strict=True):
            q = rank - 2 * step
            elements[index] *= clebsch_gordan(rank_so_far, q_so_far, rank, q, coupled_rank)
            rank_so_far = coupled_rank
            q_so_far += q
    scale = 1 / np.abs(elements).max()
    return Invariant(scale * elements, float(scale))


def reduced_table(table: TermTable) -> ReducedTable:
    """Project a table's terms on every scalar product. Its densities must be spin-averaged."""
    rows_by_kinds = {
        tuple(table.kinds[rows[0]].tolist()): rows for rows in grouped(table.kinds).members()
    }
    no_terms = np.empty((0, 4), np.int64)
    clusters, kinds, shapes, coupled_ranks = ([no_terms] for _ in range(4))
    integrals = [np.empty(0)]
    for scalar in _scalar_products():
        for term_clusters, cores in _cores(table, rows_by_kinds, scalar):
            n_terms = len(cores)
            clusters.append(term_clusters)
            kinds.append(np.tile(_padded(scalar.kinds, IDENTITY), (n_terms, 1)))
            shapes.append(np.tile(_padded(cores.shape[1:], 1), (n_terms, 1)))
            coupled_ranks.append(np.tile(_padded(scalar.coupled_ranks, 0), (n_terms, 1)))
            integrals.append(cores.ravel())
    sizes = np.concatenate(shapes).prod(axis=1)
    reduced = replace(
        table,
        clusters=np.concatenate(clusters),
        kinds=np.concatenate(kinds),
        shapes=np.concatenate(shapes),
        offsets=np.concatenate([[0], sizes.cumsum()]),
        integrals=np.concatenate(integrals),
    )
    return ReducedTable(reduced, np.concatenate(coupled_ranks))


@cache
def _scalar_products() -> tuple[ScalarProduct, ...]:
    """List those of four ladder operators that keep the number of electrons, with no hop."""
    tops = [i for i, kind in enumerate(KINDS) if kind.length in (1, 2) and projection(i) >= 0]
    listed = []
    for order in (2, 3, 4):
        for kinds in product(tops, repeat=order):
            has_four_ladders = sum(KINDS[kind].length for kind in kinds) == 4
            if not has_four_ladders or CHANGES[list(kinds)].sum() != 0:
                continue
            chains: list[tuple[int, ...]] = [(0,)]
            for rank in map(projection, kinds):
                chains = [
                    (*chain, coupled)
                    for chain in chains
                    for coupled in range(abs(chain[-1] - rank), chain[-1] + rank + 1, 2)
                ]
            listed += [ScalarProduct(kinds, chain[1:]) for chain in chains if chain[-1] == 0]
    return tuple(listed)


def _cores(
    table: TermTable, rows_by_kinds: dict[tuple[int, ...], np.ndarray], scalar: ScalarProduct
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the clusters and cores of one scalar product, for clusters of like sizes at once."""
    weights = invariant(tuple(map(projection, scalar.kinds)), scalar.coupled_ranks).elements
    order = len(scalar.kinds)
    sizes = np.array([len(orbitals) for orbitals in table.partition])
    digits = len(sizes) ** np.arange(order - 1, -1, -1)

    # The table's terms for each choice of components. Those of one kind rise in their clusters.
    rows_by_steps = {}
    for steps in np.argwhere(np.abs(weights) > 1e-12).tolist():
        kinds = tuple(
            stepped_kind(kind, -step) for kind, step in zip(scalar.kinds, steps, strict=True)
        )
        rows_by_steps[tuple(steps)] = rows_by_kinds.get(_padded(kinds, IDENTITY), np.empty(0, int))
    # One orbital has no triplet pair, so the shortest list has the clusters with all components.
    clusters = table.clusters[min(rows_by_steps.values(), key=len)]
    if order < 4:  # The invariant is unique, so any one choice of components gives the core.
        rows_by_steps = dict([rows_by_steps.popitem()])
    squared_norm = sum(weights[steps] ** 2 for steps in rows_by_steps)

    for members in grouped(sizes[clusters[:, :order]]).members():
        norbs = sizes[clusters[members[0], :order]].tolist()
        bases = [tensor_basis(norb, kind) for norb, kind in zip(norbs, scalar.kinds, strict=True)]
        cores = np.zeros((len(members), *(basis[0].mixing.shape[1] for basis in bases)))
        for steps_of_term, rows in rows_by_steps.items():
            listed = table.clusters[rows, :order] @ digits
            terms = rows[np.searchsorted(listed, clusters[members, :order] @ digits)]
            shape = table.shape(terms[0])
            blocks = table.integrals[table.offsets[terms, None] + np.arange(shape.prod())]
            blocks = blocks.reshape(-1, *shape)
            for basis, step, n_products in zip(bases, steps_of_term, shape, strict=True):
                blocks = np.tensordot(blocks, basis[step].mixing[-n_products:], (1, 0))
            cores += weights[steps_of_term] / squared_norm * blocks
        is_kept = np.abs(cores).reshape(len(cores), -1).max(axis=1) > NEGLIGIBLE
        yield clusters[members[is_kept]], cores[is_kept]


def _padded(values: tuple[int, ...], padding: int) -> tuple[int, ...]:
    return values + (padding,) * (4 - len(values))
