"""Clusters of atomic orbitals, for systems whose bonds and antibonds are no good start.

Stretched bonds and open d shells have one electron in each atomic orbital. In any other orbitals
the mean field lies far too high, and a selected space grows long.
"""

import numpy as np

from tn_cluster.hamiltonian import Hamiltonian, blocks
from tn_cluster.orbitals import localise
from tn_cluster.orbitals.clustering import find_clusters
from tn_cluster.orbitals.clusters import Clusters
from tn_cluster.runtime.machine.threads import threaded

_MOST_ORBITALS = 30
"""Localising more than this many together takes long."""

_NO_GAIN = 1e-3
"""A gain that is this small beside the largest (pp|pp) is not worth localising for."""


def atomic_clusters(ham: Hamiltonian) -> Clusters | None:
    """Localise all orbitals together and cluster them, unless they are atomic or too many."""
    if ham.norb > _MOST_ORBITALS or _is_atomic(ham):
        return None
    with threaded():
        rotation = localise.edmiston_ruedenberg(ham, np.eye(ham.norb))
        clusters = find_clusters(ham.rotated(rotation), measure="density")
    clusters.rotation = rotation
    return clusters


def _is_atomic(ham: Hamiltonian) -> bool:
    """Tell whether no even mixture of two orbitals raises Σ (pp|pp), or the sites attract."""
    self_repulsion = blocks.self_repulsion(ham)
    coulomb = blocks.coulomb_integrals(ham)
    exchange = blocks.exchange_integrals(ham)
    gains = exchange - (self_repulsion[:, None] + self_repulsion - 2 * coulomb) / 4
    np.fill_diagonal(gains, 0)
    return bool(self_repulsion.max() <= 0 or gains.max() <= _NO_GAIN * self_repulsion.max())
