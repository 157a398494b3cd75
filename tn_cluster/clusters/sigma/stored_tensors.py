"""The operator tensors Γ between all the kept states of large clusters, made once and then reused.

A truncated basis keeps a few of a large sector's states. Applying an operator to one of them costs
as much as all the determinants, and a run would do so in every step. So Γ is made between the
sectors' *frames*, which are the states that were first met. A Tucker rotation stays inside their
span, and only multiplies Γ by small matrices. A sector that has left its span gets a new frame.

A basis that grows leaves its span in every step. Its Γ are made anew, from links between strings.
"""

from collections import Counter
from collections.abc import Iterable
from functools import cache
from math import comb
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from tn_cluster.clusters.basis import many_states
from tn_cluster.clusters.basis.cluster_basis import ClusterBasis, ClusterSector, SectorStates
from tn_cluster.clusters.basis.kinds import IDENTITY, KINDS, family, kind_of
from tn_cluster.clusters.basis.links import reached
from tn_cluster.clusters.basis.many_states import transitions
from tn_cluster.clusters.basis.partition import Sector
from tn_cluster.clusters.basis.sectors import sector_size
from tn_cluster.clusters.kernels.ladders import DAGGER_BIT
from tn_cluster.clusters.terms.clustered_hamiltonian import ClusteredHamiltonian
from tn_cluster.runtime.machine import memory
from tn_cluster.runtime.machine.threads import parallel_map

FEWEST_DETERMINANTS = 1000
"""In smaller sectors, the operators are as soon applied anew."""

_PAIRS_PER_KET = 1500
"""A tensor is made once a ket has been asked for, for every so many of its pairs of states."""

_BUDGET_SHARE = 0.4
_ROUNDING = 1e-12

TensorKey = tuple[int, Sector, int]
"""A cluster, the sector of the kets, and a kind."""


class _Frame:
    """Orthonormal states of one sector, and other states as combinations of them."""

    def __init__(self, states: SectorStates) -> None:
        self.vectors = states.vectors
        self.rotations: WeakKeyDictionary[SectorStates, np.ndarray] = WeakKeyDictionary()
        self.rotations[states] = np.eye(self.vectors.shape[1])

    def takes(self, states: SectorStates) -> bool:
        """Find the rotation to `states`, and tell whether they lie in the span."""
        if states not in self.rotations:
            rotation = self.vectors.T @ states.vectors
            # A norm would show only the square of what is outside.
            mixture = np.cos(np.arange(rotation.shape[1]))
            outside = states.vectors @ mixture - self.vectors @ (rotation @ mixture)
            if np.linalg.norm(outside) > 100 * _ROUNDING:
                return False
            self.rotations[states] = rotation
        return True


class _Span(NamedTuple):
    """Operators that span the components of one kind, and those of its adjoint kind, transposed."""

    operators: np.ndarray  # (product, operator), orthonormal.
    components: np.ndarray  # (operator, component)
    adjoint_components: np.ndarray


class _Store:
    """The frames and tensors of one clustered Hamiltonian. One of a pair of adjoints is kept."""

    def __init__(self) -> None:
        self.frames: dict[ClusterSector, _Frame] = {}
        self.tensors: dict[TensorKey, np.ndarray] = {}  # (ket, bra, operator of the span)
        self.spans: dict[tuple[int, int], _Span] = {}
        self.n_asked: Counter[TensorKey] = Counter()

    def frame(self, cluster_sector: ClusterSector, states: SectorStates) -> None:
        """Make sure that a sector's frame holds these states."""
        if cluster_sector in self.frames and self.frames[cluster_sector].takes(states):
            return
        self.frames[cluster_sector] = _Frame(states)
        for key in [key for key in self.n_asked if cluster_sector in _ends(key)]:
            del self.n_asked[key]
            self.tensors.pop(key, None)


_stores: WeakKeyDictionary[ClusteredHamiltonian, _Store] = WeakKeyDictionary()


