"""The expansion over clusters: its energies, its error, its warnings and its result."""

import json
from functools import cache
from itertools import combinations

import numpy as np
import pytest
from scipy.linalg import block_diag

import tn_cluster as tnc
from tests.increments.systems import dimer_chain, embedded_energy, open_shells
from tests.systems import fci_roots, h8, hydrogens, irregular_hydrogens, random_hamiltonian
from tn_cluster.hamiltonian.integrals import replaced
from tn_cluster.increments import coupled_cluster, planning, solvers
from tn_cluster.interfaces.cli.command import main


def exact(ref):
    return fci_roots(ref.hamiltonian)[0][0]


@pytest.fixture
def as_if_large(monkeypatch):
    """No system is small enough to be solved whole when in doubt."""
    monkeypatch.setattr(planning, "SMALL_SYSTEM", 0)


@cache
def chain_result():
    return tnc.cluster_mbe(dimer_chain(4), tolerance=1e-4)


@pytest.mark.quick
@pytest.mark.parametrize("spin_averaged", [False, True])
def test_open_shells_give_fci_and_the_twins_increments(spin_averaged):
    ref = open_shells(spin_averaged)
    result = tnc.cluster_mbe(ref, tolerance=1e-8)
    assert result.converged and result.energy == pytest.approx(exact(ref), abs=1e-9)
    assert result.tuples.tolist() == [3, 3, 1] and result.orders[-1] == result.energy
    energies = {own: embedded_energy(ref, own) - ref.energy for own in [(0,), (1,), (0, 1)]}
    expected = energies[0, 1] - energies[0,] - energies[1,]
    assert result.increments[0, 1] == pytest.approx(expected, abs=1e-9)


def test_full_order_is_fci_through_tpsci_too(monkeypatch):
    monkeypatch.setattr(solvers, "DIAGONALISED", ())
    ref = tnc.cmf(random_hamiltonian(6, (4, 2)), [[0, 3], [1, 4, 5], [2]], [(1, 1), (2, 1), (1, 0)])
    assert tnc.cluster_mbe(ref, tolerance=1e-7).energy == pytest.approx(exact(ref), abs=1e-7)


def test_a_hamiltonian_gets_its_clusters():
    ham = irregular_hydrogens(7)
    result = tnc.cluster_mbe(ham, tolerance=1e-5)
    assert abs(result.energy - fci_roots(ham)[0][0]) < result.error + 1e-10 < 1e-5


def test_separated_fragments_add_up_and_need_no_tuple_across(as_if_large):
    parts = [irregular_hydrogens(4), irregular_hydrogens(5, seed=1)]
    eri = np.zeros((9,) * 4)
    eri[:4, :4, :4, :4], eri[4:, 4:, 4:, 4:] = parts[0].eri, parts[1].eri
    h1 = block_diag(parts[0].h1, parts[1].h1)
    ham = tnc.Hamiltonian(h1, eri, parts[0].ecore + parts[1].ecore, nelec=(5, 4))
    ref = tnc.cmf(ham, [[0, 1], [2, 3], [4, 5], [6, 7, 8]], [(1, 1)] * 3 + [(2, 1)])
    result = tnc.cluster_mbe(ref, tolerance=1e-7)
    assert result.energy == pytest.approx(sum(fci_roots(part)[0][0] for part in parts), abs=1e-9)
    assert result.order == 2


def test_screening_skips_tuples_and_counts_them_in_the_error():
    result = chain_result()
    assert abs(result.energy - exact(dimer_chain(4))) < result.error < 1e-4
    assert result.order == 3 and result.error_sources["skipped"] > 0
    assert result.methods[0, 3] == "pt2" and result.methods[0, 1] == "fci"
    assert result.n_solved < result.tuples.sum() and result.spin == 0


@cache
def four_molecules():
    positions = [(x + 0.1 * y, 0.9 * y, z) for x in (0, 1.7) for z in (0, 1.6) for y in (0, 1)]
    return tnc.cmf(hydrogens(positions), [[0, 1], [2, 3], [4, 5], [6, 7]])


@pytest.mark.parametrize("closes", [False, True])
def test_coupled_cluster_increments_keep_the_error_honest(closes, as_if_large, monkeypatch):
    if closes:
        monkeypatch.setattr(planning, "_FEW_CLUSTERS", 0)
        monkeypatch.setattr(planning.Budget, "cost", lambda _, own, method: 5.0 - len(own))
    result = tnc.cluster_mbe(four_molecules(), tolerance=2.4e-4 if closes else 1e-3)
    assert abs(result.energy - exact(four_molecules())) < result.error <= result.tolerance
    assert result.methods[(0, 1, 2, 3) if closes else (0, 1, 2)] == (
        "ccsd" if closes else "ccsd(t)"
    )


