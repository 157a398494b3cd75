"""The CPU time of `cmf(ham)`, and of each stage from a graphene flake's geometry to its mean field.

python benchmarks/cmf_speed.py triphenylene quaterphenyl.fcidump.gz
python benchmarks/cmf_speed.py 4 7 10 13 19 [--pyscf]
"""

import statistics
import time
import timeit
from collections.abc import Callable
from typing import Any, TypeVar

from common import in_fresh_process, machine, peak_bytes, print_table, system, system_parser

import tn_cluster as tnc

T = TypeVar("T")


def warm_call(argument: str) -> list[str]:
    name, ham = system(argument)
    ref = tnc.cmf(ham)
    times = timeit.repeat(lambda: tnc.cmf(ham), timer=time.process_time, number=1, repeat=15)
    seconds = statistics.median(times)
    return [name, f"{ref.energy:.7f}", str(len(ref.history) - 1), f"{1e3 * seconds:.0f} ms"]


def flake(n_rings: int, with_pyscf: bool) -> list[str]:
    from pyscf import gto

    times = []

    def stage(function: Callable[..., T], *args: Any) -> T:
        start = time.process_time()
        value = function(*args)
        times.append(f"{time.process_time() - start:.1f} s")
        return value

    tnc.cmf(tnc.hubbard([(i, i + 1) for i in range(7)], 1.0, 4.0, nelec=8))  # Loads the kernels.
    mol = gto.M(atom=tnc.honeycomb(n_rings), basis="sto-3g", verbose=0)
    ham = stage(tnc.pi_space, stage(tnc.fitted_scf, mol, "weigend"))
    ref = stage(tnc.cmf, ham)
    peak = f"{peak_bytes() / 1e9:.1f} GB"
    if with_pyscf:
        stage(mol.RHF().density_fit("weigend").run)
    rank = "" if ham.factors is None else str(len(ham.factors))
    return [str(n_rings), str(ham.norb), rank, f"{ref.energy:.5f}", peak, *times]


if __name__ == "__main__":
    parser = system_parser(__doc__)
    parser.add_argument("--pyscf", action="store_true", help="also time PySCF's own fitted SCF")
    options = parser.parse_args()
    print(machine())
    if all(argument.isdigit() for argument in options.systems):
        header = ["Rings", "Orbitals", "Factors", "cMF energy", "Memory", "SCF", "π space", "cMF"]
        rows = (in_fresh_process(flake, int(n), options.pyscf) for n in options.systems)
        print_table(header + ["PySCF's SCF"] * options.pyscf, rows)
    else:
        print_table(["System", "Energy", "Steps", "Time"], map(warm_call, options.systems))
