"""MC-PDFT on our states equals PySCF's own on FCI vectors."""

import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pyscf
import pytest
from pyscf import fci, gto, mcpdft
from scipy.stats import ortho_group

import tn_cluster as tnc
from tests.stored.make import ATOMS

STORED = Path(__file__).parent.parent / "stored"
WAVENUMBERS = 219474.6313632
BENT = "Li 0 0 0; H 0.1 0 1.7; H 1.9 0.3 0; H 2.1 1.2 0.9"
META_GGA = pytest.param(
    "MC23", marks=pytest.mark.skipif(pyscf.__version__.startswith("2.8."), reason="It has none")
)
COARSE = {"grids_level": 0}


def molecule(atoms=BENT, basis="sto-3g", **options):
    return gto.M(atom=atoms, basis=basis, verbose=0, **options)


@cache
def bent():
    return molecule().RHF().run()


@cache
def solved():
    ham = tnc.Hamiltonian.from_pyscf(bent().CASCI(4, 4))
    return tnc.tpsci(tnc.cmf(ham, [[0, 3], [1, 2]]), 0.0)


def pyscfs(mf, norb, nelec, functional="tPBE", mo_coeff=None, nroots=1):
    mc = mcpdft.CASCI(mf, functional, norb, nelec, **COARSE)
    mc.fcisolver.set(conv_tol=1e-14, nroots=nroots)
    mc.canonicalization = False
    mc.chkfile = None
    mc.kernel(mo_coeff)
    return mc


@pytest.mark.parametrize(
    "functional",
    [pytest.param("tPBE", marks=pytest.mark.quick), "ftBLYP", "tLDA,VWN3", "tPBE0", META_GGA],
)
def test_each_kind_of_functional_gives_pyscfs_energy(functional):
    result = tnc.mcpdft(solved(), functional, **COARSE)
    mc = pyscfs(bent(), 4, 4, functional)
    assert result.energy == pytest.approx(mc.e_tot, abs=1e-7)
    assert result.e_ot == pytest.approx(mc.e_ot, abs=1e-7)
    assert result.e_wavefunction == pytest.approx(mc.e_mcscf, abs=1e-9)
    assert (result.spin, result.converged, result.couplings) == (0, True, None)


def test_every_form_of_one_state_has_one_energy(tmp_path):
    expected = pyscfs(bent(), 4, 4).e_tot
    tnc.save(tmp_path / "state.h5", tnc.rotate(solved().state, ortho_group.rvs(4, random_state=1)))
    tnc.save(tmp_path / "result.h5", solved())
    forms = [
        tnc.load(tmp_path / "state.h5"),
        tnc.load(tmp_path / "result.h5"),
        2j * solved().state,
        tnc.to_mps(solved()).state,
        tnc.srcas(solved(), 0.0),
        tnc.cmf(solved().hamiltonian, [range(4)]),
        tnc.dmrg(solved().hamiltonian, 30),
    ]
    results = [tnc.mcpdft(form, **COARSE) for form in forms]
    assert [result.energy for result in results] == pytest.approx([expected] * 7, abs=1e-6)
    assert {result.spin for result in results} == {0}


def test_a_product_state_is_taken_as_it_is():
    ref = solved().reference
    mc = pyscfs(bent(), 4, 4)
    mo_coeff = np.hstack([bent().mo_coeff[:, :1], ref.hamiltonian.mo_coeff])
    expected, _ = mc.energy_tot(mo_coeff, tnc.to_fci(ref))
    assert tnc.mcpdft(ref, **COARSE).energy == pytest.approx(expected, abs=1e-8)


def in_a_field():
    mf = molecule().RHF()
    hcore = mf.get_hcore() + 0.01 * mf.mol.intor("int1e_r")[2]
    mf.get_hcore = lambda *_: hcore
    return mf


def kohn_sham():
    mf = molecule(spin=2).ROKS(xc="b3lyp")
    mf.grids.level = 0
    return mf


