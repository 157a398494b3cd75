"""The routes for large clusters, made to run on small ones."""

import numpy as np
import pytest

import tn_cluster as tnc
from tests.systems import (
    fci_matrix,
    irregular_hydrogens,
    random_hamiltonian,
    spin_square_matrix,
)
from tn_cluster.clusters.basis import lowest, many_states, state_densities
from tn_cluster.clusters.basis.irreps import determinant_irreps
from tn_cluster.clusters.basis.kinds import KINDS, family
from tn_cluster.clusters.basis.links import links, reached
from tn_cluster.clusters.basis.local import LocalHamiltonian
from tn_cluster.clusters.basis.many_states import BlockSigma, transitions, wanted_transitions
from tn_cluster.clusters.basis.sectors import sector_size
from tn_cluster.clusters.sigma import stored_tensors


def local_of(ham):
    return LocalHamiltonian(np.array([ham.h1] * 2), ham.eri)


@pytest.mark.parametrize("sector", [(3, 2), (5, 0), (1, 4)])
def test_h_on_a_block_of_states_is_that_of_fci(sector):
    ham = random_hamiltonian(5, sector)
    states = np.random.default_rng(0).normal(size=(sector_size(5, sector), 19))
    expected = fci_matrix(ham) @ states - ham.ecore * states
    assert BlockSigma(local_of(ham), sector)(states) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("sector", [(2, 2), (3, 2)])
def test_transitions_are_sums_over_the_links_between_determinants(sector, monkeypatch):
    monkeypatch.setattr(many_states, "_COST_OF_COPY", -100)  # So that they are made one by one.
    rng = np.random.default_rng(0)
    kets = rng.normal(size=(sector_size(5, sector), 18))
    for kind in range(len(KINDS)):
        bras = rng.normal(size=(sector_size(5, reached(sector, kind)), 11))
        mixing = rng.normal(size=(len(family(5, kind)), 2))
        bra, ket, product, sign = links(5, sector, kind).T
        expected = np.einsum("lb,lk,lo,l->kbo", bras[bra], kets[ket], mixing[product], sign)
        found = transitions(5, sector, kind, mixing, bras, kets)
        assert np.abs(found - expected).max() < 1e-11
        is_wanted = rng.random((18, 2)) < 0.3
        some = wanted_transitions(5, sector, kind, mixing, bras, kets, is_wanted)
        assert np.abs((some - expected) * is_wanted[:, None]).max() < 1e-11


@pytest.mark.parametrize("spin", [None, 1])
def test_a_run_without_tables_of_links_gives_the_same_energy(spin, monkeypatch):
    ref = tnc.cmf(irregular_hydrogens(7), [[0, 2, 3, 5], [1, 4], [6]])
    with_tables = tnc.tpsci(ref, 1e-4, spin=spin, pt2="en")
    for module in (many_states, state_densities):
        monkeypatch.setattr(module, "FEWEST_WITHOUT_LINKS", 3)
    assert tnc.tpsci(ref, 1e-4, spin=spin, pt2="en").energy == pytest.approx(
        with_tables.energy, abs=1e-10
    )


@pytest.fixture
def iterative(monkeypatch):
    monkeypatch.setattr(lowest, "LARGEST_DENSE", 0)
    monkeypatch.setattr(lowest, "_SMALLEST_MODEL", 0)


@pytest.mark.parametrize(
    "ham",
    [
        irregular_hydrogens(6),
        irregular_hydrogens(6, nelec=5),
        tnc.hubbard([(i, (i + 1) % 6) for i in range(6)], 1.0, 3.0, nelec=6),
        tnc.hubbard([(i, i + 1) for i in range(5)], 1.0, 20.0, nelec=6),
    ],
    ids=["neutral", "cation", "degenerate levels", "strong repulsion"],
)
def test_block_davidson_finds_the_lowest_multiplets_of_every_spin(ham, iterative):
    energies, vectors = np.linalg.eigh(fci_matrix(ham))
    squares = np.einsum("dr,de,er->r", vectors, spin_square_matrix(6, tuple(ham.nelec)), vectors)
    n_kept = np.count_nonzero(energies < energies[18] - 1e-5)  # Only whole levels.
    found = lowest.lowest_multiplets(local_of(ham), sum(ham.nelec), 18, residual=1e-4)
    found_energies = np.sort(np.concatenate([states.energies for states in found.values()]))
    assert found_energies + ham.ecore == pytest.approx(energies[:n_kept], abs=1e-6)
    sum_of_squares = sum(len(s.energies) * (a - b) * (a - b + 2) / 4 for (a, b), s in found.items())
    assert sum_of_squares == pytest.approx(squares[:n_kept].sum())
    for sector, states in found.items():
        images = local_of(ham).dense(sector) @ states.vectors
        assert np.abs(images - states.vectors * states.energies).max() < 1e-4


def test_block_davidson_keeps_to_one_spin_and_irrep(iterative):
    ham = random_hamiltonian(6, (4, 2))
    orbsym = np.array([0, 1, 0, 0, 1, 1])
    pair = orbsym[:, None] ^ orbsym
    ham = tnc.Hamiltonian(
        ham.h1 * (pair == 0), ham.eri * (pair[:, :, None, None] == pair), nelec=(4, 2)
    )
    rows = np.ix_(*[determinant_irreps(orbsym, (4, 2)) == 1] * 2)
    penalty = 100 * (spin_square_matrix(6, (4, 2)) - 2 * np.eye(225))
    expected = np.linalg.eigvalsh((fci_matrix(ham) + penalty)[rows])[:5]
    found = lowest.lowest_multiplets(local_of(ham), 6, 5, None, orbsym, spin=2, irrep=1)
    assert list(found) == [(4, 2)]
    assert found[4, 2].energies == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize("spin", [None, 1])
def test_stored_tensors_change_no_energy_through_a_tucker_rotation(spin, monkeypatch):
    ref = tnc.cmf(irregular_hydrogens(7), [[0, 2, 3], [1, 4], [5, 6]])
    options = {"eps": 1e-5, "max_states": 5, "max_charge": 2, "spin": spin}
    anew = tnc.tpsci(ref, **options)
    made = []
    monkeypatch.setattr(stored_tensors, "FEWEST_DETERMINANTS", 3)
    monkeypatch.setattr(
        stored_tensors, "transitions", lambda *given: made.append(given) or transitions(*given)
    )
    stored = tnc.tpsci(ref, **options)
    assert (stored.e_var, stored.e_pt2) == pytest.approx((anew.e_var, anew.e_pt2), abs=1e-10)
    assert 0 < len(made) == len({(id(given[5]), given[2]) for given in made})  # Each only once.
