"""MRCISD on N2, CAS(10e, 8o), in fewer natural external orbitals, beside the run in all of them."""

import argparse
from collections.abc import Iterator

import common
from mrci_race import cpu_seconds

import tn_cluster as tnc
from tn_cluster.mps.multireference.spaces import all_orbitals


def rows(ham: tnc.Hamiltonian, bond: int, thresholds: list[float]) -> Iterator[list[object]]:
    whole = None
    for threshold in (None, *thresholds):
        start = cpu_seconds()
        result = tnc.mrci(ham, 0, 8, bond_dim=bond, wfnsym="Ag", min_occupation=threshold)
        seconds = cpu_seconds() - start
        whole = whole or result.energy
        errors = (result.energy - result.e_dropped - whole, result.energy - whole)
        cells = [f"{1e3 * error:+.2f}" for error in errors]
        yield [threshold, result.hamiltonian.norb - 8, *cells, f"{seconds:.0f} s"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("thresholds", nargs="*", type=float, default=[3e-5, 1e-4])
    parser.add_argument("--basis", default="cc-pvtz")
    parser.add_argument("--bond", type=int, default=200)
    options = parser.parse_args()
    ham = all_orbitals(common.nitrogen(options.basis, 1.1208).CASSCF(8, 10).run(), 2)
    header = ["min_occupation", "External", "Error without e_dropped / mEh", "With it", "CPU"]
    common.print_table(header, rows(ham, options.bond, options.thresholds))


if __name__ == "__main__":
    main()
