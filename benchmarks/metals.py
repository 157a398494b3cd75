"""Exchange-coupled metals, beside block2: python benchmarks/metals.py PART FCIDUMP

The files are fe2s2.fcidump.gz, of Li and Chan, and cr2oh3.fcidump.gz, of the Mayhall group.
"""

import argparse
from collections.abc import Iterator
from typing import Any
from unittest import mock

import common
import numpy as np
from block2_baseline import time_to_accuracy
from block2_start import METALS

import tn_cluster as tnc

WAVENUMBERS = 219474.6313632
FE2S2_SINGLET = -116.6056091  # Li and Chan.
CR2_GAPS = np.array([0, 47.8, 147.5, 301.4])  # In cm⁻¹.
Rows = Iterator[list[Any]]


def warm_up() -> None:
    """Load the compiled kernels, on a system too small to matter."""
    from tn_cluster.tps.rungs import common_space

    common.warm_up()
    with mock.patch.multiple(common_space, MOST_EXACT_ELEMENTS=0, _FEWEST_ELEMENTS_PER_TUPLE=0):
        tnc.spin_ladder(tnc.hubbard([(0, 1), (1, 2)], 0.1, 4.0, nelec=3))


def timed_call(function: str, ham: tnc.Hamiltonian, options: dict[str, Any]) -> tuple[Any, ...]:
    warm_up()
    seconds, result = common.timed(getattr(tnc, function), ham, **options)
    return seconds, result, common.peak_bytes() / 1e9


def ours(function: str, ham: tnc.Hamiltonian, **options: Any) -> tuple[Any, ...]:
    """The seconds, result and peak GB of a plain call from the integrals, in a fresh process."""
    return common.in_fresh_process(timed_call, function, ham, options)


def singlet(name: str, ham: tnc.Hamiltonian) -> Rows:
    """Fe2S2 to 1 mEh. block2 is stopped by knowing the answer, and TPSCI by its own estimate."""
    yield [f"{name}, S = 0", "Time", "Error / mEh", "Its estimate", "Peak memory"]
    peer = common.in_fresh_process(
        time_to_accuracy, ham, FE2S2_SINGLET, 1e-3, 2, 800, 0, METALS[name]
    )
    error = f"{1e3 * (peer.energy - FE2S2_SINGLET):+.2f}"
    yield [
        f"block2, bond {peer.bond_dim}",
        f"{peer.seconds:.1f} s",
        error,
        "",
        f"{peer.peak_bytes / 1e9:.1f} GB",
    ]
    seconds, result, peak = ours("tpsci", ham, spin=0, tolerance=1e-3)
    errors = f"{1e3 * (result.energy - FE2S2_SINGLET):+.2f}", f"{1e3 * result.error:.2f}"
    yield ["tpsci(spin=0, tolerance=1e-3)", f"{seconds:.1f} s", *errors, f"{peak:.1f} GB"]


def ladder(name: str, ham: tnc.Hamiltonian) -> Rows:
    """The chromium ladder. block2's four runs are added up, sweep by sweep."""
    yield [name, "Time", "Gaps / cm⁻¹", "Worst error"]

    def row(label: str, seconds: float, energies: np.ndarray) -> list[str]:
        gaps = WAVENUMBERS * (energies - energies[0])
        return [
            label,
            f"{seconds:.1f} s",
            str(gaps[1:].round(1)),
            f"{np.abs(gaps - CR2_GAPS).max():.1f}",
        ]

    for method in ("tpsci", "pt2", "cepa"):
        seconds, result, _ = ours("spin_ladder", ham, method=method)
        label = f"spin_ladder, {method}, ± {WAVENUMBERS * result.errors.max():.1f}"
        yield row(label, seconds, result.energies)
    peers = [
        common.in_fresh_process(time_to_accuracy, ham, -np.inf, 0.0, 2, 800, spin, METALS[name])
        for spin in (0, 2, 4, 6)
    ]
    for sweeps in zip(*(peer.sweeps for peer in peers), strict=True):
        energies = np.array([sweep.energy for sweep in sweeps])
        seconds = sum(sweep.seconds for sweep in sweeps)
        yield row(f"block2, a sweep at bond {sweeps[0].bond_dim}", seconds, energies)


def spins(name: str, ham: tnc.Hamiltonian) -> Rows:
    """The cost of the singlet beside that of the highest spin, at one threshold."""
    yield [f"{name}: eps", "Singlet", "High spin", "Ratio"]
    highest = {"fe2s2": 10, "cr2oh3": 6}[name]
    for eps in (1e-6, 1e-7):
        runs = [ours("tpsci", ham, eps=eps, spin=spin) for spin in (0, highest)]
        cells = [f"{seconds:.1f} s, {result.dim:,} states" for seconds, result, _ in runs]
        yield [f"{eps:g}", *cells, f"{runs[0][0] / runs[1][0]:.1f}"]


def rungs(name: str, ham: tnc.Hamiltonian, bond_dim: int = 400) -> Rows:
    """Each rung of the default ladder, beside DMRG that starts from it."""
    yield ["2S", "spin_ladder", f"DMRG, bond {bond_dim}", "Difference / mEh", "Time"]
    seconds, result, peak = ours("spin_ladder", ham)
    errors = f"± {1e3 * result.error:.2f} mEh, gaps ± {1e3 * result.errors.max():.2f}"
    yield ["all", errors, f"{peak:.1f} GB", result.couplings, f"{seconds:.0f} s"]
    for spin, energy, state in zip(result.spins, result.energies, result.states, strict=True):
        seconds, peer = common.timed(tnc.dmrg, ham, bond_dim, spin=spin, guess=state, tol=1e-4)
        difference = f"{1e3 * (energy - peer.energy):+.2f}"
        yield [spin, f"{energy:.5f}", f"{peer.energy:.5f}", difference, f"{seconds:.0f} s"]


def main() -> None:
    parts = {part.__name__: part for part in (singlet, ladder, spins, rungs)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("systems", nargs="+", help="FCIDUMP files, or names like triphenylene")
    options = parser.parse_args()
    for name, ham in map(common.system, options.systems):
        rows = parts[options.part](name, ham)
        common.print_table(next(rows), rows)


if __name__ == "__main__":
    main()
