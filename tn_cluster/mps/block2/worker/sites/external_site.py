"""The operators of an external site with up to two electrons.

block2 builds each operator by a walk through its distinct row table, whose cost for H grows as the
fifth power of the orbitals. With two electrons, H and the complementary operators Q and R have
closed forms, so only the cheap operators are left to it. Names and signs are those of block2's SU2
MPO, and a block holds reduced matrix elements, as (bra states, ket states).

Indices i and j are orbitals to the left of the site. All others are the site's, which count from
the last orbital, as its step vectors do. Integrals are in chemists' order.
"""

from typing import NamedTuple

import block2
import numpy as np
from block2 import su2

from tn_cluster.mps.block2.blocks import Label, StepVectors, electrons_of, twos_of
from tn_cluster.mps.block2.packed import PackedIntegrals
from tn_cluster.mps.block2.worker.sites.storage import block_of, is_dense, sparse_block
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


class _PairFunctions(NamedTuple):
    """The states of one label, as functions of the orbital p of one electron and q of the other.

    With one electron, q is always 0.
    """

    orbitals: np.ndarray  # (state, electron): its occupied orbitals.
    states: np.ndarray  # (p, q): the state that has this product of orbitals, or −1.
    amplitudes: np.ndarray  # (p, q): the product's coefficient in that state.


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

    def __init__(self, site: su2.BigSite, basis: StepVectors, integrals: PackedIntegrals) -> None:
        self._site = site
        self._h1 = integrals.h1
        self._eri = integrals.element
        self._external = len(integrals.h1) - 1 - np.arange(site.n_orbs)
        self._functions = {
            label: _pair_functions(label, step_vectors)
            for label, step_vectors in basis.items()
            if electrons_of(label)
        }
        self._block_layouts = {label_of(quantum): info for quantum, info in site.op_infos}
        self._patterns: dict[tuple[Label, Label], _OneBodyPattern] = {}

    def build(self, symbol: su2.OpElement) -> "su2.CSRSparseMatrix | None":
        """One operator, or None if it is left to block2."""
        names = block2.OpNames
        if symbol.name == names.H:
            return self._hamiltonian()
        if symbol.name == names.Q:
            return self._q_operator(symbol)
        return self._r_operator(symbol) if symbol.name in (names.R, names.RD) else None

    def _hamiltonian(self) -> su2.CSRSparseMatrix:
        """The terms of H that lie wholly within the site."""
        external = self._external
        h1 = self._h1[np.ix_(external, external)]

        def element(p: np.ndarray, q: np.ndarray, r: np.ndarray, s: np.ndarray) -> np.ndarray:
            """⟨pq|H|rs⟩ between plain products of orbitals."""
            repulsion = self._eri(external[p], external[r], external[q], external[s])
            return repulsion + h1[p, r] * (q == s) + h1[q, s] * (p == r)

        matrix = self._zero_operator((0, 0, 0))
        for number, (_, label) in enumerate(_block_labels(matrix)):
            if electrons_of(label) == 1:
                p = self._functions[label].orbitals
                matrix.csr_data[number] = block_of(h1[p, p.T])
            elif electrons_of(label) == 2:
                functions = self._functions[label]
                p, q = functions.orbitals.T[:, :, None]
                direct = element(p, q, p.T, q.T)
                exchanged = element(p, q, q.T, p.T)
                block = direct - exchanged if twos_of(label) else direct + exchanged
                scale = functions.amplitudes[p, q] / (1 + (p == q))
                matrix.csr_data[number] = block_of(2 * scale * block * scale.T)
        return matrix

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
        for number, (bra, ket) in enumerate(_block_labels(matrix)):
            if not electrons_of(ket):
                continue
            pattern = self._one_body_pattern(bra, ket)
            spin_factor = _SPIN_FACTORS[twos_of(change), twos_of(bra), twos_of(ket)]
            terms = spin_factor * pattern.weights * coefficients[pattern.sources]
            if terms.any():
                block = pattern.template.deep_copy()
                matrix.csr_data[number] = block
                block.data = np.bincount(pattern.destinations, terms, block.nnz)
        return matrix

    def _r_operator(self, symbol: su2.OpElement) -> su2.CSRSparseMatrix:
        """R_i = Σ (ip|kq) [a†_k a_q] a_p + √2/4 Σ h_ip a_p, or RD_i, which adds an electron."""
        i = symbol.site_index[0]
        external = self._external
        is_creation = symbol.name == block2.OpNames.RD
        h1 = 2**0.5 / 4 * self._h1[i, external]
        spin_factors = _RD_FACTORS if is_creation else _R_FACTORS

        def element(k: np.ndarray, p: np.ndarray, q: np.ndarray) -> np.ndarray:
            """⟨k|R|pq⟩ for a plain product of orbitals, from which p is removed."""
            if is_creation:
                repulsion = self._eri(external[p], i, external[q], external[k])
            else:
                repulsion = self._eri(i, external[p], external[k], external[q])
            return 0.5**0.5 * repulsion + h1[p] * (k == q)

        matrix = self._zero_operator(label_of(symbol.q_label))
        for number, (bra, ket) in enumerate(_block_labels(matrix)):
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
            block *= spin_factors[twos_of(more)]
            matrix.csr_data[number] = block_of(block.T if is_creation else block)
        return matrix

    def _zero_operator(self, change: Label) -> su2.CSRSparseMatrix:
        """An operator that changes the labels by `change`, with all its blocks empty."""
        matrix = su2.CSRSparseMatrix()
        matrix.allocate(self._block_layouts[change])
        return matrix

    def _one_body_pattern(self, bra: Label, ket: Label) -> _OneBodyPattern:
        """The terms ⟨k s|a†_k a_l|l s⟩ of one block, where s is the electron that stays."""
        if (bra, ket) in self._patterns:
            return self._patterns[bra, ket]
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
        shape = (len(bras.orbitals), len(kets.orbitals))
        destinations = bras.states[created, spectator] * shape[1] + kets.states[removed, spectator]
        filled, among_filled = np.unique(destinations, return_inverse=True)
        if is_dense(len(filled), shape[0] * shape[1]):
            template = block_of(np.ones(shape))
        else:
            template = sparse_block(shape, filled)
            destinations = among_filled
        bra_amplitudes = bras.amplitudes[created, spectator]
        ket_amplitudes = kets.amplitudes[removed, spectator]
        self._patterns[bra, ket] = _OneBodyPattern(
            template=template,
            destinations=destinations,
            sources=created * len(bras.states) + removed,
            weights=electrons_of(ket) * bra_amplitudes * ket_amplitudes,
        )
        return self._patterns[bra, ket]


