"""Grown cluster bases on the gauntlet's systems, against full CI.

python -m benchmarks.grown_trial DRAW FIRST LAST

Each system of nine or more orbitals gets a cluster of eight to ten, made of its automatic ones.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import tn_cluster as tnc
from benchmarks import common
from benchmarks.gauntlet.cache import solved

CALLS: dict[str, dict[str, Any]] = {
    "plain": {},
    "tolerance-1e-3": {"tolerance": 1e-3},
    "tolerance-1e-4": {"tolerance": 1e-4},
    "spin": {"tolerance": 1e-4},
    "four-roots": {"nroots": 4, "tolerance": 1e-3},
}


def with_large_cluster(ham: tnc.Hamiltonian) -> tnc.CMFResult:
    """Give the first eight or more orbitals of the automatic clusters to one."""
    automatic = tnc.cmf(ham)
    order = [orbital for cluster in automatic.clusters for orbital in cluster]
    ends = np.cumsum([len(cluster) for cluster in automatic.clusters])
    size = next((end for end in ends if 8 <= end <= min(10, ham.norb - 1)), 8)
    return tnc.cmf(automatic.hamiltonian, [order[:size], order[size:]])


def rows(draw: int, numbers: range, calls: list[str], cache: Path | None) -> Iterator[list[Any]]:
    for number in numbers:
        system, exact, e_lowest_spin = solved(draw, number, cache)
        if system.ham.norb < 9:
            continue
        with warnings.catch_warnings(action="ignore"):
            ref = with_large_cluster(system.ham)
        for call in calls:
            options = CALLS[call] | {"grow": True}
            expected = exact.energies[: options.get("nroots", 1)]
            if call == "spin":
                options["spin"] = abs(system.ham.nelec[0] - system.ham.nelec[1])
                expected = np.array([e_lowest_spin])
            start = time.process_time()
            with warnings.catch_warnings(record=True, action="always") as caught:
                result = tnc.tpsci(ref, **options)
            seconds = time.process_time() - start
            errors = result.energies - expected
            worst = np.argmax(np.abs(errors) - result.errors)
            yield [
                f"{number}: {system.name}",
                call,
                f"{errors[worst]:+.1e}",
                f"{result.errors[worst]:.1e}",
                f"{abs(errors[worst]) / max(result.errors[worst], 1e-9):.2f}",
                f"{seconds:.1f} s",
                str(caught[0].message)[:60] if caught else "",
            ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("draw", "first", "last"):
        parser.add_argument(name, type=int)
    parser.add_argument("--calls", nargs="+", choices=CALLS, default=list(CALLS))
    parser.add_argument("--cache", type=Path, help="a folder for the exact states")
    options = parser.parse_args()
    numbers = range(options.first, options.last + 1)
    header = ["System", "Call", "Error", "Its estimate", "Ratio", "CPU time", "Warning"]
    common.print_table(header, rows(options.draw, numbers, options.calls, options.cache))


if __name__ == "__main__":
    main()
