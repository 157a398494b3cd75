"""Whether a product of cluster singlets leads to the lowest state of any spin.

If so, a run may be spin-adapted though no spin was asked for, and needs less than half the states.
"""

import numpy as np

from tn_cluster.clusters.basis import multiplets
from tn_cluster.clusters.basis.cluster_basis import ClusterBasis
from tn_cluster.clusters.basis.partition import FockConfiguration
from tn_cluster.clusters.sigma.fois import STRONG
from tn_cluster.clusters.spin.coupled_space import CoupledSpace
from tn_cluster.clusters.spin.coupling import spins_of
from tn_cluster.clusters.spin.reduced_hamiltonian import ReducedHamiltonian
from tn_cluster.tps.cmf.result import CMFResult
from tn_cluster.tps.problem import TrialVectors
from tn_cluster.tps.rungs.common_space import RungSolver, common_fois
from tn_cluster.tps.selection import challenge
from tn_cluster.tps.selection.pool import low_tuples
from tn_cluster.tps.selection.rivals import Ranking

_LARGEST_SPIN_SQUARE = 1e-8
"""A cluster state with a smaller ⟨S²⟩ is a singlet, but for its convergence."""


def is_product_of_singlets(ref: CMFResult) -> bool:
    """Whether there are several clusters, and each has S = 0."""
    if len(ref.clusters) < 2 or any(n_alpha != n_beta for n_alpha, n_beta in ref.occupations):
        return False
    for orbitals, sector, vector in zip(ref.clusters, ref.occupations, ref.vectors, strict=True):
        raised = multiplets.raising(len(orbitals), sector) @ vector
        if raised @ raised > _LARGEST_SPIN_SQUARE:
            return False
    return True


def is_isolated(
    ham: ReducedHamiltonian, basis: ClusterBasis, reference: FockConfiguration, irrep: int | None
) -> bool:
    """Set the reference against the lowest other tuples of `irrep`, at each of their spins."""
    pool = low_tuples(ham.table, basis, reference, challenge.QUICK_SEARCH)
    if irrep is not None:
        pool = pool.part(pool.irreps == irrep)
    if len(pool.space) < 2 or not challenge.starts_with(pool, reference):
        return False
    challengers = challenge.challengers(pool)
    if challengers is None:
        return False

    tuples, screen = challengers
    highest_spin = int(spins_of(tuples.occupations).sum(axis=1).max())
    spaces = [CoupledSpace.coupling(tuples, spin) for spin in range(0, highest_spin + 1, 2)]
    trials = [TrialVectors(basis, space, np.eye(space.dim)) for space in spaces if space.dim]
    rungs = RungSolver(ham).solved(trials, challenge.RESIDUAL)
    foises = common_fois(ham, rungs, "mp", screen=screen, select=STRONG)
    by_spin = [Ranking.of(rung, fois) for rung, fois in zip(rungs, foises, strict=True)]
    return challenge.is_won(rungs[0], Ranking.joined(by_spin))
