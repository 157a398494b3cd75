"""The energy that truncated cluster bases leave out."""

from dataclasses import replace
from functools import partial

import numpy as np

from tn_cluster.clusters.basis.cluster_basis import ClusterBasis, ClusterSector, SectorStates
from tn_cluster.clusters.terms.clustered_hamiltonian import ClusteredHamiltonian
from tn_cluster.runtime.errors import MemoryBudgetError
from tn_cluster.runtime.machine.threads import parallel_map
from tn_cluster.tps.problem import Solution
from tn_cluster.tps.selection.rivals import SAFETY_FACTOR
from tn_cluster.tps.selection.scouting import Scout
from tn_cluster.tps.tpsci.estimate import Estimate
from tn_cluster.tps.tpsci.schedule import Schedule

LARGEST_CLUSTER = 7
"""In orbitals. A larger cluster's complete basis costs what the truncation was meant to save."""

_ALL_ORDERS = 3.0
"""The missing energy is at most about this many times its second-order part."""


def truncation_errors(schedule: Schedule, estimate: Estimate) -> np.ndarray:
    """Estimate each root's truncation error, which is infinite if it does not fit in memory."""
    if schedule.cut_errors is not None:
        return schedule.cut_errors
    clustered_ham = schedule.clustered_ham
    unknown = np.full(len(estimate.energies), np.inf)
    try:
        if estimate.solution.basis.grows or max(clustered_ham.sizes) > LARGEST_CLUSTER:
            return estimate.solution.outside_energies(clustered_ham, estimate.thresholds.select)
        screen = estimate.thresholds.screen
        correlation = _missing_correlation(clustered_ham, estimate.solution, screen)
        return np.maximum(correlation, _gap_to_missing_roots(schedule, estimate))
    except MemoryBudgetError:
        return unknown


def _missing_correlation(
    clustered_ham: ClusteredHamiltonian, solution: Solution, screen: float
) -> np.ndarray:
    """Estimate what the removed cluster states add to each root, from its PT2 energy in them."""
    cluster_sectors = list(solution.basis.blocks)
    complete = type(solution.basis)(solution.basis.local)
    complete.require(cluster_sectors)
    states = parallel_map(partial(_completed, solution.basis, complete), cluster_sectors)
    complete.blocks.update(zip(cluster_sectors, states, strict=True))
    in_complete = replace(solution, basis=complete).fois(clustered_ham, "en", screen=screen)
    in_truncated = solution.fois(clustered_ham, "en", screen=screen)
    return _ALL_ORDERS * np.abs(in_complete.energies - in_truncated.energies)


def _gap_to_missing_roots(schedule: Schedule, estimate: Estimate) -> np.ndarray:
    """Find how far each root may lie above a state that scouting finds in the complete bases.

    Such a state need not couple to the root at all, so second order does not show it.
    """
    basis = estimate.solution.basis
    start = schedule.start
    complete = type(basis)(basis.local, orbsym=basis.orbsym)
    scout = Scout(schedule.clustered_ham, complete, start.focks, start.target, schedule.penalty)
    if scout.is_reference_isolated():
        return np.zeros(1)
    ranking = scout.contenders(estimate.thresholds).ranking
    lowest = ranking.of_roots(ranking.lowest(schedule.nroots))
    gaps = estimate.energies - lowest.energies
    is_lower = gaps > lowest.corrections + estimate.errors
    return is_lower * (gaps + SAFETY_FACTOR * lowest.corrections)


def _completed(
    basis: ClusterBasis, complete: ClusterBasis, cluster_sector: ClusterSector
) -> SectorStates:
    """Follow the kept states of a sector by the eigenstates of F_I among the removed ones."""
    cluster, sector = cluster_sector
    kept = basis[cluster_sector].vectors
    if kept.shape[1] == complete.size(cluster_sector):
        return basis[cluster_sector]
    every = complete[cluster_sector]
    removed = np.linalg.qr(every.vectors.T @ kept, mode="complete").Q[:, kept.shape[1] :]
    rotation = np.linalg.eigh(every.projected(removed)).eigenvectors
    columns = np.hstack([kept, every.vectors @ removed @ rotation])
    return SectorStates.spanning(basis.local[cluster], sector, columns)
