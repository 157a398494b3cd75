"""MBE-FCI is on the wanted state, or says why not."""

from functools import cache

import numpy as np
import pytest
from pyscf import fci, gto

import tn_cluster as tnc
from tests.systems import fci_roots
from tn_cluster.mbe import survey

CARBENE = "C 0 0 0; H 0 .95 .55; H 0 -.95 .55"


@cache
def scf(atom, basis="sto-3g", **options):
    return gto.M(atom=atom, basis=basis, verbose=0, **options).RHF().run(conv_tol=1e-12)


@pytest.mark.parametrize("symmetry", [True, False])
def test_a_lower_triplet_is_named_unless_the_singlet_is_asked_for(symmetry, tmp_path):
    ham = tnc.Hamiltonian.from_pyscf(scf(CARBENE, symmetry=symmetry), frozen=1)
    triplet, singlet = fci_roots(ham, 2)[0]
    message = rf"lower one \(spin=2.* {1e3 * (singlet - triplet):.0f} mEh below.*tpsci"
    with pytest.warns(tnc.ConvergenceWarning, match=message):
        assert not tnc.mbe_fci(ham).converged
    tnc.save(tmp_path / "singlet.h5", tnc.mbe_fci(ham, spin=0))
    result = tnc.load(tmp_path / "singlet.h5")
    assert result.converged and result.energy == pytest.approx(singlet, abs=1e-8)
    assert (result.spin, result.wfnsym) == (0, "A1" if symmetry else None)


def test_a_state_that_the_determinant_lacks_is_refused():
    mf = scf(CARBENE, symmetry=True)
    assert tnc.mbe_fci(mf, frozen=1, wfnsym="A1").converged
    with pytest.raises(tnc.InputError, match=r"irrep A1.*wfnsym=B1.*tpsci"):
        tnc.mbe_fci(mf, wfnsym="B1")
    with pytest.raises(tnc.InputError, match=r"has spin=0.*ROHF"):
        tnc.mbe_fci(mf, spin=2)


def test_sigma_and_delta_are_told_apart():
    mf = scf("N 0 0 0; N 0 0 1.1", symmetry=True)
    assert tnc.mbe_fci(mf, "mp2", frozen=4, wfnsym="A1g").wfnsym == "A1g"
    with pytest.raises(tnc.InputError, match=r"irrep A1g.*E2gx"):
        tnc.mbe_fci(mf, "mp2", frozen=4, wfnsym="E2gx")


def excited_determinant():
    mf = scf("H 0 0 0; H 0 0 1.4", "6-31g")
    return tnc.Hamiltonian.from_pyscf(mf, mf.mo_coeff[:, [1, 0, 2, 3]])


def test_an_expansion_that_ends_on_an_excited_root_says_so():
    with pytest.warns(tnc.ConvergenceWarning, match="excited root.*lower.*weight"):
        result = tnc.mbe_fci(excited_determinant(), "hf")
    assert not result.converged and result.energy > fci_roots(excited_determinant())[0][0] + 0.01


def test_beyond_the_surveyed_space_the_weight_and_stray_tuples_are_named(monkeypatch):
    monkeypatch.setattr(survey, "_SPACE_SIZES", (4,))
    with pytest.warns(tnc.ConvergenceWarning, match="weight is small"):
        assert not tnc.mbe_fci(excited_determinant(), "hf").converged

    # The determinant suits the surveyed orbitals, but two others hold a lower state.
    h1 = np.diag([0.0, 1.0, 2.0, 2.0])
    h1[0, 1:], h1[2, 3] = 0.1, -2.5
    ham = tnc.Hamiltonian(np.triu(h1) + np.triu(h1, 1).T, np.zeros((4,) * 4), nelec=(1, 0))
    monkeypatch.setattr(survey, "_SPACE_SIZES", (2,))
    with pytest.warns(tnc.ConvergenceWarning, match=r"not all on one.*\[2, 3\].*lower root"):
        assert not tnc.mbe_fci(ham, "hf").converged


def test_a_stretched_bond_that_ends_right_gives_no_warning():
    mf = scf("H 0 0 0; H 0 0 2.5", "6-31g")
    result = tnc.mbe_fci(mf)
    assert result.converged and result.energy == pytest.approx(fci.FCI(mf).kernel()[0], abs=1e-8)
