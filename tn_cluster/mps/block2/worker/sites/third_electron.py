"""The external site's operators on three electrons, from those on fewer.

An operator O in normal order, with k annihilators, acts on N electrons as

    O = ± Σ a†_pσ O a_pσ / (N − k),

with the minus sign if it changes N. On the right, O meets one electron less. So only a†_p is needed
from block2, and it carries the configurations' phases. Spins are doubled, and elements reduced.
"""

from collections.abc import Callable
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.sparse
from block2 import su2

from tn_cluster.mps.block2.blocks import Label, StepVectors, electrons_of, irrep_of, twos_of
from tn_cluster.mps.block2.clebsch_gordan import clebsch_gordan
from tn_cluster.mps.block2.worker.sites.storage import block_labels, entries_of


class OneBodyTerms(NamedTuple):
    """Terms weight × ⟨row|a†_created a_removed|column⟩ of one block."""

    rows: np.ndarray
    columns: np.ndarray
    created: np.ndarray
    removed: np.ndarray
    weights: np.ndarray


class ThirdElectron:
    """Adds an electron to the operators of one external site.

    `labels` are those of its orbitals, which count from the last. `creator` gives a†_p for each.
    """

    def __init__(
        self, basis: StepVectors, labels: list[int], creator: Callable[[int], su2.CSRSparseMatrix]
    ) -> None:
        self._sizes = {label: len(states) for label, states in basis.items()}
        self._orbitals_of = {
            label: np.flatnonzero(np.array(labels) == label) for label in sorted(set(labels))
        }
        parts: dict[tuple[Label, Label], list[scipy.sparse.csr_array]] = {}
        for p in range(len(labels)):
            operator = creator(p)
            for number, bra_and_ket in enumerate(block_labels(operator)):
                block = operator.factor * entries_of(operator.csr_data[number])
                parts.setdefault(bra_and_ket, []).append(block)
        # For (more electrons, fewer): ⟨row|a†_p|state⟩, in the column of (p, state).
        self._creators = {
            key: scipy.sparse.hstack(blocks, format="csr") for key, blocks in parts.items()
        }
        self._joined: dict[tuple[Label, tuple[Label, ...]], scipy.sparse.csr_array] = {}

    def lifted(
        self,
        bra: Label,
        ket: Label,
        twos: int,
        lower_block: Callable[[Label, Label], np.ndarray],
    ) -> scipy.sparse.csr_array:
        """One block of ± Σ a†_pσ O a_pσ. O has the spin `twos`, and its `lower_block(bra, ket)`."""
        sign = -1 if electrons_of(bra) != electrons_of(ket) else 1
        total = scipy.sparse.csr_array((self._sizes[bra], self._sizes[ket]))
        for bra_step, ket_step in product((-1, 1), repeat=2):
            spins = (twos_of(bra) + bra_step, twos_of(ket) + ket_step)
            factor = sign * _recoupling(twos, spins, 1, (twos_of(bra), twos_of(ket)))
            pairs = [
                (_without(bra, spins[0], irrep), _without(ket, spins[1], irrep), len(orbitals))
                for irrep, orbitals in self._orbitals_of.items()
            ]
            pairs = [pair for pair in pairs if pair[0] in self._sizes and pair[1] in self._sizes]
            if not factor or not pairs:
                continue
            lower_bras, lower_kets, counts = zip(*pairs, strict=True)
            blocks = [factor * block for block in map(lower_block, lower_bras, lower_kets)]
            left = self._side_by_side(bra, lower_bras)
            right = self._side_by_side(ket, lower_kets)
            total += left @ (_block_diagonal(blocks, counts) @ right.T)
        return total

    def one_body_terms(self, bra: Label, ket: Label, twos: int) -> OneBodyTerms:
        """The terms of [a†_k a_l] with the spin `twos`, in units of its one-electron element."""
        none = np.zeros(0, int)
        found = [OneBodyTerms(none, none, none, none, np.zeros(0))]
        for spectator in self._sizes:
            if (bra, spectator) not in self._creators or (ket, spectator) not in self._creators:
                continue
            totals = (twos_of(bra), twos_of(ket))
            factor = _recoupling(twos, (1, 1), twos_of(spectator), totals)
            # The acting electron is coupled second, and `_recoupling` has it first.
            factor *= (-1) ** ((totals[0] - totals[1]) // 2)
            rows, created, bra_values = self._by_spectator(bra, spectator)
            columns, removed, ket_values = self._by_spectator(ket, spectator)
            weights = factor * bra_values[:, :, None] * ket_values[:, None, :]
            state, left, right = np.nonzero(weights)
            terms = OneBodyTerms(
                rows=rows[state, left],
                columns=columns[state, right],
                created=created[state, left],
                removed=removed[state, right],
                weights=weights[state, left, right],
            )
            found.append(terms)
        return OneBodyTerms(*map(np.concatenate, zip(*found, strict=True)))

    def _by_spectator(self, more: Label, fewer: Label) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each state of `fewer`, a padded row of the states, orbitals and values of a†_p."""
        entries = self._creators[more, fewer].tocoo()
        position, state = np.divmod(entries.col, self._sizes[fewer])
        order = np.argsort(state, kind="stable")
        state = state[order]
        slot = np.arange(len(state)) - np.searchsorted(state, state)
        shape = (self._sizes[fewer], slot.max(initial=0) + 1)
        rows = np.zeros(shape, int)
        orbitals = np.zeros(shape, int)
        values = np.zeros(shape)
        rows[state, slot] = entries.row[order]
        orbitals[state, slot] = self._orbitals_of[irrep_of(more) ^ irrep_of(fewer)][position[order]]
        values[state, slot] = entries.data[order]
        return rows, orbitals, values

    def _side_by_side(self, more: Label, fewer: tuple[Label, ...]) -> scipy.sparse.csr_array:
        """The a†_p from each of the labels `fewer`."""
        if (more, fewer) not in self._joined:
            blocks = [self._creators[more, label] for label in fewer]
            self._joined[more, fewer] = scipy.sparse.hstack(blocks, format="csr")
        return self._joined[more, fewer]


def _without(label: Label, twos: int, irrep: int) -> Label:
    """The label with spin `twos` that is left when an electron of this irrep is removed."""
    return electrons_of(label) - 1, twos, irrep_of(label) ^ irrep


def _block_diagonal(blocks: list[np.ndarray], counts: tuple[int, ...]) -> scipy.sparse.csr_array:
    """Each block along the diagonal, as many times as its count."""
    data, columns, row_lengths = [], [], []
    n_columns = 0
    for block, count in zip(blocks, counts, strict=True):
        height, width = block.shape
        data.append(np.tile(block.ravel(), count))
        own_columns = n_columns + np.arange(count * width, dtype=np.int32).reshape(count, width)
        columns.append(np.repeat(own_columns, height, axis=0).ravel())
        row_lengths.append(np.full(count * height, width))
        n_columns += count * width
    starts = np.concatenate([[0], *row_lengths]).cumsum()
    arrays = (np.concatenate(data), np.concatenate(columns), starts)
    return scipy.sparse.csr_array(arrays, shape=(len(starts) - 1, n_columns))


@cache
def _recoupling(
    twos: int, acted_on: tuple[int, int], spectator: int, totals: tuple[int, int]
) -> float:
    """What coupling a `spectator` spin does to the reduced element of an operator of spin `twos`.

    `acted_on` and `totals` are (bra, ket) spins, without the spectator and with it.
    """
    if min(acted_on) < 0:
        return 0.0
    bra, ket = acted_on
    total_bra, total_ket = totals
    factor = 0.0
    # Sum over all that leads to the bra's top member. The squares of `whole` then sum to one.
    for q, m in product(range(-twos, twos + 1, 2), range(-spectator, spectator + 1, 2)):
        total_m = total_bra - q
        whole = clebsch_gordan(total_ket, total_m, twos, q, total_bra)
        part = clebsch_gordan(ket, total_m - m, twos, q, bra)
        couplings = clebsch_gordan(ket, total_m - m, spectator, m, total_ket)
        couplings *= clebsch_gordan(bra, total_bra - m, spectator, m, total_bra)
        factor += whole * part * couplings
    return factor
