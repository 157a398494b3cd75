"""`tpsci(tolerance=)` on isolated ground states, against PySCF's full CI."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
import scipy.linalg
from pyscf import gto

import tn_cluster as tnc
from tests.systems import fci_energy_of, fci_matrix, fci_roots, hydrogens
from tn_cluster.tps.isolated import series
from tn_cluster.tps.selection import scouting

CLUSTERS = [[0, 1], [2, 3, 4, 5], [6, 7]]


@pytest.fixture
def as_large(monkeypatch):
    """Let a small system take the short way."""
    monkeypatch.setattr(scouting, "SMALL_SYSTEM", 0)


@cache
def molecules(n_atoms=8, seed=0):
    """A crooked row of H2 molecules, which may end in one atom."""
    rng = np.random.default_rng(seed)
    heights = np.cumsum(np.resize([1.5, 0.8], n_atoms))
    return hydrogens(np.outer(heights, [0, 0, 1]) + 0.1 * rng.normal(size=(n_atoms, 3)))


def exact(ham):
    return fci_roots(ham)[0][0]


def took_short_way(result):
    return "Tucker basis 1" not in [step.stage for step in result.history]


@pytest.mark.quick
@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
def test_a_closed_shell_meets_its_tolerance_as_a_singlet(as_large, tolerance):
    ham = molecules()
    result = tnc.tpsci(tnc.cmf(ham, CLUSTERS), tolerance=tolerance)
    assert took_short_way(result) and result.converged
    assert abs(result.energy - exact(ham)) < result.error < tolerance
    vector = tnc.to_fci(result.state)
    assert fci_energy_of(result.hamiltonian, vector) == pytest.approx(result.e_var, abs=1e-10)
    assert tnc.spin_square(result.state) == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize("spin", [None, 1])
def test_a_radical_meets_its_tolerance(as_large, spin):
    ham = molecules(7)
    result = tnc.tpsci(tnc.cmf(ham, [[0, 1], [2, 3], [4, 5, 6]]), tolerance=1e-5, spin=spin)
    assert took_short_way(result)
    assert abs(result.energy - exact(ham)) < result.error < 1e-5


def test_fragments_past_twelve_orbitals_add_up():
    parts = [molecules(), molecules(6, seed=1)]
    eri = np.zeros((14,) * 4)
    eri[:8, :8, :8, :8] = parts[0].eri
    eri[8:, 8:, 8:, 8:] = parts[1].eri
    h1 = scipy.linalg.block_diag(*(part.h1 for part in parts))
    ham = tnc.Hamiltonian(h1, eri, ecore=sum(part.ecore for part in parts), nelec=(7, 7))
    result = tnc.tpsci(ham, tolerance=1e-4)
    assert took_short_way(result)
    assert abs(result.energy - sum(map(exact, parts))) < result.error < 1e-4


def test_irreps_stay_pure(as_large):
    atoms = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"
    ham = tnc.Hamiltonian.from_pyscf(gto.M(atom=atoms, symmetry=True, verbose=0).RHF().run())
    ref = tnc.cmf(ham, [[0, 1, 4], [2, 6], [3, 5]])
    result = tnc.tpsci(ref, tolerance=1e-6, wfnsym="A1")
    assert took_short_way(result) and result.wfnsym == "A1"
    assert abs(result.energy - exact(ham)) < result.error < 1e-6


@pytest.mark.parametrize(("exchange", "small_system"), [(0.02, 0), (0.2, 0), (0.2, 12)])
def test_a_high_spin_below_a_product_of_singlets_is_found(monkeypatch, exchange, small_system):
    """Four weak bonds, of which the two that are least easily broken couple ferromagnetically."""
    monkeypatch.setattr(scouting, "SMALL_SYSTEM", small_system)
    h1 = -np.kron(np.diag([0.05, 0.052, 0.08, 0.085]), [[0, 1], [1, 0]])
    eri = np.zeros((8,) * 4)
    for p in range(8):
        eri[p, p, p, p] = 2.0
    for p in (4, 5):
        for q in (6, 7):
            eri[p, q, p, q] = eri[p, q, q, p] = eri[q, p, p, q] = eri[q, p, q, p] = exchange
    ham = tnc.Hamiltonian(h1, eri, ecore=0.0, nelec=(4, 4))
    ref = tnc.cmf(
        ham, np.arange(8).reshape(4, 2), occupations=[(1, 1)] * 4, optimize_orbitals=False
    )
    weak = tnc.Hamiltonian(h1[:4, :4], eri[:4, :4, :4, :4], ecore=0.0, nelec=(2, 2))
    coupled = tnc.Hamiltonian(h1[4:, 4:], eri[4:, 4:, 4:, 4:], ecore=0.0, nelec=(2, 2))
    lowest = sum(np.linalg.eigvalsh(fci_matrix(part))[0] for part in (weak, coupled))
    result = tnc.tpsci(ref, tolerance=1e-5)
    assert result.energy == pytest.approx(lowest, abs=1e-5)
    assert result.spin == 4


def test_steps_that_get_worse_give_way_to_the_usual_ones(as_large):
    """In CO⁺ the mean-field denominators are so small that rotating in each step diverges."""
    mol = gto.M(atom="C 0 0 0; O 0 0 1.13", charge=1, spin=1, verbose=0)
    ham = tnc.Hamiltonian.from_pyscf(mol.RHF().run(conv_tol=1e-10), frozen=2)
    result = tnc.tpsci(ham, tolerance=1e-5)
    assert took_short_way(result) and result.converged
    assert abs(result.energy - exact(ham)) < result.error < 1e-5


def test_a_killed_run_resumes_where_it_was(as_large, tmp_path, monkeypatch):
    ham = molecules()
    ref = tnc.cmf(ham, CLUSTERS)
    path = tmp_path / "run.h5"
    loose = tnc.tpsci(ref, tolerance=1e-5, checkpoint=path)
    tried = []
    reselected = series.reselected

    def watched(corrected, eigenbasis, eps):
        tried.append(eps)
        return reselected(corrected, eigenbasis, eps)

    monkeypatch.setattr(series, "reselected", watched)
    result = tnc.tpsci(ref, tolerance=1e-6, checkpoint=path)
    assert max(tried) == pytest.approx(loose.eps)
    assert abs(result.energy - exact(ham)) < result.error < 1e-6


@pytest.mark.parametrize("options", [{"eps": 1e-4}, {"tolerance": 1e-3}])
def test_any_result_is_a_guess_for_any_run(as_large, options):
    guess = tnc.tpsci(tnc.cmf(molecules(seed=1), CLUSTERS), **options)
    ham = molecules()
    ref = tnc.cmf(ham, CLUSTERS)
    result = tnc.tpsci(ref, tolerance=1e-5, guess=guess)
    assert abs(result.energy - exact(ham)) < result.error < 1e-5
    assert tnc.tpsci(ref, 1e-9, guess=result).energy == pytest.approx(exact(ham), abs=1e-6)


def test_threads_and_executors_change_nothing(as_large, two_threads):
    ref = tnc.cmf(molecules(), CLUSTERS)
    with ThreadPoolExecutor(2) as executor:
        shared_out = tnc.tpsci(ref, tolerance=1e-4, executor=executor)
    assert tnc.tpsci(ref, tolerance=1e-4).energy == pytest.approx(shared_out.energy, abs=1e-9)
