"""Spin functions, and the states that equal clusters share, against dense linear algebra."""

import numpy as np
import pytest

from tests.systems import random_hamiltonian
from tn_cluster.clusters.basis import multiplets
from tn_cluster.clusters.basis.cluster_basis import ClusterBasis
from tn_cluster.clusters.basis.equal_clusters import copies
from tn_cluster.clusters.basis.local import LocalHamiltonian
from tn_cluster.clusters.basis.sectors import sector_size
from tn_cluster.clusters.spin.multiplet_basis import MultipletBasis


@pytest.mark.parametrize("sector", [(0, 0), (1, 0), (2, 2), (3, 1), (3, 2), (5, 2), (5, 5)])
def test_the_spin_functions_span_what_raising_destroys(sector):
    functions = multiplets.top_functions(5, sector).rows.toarray()
    n_higher = sector_size(5, (sector[0] + 1, sector[1] - 1))
    assert np.allclose(functions @ functions.T, np.eye(sector_size(5, sector) - n_higher))
    assert np.allclose(multiplets.raising(5, sector) @ functions.T, 0)


def three_clusters():
    """The third is the first in other orbitals. The second has only its one-electron part."""
    ham = random_hamiltonian(5, (2, 2))
    turned = ham.rotated(np.linalg.qr(np.random.default_rng(1).normal(size=(5, 5))).Q)
    pairs = [(ham.h1, ham.eri), (ham.h1, ham.eri * (1 + 1e-8)), (turned.h1, turned.eri)]
    return tuple(LocalHamiltonian(np.array([h1, h1]), eri) for h1, eri in pairs)


def test_only_a_cluster_with_all_the_same_integrals_is_a_copy():
    assert {cluster: copy.original for cluster, copy in copies(three_clusters()).items()} == {2: 0}


@pytest.mark.parametrize("kind", [ClusterBasis, MultipletBasis])
@pytest.mark.parametrize("sector", [(2, 2), (3, 2)])
def test_copied_states_are_eigenstates(kind, sector):
    basis = kind(three_clusters())
    basis.prepare((cluster, sector) for cluster in range(3))
    for cluster, local in enumerate(basis.local):
        vectors = basis[cluster, sector].vectors
        energies = basis[cluster, sector].energies
        assert np.allclose(vectors.T @ vectors, np.eye(len(energies)), rtol=0, atol=1e-12)
        assert np.allclose(local.dense(sector) @ vectors, vectors * energies, rtol=0, atol=1e-11)
