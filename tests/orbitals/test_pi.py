from functools import cache

import numpy as np
import pytest
from pyscf import ao2mo, gto, lo, scf
from scipy.spatial.transform import Rotation

import tn_cluster as tnc
from tn_cluster.orbitals import pi_space
from tn_cluster.orbitals.honeycomb import RING_CENTRES, honeycomb
from tn_cluster.orbitals.spaces.p_orbitals import p_orbitals
from tn_cluster.runtime.errors import InputError


def ring(symbols, radius, bare=()):
    """A regular ring in the xy plane, with a hydrogen on each atom not in `bare`."""
    rays = [(np.cos(a), np.sin(a), 0) for a in np.linspace(0, 2 * np.pi, len(symbols), False)]
    atoms = [(symbol, radius * np.array(ray)) for symbol, ray in zip(symbols, rays, strict=True)]
    return atoms + [
        ("H", (radius + 1.05) * np.array(r)) for i, r in enumerate(rays) if i not in bare
    ]


PYRIDINE = ring("NCCCCC", 1.38, bare=[0])
PYRROLE = ring("NCCCC", 1.19)
THIOPHENE = [("S", np.array([1.6, 0, 0])), *ring("SCCCC", 1.22, bare=[0])[1:]]
ALLYL = """C 0 0.44 0; C 1.23 -0.2 0; C -1.23 -0.2 0; H 0 1.53 0
H 2.16 0.36 0; H -2.16 0.36 0; H 1.3 -1.28 0; H -1.3 -1.28 0"""
FORMALDEHYDE = "H 0 0.94 -0.58; O 0 0 1.21; H 0 -0.94 -0.58; C 0 0 0"


def solved(atoms, basis="sto-3g", **options):
    return gto.M(atom=atoms, basis=basis, verbose=0, **options).RHF().run(conv_tol=1e-11)


def mean_field_energy(ham):
    alpha, beta = ham.nelec
    model = gto.M(verbose=0).set(nelectron=alpha + beta, spin=alpha - beta, incore_anyway=True)
    mf = scf.RHF(model).set(init_guess="1e", _eri=ao2mo.restore(8, ham.eri, ham.norb))
    mf.get_hcore, mf.get_ovlp = lambda *_: ham.h1, lambda *_: np.eye(ham.norb)
    return mf.run(conv_tol=1e-11).e_tot + ham.ecore


def test_biphenyl_has_the_reference_core_energy():
    ham = pi_space(solved(honeycomb(RING_CENTRES["biphenyl"])))
    assert (ham.norb, ham.nelec) == (12, (6, 6))
    assert ham.ecore == pytest.approx(-437.2452907, abs=1e-7)


@pytest.mark.quick
def test_a_minimal_basis_gives_the_lowdin_pz_in_atom_order():
    mf = solved(PYRROLE)
    pz = lo.orth.lowdin(mf.get_ovlp())[:, mf.mol.search_ao_label("2pz")]
    assert np.abs(pi_space(mf).eri - ao2mo.restore(1, ao2mo.full(mf.mol, pz), 5)).max() < 1e-12


@pytest.mark.parametrize("symmetry", [False, True])
def test_the_orientation_does_not_matter(symmetry):
    turn = Rotation.from_rotvec([0.3, -1.1, 0.7])
    atoms = gto.format_atom(FORMALDEHYDE, unit=1)
    moved = [(symbol, turn.apply(position) + np.array([1, 2, 3])) for symbol, position in atoms]
    a, b = pi_space(solved(atoms, "6-31g")), pi_space(solved(moved, "6-31g", symmetry=symmetry))
    assert np.abs(a.h1 - b.h1).max() < 1e-6
    assert np.abs(a.eri - b.eri).max() < 1e-6


