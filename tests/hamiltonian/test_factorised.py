"""A Hamiltonian on three-index factors, against its twin with all n⁴ integrals."""

import pickle
import tracemalloc

import numpy as np
import pytest
from pyscf import ao2mo, gto, lib

import tn_cluster as tnc
from tests.systems import kanamori
from tn_cluster.hamiltonian import blocks, factorised, integrals
from tn_cluster.hamiltonian.hartree_fock import coulomb_exchange_of
from tn_cluster.hamiltonian.pyscf import active_space
from tn_cluster.orbitals import localise


def random_factors(norb, rank):
    rng = np.random.default_rng(0)
    h1 = rng.normal(size=(norb, norb))
    factors = 0.1 * rng.normal(size=(rank, norb, norb))
    return h1 + h1.T, factors + factors.mT


def twins(norb=6, nelec=(3, 2)):
    h1, factors = random_factors(norb, 8)
    eri = np.einsum("Ppq,Prs->pqrs", factors, factors)
    return (
        tnc.Hamiltonian.from_factors(h1, factors, 0.3, nelec=nelec),
        tnc.Hamiltonian(h1, eri, 0.3, nelec=nelec),
    )


def rotation(norb):
    return np.linalg.qr(np.random.default_rng(1).normal(size=(norb, norb))).Q


def peak_bytes(function, *args):
    tracemalloc.start()
    try:
        function(*args)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture
def no_eri(monkeypatch):
    monkeypatch.setattr(factorised, "expanded", lambda _: pytest.fail("eri was written out."))


U = rotation(6)
DENSITY = np.random.default_rng(2).normal(size=(2, 6, 6))
PARTS = {
    "among": lambda ham: integrals.eri_among(ham, [4, 0, 3]),
    "field": lambda ham: coulomb_exchange_of(ham, DENSITY),
    "local field": lambda ham: coulomb_exchange_of(ham, DENSITY * np.outer(U[0] > 0, U[0] > 0)),
    "no field": lambda ham: coulomb_exchange_of(ham, 0 * DENSITY),
    "repulsion": blocks.self_repulsion,
    "coulomb": blocks.coulomb_integrals,
    "exchange": blocks.exchange_integrals,
    "operators": lambda ham: blocks.exchange_operators(ham, U[:, :2]),
    "transformed": lambda ham: blocks.transformed_eri(ham, U[:, :2], U, U[:, 3:], U[:, :1]),
    "rotated": lambda ham: integrals.eri_among(ham.rotated(U), range(6)),
    "checksum": lambda ham: integrals.checksum(ham)[2:],
    "localised": lambda ham: localise.edmiston_ruedenberg(ham, U[:, :4]),
    "bonds": lambda ham: tnc.bond_clusters(ham).weights,
    "clusters": lambda ham: tnc.find_clusters(ham, 2).weights,
    "cmf": lambda ham: tnc.cmf(ham, [[0, 3], [1, 2, 5], [4]]).energy,
    "frozen cmf": lambda ham: tnc.cmf(ham, [[0, 3], [1, 2, 4, 5]], optimize_orbitals=False).energy,
}


@pytest.mark.quick
@pytest.mark.parametrize("part", PARTS)
def test_factors_give_what_the_integrals_give(part, no_eri):
    fitted, dense = twins()
    assert np.allclose(PARTS[part](fitted), PARTS[part](dense), atol=1e-10, rtol=0)


def test_slabs_give_what_one_piece_gives(monkeypatch):
    _, dense = twins(8)
    u = rotation(8)
    whole = tnc.bond_clusters(dense).weights
    monkeypatch.setattr(blocks, "_WORK_NUMBERS", 1)
    assert np.allclose(blocks.transformed_eri(dense, u, u, u, u), ao2mo.full(dense.eri, u))
    assert np.allclose(tnc.bond_clusters(dense).weights, whole)


def test_open_shells_are_found_on_factors(no_eri):
    dense = kanamori([range(3)], nelec=(3, 0))
    values, vectors = np.linalg.eigh(dense.eri.reshape(9, 9))
    factors = (vectors * values.clip(0) ** 0.5).T[values > 1e-12].reshape(-1, 3, 3)
    fitted = tnc.Hamiltonian.from_factors(dense.h1, factors, nelec=dense.nelec)
    assert tnc.find_clusters(fitted)._n_unpaired == 3


def test_any_method_reads_the_integrals_when_it_needs_them():
    fitted, dense = twins()
    assert np.allclose(fitted.eri, dense.eri, atol=1e-14) and not fitted.eri.flags.writeable
    assert np.allclose(fitted.rotated(U).eri, dense.rotated(U).eri, atol=1e-14)
    assert integrals.replaced(fitted, eri=2 * dense.eri).factors is None
    energies = [tnc.tps_pt2(tnc.cmf(ham, [range(3), range(3, 6)])).energy for ham in twins()]
    assert energies[0] == pytest.approx(energies[1], abs=1e-6)


def test_integrals_past_the_budget_are_refused_when_read(monkeypatch):
    monkeypatch.setenv("TN_CLUSTER_MEMORY_GB", "0.01")
    ham = tnc.Hamiltonian.from_factors(*random_factors(40, 3), nelec=2)
    with pytest.raises(tnc.MemoryBudgetError, match="integrals of 40 orbitals"):
        _ = ham.eri