def test_coupled_cluster_is_given_up_where_it_fails(as_if_large, monkeypatch):
    monkeypatch.setattr(coupled_cluster, "_MAX_CYCLES", 1)
    result = tnc.cluster_mbe(four_molecules())
    assert "ccsd(t)" not in result.methods.values()
    assert abs(result.energy - exact(four_molecules())) < result.error <= 1e-3


def test_a_small_system_of_coupled_spins_is_solved_whole():
    ham = tnc.hubbard([(i, i + 1) for i in range(5)], 1.0, 20.0, nelec=6)
    ref = tnc.cmf(ham, [[i] for i in range(6)], [(1, 0), (0, 1)] * 3, optimize_orbitals=False)
    result = tnc.cluster_mbe(ref)
    assert result.tuples.tolist() == [6, 15, 0, 0, 0, 1] and result.spin is None
    assert result.energy == pytest.approx(exact(ref), abs=1e-9)


def test_dispersion_that_no_pair_shows_is_found(as_if_large):
    """Orbitals 2 and 3 polarise together, and (01|23) couples that to the first cluster."""
    eri = np.zeros((4,) * 4)
    for p, q, value in [(0, 1, 0.3), (2, 3, 0.3)]:
        eri[p, q, p, q] = eri[q, p, p, q] = eri[p, q, q, p] = eri[q, p, q, p] = value
    eri[:2, :2, 2:, 2:] = 0.05 * np.multiply.outer(1 - np.eye(2), 1 - np.eye(2))
    eri[2:, 2:, :2, :2] = eri[:2, :2, 2:, 2:]
    ham = tnc.Hamiltonian(np.diag([-1.5, 1.5, -1.4, 1.6]), eri, nelec=4)
    ref = tnc.cmf(ham, [[0, 1], [2], [3]], [(1, 1), (1, 1), (0, 0)], optimize_orbitals=False)
    result = tnc.cluster_mbe(ref, tolerance=1e-4)
    assert result.increments[0, 1, 2] < -1e-3 and abs(result.increments[0, 1]) < 1e-12
    assert result.energy == pytest.approx(exact(ref), abs=1e-4)


def test_a_lower_state_than_the_mean_fields_is_found():
    ham = tnc.hubbard([(0, 1), (2, 3), (4, 5)], 1.0, 2.0, nelec=6)
    ref = tnc.cmf(ham, [[0, 1], [2, 3], [4, 5]], [(2, 1), (0, 1), (1, 1)], optimize_orbitals=False)
    assert tnc.cluster_mbe(ref).energy == pytest.approx(3 * (1 - 5**0.5), abs=1e-9)


def test_spins_that_must_turn_together_are_solved_together(as_if_large):
    """The two parallel spins can only pair up if a third, which touches neither, turns over."""
    ham = tnc.hubbard([(0, 1), (3, 4), (2, 3)], [0.2, 1.0, 1e-3], 4.0, nelec=(3, 2))
    occupations = [(1, 0), (1, 0), (0, 1), (1, 1)]
    ref = tnc.cmf(ham, [[0], [1], [2], [3, 4]], occupations, optimize_orbitals=False)
    result = tnc.cluster_mbe(ref)
    assert result.increments[0, 1, 2] < -0.03
    assert abs(result.energy - exact(ref)) < result.error + 1e-9 < 1e-3


def test_a_hole_that_moves_freely_is_named(as_if_large):
    ham = replaced(dimer_chain(6).hamiltonian, nelec=(6, 5))
    occupations = [(1, 0)] + [(1, 1)] * 5
    ref = tnc.cmf(ham, dimer_chain(6).clusters, occupations, optimize_orbitals=False)
    with pytest.warns(tnc.ConvergenceWarning, match=r"moves freely within the pairs \(0, 1\)"):
        assert not tnc.cluster_mbe(ref, max_order=3).converged


def test_a_tolerance_out_of_reach_ends_with_what_is_within_reach(as_if_large, monkeypatch):
    def cost(self, plan, known, allowed):
        return 1e9 * any(len(clusters) > 2 for clusters in plan.taken_by(planning.Method.FCI))

    monkeypatch.setattr(planning.Budget, "cost_of_accuracy", cost)
    with pytest.warns(tnc.ConvergenceWarning, match="Raise the tolerance"):
        result = tnc.cluster_mbe(four_molecules(), tolerance=1e-7)
    assert abs(result.energy - exact(four_molecules())) < result.error < 1e-4


