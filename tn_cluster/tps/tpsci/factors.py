"""The Tucker factors of a TPSCI result, from which a cluster MPS takes its sites."""

from functools import partial

import numpy as np

from tn_cluster.clusters.basis.cluster_basis import ClusterSector
from tn_cluster.clusters.basis.multiplets import spin_partners
from tn_cluster.clusters.spin.reduced_hamiltonian import reduced_hamiltonian
from tn_cluster.clusters.spin.spin_complete import member_sectors
from tn_cluster.clusters.terms.clustered_hamiltonian import clustered_hamiltonian
from tn_cluster.clusters.terms.term_table import term_table
from tn_cluster.runtime.machine.threads import parallel_map
from tn_cluster.tps.cmf.result import CMFResult
from tn_cluster.tps.problem import Solution, spin_averaged_densities
from tn_cluster.tps.selection.selected_ci import Thresholds
from tn_cluster.tps.tucker import (
    SMALLEST_WEIGHT,
    NaturalStates,
    densities_of,
    first_order_roots,
    natural_states,
)

Factors = dict[ClusterSector, NaturalStates]


def tucker_factors(
    ref: CMFResult, solution: Solution, thresholds: Thresholds, partitioning: str
) -> Factors:
    """Find each sector's natural states over determinants, and their weights.

    They come from the variational vectors plus their first-order corrections.
    """
    ham = ref.hamiltonian
    if solution.spin is None:
        clustered_ham = clustered_hamiltonian(term_table(ham, ref.clusters, ref.densities))
    else:
        table = term_table(ham, ref.clusters, spin_averaged_densities(ref))
        clustered_ham = reduced_hamiltonian(table, sum(ham.nelec))
    corrected = first_order_roots(clustered_ham, solution, thresholds, partitioning)
    by_sector = densities_of(solution.basis, *corrected)
    all_natural = parallel_map(partial(natural_states, floor=SMALLEST_WEIGHT), by_sector.values())
    factors = {}
    for cluster_sector, natural in zip(by_sector, all_natural, strict=True):
        if len(natural.weights):
            over_determinants = solution.basis[cluster_sector].vectors @ natural.columns
            factors[cluster_sector] = NaturalStates(over_determinants, natural.weights)
    return factors if solution.spin is None else _over_members(ref, factors)


def _over_members(ref: CMFResult, by_multiplet: Factors) -> Factors:
    """Share each multiplet's weight evenly among its members."""
    parts: dict[ClusterSector, list[NaturalStates]] = {}
    for (cluster, top), natural in by_multiplet.items():
        norb = len(ref.clusters[cluster])
        spin = top[0] - top[1]
        for sector in member_sectors(top):
            columns = spin_partners(norb, top, natural.columns, spin, sector)
            members = NaturalStates(columns, natural.weights / (spin + 1))
            parts.setdefault((cluster, sector), []).append(members)
    factors = {}
    for cluster_sector, by_spin in parts.items():
        weights = np.concatenate([members.weights for members in by_spin])
        columns = np.hstack([members.columns for members in by_spin])
        falling = np.argsort(-weights, kind="stable")
        factors[cluster_sector] = NaturalStates(columns[:, falling], weights[falling])
    return factors
