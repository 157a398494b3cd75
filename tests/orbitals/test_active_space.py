from functools import cache
from pathlib import Path

import numpy as np
import pytest
from pyscf import fci, gto, mcscf
from pyscf.mcscf import avas
from pyscf.tools import molden
from scipy.linalg import block_diag
from scipy.stats import ortho_group

import tn_cluster as tnc

NITROGENS = "N 0 0 0; N 0.2 0.3 2.6"
WATER = "O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59"


def molecule(atoms, basis="sto-3g", **options):
    return gto.M(atom=atoms, basis=basis, verbose=0, **options)


@cache
def manganese_dimer():
    atoms = "Mn 0 0.3 -1.8; O 0 0 0; Mn 0.1 0.4 1.9"
    options = {"basis": "lanl2dz", "ecp": {"Mn": "lanl2dz"}}
    metal = molecule("Mn", charge=2, spin=5, **options).UHF().run().make_rdm1()
    oxide = molecule("O", "lanl2dz", charge=-2).UHF().run().make_rdm1()
    ions = np.array([block_diag(metal[spin], oxide[spin], metal[spin]) for spin in (0, 1)])
    return molecule(atoms, charge=2, spin=10, **options).ROHF().run(ions)


@cache
def nitrogens():
    return molecule(NITROGENS, spin=6).ROHF().run()


def casci_in_the_orbitals_of(ham, mf):
    """PySCF's CASCI, whose core is the rest of the SCF's fullest natural orbitals."""
    overlap = mf.get_ovlp()
    density = np.reshape(mf.make_rdm1(), (-1, *overlap.shape)).sum(axis=0)
    every = np.reshape(mf.mo_coeff, (-1, *overlap.shape))[0]
    rest = every @ np.linalg.svd(every.T @ overlap @ ham.mo_coeff).U[:, ham.norb :]
    rest = rest @ np.linalg.eigh(-rest.T @ overlap @ density @ overlap @ rest).eigenvectors
    mc = mcscf.CASCI(mf, ham.norb, ham.nelec)
    mc.fcisolver.conv_tol = 1e-13
    mc.canonicalization = False
    return mc.run(np.hstack([rest[:, : mc.ncore], ham.mo_coeff, rest[:, mc.ncore :]]))


def test_a_metal_dimer_has_a_cluster_on_each_atom_and_equals_casci(tmp_path):
    mf = manganese_dimer()
    ham = tnc.active_space(mf, ["Mn 3d", "O 2p"])
    ref = tnc.cmf(ham)
    assert ref.occupations == ((5, 0), (3, 3), (5, 0))
    populations = ham.mo_coeff * (mf.get_ovlp() @ ham.mo_coeff)
    for (*_, start, stop), orbitals in zip(mf.mol.aoslice_by_atom(), ref.clusters, strict=True):
        assert populations[start:stop, orbitals].sum(axis=0).min() > 0.75

    result = tnc.tpsci(ref, 0.0)
    mc = casci_in_the_orbitals_of(ham, mf)
    assert result.energy == pytest.approx(mc.e_tot, abs=1e-8)
    assert np.abs(tnc.ao_rdm1s(result) - mc.make_rdm1s()).max() < 1e-5
    tnc.to_molden(tmp_path / "dimer.molden", result)
    expected = np.linalg.eigvalsh(mc.fcisolver.make_rdm1(mc.ci, ham.norb, ham.nelec))[::-1]
    assert molden.load(tmp_path / "dimer.molden")[3] == pytest.approx(expected, abs=2e-5)


def test_a_second_d_shell_joins_its_metal():
    ham = tnc.active_space(manganese_dimer(), ["Mn 3d", "O 2p"], second_shell=True)
    clusters = tnc.find_clusters(ham)
    assert list(map(len, clusters)) == [10, 3, 10]
    assert clusters.occupations == ((5, 0), (3, 3), (5, 0))
    populations = ham.mo_coeff * (ham.mol.intor("int1e_ovlp") @ ham.mo_coeff)
    assert populations[ham.mol.search_ao_label("0 Mn .d"), 5:10].sum(axis=0).min() > 0.9
    assert list(map(len, tnc.find_clusters(ham, 5))) != [10, 3, 10]


def test_the_next_shells_label_adds_a_second_shell_to_any_atom():
    mf = manganese_dimer()
    ham = tnc.active_space(mf, ["Mn 3d", "O 2p", "O 3p"], second_shell=True)
    assert list(map(len, tnc.find_clusters(ham))) == [10, 6, 10]
    populations = ham.mo_coeff * (mf.get_ovlp() @ ham.mo_coeff)
    assert populations[mf.mol.search_ao_label("O .p"), 13:16].sum(axis=0).min() > 0.8
    one_metal = tnc.active_space(mf, "Mn 3d, 2 Mn 4d,O 2p")
    assert list(map(len, tnc.find_clusters(one_metal))) == [5, 3, 10]


def test_the_space_is_that_of_pyscfs_avas():
    mf = molecule(WATER, "6-31g").RHF().run()
    labels = ["O 2p", "H 1s"]
    norb, n_electrons, mo = avas.avas(mf, labels)
    ham = tnc.active_space(mf, labels)
    exact = tnc.cmf(ham, [range(ham.norb)])
    assert exact.energy == pytest.approx(mf.CASCI(norb, n_electrons).kernel(mo)[0], abs=1e-8)


def broken_symmetry(mf):
    alpha, beta = nitrogens().make_rdm1()
    alpha[5:, 5:], beta[5:, 5:] = beta[5:, 5:].copy(), alpha[5:, 5:].copy()
    return mf.run(np.array([alpha, beta]))


def coarse_dft():
    mf = molecule(NITROGENS, spin=6).UKS()
    mf.grids.level = 0
    return mf.run()


