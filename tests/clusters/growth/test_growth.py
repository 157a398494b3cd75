"""Cluster bases that grow. Most tests count every sector as large, so that small systems serve."""

import warnings
from functools import cache

import numpy as np
import pytest
from pyscf import gto

import tn_cluster as tnc
from tests.ladder.magnets import exact_ladder, exact_states, magnet
from tests.systems import fci_matrix, fci_roots, irregular_hydrogens, random_hamiltonian
from tn_cluster.clusters.basis.links import links, reached
from tn_cluster.clusters.basis.sectors import sector_size
from tn_cluster.clusters.growth import drive, expansion, seed
from tn_cluster.clusters.terms.term_table import term_table
from tn_cluster.tps.pt2 import single_reference


@pytest.fixture
def all_sectors_large(monkeypatch):
    for module in (seed, expansion):
        monkeypatch.setattr(module, "SMALL_SECTOR", 4)
    monkeypatch.setattr(seed, "LARGEST_WHOLE", 4)


@cache
def radical():
    """Seven crooked hydrogens, in interleaved clusters."""
    return tnc.cmf(irregular_hydrogens(7), [[0, 1, 2, 5, 6], [3, 4]])


def kept(result):
    return sum(len(states.energies) for states in result._solution.basis.blocks.values())


def test_the_drive_of_a_determinant_gives_the_variance_of_h(monkeypatch):
    """Wick's theorem is exact if the other cluster is a determinant, as two α electrons are."""
    monkeypatch.setattr(drive, "_LEAST_CHANCE", 1e-4)
    ham = random_hamiltonian(6, (4, 1), seed=3)
    with warnings.catch_warnings(action="ignore"):
        ref = tnc.cmf(ham, [[0, 2, 5], [1, 3, 4]], [(2, 1), (2, 0)], optimize_orbitals=False)
    vector = tnc.to_fci(ref.state).ravel()
    residual = fci_matrix(ref.hamiltonian) @ vector - ref.energy * vector

    sector = ref.occupations[0]
    square = 0.0
    for kind, operators in drive.drives(term_table(ham, ref.clusters, ref.densities))[0].items():
        images = np.zeros((sector_size(3, reached(sector, kind)), operators.shape[1]))
        for bra, ket, product, sign in links(3, sector, kind):
            images[bra] += sign * ref.vectors[0][ket] * operators[product]
        square += np.vdot(images, images)
    assert square == pytest.approx(residual @ residual, rel=1e-3)


@pytest.mark.quick
@pytest.mark.parametrize("spin", [None, 3])
def test_a_grown_basis_meets_a_tolerance_with_fewer_states(all_sectors_large, spin):
    ref = radical()
    result = tnc.tpsci(ref, tolerance=1e-4, spin=spin)
    exact = exact_states(ref.hamiltonian, spin or 1)[0][0]
    assert abs(result.energy - exact) < result.error < 1e-4
    assert result._solution.basis.grows and kept(result) < 4**5
    assert tnc.expectation(result.hamiltonian, result.state) == pytest.approx(
        result.e_var, abs=1e-9
    )


def test_what_lies_outside_is_in_the_error_and_goes_with_eps(all_sectors_large, monkeypatch):
    ref = radical()
    exact = fci_roots(ref.hamiltonian)[0][0]
    assert tnc.tpsci(ref, 0.0, spin=1).energy == pytest.approx(exact, abs=1e-10)
    monkeypatch.setattr(expansion, "_WEIGHT_PER_EPS", 1e3)  # The basis is now all of the error.
    result = tnc.tpsci(ref, 1e-7, spin=1)
    assert 10 * abs(result.e_pt2) < result.energy - exact < result.error
    assert result.error < 50 * (result.energy - exact)


def test_several_roots_are_the_lowest(all_sectors_large):
    ref = radical()
    result = tnc.tpsci(ref, 1e-7, nroots=8)
    errors = np.abs(result.energies - fci_roots(ref.hamiltonian, 8)[0])
    assert (errors < 1e-5).all()


def test_the_states_keep_their_irreps(all_sectors_large):
    mol = gto.M(atom="O 0 0 0; H 0 .76 .59; H 0 -.76 .59", symmetry=True, verbose=0)
    cas = mol.RHF().run().CASCI(6, 8)
    ref = tnc.cmf(tnc.Hamiltonian.from_pyscf(cas), [[0, 1, 3, 4, 5], [2]])
    cas.fcisolver.wfnsym = "B2"
    result = tnc.tpsci(ref, 1e-8, wfnsym="B2")
    assert result.wfnsym == "B2"
    assert result.energy == pytest.approx(cas.run().e_tot, abs=1e-6)


