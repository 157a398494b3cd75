"""The tuples that are solved in packs, against PySCF, and the bound on their errors."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import combinations

import numpy as np
import pytest
from pyscf import cc, fci, gto, mcscf

import tn_cluster as tnc
from tests.systems import fci_roots, random_hamiltonian
from tn_cluster.mbe import accuracy, base, engine, orders, survey, tuple_solver
from tn_cluster.mbe.packs.hamiltonian import TupleIntegrals
from tn_cluster.mbe.packs.integrals import PairIntegrals
from tn_cluster.mbe.packs.layout import pack_layout
from tn_cluster.mbe.packs.solver import PackSolver

MOLECULES = {
    "water": ("O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59", "6-31g", 0),
    "triplet carbene": ("C 0 0 0; H 0 0.99 0.42; H 0 -0.99 0.42", "6-31g", 2),
    "doublet": ("H 0 0 0; H 0 0.1 0.9; H 0.3 0 2.1; H 0 0.5 3.0; H 1 1 1", "6-31g", 1),
    "no beta electron": ("H 0 0 0; H 0 0 1; H 0 1.3 0.5", "6-31g", 3),
    "stretched": ("H 0 0 0; H 0 0.2 1.9; H 0.3 0 3.9; H 0.6 0.5 5.7", "6-31g", 0),
}


@pytest.fixture(autouse=True)
def short_survey(monkeypatch):
    monkeypatch.setattr(survey, "_SPACE_SIZES", (1000,))


@cache
def scf(name):
    atom, basis, spin = MOLECULES[name]
    mol = gto.M(atom=atom, basis=basis, spin=spin, symmetry=True, verbose=0)
    return mol.RHF().run(conv_tol=1e-13)


@pytest.mark.parametrize("name", list(MOLECULES)[:4])
def test_each_tuple_of_a_pack_has_pyscfs_energies(name):
    """The pack holds two different tuples. Each has mixed the first virtual orbital with others."""
    mf = scf(name)
    ham = tnc.Hamiltonian.from_pyscf(mf)
    n_alpha = ham.nelec[0]
    norb = n_alpha + 3
    mixed = n_alpha + np.flatnonzero(np.array(ham.orbsym[n_alpha:]) == ham.orbsym[n_alpha])
    rng = np.random.default_rng(0)

    expected = []
    integrals = []
    for _ in range(2):
        turn = np.eye(ham.norb)
        turn[np.ix_(mixed, mixed)] = np.linalg.qr(rng.normal(size=(len(mixed),) * 2)).Q
        h1 = (turn.T @ ham.h1 @ turn)[:norb, :norb]
        pairs = PairIntegrals.of(ham, turn, ham.orbsym)
        fock = base.fock_matrices(h1, pairs.among(list(range(norb))), ham.nelec)
        integrals.append((h1, fock, pairs.of_tuples(np.arange(norb)[None])[0]))
        expected.append(pyscf_energies(mf, mf.mo_coeff @ turn, norb))

    layout = pack_layout(ham.orbsym[:norb], ham.nelec)
    solver = PackSolver(layout, TupleIntegrals(*map(np.array, zip(*integrals, strict=True))))
    pack = np.array([0, 1, 1, 0, 0, 0, 1, 0])
    for model in ("mp2", "ccsd", "ccsd(t)"):
        solution = solver.solve(pack, model, 1e-11, 1e-11)
        assert solution.base.values == pytest.approx([expected[i][model] for i in pack], abs=1e-9)
        assert solution.fci.values == pytest.approx([expected[i]["fci"] for i in pack], abs=1e-10)


def pyscf_energies(mf, mo, norb):
    """The correlation energies in the first `norb` orbitals, which the bases make semicanonical."""
    casci = mcscf.CASCI(mf, norb, mf.mol.nelec).set(canonicalization=False)
    casci.fcisolver = fci.direct_spin1.FCI().set(conv_tol=1e-13)
    e_fci = casci.kernel(mo)[0] - mf.e_tot

    uhf = mf.to_uhf()
    uhf.mo_coeff = np.array([mo, mo])
    uhf.mo_energy = np.zeros((2, len(mo)))
    singles = 0.0
    for fock, orbitals, energies, n in zip(
        uhf.get_fock(), uhf.mo_coeff, uhf.mo_energy, mf.mol.nelec, strict=True
    ):
        for block in (slice(n), slice(n, norb)):
            energies[block], turn = np.linalg.eigh(mo[:, block].T @ fock @ mo[:, block])
            orbitals[:, block] = mo[:, block] @ turn
        f_ia = orbitals[:, :n].T @ fock @ orbitals[:, n:norb]
        singles += (f_ia**2 / (energies[:n, None] - energies[n:norb])).sum()
    solver = cc.UCCSD(uhf, list(range(norb, len(mo))))
    solver.run(conv_tol=1e-12, conv_tol_normt=1e-9, max_cycle=200, async_io=False)
    return {
        "mp2": solver.emp2 + singles,
        "ccsd": solver.e_corr,
        "ccsd(t)": solver.e_corr + solver.ccsd_t(),
        "fci": e_fci,
    }


def test_the_integrals_are_rotated_from_either_form():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(4, 5, 5))
    ham = tnc.Hamiltonian.from_factors(np.eye(5), factors + factors.mT, nelec=2)
    turn = np.linalg.qr(rng.normal(size=(5, 5))).Q
    expected = ham.rotated(turn).eri[np.ix_(*[[3, 0, 4]] * 4)]
    for form in (ham, tnc.Hamiltonian(ham.h1, ham.eri, nelec=2)):
        assert PairIntegrals.of(form, turn, (0,) * 5).among([3, 0, 4]) == pytest.approx(expected)


def test_the_weights_are_those_of_inclusion_and_exclusion():
    tops = [(0, 1, 2, 3), (1, 2, 4), (0, 2, 3, 5), (4, 5)]
    family = [sorted({s for top in tops for s in combinations(top, k)}) for k in range(5)]
    every = [s for order in family for s in order]
    tuples = [np.array(order, np.uint16).reshape(len(order), k) for k, order in enumerate(family)]
    expected = [sum((-1) ** (len(s) - len(t)) for s in every if set(t) <= set(s)) for t in every]
    assert np.concatenate(orders.weights(tuples, 6)).tolist() == expected


@pytest.mark.filterwarnings("ignore:.*max_order")
@pytest.mark.parametrize(("name", "model"), [("doublet", "ccsd"), ("stretched", "hf")])
def test_the_bound_holds_the_error_of_loose_tuples(name, model, monkeypatch):
    def expansion(tolerance):
        tolerances = accuracy.Tolerances(tolerance, tolerance)
        monkeypatch.setattr(accuracy, "tolerances", lambda *_: tolerances)
        return tnc.mbe_fci(scf(name), model, max_order=3)

    loose, tight = expansion(1e-8), expansion(1e-13)
    assert 10 * tight.solver_error < abs(loose.energy - tight.energy) < loose.solver_error < 1e-5
    with pytest.warns(tnc.ConvergenceWarning, match="amplify their errors"):
        assert not expansion(1e-3).converged


def test_any_number_of_workers_gives_the_same_bits(monkeypatch):
    monkeypatch.setattr(engine, "_BATCHES_PER_WORKER", 1)
    ham = tnc.Hamiltonian.from_pyscf(scf("doublet"))
    increments = []
    for count in (1, 3):
        with ThreadPoolExecutor(count) as pool, warnings.catch_warnings(action="ignore"):
            result = tnc.mbe_fci(ham, "mp2", max_order=3, executor=pool)
        increments.append(np.concatenate(result._increments))
    assert np.array_equal(*increments)


def test_following_the_subsets_gives_what_the_packs_give(monkeypatch):
    options = {"reference": [2], "clusters": [[3, 7], [4], [5, 6]], "target": "dipole"}
    packed = tnc.mbe_fci(scf("stretched"), "hf", **options)
    monkeypatch.setattr(tuple_solver, "_KEPT_WEIGHT", 100)
    followed = tnc.mbe_fci(scf("stretched"), "hf", **options)
    assert followed.orders == pytest.approx(packed.orders, abs=1e-10)
    assert followed.dipoles == pytest.approx(packed.dipoles, abs=1e-6)


@pytest.mark.parametrize("nelec", [(3, 3), (4, 1), (2, 0), (1, 2)])
def test_random_integrals_end_at_fci(nelec):
    ham = random_hamiltonian(6, nelec)
    ham = tnc.Hamiltonian(ham.h1 + np.diag(20.0 * np.arange(6)), ham.eri, nelec=nelec)
    result = tnc.mbe_fci(ham, "hf", screening=0, spin=abs(nelec[0] - nelec[1]))
    assert result.energy == pytest.approx(fci_roots(ham)[0][0], abs=1e-9)