def _pair_functions(label: Label, step_vectors: list[str]) -> _PairFunctions:
    """Read the states of one label. A singlet is symmetric in p and q, and a triplet is not."""
    n_electrons = electrons_of(label)
    norb = len(step_vectors[0])
    p = np.array([norb - len(steps.lstrip("0")) for steps in step_vectors])  # The first occupied.
    q = np.array([len(steps.rstrip("0")) - 1 for steps in step_vectors])  # The last.
    numbers = np.arange(len(step_vectors))
    shape = (norb, norb if n_electrons == 2 else 1)
    states = np.full(shape, -1)
    amplitudes = np.zeros(shape)
    if n_electrons == 1:
        states[p, 0] = numbers
        amplitudes[p, 0] = 1
    else:
        states[p, q] = numbers
        states[q, p] = numbers
        amplitudes[p, q] = np.where(p == q, 1, np.sqrt(0.5))
        amplitudes[q, p] = amplitudes[p, q] * (-1 if twos_of(label) else 1)
    return _PairFunctions(np.column_stack([p, q])[:, :n_electrons], states, amplitudes)


def _partners(functions: _PairFunctions) -> np.ndarray:
    """For each orbital q, a row that begins with the orbitals p for which there is a state."""
    has_state = functions.states.T >= 0
    return np.argsort(~has_state, axis=1, kind="stable")[:, : has_state.sum(axis=1).max()]


def _block_labels(matrix: su2.CSRSparseMatrix) -> list[tuple[Label, Label]]:
    """The (bra, ket) labels of each block of an operator."""
    change = matrix.info.delta_quantum
    return [
        (label_of(quantum.get_bra(change)), label_of(quantum.get_ket()))
        for quantum in matrix.info.quanta
    ]
