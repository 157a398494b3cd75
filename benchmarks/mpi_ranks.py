"""Several MPI ranks beside one, on N2: the energy, and each rank's share of the operators.

Run it with the Python of an environment that has block2's MPI build, such as `.venv-mpi`.
"""

import argparse
import logging
from functools import partial
from logging.handlers import BufferingHandler

import common

import tn_cluster as tnc
from tn_cluster.mps.multireference.spaces import all_orbitals


def measured(solve: partial, launcher: str | None) -> tuple[float, float, list[float]]:
    """The energy, the discarded weight, and the GB of operators on each rank in the last job."""
    records = BufferingHandler(10**6)
    log = logging.getLogger("tn_cluster")
    log.setLevel(logging.DEBUG)
    log.addHandler(records)
    result = solve(launcher=launcher)
    log.removeHandler(records)
    usages = [record.args for record in records.buffer if record.msg.startswith("block2: rank")]
    n_ranks = usages[-1][0] + 1
    return result.energy, result.discarded_weight, [usage[1] for usage in usages[-n_ranks:]]


def row(name: str, solve: partial, launcher: str) -> list[str]:
    energy, discarded_weight, (whole,) = measured(solve, None)
    spread_energy, _, parts = measured(solve, launcher)
    shares = ", ".join(f"{part / whole:.0%}" for part in parts)
    difference = f"{spread_energy - energy:.0e}"
    return [name, f"{discarded_weight:.0e}", difference, f"{1e3 * whole:.0f} MB", shares]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--launcher", default="mpirun -n 2")
    launcher = parser.parse_args().launcher
    small = tnc.Hamiltonian.from_pyscf(common.nitrogen("6-31g"), frozen=2)
    large = all_orbitals(common.nitrogen("cc-pvtz", 1.1208).CASSCF(8, 10).run(), 2)
    runs = {
        "DMRG, 6-31G, bond 150": partial(tnc.dmrg, small, 150, wfnsym="Ag"),
        "MRCISD, cc-pVTZ, bond 150": partial(tnc.mrci, large, 0, 8, bond_dim=150, wfnsym="Ag"),
        "REPT2, cc-pVTZ, bond 150": partial(tnc.mrpt, large, 0, 8, bond_dim=150, wfnsym="Ag"),
    }
    header = ["Run", "Discarded weight", "Energy difference", "Operators", "On each rank"]
    common.print_table(header, (row(name, solve, launcher) for name, solve in runs.items()))


if __name__ == "__main__":
    main()
