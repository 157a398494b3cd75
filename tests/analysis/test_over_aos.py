import json
import pickle
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import pytest
from pyscf import gto
from pyscf.tools import molden
from scipy.stats import ortho_group

import tn_cluster as tnc

ATOMS = "Li 0 0 0; H 0.1 0 1.7; H 1.9 0.3 2.4"
STORED = Path(__file__).parent.parent / "stored"


@cache
def casci():
    """An irregular doublet with a frozen core, and virtual orbitals that are left out."""
    mf = gto.M(atom=ATOMS, basis="sto-3g", spin=1, verbose=0).ROHF().run()
    return mf.CASCI(4, 3).run()


@cache
def exact():
    ham = tnc.Hamiltonian.from_pyscf(casci()).rotated(ortho_group.rvs(4, random_state=0))
    return tnc.tpsci(tnc.cmf(ham, [[0, 3], [2, 1]], [(1, 1), (1, 0)]), 0.0)


def reloaded(value, folder):
    tnc.save(folder / "saved.h5", value)
    return tnc.load(folder / "saved.h5")


KINDS = {
    "result": lambda result, _: result,
    "phase": lambda result, _: 2j * result.state,
    "rotated": lambda result, _: tnc.rotate(result, ortho_group.rvs(4, random_state=1)),
    "reordered": lambda result, _: tnc.to_mps(result, clusters=[[2], [0], [3], [1]]).state,
    "saved result": reloaded,
    "saved state": lambda result, folder: reloaded(result.state, folder),
    "pickled": lambda result, _: pickle.loads(pickle.dumps(result)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_ao_densities_are_those_of_casci(kind, tmp_path):
    densities = tnc.ao_rdm1s(KINDS[kind](exact(), tmp_path))
    assert densities.dtype == float
    assert np.abs(densities - casci().make_rdm1s()).max() < 1e-6


def test_the_orbitals_give_the_integrals_after_cmf():
    ham = exact().hamiltonian
    eri = np.einsum(
        "abcd,ap,bq,cr,ds->pqrs", ham.mol.intor("int2e"), *[ham.mo_coeff] * 4, optimize=True
    )
    assert np.abs(eri - ham.eri).max() < 1e-10


def test_pyscf_reads_the_natural_orbitals_back(tmp_path):
    mc = casci()
    expected = np.linalg.eigvalsh(mc.fcisolver.make_rdm1(mc.ci, 4, (2, 1)))[::-1]
    assert tnc.natural_orbitals(exact())[0] == pytest.approx(expected, abs=1e-6)

    tnc.to_molden(tmp_path / "state.molden", exact(), core=True)
    _, _, orbitals, occupations, *_ = molden.load(tmp_path / "state.molden")
    assert occupations == pytest.approx([2, *expected], abs=1e-5)
    assert np.abs(orbitals * occupations @ orbitals.T - mc.make_rdm1()).max() < 1e-4

    tnc.to_molden(tmp_path / "own.molden", tnc.Hamiltonian.from_pyscf(mc))
    assert np.abs(molden.load(tmp_path / "own.molden")[2] - mc.mo_coeff[:, 1:5]).max() < 1e-12


@pytest.mark.parametrize(
    "options",
    [
        {"atom": "Na 0 0 0; H 0 0 1.9", "basis": "lanl2dz", "ecp": {"Na": "lanl2dz"}},
        {"atom": "H 0 0 0; H 0 0 0.8", "basis": "gth-szv", "pseudo": "gth-pade"},
        {"atom": "H1 0 0 0; H 0 0 1; ghost-H 1 0 0", "basis": {"H1": "6-31g", "H": "sto-3g"}},
        {"atom": "Li 0 0 0", "basis": "6-31g*", "cart": True, "charge": 1, "nucmod": "G"},
        {"atom": "H 0 0 0; H 1 1 1", "basis": "6-31g", "symmetry": True, "spin": 2},
    ],
    ids=["ecp", "pseudo", "labels", "cartesian", "symmetry"],
)
def test_a_saved_molecule_is_the_one_that_was_given(options, tmp_path):
    mol = gto.M(verbose=0, **options)
    mf = mol.RHF().run()
    ham = tnc.Hamiltonian.from_pyscf(mf)
    expected = (mol.ao_labels(), mol.nelec, mol.groupname, mf.get_hcore())
    mol.set_geom_(2 * mol.atom_coords(), unit="Bohr")

    again = reloaded(ham, tmp_path).mol
    assert (again.ao_labels(), again.nelec, again.groupname) == expected[:3]
    assert np.abs(again.RHF().get_hcore() - expected[3]).max() < 1e-12


@pytest.mark.parametrize("field", ["shells", "ecp", "basis_name"])
def test_text_in_a_saved_molecule_is_never_evaluated(field, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = "H S\n open('ran','w').write('1') 1.0\n"
    tnc.save("ham.h5", exact().hamiltonian)
    with h5py.File("ham.h5", "a") as file:
        tree = json.loads(file["tree"][()].tobytes())
        source = tree["value"]["Hamiltonian"]["orbitals"]["Orbitals"]["_source"]
        molecule = source["MolecularOrbitals"]["molecule"]["StoredMolecule"]
        molecule[field] = text if field == "basis_name" else {"dict": [["H", text]]}
        del file["tree"]
        file["tree"] = np.frombuffer(json.dumps(tree).encode(), np.uint8)
    if field == "basis_name":
        assert tnc.load("ham.h5").mol.build().nao == 7
    else:
        with pytest.raises(tnc.InputError, match="damaged"):
            tnc.load("ham.h5")
    assert not Path("ran").exists()


def test_a_stored_state_has_its_molecule():
    state = tnc.load(STORED / "format5" / "mps_state.h5")
    mol = tnc.load(STORED / "format5" / "hamiltonian.h5").mol
    expected = mol.RHF().run().CASCI(4, 4).run().make_rdm1s()
    assert np.abs(tnc.ao_rdm1s(state) - expected).max() < 5e-3  # It is MRCISD.
    assert np.abs(tnc.ao_rdm1s(tnc.load(STORED / "format5" / "dmrg.h5")) - expected).max() < 1e-5


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: tnc.hubbard([(0, 1)], t=1, u=4, nelec=2), "molecule.*lattice"),
        (lambda: tnc.Hamiltonian([[0.0]], [1.0], nelec=1), "molecule.*arrays"),
        (lambda: tnc.load(STORED / "format4" / "tpsci.h5"), "molecule.*format before 5"),
        (lambda: tnc.load(STORED / "format5" / "mbe.h5"), "needs a state"),
        (lambda: tnc.load(STORED / "format5" / "mrpt.h5"), "first-order correction"),
    ],
)
def test_a_refusal_names_its_cause_and_keeps_the_old_file(make, cause, tmp_path):
    path = tmp_path / "old.molden"
    path.write_text("old")
    with pytest.raises(tnc.InputError, match=cause):
        tnc.to_molden(path, make())
    assert path.read_text() == "old"
