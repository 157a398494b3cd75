"""One tuple at a time: its embedding, its solvers, and which tuples are equivalent."""

from itertools import combinations, permutations

import numpy as np
import pytest
from pyscf import ao2mo, cc, gto, scf
from scipy.linalg import block_diag
from scipy.stats import ortho_group

import tn_cluster as tnc
from tests.increments.systems import embedded_energy, open_shells
from tests.systems import H6_PAIRS, irregular_hydrogens, plaquettes
from tn_cluster.increments import coupled_cluster, forecast, solvers
from tn_cluster.increments.embedding import Embedding
from tn_cluster.increments.equivalence import Equivalence
from tn_cluster.increments.plan import Method


@pytest.mark.parametrize("by_tpsci", [False, True])
@pytest.mark.parametrize("spin_averaged", [False, True])
def test_a_tuple_has_the_lowest_energy_with_the_rest_frozen(spin_averaged, by_tpsci, monkeypatch):
    if by_tpsci:
        monkeypatch.setattr(solvers, "DIAGONALISED", ())
    ref = open_shells(spin_averaged)
    for clusters in [(0,), (0, 2), (1, 2)]:
        embedded = Embedding(ref).embedded(clusters)
        assert embedded.spin_field is not None
        energy = solvers.solve(solvers.Problem(embedded, Method.FCI, 1e-8)).energy
        assert ref.energy + energy == pytest.approx(embedded_energy(ref, clusters), abs=2e-8)


@pytest.mark.parametrize(("most_in_double", "accuracy"), [(48, 1e-8), (0, 3e-5)])
def test_coupled_cluster_agrees_with_pyscf(most_in_double, accuracy, monkeypatch):
    monkeypatch.setattr(coupled_cluster, "_MOST_IN_DOUBLE_PRECISION", most_in_double)
    ham = irregular_hydrogens(8, nelec=6)
    ref = tnc.cmf(ham, [[0, 1], [2, 3, 4], [5, 6, 7]], [(1, 1)] * 3)
    mol = gto.M(verbose=0).set(nelectron=6, incore_anyway=True)
    mf = scf.RHF(mol).set(_eri=ao2mo.restore(8, ham.eri, 8), conv_tol=1e-13)
    mf.get_hcore, mf.get_ovlp = lambda *_: ham.h1, lambda *_: np.eye(8)
    expected = cc.CCSD(mf.run()).run(conv_tol=1e-12, conv_tol_normt=1e-9, max_cycle=300)
    triples = expected.ccsd_t()

    energy = coupled_cluster.ccsd_t(Embedding(ref).closed_shell((0, 1, 2)))
    assert energy.triples == pytest.approx(triples, abs=accuracy) and abs(triples) > 1e-4
    total = ham.ecore + expected.e_tot + triples
    assert ref.energy + energy.energy == pytest.approx(total, abs=accuracy)


def classes(ref, order):
    equivalence = Equivalence(Embedding(ref), tolerance=1e-4)
    found = {}
    for clusters in combinations(range(len(ref.clusters)), order):
        found.setdefault(equivalence.first(clusters), []).append(clusters)
    return sorted(found.values())


def test_equivalent_tuples_are_found_in_any_orbitals():
    turns = block_diag(*(ortho_group.rvs(4, random_state=seed) for seed in range(4)))
    ham = plaquettes(2).rotated(turns)
    ref = tnc.cmf(ham, np.arange(16).reshape(4, 4).tolist(), [(2, 2)] * 4, optimize_orbitals=False)
    assert classes(ref, 2) == [[(0, 1), (0, 2), (1, 3), (2, 3)], [(0, 3), (1, 2)]]
    assert len(classes(ref, 3)) == 1


def dimers(hopping, change=lambda eri: None):
    """Hubbard dimers, with `hopping` between the first sites of some of them."""
    n = 1 + max(map(max, hopping))
    edges = [(2 * i, 2 * i + 1) for i in range(n)] + [(2 * i, 2 * j) for i, j in hopping]
    ham = tnc.hubbard(edges, [1.0] * n + list(hopping.values()), 3.0, nelec=2 * n)
    eri = ham.eri.copy()
    change(eri)
    ham = tnc.Hamiltonian(ham.h1, eri, nelec=2 * n)
    clusters = np.arange(2 * n).reshape(n, 2).tolist()
    return tnc.cmf(ham, clusters, [(1, 1)] * n, optimize_orbitals=False)


def test_triples_of_equal_pairs_differ_by_the_sign_of_their_loop():
    hopping = dict.fromkeys([(0, 1), (0, 2), (1, 2), (1, 3), (2, 3)], 0.2)
    assert [(0, 1, 2), (1, 2, 3)] in classes(dimers(hopping), 3)
    assert [(0, 1, 2)] in classes(dimers(hopping | {(2, 3): -0.2}), 3)


def test_triples_differ_by_an_integral_that_no_pair_and_no_mean_field_has():
    def change(eri):
        for p, q, r, s in [(0, 2, 1, 4), (2, 0, 1, 4), (0, 2, 4, 1), (2, 0, 4, 1)]:
            eri[p, q, r, s] = eri[r, s, p, q] = 1e-3
        for p, q, r, s in [(1, 2, 0, 4), (2, 1, 0, 4), (1, 2, 4, 0), (2, 1, 4, 0)]:
            eri[p, q, r, s] = eri[r, s, p, q] = -1e-3

    hopping = dict.fromkeys([(0, 1), (0, 2), (1, 2), (1, 3), (2, 3)], 0.2)
    assert classes(dimers(hopping, change), 2) == classes(dimers(hopping), 2)
    assert [(0, 1, 2)] in classes(dimers(hopping, change), 3)


def test_irregular_tuples_are_never_equivalent():
    assert len(classes(tnc.cmf(irregular_hydrogens(6), H6_PAIRS), 2)) == 3


def test_the_sums_over_trees_and_loops_agree_with_their_definitions():
    links = np.triu(np.random.default_rng(0).uniform(size=(5, 5)), 1)
    links += links.T
    kirchhoff = np.linalg.det((np.diag(links.sum(axis=0)) - links)[1:, 1:])
    loops = sum(links[(0, *path), (*path, 0)].prod() for path in permutations(range(1, 5))) / 2
    assert forecast._trees(links[None]) == pytest.approx([kirchhoff])
    assert forecast._loops(links[None]) == pytest.approx([loops])
