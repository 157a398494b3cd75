"""MRCISD and its Pople correction in the limit of large bonds, with a trial of the error bar.

    python benchmarks/mrci_limit.py chromium 500 750 1000 1500 2000 --folder cr2

The integrals and every sweep are kept in the folder. So the same command goes on where it stopped,
and one with more bond dimensions adds them. The trial predicts the last run from the others.
Small bonds can lie off the line, so it is drawn from each bond on.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import common
from pyscf import gto, mcscf

import tn_cluster as tnc
from tn_cluster.mps.multireference.spaces import all_orbitals


def chromium() -> tnc.Hamiltonian:
    """Cr2/cc-pVDZ-DK at 1.68 Å, as in `examples/chromium_dimer.py`."""
    mol = gto.M(atom="Cr 0 0 0; Cr 0 0 1.68", basis="cc-pvdz-dk", symmetry="D2h", verbose=0)
    filled = {"Ag": 16, "B1g": 2, "B2g": 4, "B3g": 4, "Au": 0, "B1u": 10, "B2u": 6, "B3u": 6}
    mf = mol.RHF().sfx2c1e().set(irrep_nelec=filled).newton().run()
    mc = mf.CASSCF(12, 12).set(natorb=True, conv_tol=1e-6)
    active = {"Ag": 3, "B1u": 3, "B1g": 1, "Au": 1, "B2g": 1, "B3g": 1, "B2u": 1, "B3u": 1}
    core = {"Ag": 5, "B1u": 5, "B2g": 2, "B3g": 2, "B2u": 2, "B3u": 2}
    mc.run(mcscf.sort_mo_by_irrep(mc, mf.mo_coeff, active, core))
    return all_orbitals(mc, 10)


def nitrogen() -> tnc.Hamiltonian:
    """N2/cc-pVDZ, which takes a minute. At bond 1,500 its MRCISD energy is −109.27264163."""
    return all_orbitals(common.nitrogen("cc-pvdz", 1.1208).CASSCF(8, 10).run(), 2)


class System(NamedTuple):
    hamiltonian: Callable[[], tnc.Hamiltonian]
    inactive: int
    active: int
    ref_bond_dim: int
    tol: float


SYSTEMS = {
    "chromium": System(chromium, 8, 12, ref_bond_dim=1000, tol=5e-4),
    "nitrogen": System(nitrogen, 0, 8, ref_bond_dim=250, tol=1e-9),
}


def limit_row(series: list[tnc.MRCIResult], correction: str | None) -> list[str]:
    limit = tnc.extrapolate(series, correction=correction)
    earlier = tnc.extrapolate(series[:-1], correction=correction)
    predicted = earlier.energy + earlier.slope * limit.distances[-1]
    return [
        "MRCISD + Pople" if correction else "MRCISD",
        *(f"{line.energy:.6f} ± {line.error:.6f}" for line in (limit, earlier)),
        f"{predicted - limit.energies[-1]:+.6f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("system", choices=SYSTEMS)
    parser.add_argument("bonds", nargs="+", type=int, help="three or more")
    parser.add_argument("--folder", type=Path, default=Path())
    parser.add_argument("--launcher")
    parser.add_argument("--scratch")
    options = parser.parse_args()
    system = SYSTEMS[options.system]
    options.folder.mkdir(exist_ok=True)
    integrals = options.folder / f"{options.system}.h5"
    if not integrals.exists():
        tnc.save(integrals, system.hamiltonian())
    ham = tnc.load(integrals)

    series = []

    def row(bond: int) -> list[object]:
        result = tnc.mrci(
            ham,
            system.inactive,
            system.active,
            bond_dim=bond,
            ref_bond_dim=system.ref_bond_dim,
            wfnsym="Ag",
            tol=system.tol,
            checkpoint=options.folder / f"{options.system}-mrci.h5",
            launcher=options.launcher,
            scratch=options.scratch,
            progbar=True,
        )
        series.append(result)
        corrected = result.energy + result.corrections["pople"]
        return [bond, f"{result.discarded_weight:.2e}", f"{result.energy:.6f}", f"{corrected:.6f}"]

    header = ["Bond", "Discarded weight", "MRCISD", "With Pople's correction"]
    common.print_table(header, map(row, sorted(options.bonds)))
    header = ["Energy", "Limit", "Without the last run", "Its miss of the last run"]
    for first in range(len(series) - 2):
        print(f"\nThe line from bond {series[first].bond_dim} on:")
        common.print_table(header, (limit_row(series[first:], name) for name in (None, "pople")))


if __name__ == "__main__":
    main()
