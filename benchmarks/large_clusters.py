"""Cluster bases that grow: python benchmarks/large_clusters.py PART [FCIDUMP]

| Part | Shows |
|---|---|
| equal | Two clusters of eight orbitals: grown and lowest-energy bases of one size, against DMRG |
| sizes | A polyene of 8, 10 or 12 orbitals under an ethylene, against DMRG |
| iron | The ladder of [Fe2OCl6]²⁻, from fe2ocl6.fcidump.gz of the Mayhall group |
| iron_dmrg | Its highest rung by DMRG |
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from typing import Any

import common
import numpy as np
from pyscf import gto

import tn_cluster as tnc

WAVENUMBERS = 219474.6313632
Rows = Iterator[list[Any]]
Atoms = list[tuple[str, np.ndarray]]


def polyene(n_carbons: int) -> Atoms:
    """An all-trans chain in the xy plane, with bonds of 1.35 and 1.45 Å. The carbons come first."""
    along = [np.array([0.866, 0.5 * (-1) ** i, 0.0]) for i in range(n_carbons)]
    steps = [(1.35, 1.45)[i % 2] * along[i] for i in range(n_carbons - 1)]
    carbons = np.cumsum([np.zeros(3), *steps], axis=0)
    hydrogens = [carbon - (0, 1.08 * (-1) ** i, 0) for i, carbon in enumerate(carbons)]
    hydrogens += [carbons[0] - 1.08 * along[1], carbons[-1] + 1.08 * along[-1]]
    return [("C", xyz) for xyz in carbons] + [("H", xyz) for xyz in hydrogens]


def stacked(n_carbons: int) -> Atoms:
    """Two such chains, 3.4 Å apart and slipped."""
    chain = polyene(n_carbons)
    return chain + [(element, xyz + np.array([1.0, 0.3, 3.4])) for element, xyz in chain]


def pi_space(atoms: Atoms) -> tnc.Hamiltonian:
    return tnc.pi_space(gto.M(atom=atoms, basis="sto-3g", verbose=0).RHF().density_fit().run())


def halves(atoms: Atoms) -> tnc.CMFResult:
    """The cMF with a cluster for each half of the carbons."""
    ham = pi_space(atoms)
    return tnc.cmf(ham, np.arange(ham.norb).reshape(2, -1).tolist())


def kept_states(result: tnc.TPSCIResult) -> int:
    return sum(len(states.energies) for states in result._solution.basis.blocks.values())


def with_cpu_time(function: Any, *arguments: Any, **options: Any) -> tuple[Any, str]:
    start = time.process_time()
    return function(*arguments, **options), f"{time.process_time() - start:.0f} s"


def equal(_: str | None) -> Rows:
    yield ["System", "max_states", "Lowest: kept", "Error / mEh", "Grown: kept", "Error / mEh"]
    for name, atoms in {"C16H18": polyene(16), "two C8H10": stacked(8)}.items():
        ref = halves(atoms)
        exact = tnc.dmrg(ref, 400, tol=1e-8)
        yield [name, f"DMRG {exact.energy:.7f}, discarded {exact.discarded_weight:.0e}", *[""] * 4]
        for count in (10, 40):
            row: list[Any] = [name, count]
            for grow in (False, True):
                result = tnc.tpsci(ref, 1e-8, spin=0, max_states=count, grow=grow)
                row += [kept_states(result), f"{1e3 * (result.energy - exact.energy):.4f}"]
            yield row


def sizes(_: str | None, orbitals: tuple[int, ...] = (8, 10, 12)) -> Rows:
    yield ["Orbitals", "cMF", "TPSCI", "Kept", "Error", "Its estimate", "Peak memory"]
    ethylene = [(element, xyz + np.array([3.0, 0.3, 3.2])) for element, xyz in polyene(2)]
    for size in orbitals:
        ham = pi_space(polyene(size) + ethylene)
        clusters = [range(size), range(size, size + 2)]
        ref, cmf_time = with_cpu_time(tnc.cmf, ham, clusters, optimize_orbitals=False)
        result, seconds = with_cpu_time(tnc.tpsci, ref, spin=0, tolerance=1e-3)
        errors = [
            f"{result.energy - tnc.dmrg(ref, 200, tol=1e-7).energy:.0e}",
            f"{result.error:.0e}",
        ]
        peak = f"{common.peak_bytes() / 1e9:.1f} GB"
        yield [size, cmf_time, seconds, kept_states(result), *errors, peak]


def iron_reference(path: str | None) -> tnc.CMFResult:
    clusters = [range(10), range(10, 16), range(16, 26)]
    ham = tnc.Hamiltonian.from_fcidump(path)
    return tnc.cmf(ham, clusters, [(5, 0), (3, 3), (0, 5)], spin_averaged=True)


def iron(path: str | None) -> Rows:
    yield ["Cluster bases", "Singlet", "S = 5", "Gaps / cm⁻¹", "J / cm⁻¹", "CPU time", "Peak"]
    ref = iron_reference(path)
    calls: dict[str, dict[str, Any]] = {
        "grown": {"tolerance": 5e-5},
        "lowest 100": {"tolerance": 5e-5, "max_states": 100},
        "lowest 200": {"tolerance": 5e-5, "max_states": 200},
        "grown, by the plain call": {},
    }
    for label, options in calls.items():
        ladder, seconds = with_cpu_time(tnc.spin_ladder, ref, **options)
        yield [
            label,
            f"{ladder.energy:.6f} ± {ladder.error:.6f}",
            f"{ladder.energies[-1]:.6f}",
            ", ".join(f"{gap:.1f}" for gap in WAVENUMBERS * ladder.gaps[1:]),
            f"{ladder.couplings[0, 2]:.2f} ± {ladder.couplings.errors[0, 2]:.2f}",
            seconds,
            f"{common.peak_bytes() / 1e9:.1f} GB",
        ]


def iron_dmrg(path: str | None) -> Rows:
    yield ["Bond", "S = 5", "Discarded weight"]
    ref = iron_reference(path)
    result = None
    for bond_dim in (150, 300):
        with warnings.catch_warnings(action="ignore"):
            result = tnc.dmrg(ref, bond_dim, spin=10, guess=result, tol=2e-6, max_sweeps=6)
        yield [bond_dim, f"{result.energy:.6f}", f"{result.discarded_weight:.1e}"]


def main() -> None:
    parts = {part.__name__: part for part in (equal, sizes, iron, iron_dmrg)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("fcidump", nargs="?")
    options = parser.parse_args()
    rows = parts[options.part](options.fcidump)
    common.print_table(next(rows), rows)


if __name__ == "__main__":
    main()
