"""DMRG ends on the state that is asked for, whatever else H conserves."""

from functools import cache

import numpy as np
import pytest
from pyscf import fci, gto

import tn_cluster as tnc
from tests.systems import fci_roots, hydrogens


def rhf(atom, basis="sto-3g", **options):
    return gto.M(atom=atom, basis=basis, verbose=0, **options).RHF().run(conv_tol=1e-11)


@cache
def water():
    return rhf("O 0 0 0; H 0 .76 .59; H 0 -.76 .59", symmetry=True).CASCI(4, 4)


def singlets(casci, irrep, count=1):
    """From PySCF's solver for one irrep, which tells Λ apart."""
    casci = casci.copy().set(canonicalization=False)
    casci.fcisolver = casci.fcisolver.copy().set(wfnsym=irrep, nroots=count + 4)
    casci.run()
    squares = [fci.spin_square(own, casci.ncas, casci.nelecas)[0] for own in casci.ci]
    return casci.e_tot[np.array(squares) < 0.1][:count]


@pytest.mark.parametrize("options", [{}, {"clusters": [[0, 1], [2, 3]]}])
def test_distant_atoms_give_the_lowest_of_their_close_singlets(options):
    atoms = hydrogens([(0, 0, z) for z in (0, 4.8, 9.9, 14.7)])
    ham = atoms.rotated(np.linalg.qr(np.vander([-1.5, -0.5, 0.5, 1.5], increasing=True)).Q)
    (vector,) = fci_roots(ham)[1]
    assert np.vdot(tnc.to_fci(tnc.dmrg(ham, **options)), vector) ** 2 > 0.9999


@pytest.mark.parametrize("options", [{}, {"clusters": [[0, 1], [2], [3, 4], [5]]}])
@pytest.mark.parametrize(("hopping", "repulsion"), [(0.0, 2.0), (0.6, -5.0)])
def test_electrons_find_their_places_among_parts_with_no_hopping(hopping, repulsion, options):
    h1, eri = np.diag([0, -3, 1, -0.4, -2.5, 0.3]), np.zeros((6,) * 4)
    h1[[0, 1, 2, 3, 4, 5], [1, 0, 3, 2, 5, 4]] = -hopping
    eri[(np.arange(6),) * 4] = repulsion
    ham = tnc.Hamiltonian(h1, eri, nelec=6)
    assert tnc.dmrg(ham, **options).energy == pytest.approx(fci_roots(ham)[0][0], abs=1e-8)


def test_a_tiny_hopping_is_not_taken_for_a_symmetry():
    ham = tnc.hubbard([(0, 1), (1, 2), (2, 3)], [1, 5e-6, 1], 4, nelec=3)
    assert tnc.dmrg(ham).energy == pytest.approx(fci_roots(ham)[0][0], abs=1e-9)


def test_no_root_hides_behind_a_symmetry_that_is_larger_than_d2h():
    ham = tnc.Hamiltonian.from_pyscf(rhf("F 0 0 0; F 0 0 1.82"), frozen=2)
    energies, _ = fci_roots(ham, 7)
    assert tnc.dmrg(ham).energy == pytest.approx(energies[0], abs=1e-8)
    assert np.allclose(tnc.dmrg(ham, nroots=7, spin="any").energies, energies, atol=1e-8, rtol=0)


def test_a_guess_or_checkpoint_of_another_irrep_does_not_hold_the_run(tmp_path):
    ham, path = tnc.Hamiltonian.from_pyscf(water()), tmp_path / "run.h5"
    excited = tnc.dmrg(ham, wfnsym="b1", checkpoint=path)
    assert excited.energies == pytest.approx(singlets(water(), "B1"), abs=1e-8)
    assert "spin=0, wfnsym=B1" in repr(excited)
    with pytest.raises(tnc.InputError, match="other electrons, spin, symmetry"):
        tnc.dmrg(ham, wfnsym="A2", checkpoint=path)
    lowest = tnc.dmrg(ham, checkpoint=path)
    assert lowest.energies == pytest.approx(singlets(water(), "A1"), abs=1e-8)
    assert lowest.wfnsym == "A1"


def test_a_files_irrep_is_kept_or_refused(tmp_path):
    path = tmp_path / "FCIDUMP"
    tnc.Hamiltonian.from_pyscf(water()).to_fcidump(path)
    path.write_text(path.read_text().replace("ISYM=1", "ISYM=3"))
    ham, halves = tnc.Hamiltonian.from_fcidump(path), [[0, 1], [2, 3]]
    assert tnc.dmrg(ham).energies == pytest.approx(singlets(water(), int(ham.wfnsym)), abs=1e-8)
    with pytest.raises(tnc.InputError, match="cluster MPS cannot keep"):
        tnc.dmrg(ham, clusters=halves)
    assert tnc.dmrg(ham, clusters=halves, wfnsym="any").wfnsym == 0


def test_orbitals_that_mix_irreps_give_the_irrep_or_refuse():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4))).Q
    ham = tnc.Hamiltonian.from_pyscf(water()).rotated(turn)
    assert tnc.dmrg(ham, wfnsym="A1").energies == pytest.approx(singlets(water(), "A1"), abs=1e-8)
    with pytest.raises(tnc.InputError, match=r"mix irreps.*has A1"):
        tnc.dmrg(ham, wfnsym="B1")


@pytest.mark.parametrize(
    ("atom", "electrons", "irrep", "nroots"),
    [
        ("O 0 0 0; O 0 0 1.2", (4, 4), "A1g", 2),
        ("N 0 0 0; N 0 0 1.1", (3, 3), "E2gx", 1),
    ],
)
def test_a_linear_molecule_keeps_its_momentum(atom, electrons, irrep, nroots):
    casci = rhf(atom, symmetry=True, spin=2 * atom.startswith("O")).CASCI(6, electrons)
    result = tnc.dmrg(tnc.Hamiltonian.from_pyscf(casci), wfnsym=irrep, nroots=nroots)
    assert result.energies == pytest.approx(singlets(casci, irrep, nroots), abs=1e-7)
    assert result.wfnsyms == (irrep,) * nroots