@pytest.mark.parametrize(
    ("make", "occupations"),
    [
        (lambda: molecule(NITROGENS).RHF().run(), ((3, 0), (0, 3))),
        (lambda: broken_symmetry(molecule(NITROGENS).UHF()), ((3, 0), (0, 3))),
        (lambda: molecule(NITROGENS, spin=6).UHF().density_fit().x2c().run(), ((3, 0), (3, 0))),
        (coarse_dft, ((3, 0), (3, 0))),
    ],
    ids=["rhf", "broken symmetry", "fitted x2c", "dft"],
)
def test_each_kind_of_scf_gives_atoms_and_its_own_integrals(make, occupations):
    mf = make()
    ham = tnc.active_space(mf, "N 2p", threshold=0.3)
    assert tnc.cmf(ham).occupations == occupations
    energy = fci.direct_spin1.kernel(ham.h1, ham.eri, 6, ham.nelec, ecore=ham.ecore)[0]
    assert energy == pytest.approx(casci_in_the_orbitals_of(ham, mf).e_tot, abs=1e-7)


def test_labels_name_the_valence_shell_under_a_core_potential():
    mf = molecule("Br 0 0 0; Ag 0 0 2.4", "lanl2dz", ecp="lanl2dz", cart=True).RHF().run()
    ham = tnc.active_space(mf, ["Br 4p", "Ag 4d", "Ag 5s"])
    assert (ham.norb, ham.nelec) == (9, (8, 8))
    assert list(map(len, tnc.find_clusters(ham))) == [3, 6]


def test_the_fragments_survive_a_rotation_and_a_file(tmp_path):
    ham = tnc.active_space(nitrogens(), "N 2p")
    tnc.save(tmp_path / "ham.h5", ham.rotated(ortho_group.rvs(6, random_state=0)))
    ref = tnc.cmf(tnc.load(tmp_path / "ham.h5"), optimize_orbitals=False)
    assert ref.clusters == ((0, 1, 2), (3, 4, 5))
    assert np.abs(ref.hamiltonian.mo_coeff - ham.mo_coeff).max() < 1e-10


def test_a_ladder_from_the_high_spin_scf_has_the_exact_gaps():
    ham = tnc.active_space(nitrogens(), "N 2p")
    exact = [fci.direct_spin1.kernel(ham.h1, ham.eri, 6, (3 + s, 3 - s))[0] for s in range(4)]
    ladder = tnc.spin_ladder(ham, tolerance=1e-7)
    assert ladder.energies - ham.ecore == pytest.approx(exact, abs=1e-6)


def test_an_unlabelled_radical_is_a_cluster_and_fragments_can_be_given():
    mf = molecule("N 0 0 0; H 0 0 3", spin=4).ROHF().run()
    assert tnc.find_clusters(tnc.active_space(mf, "N 2p")) == [[0, 1, 2], [3]]
    assert tnc.find_clusters(tnc.active_space(mf, "N 2p", fragments=[[1], [0]])) == [[0], [1, 2, 3]]


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        (["N 2p", "Fe 3d"], {}, "'Fe 3d' matches no orbital.*N 1s, N 2s, N 2p"),
        (["N 2s", "N 3p"], {}, "needs its first among the labels"),
        (["N 2p", "N 3p"], {}, "no second shell for each orbital of N 2p"),
        ("N 2p(", {}, "matches no orbital"),
        ([], {}, "give AO labels"),
        ([3], {}, "give AO labels"),
        ("N 2p", {"threshold": 2}, "between 0 and 1"),
        ("N 2p", {"second_shell": True}, "d or f"),
        ("N 2p", {"fragments": [[0], [2]]}, "lists of atoms"),
    ],
)
def test_bad_input_is_refused_by_its_cause(labels, options, message):
    with pytest.raises(tnc.InputError, match=message):
        tnc.active_space(nitrogens(), labels, **options)


def test_objects_without_usable_orbitals_are_refused():
    mol = nitrogens().mol
    for mf, message in [(mol.UHF(), "not been run"), (mol.GHF(), "GHF"), (mol, "Expected")]:
        with pytest.raises(tnc.InputError, match=message):
            tnc.active_space(mf, "N 2p")


def test_a_minimal_basis_has_no_second_shell():
    with pytest.raises(tnc.InputError, match="no second shell"):
        tnc.active_space(molecule("Zn", charge=2).RHF().run(), "Zn 3d", second_shell=True)


def test_an_unconverged_scf_and_a_cut_without_a_gap_warn():
    with pytest.warns(tnc.ConvergenceWarning, match="not converged"):
        tnc.active_space(molecule(WATER).RHF().run(max_cycle=1), "O 2p")
    mf = molecule("H 0 0 0; H 0 0 3; H 0 3 0; H 0 3 0.7").RHF().run()
    with pytest.warns(tnc.ConvergenceWarning, match=r"no clear gap.*0\.5\d\d \(active\) and 0\.4"):
        tnc.active_space(mf, "0 H 1s", threshold=0.497)


def test_a_space_past_the_budget_is_refused_before_its_integrals(monkeypatch):
    mf = (
        molecule([("H", (0, 2 * (atom // 2), 0.74 * (atom % 2))) for atom in range(20)]).RHF().run()
    )
    monkeypatch.setenv("TN_CLUSTER_MEMORY_GB", "1e-6")
    monkeypatch.delattr("pyscf.ao2mo.full")
    with pytest.raises(tnc.MemoryBudgetError, match="20 orbitals"):
        tnc.active_space(mf, "H 1s")


def test_a_stored_space_knows_its_two_molecules():
    ham = tnc.load(Path(__file__).parent.parent / "stored" / "format5" / "active_space.h5")
    assert tnc.find_clusters(ham) == [[0, 1], [2, 3]]
