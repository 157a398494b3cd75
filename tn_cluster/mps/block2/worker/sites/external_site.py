"""The operators of an external site with up to three electrons.

block2 builds each operator by a walk through its distinct row table, whose cost for H grows as the
fifth power of the orbitals. With two electrons, H and the complementary operators Q and R have
closed forms, so only the cheap operators are left to it. `third_electron` takes them one further.
Names and signs are those of block2's SU2 MPO, and a block holds reduced matrix elements, as
(bra states, ket states).

Indices i and j are orbitals to the left of the site. All others are the site's, which count from
the last orbital, as its step vectors do. Integrals are in chemists' order.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import block2
import numpy as np
from block2 import su2

from tn_cluster.mps.block2.blocks import (
    Label,
    PairFunctions,
    StepVectors,
    electrons_of,
    pair_functions,
    twos_of,
)
from tn_cluster.mps.block2.packed import PackedIntegrals
from tn_cluster.mps.block2.worker.sites.storage import (
    block_labels,
    block_of,
    is_dense,
    sparse_block,
)
from tn_cluster.mps.block2.worker.sites.third_electron import OneBodyTerms, ThirdElectron
from tn_cluster.mps.block2.worker.tensors import label_of

_SPIN_FACTORS = {
    (0, 0, 0): 0.5**0.5,
    (0, 1, 1): 0.5**0.5,
    (0, 2, 2): 0.5**0.5,
    (2, 1, 1): -(1.5**0.5),
    (2, 0, 2): -(1.5**0.5),
    (2, 2, 0): 0.5**0.5,
    (2, 2, 2): -1.0,
}
"""⟨S'‖[a†a]‖S⟩ over its orbital part, for (2S of the operator, 2S', 2S)."""

_R_FACTORS = (1.0, 2**0.5, -(3**0.5))
"""The same for R, by 2S of the state with more electrons."""

_RD_FACTORS = (-(2**0.5), 1.0, -(2**0.5))
"""The same for RD."""


class _OneBodyPattern(NamedTuple):
    """One block of every one-body operator Σ q_kl [a†_k a_l], as a list of terms.

    Term t adds weights[t] × q.flat[sources[t]] to entry destinations[t] of the template's data.
    """

    template: block2.CSRMatrix
    destinations: np.ndarray
    sources: np.ndarray
    weights: np.ndarray


class ExternalSite:
    """Builds the operators of one external site, for one set of integrals over all orbitals."""

    def __init__(
        self,
        site: su2.BigSite,
        basis: StepVectors,
        integrals: PackedIntegrals,
        third_electron: ThirdElectron | None,
    ) -> None:
        self._third_electron = third_electron
        self._h1 = integrals.h1
        self._eri = integrals.element
        self._external = len(integrals.h1) - 1 - np.arange(site.n_orbs)
        self._functions = {
            label: pair_functions(label, step_vectors)
            for label, step_vectors in basis.items()
            if electrons_of(label) in (1, 2)
        }
        self._sizes = {label: len(states) for label, states in basis.items()}
        self._block_layouts = {label_of(quantum): info for quantum, info in site.op_infos}
        self._patterns: dict[tuple[Label, Label, int], _OneBodyPattern] = {}

    def build(self, symbol: su2.OpElement) -> "su2.CSRSparseMatrix | None":
        """One operator, or None if it is left to block2."""
        names = block2.OpNames
        if symbol.name == names.H:
            return self._operator(symbol, self._hamiltonian_block)
        if symbol.name == names.Q:
            return self._q_operator(symbol)
        if symbol.name in (names.R, names.RD):
            return self._operator(symbol, partial(self._r_block, symbol.site_index[0]))
        return None

    def _operator(
        self, symbol: su2.OpElement, closed_form: Callable[[float, Label, Label], np.ndarray]
    ) -> su2.CSRSparseMatrix:
        """H, R or RD. `closed_form` gives a block, with the one-electron integrals scaled."""
        change = label_of(symbol.q_label)
        matrix = self._zero_operator(change)
        # Their terms have one annihilator less, so a third electron counts them twice.
        lower_block = cache(partial(closed_form, 0.5))
        for number, (bra, ket) in enumerate(block_labels(matrix)):
            n_electrons = max(electrons_of(bra), electrons_of(ket))
            if n_electrons == 3:
                assert self._third_electron is not None
                lifted = self._third_electron.lifted(bra, ket, twos_of(change), lower_block)
                matrix.csr_data[number] = block_of(lifted)
            elif n_electrons:
                matrix.csr_data[number] = block_of(closed_form(1.0, bra, ket))
        return matrix

    def _hamiltonian_block(self, h1_scale: float, label: Label, _: Label) -> np.ndarray:
        """The terms of H that lie wholly within the site."""
        external = self._external
        h1 = h1_scale * self._h1[np.ix_(external, external)]
        functions = self._functions[label]
        if electrons_of(label) == 1:
            return h1[functions.orbitals, functions.orbitals.T]

        def element(p: np.ndarray, q: np.ndarray, r: np.ndarray, s: np.ndarray) -> np.ndarray:
            """⟨pq|H|rs⟩ between plain products of orbitals."""
            repulsion = self._eri(external[p], external[r], external[q], external[s])
            return repulsion + h1[p, r] * (q == s) + h1[q, s] * (p == r)

        p, q = functions.orbitals.T[:, :, None]
        direct = element(p, q, p.T, q.T)
        exchanged = element(p, q, q.T, p.T)
        block = direct - exchanged if twos_of(label) else direct + exchanged
        scale = functions.amplitudes[p, q] / (1 + (p == q))
        return 2 * scale * block * scale.T

    def _q_operator(self, symbol: su2.OpElement) -> su2.CSRSparseMatrix:
        """Q_ij = Σ q_kl [a†_k a_l], coupled to a singlet or a triplet.

        q_kl is 2 (ij|kl) − (il|kj) for the singlet, and −(il|kj) for the triplet.
        """
        i = symbol.site_index[0]
        j = symbol.site_index[1]
        created, removed = np.ix_(self._external, self._external)
        change = label_of(symbol.q_label)
        exchange = self._eri(i, removed, created, j)
        if twos_of(change):
            coefficients = -exchange.ravel()
        else:
            coefficients = (2 * self._eri(i, j, created, removed) - exchange).ravel()

        matrix = self._zero_operator(change)
        if not coefficients.any():
            return matrix
        for number, (bra, ket) in enumerate(block_labels(matrix)):
            if not electrons_of(ket):
                continue
            if electrons_of(ket) < 3:
                pattern = self._one_body_pattern(bra, ket)
                spin_factor = _SPIN_FACTORS[twos_of(change), twos_of(bra), twos_of(ket)]
            else:
                pattern = self._one_body_pattern(bra, ket, twos_of(change))
                spin_factor = _SPIN_FACTORS[twos_of(change), 1, 1]
            terms = spin_factor * pattern.weights * coefficients[pattern.sources]
            if terms.any():
                block = pattern.template.deep_copy()
                matrix.csr_data[number] = block
                block.data = np.bincount(pattern.destinations, terms, block.nnz)
        return matrix

    def _r_block(self, i: int, h1_scale: float, bra: Label, ket: Label) -> np.ndarray:
        """R_i = Σ (ip|kq) [a†_k a_q] a_p + √2/4 Σ h_ip a_p, or RD_i, which adds an electron."""
        external = self._external
        is_creation = electrons_of(bra) > electrons_of(ket)
        h1 = h1_scale * 2**0.5 / 4 * self._h1[i, external]

        def element(k: np.ndarray, p: np.ndarray, q: np.ndarray) -> np.ndarray:
            """⟨k|R|pq⟩ for a plain product of orbitals, from which p is removed."""
            if is_creation:
                repulsion = self._eri(external[p], i, external[q], external[k])
            else:
                repulsion = self._eri(i, external[p], external[k], external[q])
            return 0.5**0.5 * repulsion + h1[p] * (k == q)

        # The block is built as (fewer electrons, more electrons).
        fewer = ket if is_creation else bra
        more = bra if is_creation else ket
        functions = self._functions[more]
        if electrons_of(more) == 1:
            block = h1[functions.orbitals.T]
        else:
            k = self._functions[fewer].orbitals
            p, q = functions.orbitals.T
            direct = element(k, p, q)
            exchanged = element(k, q, p)
            block = direct - exchanged if twos_of(more) else direct + exchanged
            block *= functions.amplitudes[p, q] / (1 + (p == q))
        block *= (_RD_FACTORS if is_creation else _R_FACTORS)[twos_of(more)]
        return block.T if is_creation else block

    def _zero_operator(self, change: Label) -> su2.CSRSparseMatrix:
        """An operator that changes the labels by `change`, with all its blocks empty."""
        matrix = su2.CSRSparseMatrix()
        matrix.allocate(self._block_layouts[change])
        return matrix

    def _one_body_pattern(self, bra: Label, ket: Label, twos: int = 0) -> _OneBodyPattern:
        """The terms of one block. Only with three electrons do they depend on the spin `twos`."""
        if (bra, ket, twos) in self._patterns:
            return self._patterns[bra, ket, twos]
        if electrons_of(ket) == 3:
            assert self._third_electron is not None
            terms = self._third_electron.one_body_terms(bra, ket, twos)
        else:
            terms = self._pair_terms(bra, ket)
        shape = (self._sizes[bra], self._sizes[ket])
        destinations = terms.rows * shape[1] + terms.columns
        filled, among_filled = np.unique(destinations, return_inverse=True)
        if is_dense(len(filled), shape[0] * shape[1]):
            template = block_of(np.ones(shape))
        else:
            row_starts = np.searchsorted(filled, shape[1] * np.arange(shape[0] + 1))
            template = sparse_block(shape, row_starts, filled % shape[1])
            destinations = among_filled
        sources = terms.created * len(self._external) + terms.removed
        pattern = _OneBodyPattern(template, destinations, sources, terms.weights)
        self._patterns[bra, ket, twos] = pattern
        return pattern

    def _pair_terms(self, bra: Label, ket: Label) -> OneBodyTerms:
        """The terms ⟨k s|a†_k a_l|l s⟩ of one block, where s is the electron that stays."""
        bras = self._functions[bra]
        kets = self._functions[ket]
        # For each spectator, the orbitals that the other electron may have, padded with others.
        in_bra = _partners(bras)[:, :, None]
        in_ket = _partners(kets)[:, None, :]
        spectators = np.arange(len(in_bra))[:, None, None]
        exists = (bras.states[in_bra, spectators] >= 0) & (kets.states[in_ket, spectators] >= 0)
        created, removed, spectator = (
            np.broadcast_to(orbitals, exists.shape)[exists]
            for orbitals in (in_bra, in_ket, spectators)
        )
        amplitudes = bras.amplitudes[created, spectator] * kets.amplitudes[removed, spectator]
        return OneBodyTerms(
            rows=bras.states[created, spectator],
            columns=kets.states[removed, spectator],
            created=created,
            removed=removed,
            weights=electrons_of(ket) * amplitudes,
        )


def _partners(functions: PairFunctions) -> np.ndarray:
    """For each orbital q, a row that begins with the orbitals p for which there is a state."""
    has_state = functions.states.T >= 0
    return np.argsort(~has_state, axis=1, kind="stable")[:, : has_state.sum(axis=1).max()]
