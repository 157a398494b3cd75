"""Many roots of an aggregate, against PySCF's FCI and against its separated monomers."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
from matplotlib.figure import Figure
from pyscf import fci, gto

import tn_cluster as tnc
from tests.systems import fci_matrix, hydrogens, irregular_hydrogens, kanamori, spin_square_matrix
from tn_cluster.clusters.growth import expansion, seed
from tn_cluster.runtime.errors import MemoryBudgetError
from tn_cluster.tps.aggregate import converge, survey
from tn_cluster.tps.tpsci import spin_by_spin

TOLERANCE = 2e-4
PAIRS = [[0, 1], [2, 3], [4, 5]]


def exact_multiplets(ham):
    """Every multiplet's energy and 2S, and its vector at the lowest Sz."""
    n_electrons = sum(ham.nelec)
    nelec = ((n_electrons + 1) // 2, n_electrons // 2)
    square = spin_square_matrix(ham.norb, nelec)
    matrix = fci_matrix(tnc.Hamiltonian(ham.h1, ham.eri, ham.ecore, nelec=nelec))
    vectors = np.linalg.eigh(matrix + 1e-7 * square).eigenvectors  # That parts equal levels.
    spins = np.sqrt(1 + 4 * np.einsum("dr,dr->r", vectors, square @ vectors)) - 1
    return np.einsum("dr,dr->r", vectors, matrix @ vectors), spins.round().astype(int), vectors.T


def assert_exact(result, ham, spins=None):
    energies, exact_spins, _ = exact_multiplets(ham)
    wanted = np.isin(exact_spins, spins or exact_spins)
    energies = energies[wanted][: len(result.energies)]
    assert result.converged and result.errors.max() < TOLERANCE
    assert np.all(np.abs(result.gaps - (energies - energies[0])) <= result.errors)
    assert result.energies == pytest.approx(energies, abs=TOLERANCE)
    assert sorted(result.spins) == sorted(exact_spins[wanted][: len(energies)])


@cache
def trimer():
    """Three unlike H2, crooked, with their dipole integrals."""
    atoms = "H 0 0 0; H 0 0 1.3; H 2.6 0.2 0.3; H 2.9 0.5 1.7; H 0.9 2.9 0; H 1.4 2.9 1.05"
    mf = gto.M(atom=atoms, basis="sto-3g", verbose=0).RHF().run()
    ham = tnc.Hamiltonian.from_pyscf(mf)
    return ham, tnc.spectrum(tnc.cmf(ham, tnc.fragment_clusters(mf, PAIRS)), 24)


def separated(*parts):
    """Hamiltonians side by side, with nothing between them."""
    ends = np.cumsum([part.norb for part in parts])
    clusters = np.split(np.arange(ends[-1]), ends[:-1])
    h1 = np.zeros((ends[-1],) * 2)
    eri = np.zeros((ends[-1],) * 4)
    for part, rows in zip(parts, clusters, strict=True):
        h1[np.ix_(rows, rows)] = part.h1
        eri[np.ix_(rows, rows, rows, rows)] = part.eri
    ham = tnc.Hamiltonian(h1, eri, nelec=sum(sum(part.nelec) for part in parts))
    return tnc.cmf(ham, clusters, [part.nelec for part in parts], optimize_orbitals=False)


def dimer(t, u=6.0, level=0.0):
    ham = tnc.hubbard([(0, 1)], t, u, nelec=2)
    return tnc.Hamiltonian(ham.h1 + level * np.eye(2), ham.eri, nelec=2)


@pytest.mark.quick
def test_every_root_of_a_crooked_trimer_is_found():
    ham, result = trimer()
    assert_exact(result, ham)
    assert set(result.spins) == {0, 2, 4, 6}
    characters = {"reference", "local", "charge transfer", "multi-exciton"}
    assert set(result.roots()["character"]) == characters


@pytest.mark.parametrize(
    ("ham", "clusters", "nroots"),
    [
        (irregular_hydrogens(6, nelec=5), [[0, 1, 2], [3], [4, 5]], 14),
        (irregular_hydrogens(6, seed=3), [[0, 3], [1, 2, 4], [5]], 9),
        (tnc.hubbard([(i, (i + 1) % 6) for i in range(6)], [1, 0.3] * 3, 4.0, nelec=6), PAIRS, 10),
        (kanamori([[0, 1], [2, 3, 4]], 5), [[0, 1], [2, 3, 4]], 7),
        (irregular_hydrogens(4), [range(4)], 5),
        (irregular_hydrogens(4), PAIRS[:2], 36),
        (irregular_hydrogens(4), PAIRS[:2], 1),
    ],
    ids=["cation", "poor clusters", "ring", "high spins", "one cluster", "all roots", "one root"],
)
def test_no_root_is_missed(ham, clusters, nroots):
    assert_exact(tnc.spectrum(tnc.cmf(ham, clusters, spin_averaged=True), nroots), ham)


def test_a_hamiltonian_of_any_sz_and_symmetry_gives_every_spin_and_irrep():
    atoms = "H 0 0 0; H 0 0 1.2; H 2.4 0 0; H 2.4 0 1.2"
    mf = gto.M(atom=atoms, basis="sto-3g", spin=2, symmetry=True, verbose=0).ROHF().run()
    ham = tnc.Hamiltonian.from_pyscf(mf)
    result = tnc.spectrum(ham, 8)
    assert_exact(result, ham)
    assert result.spin == 0 and result.wfnsym == "Ag"
    assert len(set(result.wfnsyms)) == 4


def test_only_the_wanted_spins_come():
    ham, result = trimer()
    with ThreadPoolExecutor(1) as executor:
        chosen = tnc.spectrum(result.reference, 5, spins=[6, 0], executor=executor)
    assert_exact(chosen, ham, spins=[0, 6])


def test_roots_that_the_survey_lacks_are_taken_up_later(monkeypatch):
    ham, result = trimer()
    few = survey.Counter({0: 2, 16: 9, 32: 5, 48: 1})  # Singlets are symmetry 0.
    monkeypatch.setattr(survey.Pools, "first_counts", lambda _: few)
    monkeypatch.setattr(survey, "_unsettled_symmetries", lambda *_: [])
    assert_exact(tnc.spectrum(result.reference, 14), ham)


def test_bases_that_grow_give_the_same_roots(monkeypatch):
    monkeypatch.setattr(seed, "LARGEST_WHOLE", 0)
    for module in (seed, expansion):
        monkeypatch.setattr(module, "SMALL_SECTOR", 0)
    ham = hydrogens([(0, 0, 0), (0, 0.2, 1), (0, 0, 2.2), (0, 0, 3.2), (2.4, 0, 1), (2.6, 0, 2)])
    assert_exact(tnc.spectrum(tnc.cmf(ham, [range(4), [4, 5]]), 12), ham)


def test_oscillator_strengths_and_states_are_those_of_fci():
    ham, result = trimer()
    energies, _, vectors = exact_multiplets(ham)
    densities = [fci.direct_spin1.trans_rdm1(v, vectors[0], 6, (3, 3)) for v in vectors[:24]]
    moments = np.einsum("xpq,rpq->rx", ham.dipole.matrices, densities)
    exact = 2 / 3 * (energies[:24] - energies[0]) * np.square(moments).sum(axis=1)
    assert exact.max() > 0.1
    assert result.oscillator_strengths() == pytest.approx(exact, abs=3e-3)
    assert result.oscillator_strengths(2 * ham.dipole.matrices) == pytest.approx(
        4 * result.roots()["f"]
    )
    for root in (0, 4, 23):
        spin = result.spins[root]
        state = result.states[root]
        assert tnc.spin_square(state) == pytest.approx(spin * (spin + 2) / 4, abs=1e-9)
        assert tnc.expectation(ham, state) == pytest.approx(energies[root], abs=TOLERANCE)


@pytest.mark.filterwarnings("ignore:The roots hold only a part")
def test_the_effective_hamiltonian_has_the_roots_as_its_eigenstates():
    _, result = trimer()
    matrix = result.effective_hamiltonian
    assert np.linalg.eigvalsh(matrix) == pytest.approx(result.energies, abs=1e-12)
    assert matrix @ result.mixing == pytest.approx(result.mixing * result.energies, abs=1e-12)
    spins = result.diabatic_states()["S"]
    assert not matrix[spins[:, None] != spins].any()


def test_separated_monomers_give_their_own_levels_under_the_right_names():
    """A Hubbard dimer has E(S0) = U/2 − √(U²/4 + 4t²), E(T1) = 0, and its ions ∓t and U ∓ t."""
    hops = [1.0, 0.8, 1.3]
    result = tnc.spectrum(separated(dimer(1.0), dimer(0.8, level=-2.0), dimer(1.3)), 22)
    t1 = [np.hypot(3, 2 * t) - 3 for t in hops]
    transfer = t1[0] + t1[1] - 1.0 + (6 - 0.8) - 2.0
    expected = {
        ("S0", "0"): 0,
        ("T1[1]", "1"): t1[1],
        ("T1[0] T1[2]", "2"): t1[0] + t1[2],
        ("T1[0] T1[1] T1[2]", "0"): sum(t1),
        ("T1[0] T1[1] T1[2] via 0", "1"): sum(t1),
        ("D0+[0] D0-[1]", "0"): transfer,
    }
    table = result.diabatic_states()
    row_of = {name: row for row, name in enumerate(zip(table["state"], table["S"], strict=True))}
    heights = result.effective_hamiltonian - result.energy * np.eye(22)
    assert heights == pytest.approx(np.diag(heights.diagonal()), abs=1e-9)
    for name, height in expected.items():
        assert heights[row_of[name], row_of[name]] == pytest.approx(height, abs=1e-9)
    assert table["character"][row_of["D0+[0] D0-[1]", "0"]] == "charge transfer"
    assert table["weight"] == pytest.approx(1)


def test_three_spins_give_the_heisenberg_matrix_over_their_two_couplings():
    """With H = Σ (4t²/U) S·S, the states of S01 = 0 and 1 differ by J01 − J12/2."""
    ham = tnc.hubbard([(0, 1), (1, 2)], [0.05, 0.03], 5.0, nelec=3)
    ref = tnc.cmf(ham, [[0], [1], [2]], spin_averaged=True, optimize_orbitals=False)
    table = tnc.spectrum(ref, 3, tolerance=1e-7).couplings(1)
    j01, j12 = 27211.386 * 4 * np.array([0.05, 0.03]) ** 2 / 5
    paired, parallel = (table[f"D0[0] D0[1] D0[2] via {spin}"] for spin in (0, 1))
    assert parallel[1] - paired[0] == pytest.approx(j01 - j12 / 2, rel=2e-3)
    assert abs(paired[1]) == pytest.approx(3**0.5 / 4 * j12, rel=2e-3)


def test_equal_monomers_couple_by_half_the_davydov_splitting():
    ham = hydrogens([(0, 0, 0), (0, 0, 0.8), (3.2, 0, 0), (3.2, 0, 0.8)])
    ref = tnc.cmf(ham, PAIRS[:2])
    energies, spins, _ = exact_multiplets(ham)
    lower, upper = 27211.386 * (energies[spins == 2][:2] - energies[0])
    table = tnc.spectrum(ref, 3, tolerance=1e-7).couplings(2)
    assert sorted(np.abs(table["T1[0]"])) == pytest.approx(
        [(upper - lower) / 2, (upper + lower) / 2], abs=0.01
    )
    with pytest.warns(UserWarning, match=r"only a part of T1\[.\] \(S = 1, 50%\)"):
        tnc.spectrum(ref, 2).couplings(2)


@pytest.mark.filterwarnings("ignore:The roots hold only a part")
def test_the_plot_marks_every_root_and_has_the_strengths_as_sticks():
    _, result = trimer()
    ax = result.plot(Figure().subplots(), width=0.5)
    marks = np.concatenate([line.get_xdata() for line in ax.lines if line.get_marker() != "None"])
    assert np.sort(marks) == pytest.approx(27.211386 * result.gaps[1:])
    tops = [segment[1, 1] for sticks in ax.collections[1:] for segment in sticks.get_segments()]
    assert sorted(tops) == pytest.approx(sorted(result.oscillator_strengths()[1:]))
    for table in (result.diabatic_states(), result.couplings(6), result.couplings(2)):
        assert table.plot(Figure().subplots()).get_title() == table.title
    no_dipoles = tnc.spectrum(separated(dimer(1.0), dimer(0.8)), 3)
    assert no_dipoles.plot(Figure().subplots()).get_ylabel() == "Density of states"


def test_a_saved_spectrum_gives_the_same_tables_and_states(tmp_path):
    _, result = trimer()
    tnc.save(tmp_path / "spectrum.h5", result)
    loaded = tnc.load(tmp_path / "spectrum.h5")
    assert repr(loaded) == repr(result)
    assert repr(loaded.roots()) == repr(result.roots())
    assert repr(loaded.diabatic_states()) == repr(result.diabatic_states())
    assert tnc.fidelity(loaded, result.states[0]) == pytest.approx(1)


def test_a_truncation_that_cuts_into_the_roots_is_named():
    with pytest.warns(tnc.ConvergenceWarning, match="may be missing.*Raise max_states"):
        result = tnc.spectrum(trimer()[1].reference, 24, max_states=2)
    assert not result.converged


def test_the_memory_budget_ends_a_run_at_its_last_step(monkeypatch):
    tightened = converge.Tightener.tightened

    def until_full(self, stage, thresholds):
        if thresholds.select < 1e-5:
            raise MemoryBudgetError("No room.")
        return tightened(self, stage, thresholds)

    monkeypatch.setattr(converge.Tightener, "tightened", until_full)
    with pytest.warns(tnc.ConvergenceWarning, match="No room. The run stopped"):
        result = tnc.spectrum(trimer()[1].reference, 4, tolerance=1e-8)
    assert not result.converged
    assert np.all(np.abs(result.gaps - trimer()[1].gaps[:4]) <= result.errors)


def test_bad_requests_are_refused():
    ref = separated(dimer(1.0), dimer(0.8))
    for options, message in [
        ({"nroots": 0}, "nroots"),
        ({"nroots": 37}, "only 36 multiplets"),
        ({"nroots": 2, "spins": [4]}, "only 1 multiplets of these spins"),
        ({"spins": [1]}, r"some of \[0, 2, 4\]"),
        ({"spins": []}, "values of 2S"),
        ({"tolerance": 0}, "above zero"),
        ({"max_states": 1, "max_charge": 0}, "keep more cluster states"),
    ]:
        with pytest.raises(tnc.InputError, match=message):
            tnc.spectrum(ref, **options)
    result = tnc.spectrum(ref, 2)
    for call, message in [
        (lambda: tnc.spectrum("dimer.xyz"), "not a str"),
        (result.oscillator_strengths, "Give the dipole integrals"),
        (lambda: result.couplings(4), r"these roots have \[0, 2\]"),
        (lambda: result.plot(width=0), "width"),
    ]:
        with pytest.raises(tnc.InputError, match=message):
            call()


@pytest.mark.parametrize("pt2", ["mp", None])
def test_tpsci_takes_large_clusters_spin_by_spin(pt2, monkeypatch):
    monkeypatch.setattr(spin_by_spin, "FEWEST_DETERMINANTS", 0)
    ham, spectrum = trimer()
    result = tnc.tpsci(spectrum.reference, 1e-8, nroots=9, max_states=4, pt2=pt2)
    energies, spins, _ = exact_multiplets(ham)
    assert result.history[0].stage == "survey"
    assert result.energies == pytest.approx(energies[:9], abs=2e-6)
    assert result.spin_squares == pytest.approx(spins[:9] * (spins[:9] + 2) / 4, abs=1e-9)
    assert tnc.expectation(ham, result.states[8]) == pytest.approx(result.e_vars[8], abs=1e-9)
    if pt2:
        again = tnc.tpsci(spectrum.reference, 0.0, nroots=9, max_states=4, guess=result)
        assert again.energies == pytest.approx(energies[:9], abs=1e-8)
