"""How MRCI's sweeps begin and end: the order, the first-order start, and the test of steadiness."""

import logging

import numpy as np
import pytest
from pyscf import gto

import tn_cluster as tnc
from tests.mps.checks import hartree_fock_hydrogens
from tests.mps.multireference.test_multireference import Masked, water
from tn_cluster.mps.block2 import blocks, child
from tn_cluster.mps.block2.cost import expected_cost
from tn_cluster.mps.block2.jobs import ExcitationSpace, MultireferenceJob, SweepLimits
from tn_cluster.mps.block2.worker.schedule import NOISES, sweep_until_steady
from tn_cluster.mps.block2.worker.truncation import truncated
from tn_cluster.mps.long_runs import resources
from tn_cluster.mps.multireference import active_space, preparation


@pytest.fixture
def always_first_order(monkeypatch):
    monkeypatch.setattr(preparation, "_LONG_WAY_TO_EXACT", 0)


def stages(result):
    return [step.stage for step in result.history]


@pytest.mark.parametrize(
    ("nelec", "inactive", "active", "options"),
    [
        ((4, 2), 2, 2, {"variant": "cisdt"}),
        ((3, 2), 1, 2, {"large_sites": False}),
    ],
)
def test_a_first_order_start_leads_to_the_masked_matrix_s_root(
    nelec, inactive, active, options, always_first_order
):
    twin = Masked(nelec, inactive, active)
    (energy, *_), _ = twin.roots(twin.matrix, 3 if "variant" in options else 2)
    result = tnc.mrci(twin.ham, inactive, active, **options)
    assert "first-order start" in stages(result)
    assert result.converged and result.energy == pytest.approx(energy, abs=1e-8)


def test_first_order_states_fill_the_room_of_a_larger_bond(always_first_order, tmp_path, caplog):
    caplog.set_level(logging.INFO, "tn_cluster")
    options = {"frozen": 1, "variant": "acpf", "checkpoint": tmp_path / "run.h5"}
    rough = tnc.mrci(water(), bond_dim=12, tol=1e-3, **options)
    grown = tnc.mrci(water(), bond_dim=200, **options)
    assert "at bond 12" in caplog.text and "first-order start" in stages(grown)
    assert "for a first-order start, expects" in caplog.text
    assert rough.energy > grown.energy + 1e-3
    assert grown.energy == pytest.approx(-76.12001228, abs=1e-6)  # Brute force.


@pytest.mark.filterwarnings("ignore:c0² is only")
def test_a_first_order_state_that_diverges_is_not_used(monkeypatch):
    dimers = tnc.hubbard([(0, 1), (1, 2), (2, 3)], t=[1.0, 0.1, 1.0], u=12.0, nelec=4)
    ham = dimers.rotated(np.linalg.eigh(dimers.h1).eigenvectors)
    plain = tnc.mrci(ham, 2, 0)
    monkeypatch.setattr(preparation, "_LONG_WAY_TO_EXACT", 0)
    tried = tnc.mrci(ham, 2, 0)
    assert "first-order start" in stages(tried)
    sweeps = [step.energy for step in tried.history if step.stage == "cisd"]
    assert sweeps == pytest.approx([step.energy for step in plain.history[1:]], abs=1e-10)


def test_a_run_without_room_for_the_start_says_so_and_goes_on(
    always_first_order, monkeypatch, caplog
):
    def with_huge_start(space, operators, *others):
        cost = expected_cost(space, operators, *others)
        return cost._replace(files=1e18) if len(operators) == 2 else cost

    monkeypatch.setattr(resources, "expected_cost", with_huge_start)
    caplog.set_level(logging.INFO, "tn_cluster")
    twin = Masked((2, 2), 1, 2)
    result = tnc.mrci(twin.ham, 1, 2)
    assert "no room for a first-order start" in caplog.text
    assert result.energy == pytest.approx(twin.roots(twin.matrix, 2)[0][0], abs=1e-8)


def random_chain(seed, bond):
    """Six sites of zero or one electron, with three in all."""
    rng = np.random.default_rng(seed)

    def counts(position):
        return range(max(position - 3, 0), min(position, 3) + 1)

    def size(position):
        return bond if 0 < position < 6 else 1

    return [
        {
            ((n, 0, 0), (here, 0, 0), (n + here, 0, 0)): rng.normal(size=(size(i), 2, size(i + 1)))
            for n in counts(i)
            for here in (0, 1)
            if n + here in counts(i + 1)
        }
        for i in range(6)
    ]