def test_max_order_ends_unconverged_with_those_orders_right():
    ref = dimer_chain(3, between=0.5)
    with pytest.warns(tnc.ConvergenceWarning, match=r"max_order=2.*\(0, 1\).*merge"):
        result = tnc.cluster_mbe(ref, tolerance=1e-7, max_order=2)
    pairs = sum(embedded_energy(ref, pair) - ref.energy for pair in combinations(range(3), 2))
    assert result.orders == pytest.approx([ref.energy, ref.energy + pairs], abs=1e-7)
    assert not result.converged and abs(result.energy - exact(ref)) < result.error


def test_clusters_that_share_a_bond_are_named(as_if_large):
    ham = dimer_chain(5).hamiltonian
    clusters = [[0], [1, 2], [3, 4], [5, 6], [7, 8], [9]]
    occupations = [(1, 0), *[(1, 1)] * 4, (0, 1)]
    ref = tnc.cmf(ham, clusters, occupations, optimize_orbitals=False)
    pattern = r"does not converge.*tuples \(\d, .*share a bond.*merge the clusters \d with \d"
    with pytest.warns(tnc.ConvergenceWarning, match=pattern):
        result = tnc.cluster_mbe(ref)
    assert not result.converged and result.order < 5


def test_increments_that_grow_are_named(as_if_large):
    ham = tnc.hubbard([(i, i + 1) for i in range(7)], 1.0, 20.0, nelec=8)
    ref = tnc.cmf(ham, [[i] for i in range(8)], [(1, 0), (0, 1)] * 4, optimize_orbitals=False)
    with pytest.warns(tnc.ConvergenceWarning, match=r"increments grow.*\(\d, \d, \d.*merge"):
        result = tnc.cluster_mbe(ref)
    assert not result.converged and abs(result.energy - exact(ref)) < result.error


def test_the_memory_budget_ends_the_run_at_the_last_whole_order(monkeypatch):
    ref = tnc.cmf(irregular_hydrogens(9), np.arange(9).reshape(3, 3).tolist())
    with pytest.warns(tnc.ConvergenceWarning):
        pairs = tnc.cluster_mbe(ref, tolerance=1e-7, max_order=2)
    monkeypatch.setenv("TN_CLUSTER_MEMORY_GB", "0.0012")
    with pytest.warns(tnc.ConvergenceWarning, match=r"order 2.*\(0, 1, 2\).*memory budget"):
        result = tnc.cluster_mbe(ref, tolerance=1e-7)
    assert not result.converged and result.energy == pytest.approx(pairs.energy, abs=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 0}, "above zero"),
        ({"tolerance": float("nan")}, "finite"),
        ({"max_order": 0}, "at least 1"),
        ({"executor": 4}, "Executor"),
        ({"checkpoint": "no/such/folder.h5"}, "does not exist"),
        ({"ref": "h8"}, "cluster mean field"),
        ({"ref": replaced(h8(), wfnsym=1)}, "no irrep"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(tnc.InputError, match=message):
        tnc.cluster_mbe(**{"ref": h8()} | options)


def test_the_result_shows_plots_saves_and_compares(tmp_path):
    result = chain_result()
    tnc.save(tmp_path / "result.h5", result)
    again = tnc.load(tmp_path / "result.h5")
    assert (again.increments, again.methods) == (result.increments, result.methods)
    assert repr(again) == repr(result) and "error" in result._repr_html_()
    assert result.e_ref + sum(result.increments.values()) == pytest.approx(result.energy)
    assert result.largest(1, order=3)["increment"][0] == result.increments[0, 1, 2]

    heights = 1e3 * (result.orders - result.e_ref)
    assert result.plot().lines[0].get_ydata() == pytest.approx(heights)
    shown = result.plot(what="pairs").images[0].get_array()
    assert shown[2, 1] == pytest.approx(-1e3 * result.increments[1, 2])
    assert len(result.plot(what="increments").lines) > 0
    comparison = tnc.compare(dimer_chain(4), result)
    assert comparison.energies[1] == result.energy and "Cluster MBE" in repr(comparison)


def test_the_command_line_gives_the_same(tmp_path, capsys):
    dimer_chain(4).hamiltonian.to_fcidump(tmp_path / "chain")
    options = "--method cluster-mbe --clusters 0-1 2-3 4-5 6-7 --frozen-orbitals --tolerance 1e-4"
    assert main(["run", str(tmp_path / "chain"), *options.split(), "--json", "--quiet"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["orders"] == pytest.approx(chain_result().orders, abs=1e-9)
    assert printed["error"] == pytest.approx(chain_result().error)
