"""The cluster mean field has the irrep and the spin that were asked for, or refuses."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest
from pyscf import fci, gto

import tn_cluster as tnc
from tests.systems import fci_energy_of, irregular_hydrogens
from tn_cluster.hamiltonian.integrals import replaced
from tn_cluster.hamiltonian.target import Target
from tn_cluster.tps.cmf import cluster_states
from tn_cluster.tps.cmf.cmf import symmetric_reference

WATER = "O 0 0 0; H 0 .76 .59; H 0 -.76 .59"


@cache
def molecule(atom, spin=0, charge=0, symmetry=True, basis="sto-3g"):
    mol = gto.M(atom=atom, basis=basis, spin=spin, charge=charge, symmetry=symmetry, verbose=0)
    return tnc.Hamiltonian.from_pyscf(mol.RHF().run(conv_tol=1e-11), frozen=1)


def determinant_irreps(ham):
    strings = (fci.cistring.gen_occslst(range(ham.norb), n) for n in ham.nelec)
    alpha, beta = (np.bitwise_xor.reduce(np.array(ham.orbsym)[own], axis=1) for own in strings)
    return alpha[:, None] ^ beta


def irrep_weights(ref):
    weights = tnc.to_fci(ref).ravel() ** 2
    return np.bincount(determinant_irreps(ref.hamiltonian).ravel(), weights, minlength=8)


def spin_square(ref):
    return fci.spin_square(tnc.to_fci(ref), ref.hamiltonian.norb, ref.hamiltonian.nelec)[0]


@pytest.mark.parametrize(
    "make",
    [
        lambda: molecule("O 0 0 0; H 0 0 1", 1),
        lambda: molecule("C 0 0 0", 2, basis="6-31g"),
        lambda: molecule(WATER, basis="6-31g"),
    ],
)
def test_symmetric_clusters_keep_orbsym_even_in_a_degenerate_level(make):
    ref = tnc.cmf(make(), tnc.find_clusters(make(), keep_symmetry=True))
    assert sorted(ref.hamiltonian.orbsym) == sorted(make().orbsym)
    assert irrep_weights(ref).max() == pytest.approx(1, abs=1e-12)
    assert not ref._has_automatic_clusters


@pytest.mark.parametrize("irrep", range(4))
@pytest.mark.parametrize("spin", [0, 2])
def test_one_cluster_is_the_exact_state_of_each_spin_and_irrep(spin, irrep):
    ham = molecule(WATER)
    nelec = (4 + spin // 2, 4 - spin // 2)
    solver = fci.addons.fix_spin(fci.direct_spin1_symm.FCI(), 1.0, spin * (spin + 2) / 4)
    exact, _ = solver.kernel(
        ham.h1, ham.eri, 6, nelec, ecore=ham.ecore, orbsym=np.array(ham.orbsym), wfnsym=irrep
    )
    ref = tnc.cmf(ham, [range(6)], spin=spin, wfnsym=irrep)
    assert ref.energy == pytest.approx(exact, abs=1e-7)
    assert (ref.spin, ref.wfnsym) == (spin, irrep)


def test_a_cluster_beyond_the_dense_solver_is_held_too():
    ham = irregular_hydrogens(7)
    exact, _ = fci.direct_spin1.FCI().kernel(ham.h1, ham.eri, 7, (5, 2), ecore=ham.ecore)
    assert tnc.cmf(ham, [range(7)], spin=3).energy == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize("irrep", range(4))
def test_one_orbital_clusters_give_the_lowest_determinant_of_the_irrep(irrep):
    ham = molecule(WATER, 1, 1)
    diagonal = fci.direct_spin1.make_hdiag(ham.h1, ham.eri, ham.norb, ham.nelec)
    lowest = diagonal[determinant_irreps(ham).ravel() == irrep].min() + ham.ecore
    ref = tnc.cmf(ham, [[p] for p in range(6)], wfnsym=irrep, optimize_orbitals=False)
    assert ref.energy == pytest.approx(lowest, abs=1e-10)


@pytest.mark.parametrize("name", ["A1", "B1", "B2"])
def test_chosen_occupations_are_as_low_as_any_given_ones(name):
    ham, clusters = molecule(WATER, 1, 1), [[0, 2, 4], [1, 3, 5]]
    energies = []
    for alpha, beta in product((1, 2, 3), (1, 2)):
        try:
            given = tnc.cmf(ham, clusters, [(alpha, beta), (4 - alpha, 3 - beta)], wfnsym=name)
        except tnc.InputError:
            continue
        assert given.occupations[0] == (alpha, beta)
        energies.append(given.energy)
    ref = tnc.cmf(ham, clusters, wfnsym=name)
    assert ref.energy < min(energies) + 1e-8 and ref.wfnsym == name
    assert ref.energy == pytest.approx(fci_energy_of(ref.hamiltonian, tnc.to_fci(ref)), abs=1e-10)
    assert tnc.cmf(ham, guess=ref, wfnsym=name).energy == pytest.approx(ref.energy, abs=1e-9)


def test_a_files_irrep_is_taken_unless_lifted():
    ham = molecule(WATER, 1, 1)
    asking = replaced(ham, wfnsym=ham._point_group.irrep(0))
    assert irrep_weights(tnc.cmf(asking))[0] == pytest.approx(1, abs=1e-12)
    lifted = tnc.cmf(asking, wfnsym="any")
    assert lifted.energy == pytest.approx(tnc.cmf(ham).energy, abs=1e-10)
    assert lifted.hamiltonian.wfnsym is None and lifted._has_automatic_clusters


@pytest.mark.parametrize(("nelec", "spin"), [((3, 3), 0), ((3, 3), 2), ((4, 2), 2), ((2, 3), 3)])
def test_an_asked_spin_is_pure(nelec, spin):
    ref = tnc.cmf(irregular_hydrogens(6, nelec), [[0, 1, 2], [3, 4, 5]], spin=spin)
    assert spin_square(ref) == pytest.approx(spin * (spin + 2) / 4, abs=1e-10)
    assert ref.energy == pytest.approx(fci_energy_of(ref.hamiltonian, tnc.to_fci(ref)), abs=1e-10)


def test_a_state_that_no_product_has_is_refused():
    with pytest.raises(tnc.InputError, match=r"spin=0.*tpsci"):
        tnc.cmf(irregular_hydrogens(2), [[0], [1]], [(1, 0), (0, 1)], spin=0)
    with pytest.raises(tnc.InputError, match=r"wfnsym=B1.*tpsci"):
        tnc.cmf(molecule(WATER), [range(4), [4, 5]], [(4, 4), (0, 0)], wfnsym="B1")
    with pytest.raises(tnc.InputError, match="symmetry labels"):
        tnc.cmf(irregular_hydrogens(2), wfnsym=0)


def test_the_symmetric_reference_returns_to_symmetry_orbitals():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6))).Q
    ham = molecule(WATER).rotated(turn)
    ref = symmetric_reference(ham, Target.of(ham, 0, "B1"))
    assert irrep_weights(ref)[2] == pytest.approx(1, abs=1e-12)
    assert np.allclose(ham.rotated(ref.rotation).h1, ref.hamiltonian.h1)


def canonical_hydrogen(symmetry):
    mol = gto.M(atom="H 0 0 0; H 0 0 .74", basis="sto-3g", symmetry=symmetry, verbose=0)
    return tnc.Hamiltonian.from_pyscf(mol.RHF().run())


def test_a_maximum_is_left_unless_a_declared_point_group_holds_it():
    ham, arguments = canonical_hydrogen(False), ([[0], [1]], [(1, 0), (0, 1)])

    def energy(angle):
        turn = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
        return fci_energy_of(ham.rotated(turn), [[0, 1], [0, 0]])

    lowest = min(map(energy, np.linspace(0, np.pi, 13)))
    assert tnc.cmf(ham, *arguments).energy == pytest.approx(lowest, abs=1e-10)
    held = tnc.cmf(canonical_hydrogen("D2h"), *arguments)
    assert held.energy == pytest.approx(energy(0), abs=1e-10) and lowest < energy(0) - 0.1


def test_full_and_empty_clusters_end_on_pyscfs_stable_hartree_fock():
    atom = "H 0 0 0; H 0 1.3 0; H 1.1 0 0; H 1.1 1.3 0"
    mf = gto.M(atom=atom, basis="sto-3g", verbose=0).RHF().run(conv_tol=1e-12)
    excited = tnc.Hamiltonian.from_pyscf(mf, mf.mo_coeff[:, [2, 3, 0, 1]])
    ref = tnc.cmf(excited, [[0, 1], [2, 3]], [(2, 2), (0, 0)])
    assert ref.converged and ref.energy == pytest.approx(mf.e_tot, abs=1e-9)


def test_no_nearby_product_is_lower_in_a_degenerate_open_shell():
    ham = molecule("O 0 0 0", 2, symmetry=False, basis="6-31g")
    ref, rng = tnc.cmf(ham), np.random.default_rng(1)
    for _ in range(3):
        kick = np.linalg.qr(np.eye(ham.norb) + 0.02 * rng.normal(size=ham.h1.shape))
        turn = kick.Q * np.sign(kick.Q.diagonal())
        again = tnc.cmf(ham, guess=replace(ref, rotation=ref.rotation @ turn))
        assert again.energy > ref.energy - 1e-8


@pytest.mark.parametrize("options", [{}, {"spin": 1}])
def test_a_large_cluster_is_solved_alike_in_its_mean_field_orbitals(options, monkeypatch):
    ham = irregular_hydrogens(7)
    clusters = [[0, 1, 2, 4, 5], [3, 6]]
    given = tnc.cmf(ham, clusters, **options)
    monkeypatch.setattr(cluster_states, "_LARGEST_IN_GIVEN_ORBITALS", 10)
    rotated = tnc.cmf(ham, clusters, **options)
    assert rotated.history[0].energy == pytest.approx(given.history[0].energy, abs=1e-4)
    assert rotated.energy == pytest.approx(given.energy, abs=1e-9)
