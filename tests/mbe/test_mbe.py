"""MBE-FCI against PySCF's FCI and coupled cluster, and independent values for water."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from pyscf import fci, gto

import tn_cluster as tnc
from tests.systems import fci_roots, random_hamiltonian
from tn_cluster.mbe import engine, orders, tuple_solver
from tn_cluster.mbe.kernels import fci as fci_kernels
from tn_cluster.mbe.packs import solver as pack_solver
from tn_cluster.runtime.storage import store

BASES = ["hf", "mp2", "ccsd", "ccsd(t)"]
Y, Z = 0.957 * np.sin(np.radians(52.1)), 0.957 * np.cos(np.radians(52.1))
WATER = f"O 0 0 0; H 0 {Y} {Z}; H 0 {-Y} {Z}"
CHAIN = "H 0 0 0; H 0 0.1 0.9; H 0.3 0 2.1; H 0 0.5 3.0"


@cache
def scf(atoms, spin=0, symmetry=True):
    return (
        gto.M(atom=atoms, basis="6-31g", spin=spin, symmetry=symmetry, verbose=0)
        .RHF()
        .run(conv_tol=1e-13)
    )


@cache
def water(frozen=1):
    return tnc.Hamiltonian.from_pyscf(scf(WATER), frozen=frozen)


@cache
def reference_energy(frozen=1):
    with pytest.warns(tnc.ConvergenceWarning, match="max_order"):
        return tnc.mbe_fci(water(frozen), max_order=5).energy


def record_orders(monkeypatch, n_occupied):
    """Give a list that gains the order of each tuple that is solved on this process's threads."""
    seen = []

    def solve(settings, batch):
        n_tuples, norb = batch.orbitals.shape
        seen.extend([norb - n_occupied] * n_tuples)
        return tuple_solver.solve_batch(settings, batch)

    monkeypatch.setattr(engine, "solve_batch", solve)
    return seen


@pytest.mark.quick
@pytest.mark.parametrize("model", BASES)
@pytest.mark.parametrize(
    ("atoms", "spin", "options"),
    [(CHAIN, 0, {}), ("H 0 0 0; H 0 0 1; H 0 1.3 .5", 1, {"clusters": 2})],
)
def test_unscreened_every_base_ends_at_fci(atoms, spin, options, model):
    mf = scf(atoms, spin)
    result = tnc.mbe_fci(mf, model, screening=0, **options)
    assert result.converged and result.energy == pytest.approx(fci.FCI(mf).kernel()[0], abs=1e-9)
    assert result.e_hf == pytest.approx(mf.e_tot, abs=1e-10)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ("hf", [-0.0376161, -0.1535760, -0.1327649, -0.1362840]),
        ("mp2", [-0.1405861, -0.1482870, -0.1342568, -0.1359500]),
        ("ccsd", [-0.1344176, -0.1350346, -0.1360219, -0.1358963]),
    ],
)
def test_water_matches_independent_values_by_order(model, expected):
    result = tnc.mbe_fci(scf(WATER), model, frozen=1)
    assert result.orders[:4] == pytest.approx(expected, abs=1e-6)
    assert list(result.tuples[:4]) == [8, 28, 56, 70]
    assert result.e_corr == pytest.approx(-0.1359242352, abs=1e-6)
    assert result.largest(3)["increment"][0] == pytest.approx(
        max(np.concatenate(result._increments)[:, 0], key=abs)
    )
    assert all(result.plot(what=what).has_data() for what in ("energy", "tuples", "increments"))


def test_a_triplet_with_a_reference_space_clusters_and_its_dipole():
    mf = scf("Li 0 0 0; H 0 0 2.5", 2)
    solver = fci.FCI(mf)
    energy, vector = solver.kernel(tol=1e-14)
    density = mf.mo_coeff @ solver.make_rdm1(vector, 11, (3, 1)) @ mf.mo_coeff.T
    result = tnc.mbe_fci(
        mf,
        "mp2",
        screening=0,
        reference=[5],
        clusters=[[3, 9], [4], [6, 7, 8], [10]],
        target="dipole",
    )
    assert result.energy == pytest.approx(energy, abs=1e-9) and list(result.tuples) == [4, 6, 4, 1]
    assert result.dipole == pytest.approx(
        mf.dip_moment(dm=np.array([density / 2] * 2), unit="AU", verbose=0), abs=1e-5
    )


def test_screening_follows_the_papers_rule():
    rng = np.random.default_rng(0)
    parents = np.array([own for own in combinations(range(9), 3) if rng.random() < 0.9], np.uint16)
    passes = rng.random(len(parents)) < 0.8
    good = set(map(tuple, parents[passes].tolist()))
    expected = [
        [*parent, d]
        for parent in parents.tolist()
        for d in range(parent[-1] + 1, 9)
        if all((*subset, d) in good for subset in combinations(parent, 2))
    ]
    assert orders.children(parents, passes, 9).tolist() == expected != []