def test_files_and_pickles_hold_the_factors_alone(tmp_path):
    fitted, _ = twins()
    eri = fitted.eri
    tnc.save(tmp_path / "ham.h5", fitted)
    for again in (tnc.load(tmp_path / "ham.h5"), pickle.loads(pickle.dumps(fitted))):
        assert "eri" not in vars(again) and not again.factors.flags.writeable
        assert np.array_equal(again.eri, eri) and again.orbitals == fitted.orbitals


def test_packed_factors_are_copied():
    h1, factors = random_factors(3, 2)
    packed = lib.pack_tril(factors)
    ham = tnc.Hamiltonian.from_factors(h1, packed, nelec=2)
    packed[:] = 0
    assert np.array_equal(ham.factors, factors)


@pytest.mark.parametrize(
    ("factors", "options", "message"),
    [
        (np.ones((2, 3, 3)), {}, "shape"),
        (np.ones((0, 2, 2)), {}, "shape"),
        (1.0, {}, "shape"),
        ([[[1, 2], [3, 4]]], {}, r"factors\[0\] is not symmetric"),
        ([[1, np.nan, 1]], {}, "NaN"),
        ([[1, 1j, 1]], {}, "complex"),
        ([[1, 1, 1]], {"orbsym": [0, 1]}, "do not obey"),
    ],
)
def test_bad_factors_are_refused(factors, options, message):
    with pytest.raises(tnc.InputError, match=message):
        tnc.Hamiltonian.from_factors(np.eye(2), factors, nelec=2, **options)


@pytest.mark.parametrize("source", ["pyscf", "screened", "cas"])
def test_a_fitted_object_gives_its_own_integrals_as_factors(source, water, monkeypatch):
    mf = tnc.fitted_scf(water.mol) if source == "screened" else water.mol.RHF().density_fit().run()
    obj, frozen = (mf.CASCI(6, 8), 0) if source == "cas" else (mf, 1)
    dense = tnc.Hamiltonian.from_pyscf(obj, frozen=frozen)
    monkeypatch.setattr(active_space, "_MOST_WRITTEN_OUT", 2)
    fitted = tnc.Hamiltonian.from_pyscf(obj, frozen=frozen)
    assert dense.factors is None and len(fitted.factors) <= 21 < mf.with_df.get_naoaux()
    assert np.abs(fitted.eri - dense.eri).max() < 1e-8
    assert fitted.orbsym == dense.orbsym is not None


@pytest.mark.parametrize("spin", [0, 2])
def test_the_screened_scf_is_pyscfs(spin):
    atoms = "O 0 0 0; H 0 .76 .59; H 0 -.7 .6; Li 9 0 0; H 9 0 1.6"
    mol = gto.M(atom=atoms, basis="sto-3g", spin=spin, verbose=0)
    ours = tnc.fitted_scf(mol, "weigend")
    theirs = mol.RHF().density_fit("weigend").run()
    assert len(ours.with_df._pairs.factors) < mol.nao * (mol.nao + 1) // 2
    assert ours.converged and ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-8)
    matrix = np.random.default_rng(0).normal(size=(mol.nao, mol.nao))
    for density, hermi in ((matrix + matrix.T, 1), (matrix, 0)):
        expected = theirs.get_jk(mol, density, hermi)
        assert np.allclose(ours.get_jk(mol, density, hermi), expected, atol=1e-6)


def test_the_screened_scf_says_what_went_wrong(water):
    with pytest.raises(tnc.InputError, match="molecule"):
        tnc.fitted_scf(water)
    with pytest.raises(tnc.InputError, match="no auxiliary basis"):
        tnc.fitted_scf(water.mol, "no-such-basis")
    with pytest.warns(tnc.ConvergenceWarning, match="max_cycle"):
        assert not tnc.fitted_scf(water.mol, max_cycle=2).converged


@pytest.mark.parametrize(("u", "has_factors"), [(4.0, True), (0.0, True), (-4.0, False)])
def test_many_orbitals_are_rotated_as_factors_if_there_are_any(u, has_factors, monkeypatch):
    ham = tnc.hubbard([(i, i + 1) for i in range(5)], 1.0, u, nelec=6)
    monkeypatch.setattr(integrals, "_MANY_ORBITALS", 6)
    rotated = ham.rotated(U)
    assert (rotated.factors is not None) == has_factors
    assert np.allclose(rotated.eri, ao2mo.full(ham.eri, U), atol=1e-12)


def test_four_index_integrals_are_built_and_rotated_without_a_second_copy():
    _, dense = twins(24)
    for form in (dense.eri, ao2mo.restore(4, dense.eri, 24), ao2mo.restore(8, dense.eri, 24)):
        peak = peak_bytes(lambda eri: tnc.Hamiltonian(dense.h1, eri, nelec=2), form)
        assert peak < 1.3 * dense.eri.nbytes
    assert peak_bytes(dense.rotated, rotation(24)) < 1.3 * dense.eri.nbytes