@pytest.mark.parametrize(
    ("atoms", "basis", "options", "norb", "nelec"),
    [
        pytest.param(PYRIDINE, "sto-3g", {}, 6, (3, 3), id="pyridine"),
        pytest.param(PYRROLE, "6-31g", {}, 5, (3, 3), id="pyrrole"),
        pytest.param(THIOPHENE, "sto-3g", {}, 5, (3, 3), id="thiophene"),
        pytest.param(ALLYL, "6-31g", {"spin": 1}, 3, (2, 1), id="allyl"),
        pytest.param(FORMALDEHYDE, "cc-pvdz", {}, 2, (1, 1), id="formaldehyde"),
        pytest.param(FORMALDEHYDE, "6-31g*", {"cart": True}, 2, (1, 1), id="cartesian"),
    ],
)
def test_the_space_is_local_and_holds_the_scf_determinant(atoms, basis, options, norb, nelec):
    mf = solved(atoms, basis, **options)
    ham = pi_space(mf)
    assert (ham.norb, ham.nelec) == (norb, nelec)
    assert mean_field_energy(ham) == pytest.approx(mf.e_tot, abs=1e-8)
    exchange = np.einsum("pqpq->pq", ham.eri)
    assert exchange.diagonal().min() > 10 * np.triu(exchange, 1).max()


@pytest.mark.parametrize(
    ("atoms", "spin", "message"),
    [
        ("N 0 0 0.4; H 0.94 0 0; H -0.47 0.81 0; H -0.47 -0.81 0", 0, "not planar: atom 0"),
        ("H 0 0 -1.06; C 0 0 0; N 0 0 1.15", 0, "linear"),
        ("H 0 0 0; F 0 0 0.92", 0, "linear"),
        ("H 1.1 0 0; C 0 0 0; O -0.67 0.97 0", 1, "unpaired electron"),
        ("Li 1.6 0 0; O 0 0 0; H -0.7 0.7 0", 0, "Li"),
        ("H 0 0 0; H 1 0 0; H 0 2 0; H 1 2 0", 0, "no π orbitals"),
    ],
)
def test_a_molecule_without_a_pi_space_is_refused_by_its_cause(atoms, spin, message):
    with pytest.raises(InputError, match=message):
        pi_space(solved(atoms, spin=spin))


def test_an_unrestricted_object_is_refused():
    with pytest.raises(InputError, match="unrestricted"):
        pi_space(gto.M(atom=ALLYL, spin=1, verbose=0).UHF())


ETHYLENE = "C 0 .67 0; C 0 -.67 0; H .92 1.23 0; H -.92 1.23 0; H .92 -1.23 0; H -.92 -1.23 0"
METHYL = "H 1.02 0 -0.38; H -0.51 0.88 -0.38; H -0.51 -0.88 -0.38; C 0 0 0"
PROPENE = f"""{METHYL}; C 0 0 1.5; C 1.1 0 2.26; H -0.98 0 1.98; H 2.09 0 1.82; H 1.03 0 3.34"""
ACETALDEHYDE = f"{METHYL}; C 0 0 1.5; O 1.0 0 2.18; H -1 0 1.98"
PROPYNE = f"{METHYL}; C 0 0 1.46; C 0 0 2.67; H 0 0 3.73"
ALLENE = """C 0 0 0; C 0 0 1.31; C 0 0 -1.31; H .93 0 1.87; H -.93 0 1.87; H 0 .93 -1.87
H 0 -.93 -1.87"""
VINYLAMINE = """N 0 0 0; C 0 0 1.4; C 1.1 0 2.16; H -0.98 0 1.88; H 2.09 0 1.72; H 1.03 0 3.24
H 0.83 0.35 -0.45; H -0.83 0.35 -0.45"""


def moved(atoms, shift, turn=(0, 0, 0)):
    rotation = Rotation.from_rotvec(turn)
    return [(name, rotation.apply(xyz) + shift) for name, xyz in gto.format_atom(atoms, unit=1)]


def twisted_biphenyl(degrees=44):
    atoms = gto.format_atom(honeycomb("biphenyl"), unit=1)
    positions = np.array([xyz for _, xyz in atoms])
    centre = positions[:12].mean(axis=0)
    axis = positions[6:12].mean(axis=0) - centre
    turn = Rotation.from_rotvec(np.radians(degrees) * axis / np.linalg.norm(axis))
    second = (positions - centre) @ axis > 0
    positions[second] = turn.apply(positions[second] - centre) + centre
    return [(name, xyz) for (name, _), xyz in zip(atoms, positions, strict=True)]