@pytest.mark.parametrize(
    "make",
    [
        lambda: molecule(spin=2).ROHF().density_fit("weigend").x2c(),
        lambda: molecule(
            "Cl 0 0 0; H 0 0.2 1.6", "lanl2dz", ecp={"Cl": "lanl2dz"}, cart=True
        ).RHF(),
        in_a_field,
        kohn_sham,
    ],
    ids=["fitted x2c", "core potential", "field", "dft"],
)
def test_the_classical_energy_has_the_integrals_of_the_hamiltonian(make, tmp_path):
    mf = make().run()
    mc = pyscfs(mf, 4, 4, "tPBE0")
    from_cas = tnc.Hamiltonian.from_pyscf(mf.CASCI(4, 4))
    from_scf = tnc.Hamiltonian.from_pyscf(mf, mf.mo_coeff[:, : mc.ncore + 4], frozen=mc.ncore)
    for ham in (from_cas, from_scf):
        result = tnc.cmf(ham, [range(4)])
        tnc.save(tmp_path / "state.h5", result.state)
        for state in (result, tnc.load(tmp_path / "state.h5")):
            assert tnc.mcpdft(state, "tPBE0", **COARSE).energy == pytest.approx(mc.e_tot, abs=1e-7)


def test_each_root_gets_an_energy_and_a_triplet_the_same_for_any_sz():
    roots = tnc.tpsci(solved().reference, 0.0, nroots=3)
    result = tnc.mcpdft(roots, **COARSE)
    assert result.energies == pytest.approx(pyscfs(bent(), 4, 4, nroots=3).e_tot, abs=1e-6)
    triplet = result.energies[result.spins.index(2)]
    assert triplet == pytest.approx(pyscfs(bent(), 4, (3, 1)).e_tot, abs=1e-6)
    assert "eV" in result.plot().get_ylabel()


@cache
def nitrogens():
    mf = molecule("N 0 0 0; N 0.2 0.3 2.2", spin=6).ROHF().run()
    return mf, tnc.active_space(mf, "N 2p")


@pytest.mark.parametrize("method", ["tpsci", "dmrg"])
def test_a_ladder_has_pyscfs_energy_on_every_rung(method, tmp_path):
    mf, ham = nitrogens()
    spins = np.arange(4) if method == "tpsci" else np.array([1, 3])
    mo_coeff = np.hstack([mf.mo_coeff[:, :4], ham.mo_coeff])
    exact = np.array([pyscfs(mf, 6, (3 + s, 3 - s), mo_coeff=mo_coeff).e_tot for s in spins])
    ladder = tnc.spin_ladder(ham, spins=2 * spins, tolerance=1e-9, method=method)
    tnc.save(tmp_path / "ladder.h5", ladder)
    tnc.save(tmp_path / "pdft.h5", tnc.mcpdft(tnc.load(tmp_path / "ladder.h5"), **COARSE))
    result = tnc.load(tmp_path / "pdft.h5")

    assert result.energies == pytest.approx(exact, abs=1e-6)
    squares = spins * (spins + 1)
    coupling = -WAVENUMBERS * np.polyfit(squares, exact, 1)[0]
    assert result.couplings[0, 1] == pytest.approx(coupling, abs=0.1)
    by_rung = -WAVENUMBERS * np.diff(exact) / np.diff(squares)
    assert result.report()["J"][1:] == pytest.approx(by_rung, abs=0.1)
    assert result.spin == 2 * spins[exact.argmin()]
    assert "cm⁻¹" in repr(result) and "J" in result.plot().get_title()


def test_a_ladder_whose_states_lack_its_gaps_warns():
    ladder = tnc.spin_ladder(nitrogens()[1], spins=[4, 6], method="pt2")
    with pytest.warns(UserWarning, match='states are rough.*method="tpsci"'):
        tnc.mcpdft(ladder, **COARSE)


def test_three_centres_get_every_level_and_every_coupling():
    mf = molecule("H 0 0 0; H 0 0 2.2; H 0 0.4 4.7", "6-31g", spin=3).ROHF().run()
    ladder = tnc.spin_ladder(tnc.active_space(mf, "H 1s"), tolerance=1e-9)
    result = tnc.mcpdft(ladder, **COARSE)
    exact = np.sort(pyscfs(mf, 3, (2, 1), nroots=3).e_tot)
    assert np.sort(np.concatenate(result.levels)) == pytest.approx(exact, abs=1e-7)
    # Three spins ½: the doublets' mean lies Σ J above the quartet.
    above = WAVENUMBERS * (result.levels[0].mean() - result.levels[1][0])
    assert sum(result.couplings.values()) == pytest.approx(above, abs=1e-6)
    assert result.couplings[0, 1] < result.couplings[1, 2] < 0


