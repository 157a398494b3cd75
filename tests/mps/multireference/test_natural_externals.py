"""Natural external orbitals against PySCF's frozen natural orbitals, and against the whole run."""

from functools import cache

import numpy as np
import pytest
from pyscf import ci, gto, mp

import tn_cluster as tnc


@cache
def mean_field(symmetry):
    atoms = "Li 0 0 0; H 0 0 1.7" if symmetry else "He 0 0 0; H 0 0.2 1.5; H 0.7 0 1.9"
    return gto.M(atom=atoms, basis="6-31g", symmetry=symmetry, verbose=0).RHF().run(conv_tol=1e-12)


@pytest.mark.parametrize(("symmetry", "min_occupation"), [(True, 2e-4), (False, 2e-3)])
def test_without_active_orbitals_it_is_cisd_in_frozen_natural_orbitals(symmetry, min_occupation):
    mf = mean_field(symmetry)
    whole = mp.MP2(mf).run()
    occupations = np.linalg.eigvalsh(whole.make_rdm1()[2:, 2:])
    n_kept = int((occupations >= min_occupation).sum())
    frozen, orbitals = whole.make_fno(nvir_act=n_kept)
    e_dropped = whole.e_corr - mp.MP2(mf, frozen, orbitals).run().e_corr
    expected = ci.CISD(mf, frozen, orbitals).run(conv_tol=1e-11).e_tot + e_dropped

    result = tnc.mrci(tnc.Hamiltonian.from_pyscf(mf), 2, 0, min_occupation=min_occupation)
    assert result.hamiltonian.norb == 2 + n_kept and e_dropped < -1e-5
    assert result.e_dropped == pytest.approx(e_dropped, abs=1e-6)
    assert result.energy == pytest.approx(expected, abs=1e-6)
    assert np.vdot(sum(tnc.ao_rdm1s(result)), mf.get_ovlp()) == pytest.approx(4)


def test_keeping_all_changes_only_the_orbitals():
    mc = mean_field(False).CASCI(2, 2).run()
    plain = tnc.mrpt(mc)
    natural = tnc.mrpt(mc, min_occupation=0)
    assert natural.e_dropped == 0 and natural.energy == pytest.approx(plain.energy, abs=1e-7)
    assert tnc.fidelity(natural, plain) == pytest.approx(1, abs=1e-6)


def test_keeping_none_leaves_the_active_energy_and_nevpt2():
    mc = mean_field(False).CASCI(2, 2).run()
    result = tnc.mrci(mc, frozen=1, min_occupation=1.0)
    assert result.energy == pytest.approx(tnc.mrpt(mc, frozen=1, variant="nevpt").energy, abs=1e-6)
    assert result.energy - result.e_dropped == pytest.approx(mc.e_tot, abs=1e-7)
    with pytest.raises(tnc.InputError, match="min_occupation is negative"):
        tnc.mrci(mc, min_occupation=-1e-5)
