"""MBE-FCI at its edges: one spin, no virtual orbital, many orbitals, and a molecule that moves."""

import numpy as np
import pytest
from pyscf import fci, gto

import tn_cluster as tnc
from tests.systems import fci_roots
from tn_cluster.mbe import orders


def scf(atoms, basis, **options):
    return gto.M(atom=atoms, basis=basis, verbose=0, **options).RHF().run(conv_tol=1e-12)


def test_screening_with_one_spin_warns_and_none_is_exact():
    mf = scf("H 0 0 0; H 0 0 1", "cc-pvdz", spin=2, symmetry="D2h")
    with pytest.warns(tnc.ConvergenceWarning, match="one spin.*screening=0"):
        assert not tnc.mbe_fci(mf, "hf", spin=2).converged
    whole = tnc.mbe_fci(mf, "hf", spin=2, screening=0, tol=0)
    exact, _ = fci.FCI(mf).kernel()
    assert whole.converged and whole.energy == pytest.approx(exact, abs=1e-9)


def test_triples_cancel_when_one_spin_fills_every_orbital():
    chain = [("H", (0, 0, 0.9 * i + 0.05 * i**2)) for i in range(6)]
    ham = tnc.Hamiltonian.from_pyscf(scf(chain, "sto-3g", spin=3, charge=-3))
    (exact,), _ = fci_roots(ham)
    assert tnc.mbe_fci(ham, "ccsd(t)").energy == pytest.approx(exact, abs=1e-9)


def test_the_checkpoint_of_a_dipole_is_refused_once_the_molecule_has_moved(tmp_path):
    options = {"target": "dipole", "checkpoint": tmp_path / "run.h5"}
    ham = tnc.Hamiltonian.from_pyscf(scf("Li 0 0 0; H 0 0 1.6", "sto-3g", symmetry="C2v"))
    moved = tnc.Hamiltonian.from_pyscf(scf("Li 0 0 1; H 0 0 2.6", "sto-3g", symmetry="C2v"))
    first = tnc.mbe_fci(ham, **options)
    with pytest.raises(tnc.InputError, match="lies elsewhere"):
        tnc.mbe_fci(moved, **options)
    assert np.array_equal(tnc.mbe_fci(ham, **options).dipole, first.dipole)


def test_the_order_after_the_last_takes_no_memory(monkeypatch):
    asked = []
    monkeypatch.setattr(orders.memory, "require", lambda _, what, *__, **___: asked.append(what))
    with pytest.warns(tnc.ConvergenceWarning, match="max_order"):
        tnc.mbe_fci(scf("H 0 0 0; H 0 0 0.74", "cc-pvdz"), "hf", max_order=2)
    counted = [what for what in asked if "tuples of order" in what]
    assert "The 36 tuples of order 2" in counted and not any("order 3" in what for what in counted)


def test_the_survey_of_one_electron_stops_short_of_64_orbitals():
    energies = np.arange(65.0)
    ham = tnc.Hamiltonian(np.diag(energies - 1), np.zeros((65,) * 4), nelec=(1, 0))
    result = tnc.mbe_fci(ham, "hf", clusters=[range(1 + 8 * i, 9 + 8 * i) for i in range(8)])
    assert result.energy == pytest.approx(-1.0, abs=1e-10)
