"""MRCISD on N2 beside an earlier checkout: CPU time on one thread, from the integrals.

python benchmarks/mrci_race.py . ../earlier
"""

import argparse
import json
import logging
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import psutil

import tn_cluster as tnc


def cpu_seconds() -> float:
    """Those of this process and of all its children, running or ended."""
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    return sum(sum(process.cpu_times()[:4]) for process in processes)


def solve(integrals: str, bond: int) -> None:
    """Print the times and energies of one run, with whichever package is on the path."""
    with np.load(integrals) as file:
        ham = tnc.Hamiltonian(
            file["h1"], file["eri"], float(file["ecore"]), nelec=10, orbsym=file["orbsym"].tolist()
        )
    tnc.mrci(tnc.hubbard([(0, 1)], 1, 1, nelec=2), 0, 2)  # Loads the compiled kernels.
    after_sweeps = []

    def note_sweep(record: logging.LogRecord) -> bool:
        if "cisd, E =" in record.getMessage():
            after_sweeps.append(cpu_seconds() - start)
        return False

    logging.getLogger("tn_cluster").setLevel(logging.INFO)
    logging.getLogger("tn_cluster").addFilter(note_sweep)
    start = cpu_seconds()
    result = tnc.mrci(ham, 0, 8, bond_dim=bond)
    seconds = cpu_seconds() - start
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6
    cells = [f"{after_sweeps[3]:.1f} s", f"{seconds:.1f} s", len(after_sweeps)]
    print(json.dumps([*cells, f"{result.energy:.6f}", f"{peak:.1f} GB"]))


def write_integrals(path: Path, basis: str) -> None:
    import common
    from pyscf import ao2mo

    from tn_cluster.mps.multireference.spaces import all_orbitals

    ham = all_orbitals(common.nitrogen(basis, 1.1208).CASSCF(8, 10).run(), 2)
    eri = ao2mo.restore(8, ham.eri, ham.norb)
    np.savez(path, h1=ham.h1, eri=eri, ecore=ham.ecore, orbsym=ham.orbsym)


def row(checkout: str, integrals: Path, bond: int) -> list[str]:
    one_thread = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    environment = os.environ | one_thread | {"PYTHONPATH": os.path.abspath(checkout)}
    command = [sys.executable, __file__, "--solve", "--integrals", integrals, "--bond", str(bond)]
    return [checkout, *json.loads(subprocess.check_output(command, env=environment))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkouts", nargs="*", default=["."])
    parser.add_argument("--basis", default="cc-pvqz")
    parser.add_argument("--bond", type=int, default=200)
    parser.add_argument("--integrals", type=Path, help="an npz file to keep them in")
    parser.add_argument("--solve", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.solve:
        return solve(options.integrals, options.bond)

    import common

    with tempfile.TemporaryDirectory() as folder:
        integrals = options.integrals or Path(folder, "integrals.npz")
        if not integrals.exists():
            write_integrals(integrals, options.basis)
        header = ["Checkout", "Four sweeps", "Converged", "Sweeps", "Energy", "block2's memory"]
        common.print_table(
            header, (row(each, integrals, options.bond) for each in options.checkouts)
        )


if __name__ == "__main__":
    main()
