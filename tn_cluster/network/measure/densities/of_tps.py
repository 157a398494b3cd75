"""What the density matrices need from a TPS vector. `bra` and `ket` are coefficients."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse

from tn_cluster.clusters.basis.cluster_basis import ClusterBasis, SectorStates
from tn_cluster.clusters.sigma.projected import triangle_sums
from tn_cluster.clusters.sigma.tps_vector import TPSVector
from tn_cluster.clusters.sigma.unfolding import environments
from tn_cluster.clusters.terms.clustered_hamiltonian import bare_clustered_hamiltonian
from tn_cluster.clusters.terms.term_table import TermTable
from tn_cluster.network.measure.densities.elements import ClusterDensity


def triangle_values(
    tps: TPSVector, table: TermTable, bra: np.ndarray, ket: np.ndarray
) -> np.ndarray:
    """Sum the operator O of each entry of the table over the product states t ≤ u, in some order.

    Row 0 holds Σ bra[t] ⟨t|O|u⟩ ket[u], and row 1 the same with bra and ket exchanged. The diagonal
    counts half in each. If `ket` is complex, `bra` must be its conjugate.
    """
    sector_states = {
        cluster_sector: SectorStates(np.ascontiguousarray(vectors), np.zeros(vectors.shape[1]))
        for cluster_sector, vectors in tps.vectors.items()
    }
    basis = ClusterBasis(table.local, sector_states)
    clustered_ham = bare_clustered_hamiltonian(table)

    # The kernel is quickest when one ket after another has the same cluster states.
    states = tps.space.states
    by_count = np.argsort(states.max(axis=0), kind="stable")
    order = np.lexsort((*states.T[by_count], tps.space.focks.labels))
    bra = bra[order]
    ket = ket[order]

    # The kernel takes pairs of real vectors. `weights` combines their sums into the two rows.
    if np.iscomplexobj(ket):
        parts = (ket.real, ket.imag)
        pairs = [(left, right) for left in parts for right in parts]
        weights = np.array([[1, 1j, -1j, 1], [1, -1j, 1j, 1]])
    elif np.array_equal(bra, ket):
        pairs = [(ket, ket)]
        weights = np.ones((2, 1))
    else:
        pairs = [(bra, ket), (ket, bra)]
        weights = np.eye(2)
    sums = weights @ triangle_sums(clustered_ham, basis, tps.space[order], pairs)

    # In place of each integral, a bare Hamiltonian holds its position in the table, counted from 1.
    positions = clustered_ham.terms.cores.astype(np.int64)
    values = np.zeros((2, len(table.integrals) + 1), sums.dtype)
    values[:, positions] = sums
    return values[:, 1:]


def cluster_densities(tps: TPSVector, bra: np.ndarray, ket: np.ndarray) -> Iterator[ClusterDensity]:
    """For each cluster and sector, trace |ket⟩⟨bra| over the states of the other clusters."""
    for cluster in range(len(tps.partition)):
        in_use = tps.space.in_use(cluster)
        other_clusters = environments(tps.space, cluster).labels
        for slot, (sector, used_states) in enumerate(in_use.sectors.items()):
            in_sector = np.flatnonzero(in_use.slots == slot)
            # The coefficients as a matrix (this cluster's state, the state of all the others).
            rows = in_use.numbers[in_sector] - in_use.starts[slot]
            _, columns = np.unique(other_clusters[in_sector], return_inverse=True)
            bra_matrix = scipy.sparse.csr_array((bra[in_sector], (rows, columns)))
            ket_matrix = scipy.sparse.csr_array((ket[in_sector], (rows, columns)))
            density = (ket_matrix @ bra_matrix.T).toarray()
            vectors = tps.vectors[cluster, sector][:, used_states]
            yield ClusterDensity(cluster, sector, bras=vectors, kets=vectors @ density)