@cache
def stack(first=ETHYLENE, **options):
    """With the atoms of the two monomers interleaved."""
    lower, upper = moved(first, 0), moved(ETHYLENE, [0.3, 0.2, 3.4], [0.1, 0, 0.4])
    return solved([lower[0], *upper, *lower[1:]], **options)


@pytest.mark.parametrize(
    ("atoms", "pi_atoms", "n_pairs"),
    [
        pytest.param(PROPENE, [4, 5], 1, id="propene"),
        pytest.param(ACETALDEHYDE, [4, 5], 1, id="acetaldehyde"),
        pytest.param(VINYLAMINE, [0, 1, 2], 2, id="pyramidal amine"),
        pytest.param(PROPYNE, [4, 4, 5, 5], 2, id="propyne"),
        pytest.param(ALLENE, [0, 0, 1, 2], 2, id="allene"),
        pytest.param(f"{ETHYLENE}; O 0 0 3.3; H 0 0 2.34; H .93 0 3.54", [0, 1], 1, id="solvated"),
    ],
)
def test_a_molecule_that_is_not_flat_gets_its_conjugated_atoms(atoms, pi_atoms, n_pairs):
    mf = solved(moved(atoms, 1.0, [0.3, -1.1, 0.7]))
    ham = pi_space(mf)
    assert (ham.norb, ham.nelec) == (len(pi_atoms), (n_pairs, n_pairs))
    assert mean_field_energy(ham) == pytest.approx(mf.e_tot, abs=1e-8)
    populations = ham.mo_coeff * (mf.get_ovlp() @ ham.mo_coeff)
    for orbital, atom in enumerate(pi_atoms):
        assert populations[mf.mol.search_ao_label(f"^{atom} . 2p"), orbital].sum() > 0.8


def test_each_ring_of_twisted_biphenyl_has_its_own_normal():
    mol = gto.M(atom=twisted_biphenyl(), verbose=0)
    atoms, directions, _ = p_orbitals(mol)
    assert atoms == list(range(12))
    cosine = np.cos(np.radians(44))
    expected = np.kron([[1, cosine], [cosine, 1]], np.ones((6, 6)))
    assert np.abs(directions @ directions.T - expected).max() < 1e-6


def test_each_monomer_of_a_stack_is_a_cluster():
    ham = pi_space(stack())
    ref = tnc.cmf(ham)
    assert (ref.clusters, ref.occupations) == (((0, 3), (1, 2)), ((1, 1), (1, 1)))
    assert mean_field_energy(ham) == pytest.approx(stack().e_tot, abs=1e-8)
    cation = tnc.find_clusters(pi_space(stack(charge=1, spin=1)))
    assert sorted(cation.occupations) == [(1, 0), (1, 1)]


def test_a_monomer_keeps_its_frontier_orbitals():
    mf = stack(ALLYL, charge=1)
    ham = pi_space(mf, per_monomer=2)
    assert tnc.find_clusters(ham) == [[0, 1], [2, 3]]
    assert mean_field_energy(ham) == pytest.approx(mf.e_tot, abs=1e-8)
    alone = solved(ALLYL, charge=1)
    frontier = tnc.Hamiltonian.from_pyscf(alone.CASCI(2, 2))
    assert np.abs(ham.eri[:2, :2, :2, :2]) == pytest.approx(np.abs(frontier.eri), abs=0.01)

    whole = [pi_space(mf, per_monomer=counts) for counts in (None, [3, 2])]
    first, second = (tnc.cmf(ham, [range(5)]).energy for ham in whole)
    assert first == pytest.approx(second, abs=1e-8)


def test_a_cut_through_a_degenerate_level_warns():
    with pytest.warns(tnc.ConvergenceWarning, match="degenerate"):
        pi_space(solved(PROPYNE), per_monomer=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"per_monomer": 3}, "it has 2 π orbitals"),
        ({"per_monomer": [2]}, "each of the 2 monomers"),
        ({"per_monomer": 0}, "positive"),
        ({"fragments": [[0, 1], [3]]}, "Fragment 1 has no π atom"),
    ],
)
def test_bad_monomers_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        pi_space(stack(), **options)
