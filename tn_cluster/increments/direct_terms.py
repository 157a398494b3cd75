"""What the integrals show of a skipped tuple that the energies of its pairs do not.

Two empty clusters have no pair energy, and yet pass electrons of a third between them. A filled and
an empty cluster polarise only together, so their dispersion with a distant third shows in no pair.
"""

from typing import NamedTuple

import numpy as np

from tn_cluster.hamiltonian.blocks import exchange_integrals, transformed_eri
from tn_cluster.increments.embedding import Embedding
from tn_cluster.increments.plan import ClusterTuple

_LEAST_SHARE = 0.25
"""An orbital gives or takes electrons if it is at least this full, or this empty."""

_SMALLEST_GAP = 0.25
"""Of the mean gap. It stands in where open shells have none."""


class _Orbitals(NamedTuple):
    """Some natural orbitals of the clusters."""

    columns: np.ndarray  # (orbital of the mean field, natural orbital)
    clusters: np.ndarray
    shares: np.ndarray  # How full each is, or how empty.
    energies: np.ndarray


class DirectTerms(NamedTuple):
    """The size of the terms of H between clusters, in hartree."""

    hopping: np.ndarray  # (cluster, cluster): the norm of a block of the Fock matrix.
    exchange: np.ndarray  # Likewise, the sum of (pq|qp).
    energies: dict[ClusterTuple, float]  # At second order, of the terms on three or four clusters.

    @classmethod
    def of(cls, embedding: Embedding, floor: float) -> "DirectTerms":
        """Measure them. Energies below `floor` are left out."""
        ref = embedding.ref
        members = np.zeros((ref.hamiltonian.norb, len(ref.clusters)))
        for cluster, orbitals in enumerate(ref.clusters):
            members[list(orbitals), cluster] = 1
        between = 1 - np.eye(len(ref.clusters))
        squares = members.T @ np.square(embedding.fock_matrix).mean(axis=0) @ members
        exchange = members.T @ exchange_integrals(ref.hamiltonian) @ members
        energies = _second_order_energies(embedding, floor)
        return cls(between * np.sqrt(squares), between * exchange, energies)


def _second_order_energies(embedding: Embedding, floor: float) -> dict[ClusterTuple, float]:
    """Sum 2 (ia|jb)² / D over the natural orbitals of each tuple of three or four clusters."""
    n_clusters = len(embedding.ref.clusters)
    filled = _natural_orbitals(embedding, are_holes=False)
    empty = _natural_orbitals(embedding, are_holes=True)
    if n_clusters < 3 or not len(filled.shares) or not len(empty.shares):
        return {}
    gaps = empty.energies - filled.energies[:, None]
    gaps = np.maximum(gaps, max(_SMALLEST_GAP * np.abs(gaps).mean(), 1e-3))
    shares = np.outer(filled.shares, empty.shares)
    filled_in, empty_in = (np.eye(n_clusters)[own.clusters] for own in (filled, empty))

    energies: dict[ClusterTuple, float] = {}
    for cluster in np.unique(filled.clusters).tolist():
        own = filled.clusters == cluster
        columns = (filled.columns[:, own], empty.columns, filled.columns, empty.columns)
        squares = 2 * transformed_eri(embedding.ref.hamiltonian, *columns) ** 2
        terms = squares * np.multiply.outer(shares[own], shares) / np.add.outer(gaps[own], gaps)
        by_clusters = terms.sum(axis=0)
        for membership in (empty_in, filled_in, empty_in):  # Each moves its axis to the end.
            by_clusters = np.tensordot(by_clusters, membership, (0, 0))
        for others in np.argwhere(by_clusters > floor).tolist():
            clusters = tuple(sorted({cluster, *others}))
            if len(clusters) > 2:
                energies[clusters] = energies.get(clusters, 0) + float(by_clusters[tuple(others)])
    return energies


def _natural_orbitals(embedding: Embedding, are_holes: bool) -> _Orbitals:
    """List the natural orbitals that can give an electron, or those that can take one."""
    ref = embedding.ref
    norb = ref.hamiltonian.norb
    columns = np.zeros((norb, norb))
    clusters = np.empty(norb, int)
    shares = np.empty(norb)
    for cluster, orbitals in enumerate(map(list, ref.clusters)):
        occupations, natural = np.linalg.eigh(embedding.densities[cluster].mean(axis=0))
        columns[np.ix_(orbitals, orbitals)] = natural
        clusters[orbitals] = cluster
        shares[orbitals] = 1 - occupations if are_holes else occupations
    # The field of the spin that holds an electron most firmly, or least, stands for both.
    levels = np.einsum("pi,spq,qi->si", columns, embedding.fock_matrix, columns, optimize=True)
    energies = levels.max(axis=0) if are_holes else levels.min(axis=0)
    kept = shares > _LEAST_SHARE
    return _Orbitals(columns[:, kept], clusters[kept], shares[kept], energies[kept])