def dense(mps):
    """Over four states a site: two of each electron count."""
    parts = {(0, 0, 0): np.ones((1, 1))}
    for site in mps:
        longer = {}
        for (left, (count, _, _), right), array in site.items():
            padded = np.pad(array, ((0, 0), (2 * count, 2 - 2 * count), (0, 0)))
            product = np.tensordot(parts[left], padded, 1).reshape(-1, array.shape[2])
            longer[right] = longer.get(right, 0) + product
        parts = longer
    return parts[3, 0, 0].ravel()


@pytest.mark.quick
@pytest.mark.parametrize("bond_dim", [3, 6, 100])
def test_truncation_is_that_of_successive_singular_values(bond_dim):
    mps = random_chain(seed=1, bond=4)
    expected = dense(mps)
    for position in range(1, 6):
        left, values, right = np.linalg.svd(expected.reshape(4**position, -1), full_matrices=False)
        expected = (left[:, :bond_dim] * values[:bond_dim] @ right[:bond_dim]).ravel()
    cut = truncated(mps, bond_dim)
    assert np.allclose(dense(cut), expected, atol=1e-7)
    assert max(sum(blocks.right_dims(site).values()) for site in cut) <= bond_dim
    # With isometries, the last site has all of the norm.
    assert sum(np.sum(array**2) for array in cut[-1].values()) == pytest.approx(expected @ expected)


@pytest.mark.quick
def test_truncation_keeps_states_that_tie():
    none, one = (0, 0, 0), (1, 0, 0)
    block = np.ones((1, 1, 1))
    either_site = [
        {(none, none, none): block, (none, one, one): block},
        {(none, one, one): block, (one, none, one): block},
    ]
    assert blocks.overlap(truncated(either_site, 1), either_site) == pytest.approx(2.0)


class ScriptedSweeps:
    shift = 0.0
    noises = NOISES

    def __init__(self, energies):
        self.energies = iter(energies)

    def sweep(self, noise, squared_residual):
        return np.array([next(self.energies)]), 0.0


@pytest.mark.quick
@pytest.mark.parametrize("fall", [0.1, 1e-7])
def test_two_sweeps_that_share_their_lowest_step_are_not_steady(fall):
    space = ExcitationSpace(
        orbsym=[0, 0],
        inactive=0,
        active=2,
        rank=2,
        large_sites=True,
        n_electrons=2,
        twos=0,
        irrep=0,
    )
    job = MultireferenceJob(space=space, references=[], e_ref=0.0, limits=SweepLimits(9, 1e-9, 40))
    falling_at_one_end = np.repeat([0.0, -0.5, *(-1 - fall * np.array([0, 1, 2, 3, 3]))], 2)
    last, converged = sweep_until_steady(ScriptedSweeps(falling_at_one_end), job, lambda _: None)
    assert converged and last.energies == pytest.approx([-1 - 3 * fall], abs=1e-12)


@pytest.mark.quick
def test_each_bonding_orbital_stands_beside_its_antibonding_one_whatever_the_rounding():
    mol = gto.M(atom="N 0 0 0; N 0 0 1.6", basis="sto-3g", symmetry="D2h", verbose=0)
    ham = tnc.Hamiltonian.from_pyscf(mol.RHF().run(), frozen=4)
    order = active_space._site_order(ham)
    irreps = [ham.orbsym[p] for p in order]
    pairs = sorted(sorted(pair) for pair in zip(irreps[::2], irreps[1::2], strict=True))
    assert pairs == [[0, 5], [2, 7], [3, 6]]  # σ σ*, πx* πx and πy* πy.
    for scales in 1 + 1e-15 * np.random.default_rng(0).normal(size=(10, ham.norb)):
        eri = np.einsum("pqrs,p,q,r,s->pqrs", ham.eri, *[scales] * 4)
        assert active_space._site_order(tnc.Hamiltonian(ham.h1, eri, nelec=6)) == order


def test_a_checkpoint_goes_on_in_its_own_order(tmp_path, monkeypatch):
    ham = hartree_fock_hydrogens(6)
    options = {"checkpoint": tmp_path / "run.h5", "bond_dim": 30, "tol": 1e-3}
    with monkeypatch.context() as patch:
        patch.setattr(active_space, "_site_order", lambda _: [4, 0, 3, 1, 2])
        first = tnc.mrci(ham, 0, 5, **options)
    monkeypatch.setattr(child, "run", lambda *_: pytest.fail("block2 was started"))
    again = tnc.mrci(ham, 0, 5, **options)
    assert again.energy == first.energy and again.clusters[:2] == ((4,), (0,))
