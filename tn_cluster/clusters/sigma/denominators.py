"""The denominators of perturbation theory over product states (TPSCI paper, eqs. 17 and 18).

    Epstein–Nesbet ("en"):  D_Q = ⟨Ψ|H|Ψ⟩ − ⟨Q|H|Q⟩
    Møller–Plesset ("mp"):  D_Q = ⟨Ψ|Σ F_I|Ψ⟩ − ⟨Q|Σ F_I|Q⟩

⟨Ψ|F_I|Ψ⟩ is a trace with the cluster's reduced density matrix.
"""

from collections.abc import Iterable
from math import prod

import numpy as np

from tn_cluster.clusters.basis.cluster_basis import ClusterBasis, ClusterSector
from tn_cluster.clusters.kernels.perturbation import Denominators
from tn_cluster.clusters.sigma.tps_space import TPSSpace
from tn_cluster.clusters.sigma.unfolding import Unfolding
from tn_cluster.clusters.terms.term_table import TermTable
from tn_cluster.runtime.machine import memory
from tn_cluster.runtime.machine.threads import parallel_map

PARTITIONINGS = ("mp", "en")


def build_denominators(
    table: TermTable,
    basis: ClusterBasis,
    cluster_sectors: Iterable[ClusterSector],
    partitioning: str,
) -> Denominators:
    """Tabulate ⟨Q|Σ F_I|Q⟩ ("mp") or ⟨Q|H − constant|Q⟩ ("en"), for any Q in these sectors."""
    ordered = sorted(cluster_sectors)
    sector_energies = [basis[cluster_sector].energies for cluster_sector in ordered]
    first_rows = np.cumsum([0, *map(len, sector_energies)])
    most_orbitals = max(map(len, table.partition))
    starts = np.zeros((len(table.partition), most_orbitals + 1, most_orbitals + 1), np.int64)
    for (cluster, sector), first_row in zip(ordered, first_rows, strict=False):
        starts[cluster][sector] = first_row
    energies = np.concatenate([np.empty(0), *sector_energies])

    terms = table.density_terms()
    if partitioning == "mp" or not len(terms):
        return Denominators(
            starts,
            energies,
            pairs=np.empty((0, 3), np.int64),
            densities=np.empty((0, 0)),
            fields=np.empty((0, 0, 0)),
        )

    # Each term joins a cluster to a later one, its partner. The terms rise in their first cluster.
    first_clusters = table.clusters[terms, 0]
    partners = np.arange(len(terms)) - np.searchsorted(first_clusters, first_clusters)
    n_products = 2 * most_orbitals**2
    field_shape = (len(energies), int(partners.max()) + 1, n_products)
    memory.require(8 * prod(field_shape), "The Epstein–Nesbet denominators", 'Use "mp".')
    densities = np.zeros((len(energies), n_products))
    fields = np.zeros(field_shape)

    def fill(i: int) -> None:
        cluster, _ = ordered[i]
        rows = slice(first_rows[i], first_rows[i + 1])
        # The terms are normal-ordered, so they feel only the change from the mean-field density.
        change = basis.densities(ordered[i]) - table.densities[cluster].ravel()
        densities[rows, : change.shape[1]] = change
        for partner, term in enumerate(terms[first_clusters == cluster]):
            fields[rows, partner, : table.shapes[term, 1]] = change @ table.block(term)

    parallel_map(fill, range(len(ordered)))
    pairs = np.ascontiguousarray(np.column_stack([table.clusters[terms, :2], partners]))
    return Denominators(starts, energies, pairs, densities, fields)


def mean_field_energies(basis: ClusterBasis, space: TPSSpace, vectors: np.ndarray) -> np.ndarray:
    """Compute ⟨Ψ|Σ F_I|Ψ⟩, the first sum of eq. 18, for each row Ψ of `vectors`."""
    total = np.zeros(len(vectors))
    for cluster in range(space.states.shape[1]):
        total += _cluster_energies(basis, space, vectors, cluster)
    return total


def _cluster_energies(
    basis: ClusterBasis, space: TPSSpace, vectors: np.ndarray, cluster: int
) -> np.ndarray:
    """Compute ⟨Ψ|F_I|Ψ⟩ of one cluster, for each row Ψ of `vectors`."""
    in_use = space.in_use(cluster)
    sectors = [(basis[cluster, sector], used) for sector, used in in_use.sectors.items()]
    if all(states.matrix is None for states, _ in sectors):  # F_I is diagonal.
        diagonal = np.concatenate([states.energies[used] for states, used in sectors])
        return space.weights(vectors) @ diagonal[in_use.numbers]

    unfolding = Unfolding(space, cluster)
    matrices = [states.between(used) for states, used in sectors]
    return np.array(
        [sum(map(np.vdot, matrices, unfolding.densities(vector[None]))) for vector in vectors]
    )
