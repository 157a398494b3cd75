"""`python -m tests.compile_kernels tps` fills the cache of one group of kernels, by using them.

The groups share few kernels, so `make test` compiles them side by side.
"""

import sys
from unittest import mock

from pyscf import gto

import tn_cluster as tnc
from tests.systems import h6, irregular_hydrogens
from tn_cluster.clusters.sigma import stored_tensors
from tn_cluster.increments.coupled_cluster import ccsd_t
from tn_cluster.increments.embedding import Embedding
from tn_cluster.mbe import tuple_solver
from tn_cluster.tps.rungs import common_space
from tn_cluster.tps.selection import scouting

CLUSTERS = [[0, 1], [2, 3], [4, 5]]


def compile_tps():
    reference = tnc.cmf(irregular_hydrogens(6), CLUSTERS)
    tnc.rdm2(tnc.tpsci(reference, 1e-4))
    tnc.tpsci(reference, 1e-4, nroots=2)
    tnc.tpsci(reference, 1e-4, grow=True)
    tnc.cepa(reference)
    tnc.find_clusters(reference.hamiltonian)
    compile_spin()
    with mock.patch.object(stored_tensors, "FEWEST_DETERMINANTS", 0):
        tnc.tpsci(reference, 1e-4, max_states=2)
    with mock.patch.object(scouting, "SMALL_SYSTEM", 0):
        tnc.tpsci(tnc.cmf(h6(), CLUSTERS), tolerance=1e-3)


def compile_spin():
    with mock.patch.multiple(common_space, MOST_EXACT_ELEMENTS=0, _FEWEST_ELEMENTS_PER_TUPLE=0):
        tnc.spin_ladder(tnc.hubbard([(0, 1), (1, 2)], 0.1, 4.0, nelec=3)).report()


def compile_mbe():
    mf = gto.M(atom="Li 0 0 0; H 0 0 1.6", verbose=0).RHF().run()
    tnc.mbe_fci(mf)
    with mock.patch.object(tuple_solver, "_KEPT_WEIGHT", 2):
        tnc.mbe_fci(mf, target="dipole")
    ccsd_t(Embedding(tnc.cmf(irregular_hydrogens(4), CLUSTERS[:2])).closed_shell((0, 1)))


def compile_network():
    """Those of quimb too, which compiles some when it is first imported."""
    ham = irregular_hydrogens(6)
    result = tnc.dmrg(ham, 16, clusters=CLUSTERS)
    tnc.srcas(result.state, 0.01, ham=ham).rediagonalize()


if __name__ == "__main__":
    {"tps": compile_tps, "mbe": compile_mbe, "network": compile_network}[sys.argv[1]]()