@pytest.mark.filterwarnings("ignore::tn_cluster.ConvergenceWarning")
class TestExecutors:
    def test_processes_give_the_same_energy(self):
        for count in (1, 2):
            with ProcessPoolExecutor(count, multiprocessing.get_context("spawn")) as pool:
                assert tnc.mbe_fci(
                    water(frozen=2), max_order=5, executor=pool
                ).energy == pytest.approx(reference_energy(frozen=2), abs=1e-9)

    def test_dask_gives_it_too_and_survives_a_lost_worker(self, monkeypatch):
        from distributed import Client

        with Client(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as client:
            self.kill_at_order_4(monkeypatch, min(client.run(os.getpid).values()))
            assert tnc.mbe_fci(
                water(frozen=2), max_order=5, executor=client
            ).energy == pytest.approx(reference_energy(frozen=2), abs=1e-9)

    def test_a_broken_pool_loses_no_tuple(self, monkeypatch):
        expected = reference_energy(frozen=2)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            self.kill_at_order_4(monkeypatch, pool.submit(os.getpid).result())
            with pytest.warns(UserWarning, match="lost a worker"):
                assert tnc.mbe_fci(
                    water(frozen=2), max_order=5, executor=pool
                ).energy == pytest.approx(expected, abs=1e-9)

    @staticmethod
    def kill_at_order_4(monkeypatch, pid):
        alive = [pid]

        def announce(_, text):
            if text.startswith("order 4") and alive:
                os.kill(alive.pop(), signal.SIGKILL)

        monkeypatch.setattr("tn_cluster.runtime.results.progress.Progress.announce", announce)

    def test_mpi_gives_it_too(self, tmp_path):
        expected = reference_energy(frozen=2)
        water(frozen=2).to_fcidump(tmp_path / "water")
        (tmp_path / "job.py").write_text(
            "import tn_cluster as tnc\nfrom mpi4py.futures import MPIPoolExecutor\n"
            "if __name__ == '__main__':\n    with MPIPoolExecutor() as pool:\n"
            "        print(tnc.mbe_fci(tnc.Hamiltonian.from_fcidump('water'), max_order=5, "
            "executor=pool).energy)\n"
        )
        command = [
            Path(sys.executable).with_name("mpiexec"),
            "-host",
            "localhost",
            "-n",
            "3",
            sys.executable,
            "-m",
            "mpi4py.futures",
            "job.py",
        ]
        done = subprocess.run(
            command, cwd=tmp_path, capture_output=True, text=True, timeout=200, check=True
        )
        assert float(done.stdout.split()[-1]) == pytest.approx(expected, abs=1e-9)

    def test_a_killed_run_resumes_from_its_checkpoint(self, tmp_path, monkeypatch):
        expected, path = reference_energy(), tmp_path / "run.h5"
        tnc.save(tmp_path / "water.h5", water())
        code = "import tn_cluster as t; t.mbe_fci(t.load('water.h5'), checkpoint='run.h5')"
        with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path) as process:
            while process.poll() is None and not (
                path.exists() and len(store.read(path)[0]["orders"]) > 3
            ):
                time.sleep(0.02)
            process.kill()
        seen = record_orders(monkeypatch, n_occupied=4)
        assert tnc.mbe_fci(water(), max_order=5, checkpoint=path).energy == pytest.approx(
            expected, abs=1e-9
        )
        assert min(seen, default=4) >= 4
        for ham, options in ((water(), {"relaxation": 1.5}), (scf(CHAIN), {})):
            with pytest.raises(tnc.InputError, match="from a run with other"):
                tnc.mbe_fci(ham, checkpoint=path, **options)


def test_a_checkpoint_of_the_first_release_resumes_within_its_order(tmp_path, monkeypatch):
    sites = tnc.hubbard([(i, i + 1) for i in range(6)], [1, 0.7, 1.1, 0.8, 1.2, 0.9], 1.5, nelec=4)
    orbitals = np.linalg.eigh(sites.h1).eigenvectors
    ham = sites.rotated(orbitals * np.sign(orbitals[0]))
    path = shutil.copy(Path(__file__).parents[1] / "stored" / "checkpoints1" / "mbe.h5", tmp_path)
    seen = record_orders(monkeypatch, n_occupied=2)
    result = tnc.mbe_fci(ham, "hf", checkpoint=path)
    assert sorted(seen) == [3] * 6 + [4] * 5 + [5]
    assert abs(result.energy - fci_roots(ham)[0][0]) < result.solver_error < 1e-9


def test_a_tuple_that_does_not_converge_is_named(monkeypatch):
    solve = fci_kernels.ground_state
    with monkeypatch.context() as patch:
        patch.setattr(pack_solver, "_FCI_CYCLES", 1)
        patch.setattr(
            fci_kernels,
            "ground_state",
            lambda layout, h1, *rest: solve(layout, h1, *rest[:-1], 1 if len(h1) == 4 else 60),
        )
        with pytest.raises(tnc.SolverError, match=r"FCI did not.*the orbitals \[\d, \d\]"):
            tnc.mbe_fci(scf(CHAIN))

    expected = tnc.mbe_fci(scf(CHAIN)).energy
    monkeypatch.setattr(pack_solver, "_CYCLES", 2)
    assert tnc.mbe_fci(scf(CHAIN)).energy == pytest.approx(expected, abs=1e-9)  # The second try.
    monkeypatch.setattr(pack_solver, "_CYCLES_AT_SECOND_TRY", 2)
    with pytest.raises(tnc.SolverError, match=r"ccsd did not.*the orbitals \[\d, \d\]"):
        tnc.mbe_fci(scf(CHAIN))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"relaxation": 0.9}, "1 or more"),
        ({}, "not an SCF solution"),
        ({"base": "cisd"}, "'hf', 'mp2', 'ccsd'"),
        ({"reference": [1]}, "from 2 to 4"),
        ({"clusters": [[2], [3]]}, "exactly once"),
        ({"target": "dipole"}, "no dipole integrals"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(tnc.InputError, match=message):
        tnc.mbe_fci(random_hamiltonian(5, 4), **options)
