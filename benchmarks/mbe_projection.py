"""Water through order 4 on two worker processes: their memory, and the cost of the whole expansion.

The memory is the sum of the three processes' peaks, so it is never too low. The tuples of order 5
are known from the screening. Those that the paper has beyond are shared out among orders 6 to 8
as in cc-pCVDZ. Each of these orders is timed on a sample.
"""

import argparse
import multiprocessing
import os
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import common
import numpy as np
from mbe_speed import water

import tn_cluster as tnc
from tn_cluster.mbe import accuracy, engine
from tn_cluster.mbe.orders import Order
from tn_cluster.mbe.problem import MBEProblem
from tn_cluster.mbe.screening import INITIAL_THRESHOLD, MBEScreening, screened_children
from tn_cluster.mbe.tuple_solver import TupleSettings, solve_batch

PAPER_TUPLES = {"cc-pcvdz": 41_000, "cc-pcvtz": 582_000, "cc-pcvqz": 1_302_000}
DOUBLE_ZETA_TUPLES = {6: 12_934, 7: 4_807, 8: 441}
SAMPLED_PACKS = {5: 24, 6: 12, 7: 6, 8: 2}
SCREENING = MBEScreening(INITIAL_THRESHOLD, 2.0)
MEMORY_LIMIT = 8e9


def peak_bytes(pid: int) -> int:
    return 1024 * int(Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0])


def through_order_4(basis: str, checkpoint: str | None) -> tuple[tnc.MBEResult, MBEProblem, float]:
    """Run it and print the memory. Give the result, the problem, and the CPU time of all three."""
    ham = tnc.Hamiltonian.from_pyscf(water(basis))
    start = time.process_time()
    with (
        ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool,
        mock.patch("tn_cluster.mbe.mbe.Engine", wraps=engine.Engine) as engines,
    ):
        result = tnc.mbe_fci(ham, max_order=4, executor=pool, checkpoint=checkpoint)
        workers = [peak_bytes(child.pid) for child in multiprocessing.active_children()]
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    seconds = time.process_time() - start + usage.ru_utime + usage.ru_stime

    problem = engines.call_args.args[0]
    caller = peak_bytes(os.getpid())
    print(f"Through order 4: {result.tuples.tolist()} tuples, correlation {result.e_corr:.7f} Eh")
    print(
        f"Peak memory: {caller / 1e9:.2f} GB in the caller ({ham.eri.nbytes / 1e9:.2f} GB for its "
        f"Hamiltonian), {' and '.join(f'{n / 1e9:.2f}' for n in workers)} GB in the workers, "
        f"{(caller + sum(workers)) / 1e9:.2f} GB in all. The limit is {MEMORY_LIMIT / 1e9:.0f} GB."
    )
    return result, problem, seconds


def likely_tuples(fifth: np.ndarray, order: int, rng: np.random.Generator) -> np.ndarray:
    """Draw tuples, each object as often as those of order 5 hold it."""
    if order == 5:
        return fifth
    shares = np.bincount(fifth.ravel()) / fifth.size
    drawn = [rng.choice(len(shares), order, replace=False, p=shares) for _ in range(3000)]
    return np.unique(np.sort(drawn), axis=0)


def seconds_each(problem: MBEProblem, tuples: np.ndarray, count: int) -> float:
    """Time packs of neighbouring tuples, at the tolerance of an order that has `count`."""
    order = tuples.shape[1]
    tolerances = accuracy.tolerances(order, count, len(problem.objects), SCREENING, False)
    settings = TupleSettings(problem.base, problem.nelec, 1.0, tolerances)
    patterns = problem.patterns(tuples)
    seconds = []
    for row in np.random.default_rng(0).choice(len(tuples), SAMPLED_PACKS[order]):
        alike = np.flatnonzero(patterns == patterns[row])
        pack = np.resize(np.roll(alike, -np.searchsorted(alike, row)), 8)
        batch = problem.batch(tuples[pack])
        # A run lays out each pattern once for many packs.
        solve_batch(settings._replace(tolerances=accuracy.Tolerances(1e3, 1e3)), batch)
        start = time.process_time()
        solve_batch(settings, batch)
        seconds.append(time.process_time() - start)
    return float(np.mean(seconds)) / 8


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--basis", default="cc-pcvqz", choices=PAPER_TUPLES)
    parser.add_argument("--checkpoint", help="`mbe_speed.py paper` can go on from it")
    options = parser.parse_args()
    warnings.simplefilter("ignore", tnc.ConvergenceWarning)
    print(common.machine())
    result, problem, total = through_order_4(options.basis, options.checkpoint)

    fourth = Order(result._members[4], result._increments[4])
    fifth = screened_children(fourth, SCREENING, len(problem.objects))
    n_beyond = max(PAPER_TUPLES[options.basis] - result.tuples.sum() - len(fifth), 0)
    scale = n_beyond / sum(DOUBLE_ZETA_TUPLES.values())
    counts = {5: len(fifth)} | {k: round(scale * n) + 1 for k, n in DOUBLE_ZETA_TUPLES.items()}
    rows = [["1 to 4, measured", f"{result.tuples.sum():,}", "", f"{total / 60:.1f} min"]]
    rng = np.random.default_rng(0)
    for order, count in counts.items():
        each = seconds_each(problem, likely_tuples(fifth, order, rng), count)
        rows.append(
            [str(order), f"{count:,}", f"{1e3 * each:.1f} ms", f"{count * each / 60:.1f} min"]
        )
        total += count * each
    rows.append(["All", "", "", f"{total / 60:.0f} min"])
    common.print_table(["Order", "Tuples", "Each", "CPU time"], rows)


if __name__ == "__main__":
    main()