def test_a_stored_state_has_what_mcpdft_needs():
    mf = molecule(ATOMS).RHF().run()
    expected = pytest.approx(pyscfs(mf, 4, 4).e_tot, abs=1e-6)
    assert tnc.mcpdft(tnc.load(STORED / "format6" / "tucker_state.h5"), **COARSE).energy == expected
    assert tnc.load(STORED / "format6" / "mcpdft.h5").energy == expected


@pytest.mark.parametrize("driver", ["CASCI", "CASSCF", "average", "L-PDFT"])
def test_pyscfs_own_objects_take_our_solver(driver):
    mf = molecule("Li 0 0 0; H 0 0 1.8").RHF().run()

    def run(solver, mo_coeff):
        mc = (mcpdft.CASCI if driver == "CASCI" else mcpdft.CASSCF)(mf, "tPBE", 2, 2, **COARSE)
        mc.fcisolver = solver
        if driver == "average":
            mc = mc.state_average([0.5, 0.5])
        if driver == "L-PDFT":
            mc = mc.multi_state([0.5, 0.5], "lin")
        mc.run(mo_coeff, conv_tol=1e-10)
        return (mc.e_tot if driver.startswith("CAS") else mc.e_states), mc

    ours, mc = run(tnc.FCISolver("tpsci", eps=0.0, spin=0), None)
    # MC-PDFT is not stationary in the orbitals, so PySCF's solver goes on from the same ones.
    theirs, _ = run(fci.direct_spin0.FCI(mf.mol), mc.mo_coeff)
    assert mc.converged and ours == pytest.approx(theirs, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"functional": "PBE"}, "no on-top functional 'PBE'.*tPBE"),
        ({"functional": "tNonsense"}, "no on-top functional"),
        ({"functional": "tB3LYP"}, "no on-top functional"),
        ({"functional": "t"}, "functional"),
        ({"functional": None}, "name of an on-top functional"),
        ({"functional": "tSCANL"}, "(?i)laplacian"),
        ({"functional": "tB97M_V"}, "nonlocal"),
        ({"functional": "t0.25*HF + 0.75*PBE, PBE"}, "depend on Sz"),
        ({"grids_level": 10}, "from 0 to 9"),
        ({"grids_level": 2.5}, "integer"),
    ],
)
def test_a_bad_functional_or_grid_is_refused(options, message):
    with pytest.raises(tnc.InputError, match=message):
        tnc.mcpdft(solved(), **options)


def test_what_has_no_molecule_or_no_wavefunction_is_refused():
    lattice = tnc.hubbard([(0, 1)], t=0.5, u=8.0, nelec=2)
    stored = STORED / "format5"
    mps = tnc.to_mps(solved()).state
    for state, message in [
        (tnc.cmf(lattice, [[0, 1]]), "sites of a lattice"),
        (tnc.spin_ladder(lattice), "sites of a lattice"),
        (solved().hamiltonian, "needs a state"),
        (tnc.load(stored / "pt2.h5"), "needs a state"),
        (tnc.load(stored / "mrpt.h5"), "first-order correction"),
        (tnc.load(stored / "tpsci.h5"), "format 5"),
        (mps + tnc.ops.destroy(0, 0).apply(mps), "no definite number"),
    ]:
        with pytest.raises(tnc.InputError, match=message):
            tnc.mcpdft(state, **COARSE)


def test_integrals_of_the_users_own_need_the_result():
    mf = molecule().RHF()
    mf._eri = 0.9 * mf.mol.intor("int2e", aosym="s8")
    result = tnc.cmf(tnc.Hamiltonian.from_pyscf(mf.run().CASCI(4, 4)), [range(4)])
    assert tnc.mcpdft(result, **COARSE).energy == pytest.approx(pyscfs(mf, 4, 4).e_tot, abs=1e-7)
    with pytest.raises(tnc.InputError, match="Pass the solver's result"):
        tnc.mcpdft(result.state, **COARSE)


def test_an_unconverged_state_stays_unconverged():
    with pytest.warns(tnc.ConvergenceWarning, match="did not converge"):
        assert not tnc.mcpdft(replace(solved(), converged=False), **COARSE).converged


def test_without_the_library_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscf.mcpdft.otfnal", None)
    with pytest.raises(tnc.SolverError, match="pip install"):
        tnc.mcpdft(solved())
