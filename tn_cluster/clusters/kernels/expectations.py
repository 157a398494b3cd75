"""Expectation values of every product of cluster operators, from which density matrices are made.

This is the adjoint of `elements.fill_rows`. That contracts each term's core with the tensors Γ,
pair by pair. Here the pairs are summed and the core's indices stay open:

    out[x, y, …] = Σ_pairs (−1)^χ u[bra] v[ket] Γ_x(I) Γ_y(J) …

The pairs are those of the lower triangle, with the diagonal counted half. The last factor is the
widest, so pairs that share its two states are summed first, and multiplied by its Γ once.
"""

from typing import NamedTuple

import numpy as np

from tn_cluster.clusters.kernels.elements import (
    OperatorTensors,
    RowWorkspace,
    SortedSpace,
    find_pairs,
    locate_factor,
)
from tn_cluster.clusters.kernels.signs import fermion_sign
from tn_cluster.clusters.kernels.tables import Terms, change_code, first_term
from tn_cluster.runtime.machine.jit import hot_kernel, inlined_kernel


class PartialSums(NamedTuple):
    """One thread's sums over the pairs that share the two states of a term's last factor."""

    values: np.ndarray  # Flat, as (slot, pair of vectors, the components of the other factors).
    slots: np.ndarray  # The slot of each of that factor's bra states, or -1.
    bra_states: np.ndarray  # The bra state in each slot.


@hot_kernel
def _add_term(
    terms: Terms,
    term: int,
    gammas: OperatorTensors,
    kets: SortedSpace,
    source: int,
    bras: SortedSpace,
    n_pairs: int,
    work: RowWorkspace,
    partial: PartialSums,
    vectors: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the pairs in the workspace to one term's part of `out`."""
    order, clusters, widths = terms.orders[term], terms.clusters[term], terms.widths[term]
    sign = fermion_sign(terms, term, kets.focks[source])
    sector_rows = kets.sector_rows[source]
    last_cluster = clusters[order - 1]
    first_cluster, first_start, first_bra_stride, first_ket_stride = locate_factor(
        terms, term, 0, gammas, sector_rows
    )
    size = 1  # Of the outer product of the Γ of the factors between the first and the last.
    for factor in range(1, order - 1):
        size *= widths[factor]
    slot_size = len(out) * widths[0] * size
    most_slots = len(partial.values) // slot_size

    outer = work.tensors[0]
    n_slots = 0
    ket_state = -1
    for pair in range(n_pairs):
        ket, bra = work.pairs[pair, 0], work.pairs[pair, 1]
        excited, also_excited = work.pairs[pair, 2], work.pairs[pair, 3]
        if (
            excited >= 0
            and excited != clusters[0]
            and excited != clusters[1]
            and excited != clusters[2]
        ):
            continue
        if also_excited >= 0 and also_excited != clusters[0] and also_excited != clusters[1]:
            continue

        # Find the sum that this pair belongs to.
        if kets.indices[ket, last_cluster] != ket_state or n_slots == most_slots:
            _empty(terms, term, gammas, sector_rows, ket_state, partial, n_slots, out)
            n_slots = 0
            ket_state = kets.indices[ket, last_cluster]
        bra_state = bras.indices[bra, last_cluster]
        if partial.slots[bra_state] < 0:
            partial.slots[bra_state] = n_slots
            partial.bra_states[n_slots] = bra_state
            partial.values[n_slots * slot_size : (n_slots + 1) * slot_size] = 0.0
            n_slots += 1

        outer[0] = sign / 2 if bras.rows[bra] == kets.rows[ket] else sign
        grown = 1
        for factor in range(order - 2, 0, -1):  # The outer product grows in place, from its end.
            cluster, start, bra_stride, ket_stride = locate_factor(
                terms, term, factor, gammas, sector_rows
            )
            start += bras.indices[bra, cluster] * bra_stride
            start += kets.indices[ket, cluster] * ket_stride
            for x in range(widths[factor] - 1, -1, -1):
                element = gammas.values[np.uint64(start + x)]
                for j in range(np.uint64(grown)):
                    outer[np.uint64(x * grown) + j] = element * outer[j]
            grown *= widths[factor]

        start = first_start + bras.indices[bra, first_cluster] * first_bra_stride
        start += kets.indices[ket, first_cluster] * first_ket_stride
        place = np.uint64(partial.slots[bra_state] * slot_size)
        for i in range(len(out)):
            weight = vectors[i, 0, bras.rows[bra]] * vectors[i, 1, kets.rows[ket]]
            if size == 1:
                scale = weight * outer[0]
                for x in range(np.uint64(widths[0])):
                    partial.values[place + x] += scale * gammas.values[np.uint64(start) + x]
                place += np.uint64(widths[0])
                continue
            for x in range(np.uint64(widths[0])):
                scale = weight * gammas.values[np.uint64(start) + x]
                for j in range(np.uint64(size)):
                    partial.values[place + j] += scale * outer[j]
                place += np.uint64(size)
    _empty(terms, term, gammas, sector_rows, ket_state, partial, n_slots, out)


@inlined_kernel
def _empty(
    terms: Terms,
    term: int,
    gammas: OperatorTensors,
    sector_rows: np.ndarray,
    ket_state: int,
    partial: PartialSums,
    n_slots: int,
    out: np.ndarray,
) -> None:
    """Multiply each partial sum by its Γ of the last factor, add it to `out`, and free its slot."""
    last = terms.orders[term] - 1
    _, start, bra_stride, ket_stride = locate_factor(terms, term, last, gammas, sector_rows)
    width = terms.widths[term, last]
    size = 1
    for factor in range(last):
        size *= terms.widths[term, factor]
    for slot in range(n_slots):
        bra_state = partial.bra_states[slot]
        partial.slots[bra_state] = -1
        gamma = gammas.values[start + bra_state * bra_stride + ket_state * ket_stride :]
        for i in range(len(out)):
            for j in range(size):
                scale = partial.values[(slot * len(out) + i) * size + j]
                sums = out[i, terms.core_starts[term] + j * width :]
                for z in range(np.uint64(width)):
                    sums[z] += scale * gamma[z]


@hot_kernel
def add_expectations(
    terms: Terms,
    gammas: OperatorTensors,
    kets: SortedSpace,
    low: int,
    high: int,
    bras: SortedSpace,
    work: RowWorkspace,
    partial: PartialSums,
    vectors: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add what the kets from `low` to `high` give to every term of two or more clusters.

    `vectors[i]` holds u and v, as (2, product state), and `out[i]` is laid out as `terms.cores`.
    """
    for source in range(len(kets.focks)):
        first_ket = max(low, kets.starts[source])
        end_ket = min(high, kets.starts[source + 1])
        if first_ket >= end_ket:
            continue
        for target in range(len(bras.focks)):
            code = change_code(bras.focks[target], kets.focks[source])
            term = first_term(terms, code)
            if term < 0:
                continue
            n_pairs = find_pairs(kets, first_ket, end_ket, source, bras, target, work)
            while n_pairs and term < len(terms.codes) and terms.codes[term] == code:
                if terms.orders[term] > 1:
                    _add_term(
                        terms,
                        term,
                        gammas,
                        kets,
                        source,
                        bras,
                        n_pairs,
                        work,
                        partial,
                        vectors,
                        out,
                    )
                term += 1
