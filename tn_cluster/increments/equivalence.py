"""Which tuples are the same problem, so that one solve serves them all.

Two tuples are equivalent if reordering the clusters, rotating the orbitals within each, and perhaps
flipping all spins turn one embedded Hamiltonian into the other. No symmetry of the whole system is
needed, so the inner tuples of a lattice are found too.

They are compared by a *fingerprint*: the eigenvalues of matrices that turn with the orbitals. Every
integral of the tuple enters these, linearly and squared, with weights that tell the orbitals apart.
"""

import numpy as np

from tn_cluster.clusters.terms import meanfield
from tn_cluster.hamiltonian.hartree_fock import coulomb_exchange
from tn_cluster.hamiltonian.integrals import eri_among
from tn_cluster.increments.embedding import Embedding
from tn_cluster.increments.plan import ClusterTuple

_BETWEEN_CLUSTERS = 0.618
"""Blocks between clusters are scaled by this, so that the eigenvalues know the partition."""

_LARGEST_MISMATCH = 1e-5
_SHARE_OF_TOLERANCE = 5e-3
"""For each cluster: the mismatch up to which tuples are taken as equal. It enters the error."""


class Equivalence:
    """Sorts tuples into classes as they come. The first of a class stands for all."""

    def __init__(self, embedding: Embedding, tolerance: float) -> None:
        self._embedding = embedding
        self.whole = tuple(range(len(embedding.ref.clusters)))
        self._threshold = min(_SHARE_OF_TOLERANCE * tolerance / len(self.whole), _LARGEST_MISMATCH)
        self._firsts = {self.whole: self.whole}
        self._mismatches = {self.whole: 0.0}
        # For the tuples of each kind of clusters: the firsts, and their fingerprints as rows.
        self._classes: dict[object, tuple[list[ClusterTuple], np.ndarray]] = {}

    @property
    def share_solved(self) -> float:
        """The number of classes for each tuple so far."""
        return len(set(self._firsts.values())) / len(self._firsts)

    def first(self, clusters: ClusterTuple) -> ClusterTuple:
        """Name the tuple that is solved in place of this one."""
        if clusters not in self._firsts:
            self._classify(clusters)
        return self._firsts[clusters]

    def mismatch(self, clusters: ClusterTuple) -> float:
        """Estimate how far a tuple's energy may be from that of its first, in hartree."""
        self.first(clusters)
        return self._mismatches[clusters]

    def _classify(self, clusters: ClusterTuple) -> None:
        own = fingerprint(self._embedding, clusters)
        kind = self._kind(clusters)
        firsts, known = self._classes.get(kind, ([], np.empty((0, len(own)))))
        distances = np.abs(known - own).max(axis=1)
        if distances.min(initial=np.inf) < self._threshold:
            self._firsts[clusters] = firsts[distances.argmin()]
            self._mismatches[clusters] = float(distances.min())
        else:
            self._firsts[clusters] = clusters
            self._mismatches[clusters] = 0.0
            self._classes[kind] = ([*firsts, clusters], np.vstack([known, own]))

    def _kind(self, clusters: ClusterTuple) -> object:
        """List the size and the electrons of each cluster, in no order and for either spin."""
        ref = self._embedding.ref
        return min(
            tuple(sorted((len(ref.clusters[own]), ref.occupations[own][::way]) for own in clusters))
            for way in (1, -1)
        )


def fingerprint(embedding: Embedding, clusters: ClusterTuple) -> np.ndarray:
    """Compute a tuple's invariants. They change about as much as its integrals do, in hartree."""
    orbitals = embedding.orbitals(clusters)
    eri = eri_among(embedding.ref.hamiltonian, orbitals)
    fock_matrix = embedding.fock_matrix[meanfield.block(orbitals)]
    density = embedding.density(clusters)
    norb = len(orbitals)
    scales = np.full((norb, norb), _BETWEEN_CLUSTERS)
    for own in embedding.partition(clusters):
        scales[meanfield.block(own)] = 1

    # A dense matrix of order one, in which every orbital has its own place.
    probe = _generic_function(scales * fock_matrix.mean(axis=0), density.mean(axis=0))
    linear = coulomb_exchange(eri, np.array([probe, probe @ probe]))
    weighted = eri
    for _ in range(3):  # Each product weights the last index and moves it to the front.
        weighted = probe @ weighted.reshape(-1, norb).T
    squared = weighted.reshape(-1, norb).T @ eri.reshape(norb, -1).T
    size = max(np.abs(np.linalg.eigvalsh(squared)).max() ** 0.5, 1e-300)

    spin_free = [fock_matrix.mean(axis=0) + matrix for matrix in (*linear, squared / size)]
    by_spin = [fock_matrix, scales * fock_matrix + density]
    matrices = [*(scales * matrix for matrix in spin_free), *map(_both_spins, by_spin)]
    return np.concatenate([np.linalg.eigvalsh(matrix) for matrix in matrices])


def _generic_function(fock_matrix: np.ndarray, density: np.ndarray) -> np.ndarray:
    """Make a smooth function of both matrices, with eigenvalues between 0 and 1."""
    centred = fock_matrix - np.trace(fock_matrix) / len(fock_matrix) * np.eye(len(fock_matrix))
    width = max(np.linalg.norm(centred, 2), 1e-3)
    values, vectors = np.linalg.eigh(centred / width + 0.3 * density)
    return (vectors / (1 + np.exp(3 * values))) @ vectors.T


def _both_spins(matrices: np.ndarray) -> np.ndarray:
    """Couple an α and a β matrix into one, whose eigenvalues do not change if the two swap."""
    coupling = 0.1 * np.eye(matrices.shape[1])
    return np.block([[matrices[0], coupling], [coupling, matrices[1]]])
