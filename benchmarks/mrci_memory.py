"""The memory and disk that `mrci` and `mrpt` expect, beside what two sweeps on N2 take."""

import argparse
import logging
import os
import re
import tempfile
import threading
import warnings
from contextlib import suppress
from pathlib import Path

import common
import numpy as np
import psutil

import tn_cluster as tnc
from tn_cluster.mps.multireference.spaces import all_orbitals

# Basis, whether the point group is used, inactive orbitals, variant, bond, and a budget in GB.
CASES = [
    ("cc-pvtz", True, 0, "cisd", 200, None),
    ("cc-pvtz", True, 0, "cisd", 800, None),
    ("cc-pvtz", True, 2, "rept", 300, None),
    ("cc-pvtz", True, 0, "nevpt", 200, None),
    ("cc-pvdz", True, 0, "cisdt", 200, None),
    ("cc-pvdz", False, 2, "cisd", 300, None),
    ("cc-pvtz", False, 0, "cisd", 100, None),
    ("cc-pvtz", False, 0, "cisd", 100, 0.4),
]


class Watcher(logging.Handler):
    """Reads the run's estimate from its log, and measures its processes and its files."""

    def __init__(self, scratch: Path) -> None:
        super().__init__()
        self.expected = ["", ""]
        self.memory = self.disk = 0
        self._scratch = scratch
        self.has_ended = threading.Event()

    def emit(self, record: logging.LogRecord) -> None:
        self.expected = (
            re.findall(r"(\S+) GB of (?:memory|disk)", record.getMessage()) or self.expected
        )

    def watch(self) -> None:
        while not self.has_ended.wait(0.05):
            with suppress(OSError, psutil.Error):
                children = psutil.Process().children(recursive=True)
                usages = [child.memory_info() for child in children]
                self.memory = max([self.memory, *(usage.rss - usage.shared for usage in usages)])
                files = sum(512 * path.stat().st_blocks for path in self._scratch.rglob("*"))
                self.disk = max(self.disk, files)


def without_symmetry(ham: tnc.Hamiltonian) -> tnc.Hamiltonian:
    """With a weak random field, so that no hidden parity is left either."""
    field = 1e-4 * np.random.default_rng(0).normal(size=ham.h1.shape)
    return tnc.Hamiltonian(ham.h1 + field + field.T, ham.eri, ham.ecore, nelec=ham.nelec)


def row(basis: str, has_group: bool, inactive: int, variant: str, bond: int, budget: float | None):
    ham = all_orbitals(common.nitrogen(basis, 1.1208).CASSCF(8, 10).run(), 2)
    ham = ham if has_group else without_symmetry(ham)
    solve = tnc.mrpt if variant.endswith("pt") else tnc.mrci
    os.environ["TN_CLUSTER_MEMORY_GB"] = str(budget or "")
    log = logging.getLogger("tn_cluster")
    log.setLevel(logging.INFO)
    with tempfile.TemporaryDirectory() as scratch:
        watcher = Watcher(Path(scratch))
        log.addHandler(watcher)
        threading.Thread(target=watcher.watch, daemon=True).start()
        options = {"variant": variant, "bond_dim": bond, "max_sweeps": 2, "scratch": scratch}
        result = solve(ham, inactive, 8 - inactive, wfnsym=0 if has_group else None, **options)
        watcher.has_ended.set()
        log.removeHandler(watcher)
    memory, disk = watcher.expected
    name = f"{basis}, {'D2h' if has_group else 'C1'}, {variant}, {inactive} inactive"
    measured = [f"{nbytes / 1e9:.3g}" for nbytes in (watcher.memory, watcher.disk)]
    return [
        name,
        bond,
        budget or "",
        memory,
        measured[0],
        disk,
        measured[1],
        f"{result.energy:.8f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", type=int, default=range(len(CASES)))
    warnings.simplefilter("ignore", tnc.ConvergenceWarning)
    header = ["Run", "Bond", "Budget", "Memory expected", "used", "Disk expected", "used", "Energy"]
    common.print_table(header, (row(*CASES[number]) for number in parser.parse_args().cases))


if __name__ == "__main__":
    main()