def test_at_equal_size_a_grown_basis_beats_the_lowest_states():
    ref = tnc.cmf(irregular_hydrogens(8, seed=1), [[0, 1, 2, 3], [4, 5, 6, 7]])
    exact = fci_roots(ref.hamiltonian)[0][0]
    lowest = tnc.tpsci(ref, 1e-8, spin=0, max_states=4)
    grown = tnc.tpsci(ref, 1e-8, spin=0, max_states=4, grow=True)
    for cluster in range(2):
        counts = {}
        for (owner, sector), states in grown._solution.basis.blocks.items():
            if owner == cluster:
                counts[sum(sector)] = counts.get(sum(sector), 0) + len(states.energies)
        assert max(counts.values()) == 4
    assert 0 < grown.e_var - exact < (lowest.e_var - exact) / 3
    assert grown.energy - exact < grown.error < 2 * (grown.energy - exact)


def test_a_grown_run_is_saved_and_restarted(all_sectors_large, tmp_path):
    ref = radical()
    tnc.tpsci(ref, 1e-4, spin=1, checkpoint=tmp_path / "run.h5")
    loose = tnc.load(tmp_path / "run.h5")
    tight = tnc.tpsci(ref, 1e-8, spin=1, guess=loose)
    assert kept(tight) > kept(loose)
    assert tight.energy == pytest.approx(fci_roots(ref.hamiltonian)[0][0], abs=1e-6)
    with pytest.raises(tnc.InputError, match="guess has grown cluster bases"):
        tnc.tpsci(ref, spin=1, guess=loose, grow=False)


def test_a_ladder_grows_its_bases_and_j_has_an_error_bar(all_sectors_large):
    ham = magnet((2, 2), n_bridges=2)
    ref = tnc.cmf(ham, [[0, 1, 4], [2, 3, 5]], [(3, 1), (1, 3)], spin_averaged=True)
    ladder = tnc.spin_ladder(ref, tolerance=1e-6)
    assert ladder._wavefunctions[0].basis.grows
    exact = exact_ladder(ham, ladder.spins)
    assert np.abs(ladder.gaps - (exact - exact.min())).max() < ladder.errors.max() < 1e-6
    slope = np.polyfit([0, 2, 6], 219474.6313632 * exact, 1)[0]  # Landé's rule.
    assert abs(ladder.couplings[0, 1] + slope) < ladder.couplings.errors[0, 1] < 0.05


def test_perturbation_theory_in_a_grown_basis_is_that_in_the_whole(all_sectors_large, monkeypatch):
    ref = tnc.cmf(irregular_hydrogens(7, 6, seed=2), [[0, 1, 2, 3, 4], [5, 6]])
    with warnings.catch_warnings(action="ignore"):
        whole = tnc.tps_pt2(ref), tnc.cepa(ref, "cisd", eps_screen=1e-9)
        problem = single_reference.mean_field_problem

        def too_large(ref, grows=False):
            if not grows:
                raise tnc.MemoryBudgetError("Cluster 0 is too large.")
            return problem(ref, grows=True)

        monkeypatch.setattr(single_reference, "mean_field_problem", too_large)
        grown = tnc.tps_pt2(ref), tnc.cepa(ref, "cisd", eps_screen=1e-9)
    assert grown[0].energy == pytest.approx(whole[0].energy, abs=1e-7)
    # Which product states H reaches depends on the basis, and so does CEPA's space.
    assert grown[1].e_corr == pytest.approx(whole[1].e_corr, rel=0.01)


def test_a_cluster_of_eight_orbitals_grows_by_default():
    ham = tnc.hubbard([(i, i + 1) for i in range(8)], [1.0] * 7 + [0.3], u=3.0, nelec=(3, 2))
    ref = tnc.cmf(ham, [range(8), [8]], optimize_orbitals=False)
    result = tnc.tpsci(ref, spin=1)
    assert result._solution.basis.grows
    assert abs(result.energy - fci_roots(ham)[0][0]) < result.error < 1e-3


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"grow": "yes"}, "True, False or None"),
        ({"grow": True, "tucker": 0}, "needs tucker"),
        ({"grow": True, "schmidt": 1e-3}, "only limit"),
    ],
)
def test_options_that_do_not_go_with_growth_are_refused(options, cause):
    with pytest.raises(tnc.InputError, match=cause):
        tnc.tpsci(radical(), **options)
