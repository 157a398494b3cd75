"""The expansion over clusters. Each part runs alone; times are CPU times, best taken on one thread.

accuracy [SYSTEM ...]   against known energies: dibenzopyrene, 36 plaquette sites, and any others
coronene                hexabenzocoronene to 1 mEh, and with --tpsci beside TPSCI at eps=1e-8
flakes [RINGS ...]      graphene flakes from their geometry, at a fixed error for each ring
trial DRAW              whether `.error` covers the true error, on random systems
workers                 one energy from threads, processes, MPI, dask, and after a kill
"""

import argparse
import multiprocessing
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

import cluster_mbe_systems
import common
import numpy as np
from pyscf import gto

import tn_cluster as tnc
from tn_cluster.increments import planning

PLAQUETTES = -16.66510  # 36 sites, by block2 at bond 800.
TRIAL_TOLERANCES = (3e-3, 1e-3, 3e-4, 1e-4)


def cpu_timed(function: Callable[..., Any], *args: Any, **options: Any) -> tuple[float, Any]:
    start = time.process_time()
    value = function(*args, **options)
    return time.process_time() - start, value


def accuracy(options: argparse.Namespace) -> None:
    def rows() -> Iterator[list[Any]]:
        lattice = tnc.cmf(common.plaquettes(3), np.arange(36).reshape(9, 4).tolist())
        cases = [("36 plaquette sites", lattice, PLAQUETTES, (2e-4,))]
        for name, ham in map(common.system, options.items or ["dibenzopyrene"]):
            cases.append((name, tnc.cmf(ham), common.NEAR_EXACT[name], (3e-4,)))
        for name, ref, exact, tolerances in cases:
            for tolerance in tolerances:
                seconds, result = cpu_timed(tnc.cluster_mbe, ref, tolerance=tolerance)
                errors = f"{1e3 * (result.energy - exact):+.2f}", f"{1e3 * result.error:.2f}"
                solved = f"{result.n_solved} of {result.tuples.sum()}"
                yield [name, f"{tolerance:g}", *errors, solved, f"{seconds:.1f} s"]

    header = ["System", "Tolerance", "Error / mEh", "Its estimate", "Tuples solved", "Time"]
    common.print_table(header, rows())


def coronene(options: argparse.Namespace) -> None:
    ref = tnc.cmf(common.system("hexabenzocoronene")[1])
    seconds, result = cpu_timed(tnc.cluster_mbe, ref, tolerance=1e-3)
    print(result, result.error_sources, result.orders, result.largest(40), sep="\n")
    print(f"{seconds:.0f} s, {common.peak_bytes() / 1e9:.1f} GB")
    if options.tpsci:
        seconds, result = cpu_timed(tnc.tpsci, ref, 1e-8)
        print(result, f"{seconds:.0f} s")


def flake_reference(rings: int, folder: Path | None) -> tuple[float, tnc.CMFResult]:
    """The mean field of a flake, and its seconds from the geometry unless `folder` has it."""
    path = None if folder is None else folder / f"flake{rings}_cmf.h5"
    if path is not None and path.exists():
        return np.nan, tnc.load(path)
    mol = gto.M(atom=tnc.honeycomb(rings), basis="sto-3g", verbose=0)
    seconds, ref = cpu_timed(lambda: tnc.cmf(tnc.pi_space(tnc.fitted_scf(mol, "weigend"))))
    if path is not None:
        tnc.save(path, ref)
    return seconds, ref


def flakes(options: argparse.Namespace) -> None:
    sizes = [int(item) for item in options.items] or [4, 7, 10, 13, 19]
    times: dict[float, list[float]] = {error: [] for error in options.per_ring}

    def rows() -> Iterator[list[Any]]:
        for rings in sizes:
            before, ref = flake_reference(rings, options.cache)
            for error, seen in times.items():
                seconds, result = cpu_timed(tnc.cluster_mbe, ref, tolerance=1e-3 * error * rings)
                seen.append(seconds)
                energy = f"{result.energy:.4f} ± {result.error:.4f}"
                costs = f"{before:.0f} s", f"{seconds:.1f} s", f"{common.peak_bytes() / 1e9:.1f} GB"
                yield [rings, error, energy, np.trim_zeros(result.tuples[:5]), result.order, *costs]

    header = ["Rings", "mEh a ring", "Energy", "Tuples", "Order", "To cMF", "Expansion", "Peak"]
    common.print_table(header, rows())
    for error, seen in times.items():
        if len(sizes) > 1:
            ends = np.log(seen[-1] / seen[0]) / np.log(sizes[-1] / sizes[0])
            fit = np.polyfit(np.log(sizes), np.log(seen), 1)[0]
            print(f"{error} mEh a ring: the power {ends:.2f} from end to end, {fit:.2f} by a fit")


