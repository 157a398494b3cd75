"""The same energy from every executor, and after a kill."""

import multiprocessing
import os
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache
from pathlib import Path

import pytest

import tn_cluster as tnc
from tests.increments.systems import dimer_chain
from tests.systems import h6
from tn_cluster.increments import engine, solvers
from tn_cluster.runtime.results.progress import Progress


@cache
def chain():
    return dimer_chain(4, uneven=0.1)


@cache
def expected():
    return pytest.approx(tnc.cluster_mbe(chain(), tolerance=1e-4).energy, abs=1e-11)


def kill_after_some_tuples(monkeypatch, pid):
    alive = [pid]

    def announce(_, text):
        if text.startswith("2 of 6") and alive:
            os.kill(alive.pop(), signal.SIGKILL)

    monkeypatch.setattr(Progress, "announce", announce)


def counted_solves(monkeypatch):
    seen = []
    monkeypatch.setattr(engine, "solve", lambda task: (seen.append(task), solvers.solve(task))[1])
    return seen


def test_threads_that_share_out_tpsci_give_the_same_energy(monkeypatch):
    monkeypatch.setattr(solvers, "DIAGONALISED", ())
    alone = tnc.cluster_mbe(chain())
    with ThreadPoolExecutor(3) as pool:
        assert tnc.cluster_mbe(chain(), executor=pool).energy == alone.energy


def test_a_broken_pool_loses_no_finished_tuple(monkeypatch):
    energy = expected()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        kill_after_some_tuples(monkeypatch, pool.submit(os.getpid).result())
        solved_here = counted_solves(monkeypatch)
        with pytest.warns(UserWarning, match="lost a worker"):
            assert tnc.cluster_mbe(chain(), tolerance=1e-4, executor=pool).energy == energy
    assert 0 < sum(task.method.name == "PT2" for task in solved_here) <= 6 - 2 + 1


def test_dask_gives_the_same_energy():
    from distributed import Client

    options = {
        "processes": False,
        "host": "127.0.0.1",
        "protocol": "tcp",
        "threads_per_worker": 2,
        "dashboard_address": None,
    }
    with Client(n_workers=1, **options) as client:
        assert tnc.cluster_mbe(chain(), tolerance=1e-4, executor=client).energy == expected()


def test_mpi_gives_the_same_energy(tmp_path):
    tnc.save(tmp_path / "ref.h5", chain())
    (tmp_path / "job.py").write_text(
        "import tn_cluster as tnc\nfrom mpi4py.futures import MPIPoolExecutor\n"
        "if __name__ == '__main__':\n    with MPIPoolExecutor() as pool:\n"
        "        print(tnc.cluster_mbe(tnc.load('ref.h5'), tolerance=1e-4, executor=pool).energy)\n"
    )
    mpiexec = [Path(sys.executable).with_name("mpiexec"), "-host", "localhost", "-n", "2"]
    command = [*mpiexec, sys.executable, "-m", "mpi4py.futures", "job.py"]
    printed = subprocess.check_output(command, cwd=tmp_path, text=True, timeout=200)
    assert float(printed.split()[-1]) == expected()


KILLED_AT_THE_TRIPLES = """
import os, signal, tn_cluster as tnc
from tn_cluster.increments import engine, solvers

def solve(problem):
    if len(problem.embedded.clusters) == 3 and problem.method.name == "FCI":
        os.kill(os.getpid(), signal.SIGKILL)
    return solvers.solve(problem)

engine.solve = solve
tnc.cluster_mbe(tnc.load("ref.h5"), tolerance=1e-4, checkpoint="run.h5")
"""


def test_a_killed_run_resumes(tmp_path, monkeypatch):
    energy = expected()
    tnc.save(tmp_path / "ref.h5", chain())
    killed = subprocess.run([sys.executable, "-c", KILLED_AT_THE_TRIPLES], cwd=tmp_path)
    assert killed.returncode == -signal.SIGKILL
    seen = counted_solves(monkeypatch)
    assert tnc.cluster_mbe(chain(), tolerance=1e-4, checkpoint=tmp_path / "run.h5").energy == energy
    assert seen and {task.method.name for task in seen} == {"FCI"}
    with pytest.raises(tnc.InputError, match="from a run with other"):
        tnc.cluster_mbe(dimer_chain(4), checkpoint=tmp_path / "run.h5")


def test_a_hamiltonian_resumes_in_the_mean_field_that_it_had(tmp_path, monkeypatch):
    first = tnc.cluster_mbe(h6(), checkpoint=tmp_path / "run.h5")
    seen = counted_solves(monkeypatch)
    monkeypatch.setattr("tn_cluster.increments.cluster_mbe.cmf", None)
    again = tnc.cluster_mbe(h6(), checkpoint=tmp_path / "run.h5")
    assert again.energy == first.energy and not seen
    tighter = tnc.cluster_mbe(h6(), tolerance=1e-8, checkpoint=tmp_path / "run.h5")
    assert abs(tighter.energy - first.energy) < first.error + 1e-10