class StoredTensors:
    """The tensors of one basis. `serves` tells which clusters are large enough to have any."""

    def __init__(
        self,
        clustered_ham: ClusteredHamiltonian,
        basis: ClusterBasis,
        store: _Store,
        keys: Iterable[TensorKey],
    ) -> None:
        fewest = min(FEWEST_DETERMINANTS, many_states.FEWEST_WITHOUT_LINKS)
        self.serves = [comb(norb, norb // 2) ** 2 >= fewest for norb in clustered_ham.sizes]
        self._operators = clustered_ham.operators
        self._basis = basis
        self._spans = store.spans
        self._tensors = {key: store.tensors[key] for key in keys if key in store.tensors}
        self._rotations = {
            end: store.frames[end].rotations[basis[end]]
            for key in self._tensors
            for end in _ends(key)
        }

    def between(
        self,
        cluster: int,
        sector: Sector,
        kind: int,
        kets: np.ndarray,
        bras: np.ndarray | slice = slice(None),
        is_wanted: np.ndarray | None = None,
    ) -> np.ndarray | None:
        """Give Γ as (ket, bra, component), or None if it is to be made from a table of links.

        Only the (ket, component) that `is_wanted` need be right. By default all are.
        """
        if not self.serves[cluster]:
            return None
        key = _kept_key((cluster, sector, kind))
        n_determinants = _most_determinants(self._basis, key)
        if kind == IDENTITY:
            states = self._basis[cluster, sector]
            return states.between(np.arange(len(states.energies)))[kets][:, bras, None]
        if key not in self._tensors:
            if n_determinants < many_states.FEWEST_WITHOUT_LINKS:
                return None
            return self._made_anew(cluster, sector, kind, kets, bras, is_wanted)
        tensor = self._tensors[key]
        span = self._spans[cluster, key[2]]
        to_kets = self._rotations[cluster, sector][:, kets].T
        to_bras = self._rotations[cluster, reached(sector, kind)][:, bras].T
        if key[2] == kind:
            by_ket = np.tensordot(to_kets, tensor, 1)
            components = span.components
        else:
            by_ket = (to_kets @ tensor).swapaxes(0, 1)
            components = span.adjoint_components
        return np.tensordot(to_bras @ by_ket, components, 1)

    def _made_anew(
        self,
        cluster: int,
        sector: Sector,
        kind: int,
        kets: np.ndarray,
        bras: np.ndarray | slice,
        is_wanted: np.ndarray | None,
    ) -> np.ndarray:
        basis = self._basis
        mixing = self._operators[cluster].mixing[kind]
        if is_wanted is None:
            is_wanted = np.ones((len(kets), mixing.shape[1]), bool)
        (rows,) = np.nonzero(is_wanted.any(axis=1))
        bra_vectors = basis[cluster, reached(sector, kind)].vectors
        if isinstance(bras, np.ndarray):
            bra_vectors = bra_vectors.take(bras, axis=1)
        ket_vectors = basis[cluster, sector].vectors.take(kets[rows], axis=1)
        tensor = np.zeros((len(kets), bra_vectors.shape[1], mixing.shape[1]))
        tensor[rows] = many_states.wanted_transitions(
            basis.local[cluster].norb,
            sector,
            kind,
            mixing,
            bra_vectors,
            ket_vectors,
            is_wanted[rows],
        )
        return tensor


def stored_tensors(
    clustered_ham: ClusteredHamiltonian,
    basis: ClusterBasis,
    requests: Iterable[tuple[int, Sector, int, int]],
) -> StoredTensors:
    """Make the tensors that pay. A request is a cluster, a sector, a kind and a number of kets."""
    n_kets: Counter[TensorKey] = Counter()
    for cluster, sector, kind, count in requests if basis.truncated and not basis.grows else ():
        key = _kept_key((cluster, sector, kind))
        if kind != IDENTITY and _most_determinants(basis, key) >= FEWEST_DETERMINANTS:
            n_kets[key] += count
    if not n_kets:
        return StoredTensors(clustered_ham, basis, _Store(), ())

    store = _stores.setdefault(clustered_ham, _Store())
    for end in {end for key in n_kets for end in _ends(key)}:
        store.frame(end, basis[end])
    store.n_asked.update(n_kets)

    n_stored = sum(tensor.nbytes for tensor in store.tensors.values())
    room = _BUDGET_SHARE * memory.budget() - n_stored
    missing = []
    for key, _ in n_kets.most_common():
        cluster, _, kind = key
        kets, bras = (store.frames[end].vectors for end in _ends(key))
        n_pairs = kets.shape[1] * bras.shape[1]
        if key in store.tensors or _PAIRS_PER_KET * store.n_asked[key] < n_pairs:
            continue
        if (cluster, kind) not in store.spans:
            store.spans[cluster, kind] = _span(clustered_ham, cluster, kind)
        n_bytes = 8 * n_pairs * store.spans[cluster, kind].operators.shape[1]
        if n_bytes < room:
            room -= n_bytes
            missing.append(key)

    def made(key: TensorKey) -> np.ndarray:
        cluster, sector, kind = key
        kets, bras = (store.frames[end].vectors for end in _ends(key))
        operators = store.spans[cluster, kind].operators
        return transitions(basis.local[cluster].norb, sector, kind, operators, bras, kets)

    store.tensors.update(zip(missing, parallel_map(made, missing), strict=True))
    return StoredTensors(clustered_ham, basis, store, n_kets)


def _ends(key: TensorKey) -> tuple[ClusterSector, ClusterSector]:
    """Name the sectors of a tensor's kets and bras."""
    cluster, sector, kind = key
    return (cluster, sector), (cluster, reached(sector, kind))


def _most_determinants(basis: ClusterBasis, key: TensorKey) -> int:
    return max(sector_size(basis.local[key[0]].norb, sector) for _, sector in _ends(key))


def _kept_key(key: TensorKey) -> TensorKey:
    """Choose between a tensor and its transpose."""
    cluster, sector, kind = key
    adjoint = _adjoint_kind(kind)
    return key if kind <= adjoint else (cluster, reached(sector, kind), adjoint)


@cache
def _adjoint_kind(kind: int) -> int:
    alpha, beta = KINDS[kind].change
    return kind_of(KINDS[kind].length, (-alpha, -beta))


@cache
def _adjoints(norb: int, kind: int) -> tuple[np.ndarray, np.ndarray]:
    """Find each product's adjoint in the adjoint kind's family, and the sign of putting it so."""
    adjoint_family = family(norb, _adjoint_kind(kind)).tolist()
    position_of = {frozenset(codes): position for position, codes in enumerate(adjoint_family)}
    positions = []
    signs = []
    for codes in family(norb, kind).tolist():
        adjoint = [code ^ DAGGER_BIT for code in codes[::-1] if code >= 0]
        positions.append(position_of[frozenset(adjoint) | (frozenset(codes) & {-1})])
        order = [adjoint_family[positions[-1]].index(code) for code in adjoint]
        n_swaps = sum(a > b for i, a in enumerate(order) for b in order[i + 1 :])
        signs.append((-1) ** n_swaps)
    return np.array(positions, int), np.array(signs)


def _span(clustered_ham: ClusteredHamiltonian, cluster: int, kind: int) -> _Span:
    """Find a few operators that serve a kind and its adjoint. Many components are combinations."""
    mixing = clustered_ham.operators[cluster].mixing
    positions, signs = _adjoints(clustered_ham.sizes[cluster], kind)
    own = mixing[kind]
    adjoint = signs[:, None] * mixing[_adjoint_kind(kind)][positions]
    both = np.hstack([own, adjoint])
    (used,) = np.nonzero(both.any(axis=1))
    directions, sizes, _ = np.linalg.svd(both[used], full_matrices=False)
    operators = np.zeros((len(both), np.count_nonzero(sizes > _ROUNDING * sizes.max(initial=0))))
    operators[used] = directions[:, : operators.shape[1]]
    return _Span(operators, operators.T @ own, operators.T @ adjoint)
