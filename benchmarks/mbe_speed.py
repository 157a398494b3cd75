"""MBE-FCI on water: beside a plain loop over PySCF's solvers, on two workers, and at the paper's
sizes. `paper` also runs on an earlier release, if PYTHONPATH names its checkout.
"""

import argparse
import logging
import multiprocessing
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import combinations, islice

import common
import numpy as np
from pyscf import cc, gto, mcscf

import tn_cluster as tnc
from tn_cluster.mbe import orders

PAPER = {"cc-pcvdz": -0.25570, "cc-pcvtz": -0.33291, "cc-pcvqz": -0.35646}
"""Table 1, with relaxation 2."""


def water(basis: str) -> object:
    y, z = 0.957 * np.sin(np.radians(52.1)), 0.957 * np.cos(np.radians(52.1))
    sets = {"O": basis, "H": basis.replace("pcv", "pv")}
    mol = gto.M(atom=f"O 0 0 0; H 0 {y} {z}; H 0 {-y} {z}", basis=sets, symmetry=True, verbose=0)
    return mol.RHF().run(conv_tol=1e-12)


def plain_seconds(basis: str, frozen: int, mo: np.ndarray, tuples: list[list[int]]) -> float:
    """PySCF's CASCI and CCSD, with symmetry, on one core."""
    mf = water(basis)

    def solve(virtuals: list[int]) -> float:
        rest = [p for p in range(5, mo.shape[1]) if p not in virtuals]
        orbitals = mo[:, [*range(5), *virtuals, *rest]]
        casci = mcscf.CASCI(mf, 5 - frozen + len(virtuals), 10 - 2 * frozen).set(
            canonicalization=False
        )
        casci.fcisolver.conv_tol = 1e-10
        outside = [*range(frozen), *range(5 + len(virtuals), mo.shape[1])]
        return casci.kernel(orbitals)[0] - cc.CCSD(mf, outside, orbitals).run(conv_tol=1e-10).e_corr

    solve(tuples[0])
    start = time.process_time()
    for virtuals in tuples:
        solve(virtuals)
    return time.process_time() - start


def race(basis: str, frozen: int, order: int, sample: int) -> list[str]:
    """CPU times. The loop is timed on a random sample of each order."""
    mf = water(basis)
    tnc.mbe_fci(mf, frozen=frozen, max_order=2)
    start = time.process_time()
    result = tnc.mbe_fci(mf, frozen=frozen, max_order=order)
    ours = time.process_time() - start
    mo, rng, theirs = mf.mo_coeff.copy(), np.random.default_rng(0), 0.0
    mo[:, frozen:] = mo[:, frozen:] @ result.rotation
    for members in result._members[2:]:
        chosen = (5 + rng.permutation(members.astype(int))[:sample]).tolist()
        job = plain_seconds, basis, frozen, np.array(mo), chosen
        seconds = common.in_fresh_process(*job, OMP_NUM_THREADS="1", **common.best_blas())
        theirs += seconds * len(members) / len(chosen)
    return [
        f"{basis} to order {order}",
        f"{result.tuples.sum():,}",
        f"{theirs:.0f} s",
        f"{ours:.2f} s",
        f"{theirs / ours:.0f}",
    ]


def on_workers(ham: tnc.Hamiltonian, count: int) -> float:
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn")) as pool:
        tnc.mbe_fci(ham, max_order=2, executor=pool)
        return common.timed(tnc.mbe_fci, ham, max_order=4, executor=pool)[0]


def bookkeeping() -> float:
    """Peak bytes to hold and sum 1.3 million tuples of 139 orbitals."""
    tracemalloc.start()
    done = [orders.Order(np.empty((1, 0), np.uint16), np.zeros((1, 1)))]
    for order in range(1, 5):
        rows = np.fromiter(islice(combinations(range(139), order), 860_000), (np.uint16, (order,)))
        done.append(orders.Order(rows, orders.increments(rows, np.ones((len(rows), 1)), done, 139)))
    orders.children(rows, np.arange(len(rows)) % 4 == 0, 139)
    return tracemalloc.get_traced_memory()[1]


class CPUClock(logging.Handler):
    """Prints each finished order, and keeps the CPU time up to it."""

    def __init__(self) -> None:
        super().__init__()
        self.start = time.process_time()
        self.seconds: list[float] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage().startswith("MBE-FCI: order"):
            self.seconds.append(time.process_time() - self.start)
            print(f"{self.seconds[-1]:8.1f} s  {record.getMessage()}", flush=True)


def paper(basis: str, max_order: int | None, checkpoint: str | None) -> None:
    """The whole expansion. The time leaves out what the checkpoint already holds."""
    ham = tnc.Hamiltonian.from_pyscf(water(basis))
    tnc.mbe_fci(water("sto-3g"))  # Loads the kernels.
    clock = CPUClock()
    logger = logging.getLogger("tn_cluster")
    logger.setLevel(logging.INFO)
    logger.addHandler(clock)
    result = tnc.mbe_fci(ham, max_order=max_order, checkpoint=checkpoint)
    rows = zip(result.tuples, result.orders, clock.seconds[1:], strict=True)
    cells = (
        [k, f"{n:,}", f"{energy:.7f}", f"{seconds:.0f} s"]
        for k, (n, energy, seconds) in enumerate(rows, 1)
    )
    common.print_table(["Order", "Tuples", "Correlation energy", "CPU time so far"], cells)
    print(f"\n{result.tuples.sum():,} tuples, converged={result.converged}")
    if getattr(result, "solver_error", None) is not None:
        print(f"The tuples' solvers leave at most {result.solver_error:.1e} Eh")
    if basis in PAPER:
        print(f"{1e3 * (result.e_corr - PAPER[basis]):+.3f} mEh from the paper's {PAPER[basis]}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["speed", "workers", "paper"])
    parser.add_argument("--basis", default="cc-pcvdz")
    parser.add_argument("--max-order", type=int)
    parser.add_argument("--checkpoint")
    parser.add_argument("--sample", type=int, default=12)
    options = parser.parse_args()
    warnings.simplefilter("ignore", tnc.ConvergenceWarning)
    print(common.machine())
    if options.part == "paper":
        paper(options.basis, options.max_order, options.checkpoint)
        return
    if options.part == "workers":
        ham = tnc.Hamiltonian.from_pyscf(water(options.basis))
        pairs = [[on_workers(ham, count) for count in (1, 2)] for _ in range(3)]
        labelled = zip([1, 2, 3, "median"], [*pairs, np.median(pairs, axis=0)], strict=True)
        cells = ([run, f"{a:.1f} s", f"{b:.1f} s", f"{a / b:.2f}"] for run, (a, b) in labelled)
        common.print_table(["Run", "One worker", "Two", "Ratio"], cells)
        return
    cases = (race(*case, options.sample) for case in (("6-31g", 1, 5), ("cc-pcvdz", 0, 4)))
    common.print_table(["System", "Tuples", "PySCF loop", "mbe_fci", "Ratio"], cases)
    print(f"Bookkeeping of 1.3 million tuples: {bookkeeping() / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