def trial(options: argparse.Namespace) -> None:
    """Small systems are treated as large ones, so that none is simply solved whole."""
    sys.path.append(str(Path(__file__).parent.parent))
    from benchmarks.gauntlet.exact import lowest_states

    outcomes: dict[str, list[tuple[float, float, float, bool]]] = {}
    for number in range(options.systems):
        with warnings.catch_warnings(), mock.patch.object(planning, "SMALL_SYSTEM", 0):
            warnings.simplefilter("ignore")
            family, ref = cluster_mbe_systems.drawn(int(options.items[0]), number)
            exact = lowest_states(ref.hamiltonian, 1).energies[0]
            with tempfile.TemporaryDirectory() as folder:
                for tolerance in TRIAL_TOLERANCES:
                    result = tnc.cluster_mbe(ref, tolerance=tolerance, checkpoint=f"{folder}/run")
                    miss = max(abs(result.energy - exact) - 2e-8, 0)  # Less the reference's error.
                    row = (miss, result.error, tolerance, result.converged)
                    outcomes.setdefault(family, []).append(row)
                    if result.converged and miss > result.error:
                        print(number, family, row, flush=True)

    def summary(family: str) -> list[Any]:
        misses, errors, tolerances, converged = np.transpose(outcomes[family])
        misses *= converged
        counts = len(misses), (converged == 0).sum(), (misses > errors).sum()
        return [family, *counts, (misses > tolerances).sum(), f"{(misses / errors).max():.2f}"]

    header = ["Family", "Runs", "Warned", "Outside `.error`", "Outside the tolerance"]
    common.print_table([*header, "Worst error over `.error`"], map(summary, outcomes))


JOB = """
import sys, tn_cluster as tnc
if __name__ == "__main__":
    options = {"checkpoint": "run.h5"}
    if sys.argv[1] == "mpi":
        from mpi4py.futures import MPIPoolExecutor
        options = {"executor": MPIPoolExecutor()}
    print(repr(tnc.cluster_mbe(tnc.load("ham.h5"), tolerance=5e-4, **options).energy))
"""


def workers(options: argparse.Namespace) -> None:
    from distributed import Client

    _, ham = common.system(options.items[0] if options.items else "dibenzopyrene")

    def energy(executor: Any = None) -> float:
        return tnc.cluster_mbe(ham, tolerance=5e-4, executor=executor).energy

    energies = {"One process": energy()}
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        energies["Two processes"] = energy(pool)
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as c:
        energies["dask"] = energy(c)
    with tempfile.TemporaryDirectory() as folder:
        tnc.save(f"{folder}/ham.h5", ham)
        Path(folder, "job.py").write_text(JOB)
        mpiexec = [Path(sys.executable).with_name("mpiexec"), "-host", "localhost", "-n", "3"]
        command = [*mpiexec, sys.executable, "-m", "mpi4py.futures", "job.py", "mpi"]
        energies["MPI"] = float(subprocess.check_output(command, cwd=folder))
        command = [sys.executable, "job.py", "alone"]
        with subprocess.Popen(command, cwd=folder) as process:
            while not Path(folder, "run.h5").exists():
                time.sleep(0.05)
            time.sleep(0.5)
            assert process.poll() is None, "The run ended before it could be killed."
            process.kill()
        energies["Killed and resumed"] = float(subprocess.check_output(command, cwd=folder))
    first = energies["One process"]
    rows = ([name, f"{value:.10f}", f"{value - first:.1e}"] for name, value in energies.items())
    common.print_table(["Run", "Energy", "From the first"], rows)


def main() -> None:
    parts = {part.__name__: part for part in (accuracy, coronene, flakes, trial, workers)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=parts)
    parser.add_argument("items", nargs="*", help="systems, numbers of rings, or the draw")
    parser.add_argument("--tpsci", action="store_true")
    parser.add_argument("--per-ring", type=float, nargs="+", default=[2.0, 0.6], help="in mEh")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the flakes' mean fields")
    parser.add_argument("--systems", type=int, default=50)
    options = parser.parse_args()
    print(common.machine())
    common.warm_up()
    tnc.cluster_mbe(tnc.hubbard([(i, i + 1) for i in range(17)], [1, 0.3] * 8 + [1], 2, nelec=18))
    parts[options.part](options)


if __name__ == "__main__":
    main()
