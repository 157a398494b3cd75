"""What the benchmarks share: systems, reference energies, fresh processes and tables."""

import argparse
import multiprocessing
import os
import platform
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar
from unittest import mock

import numpy as np
from scipy.optimize import linear_sum_assignment

import tn_cluster as tnc

T = TypeVar("T")

NEAR_EXACT = {
    "biphenyl": -454.8381626,  # FCI
    "triphenylbenzene": -919.6314,  # The extrapolation in the TPS-CEPA paper.
    # block2's limit in bond dimension, good to 0.05 mEh.
    "triphenylene": -680.56635,
    "dibenzopyrene": -906.29414,
    "quaterphenyl": -919.63215,
    "phenylene4": -915.93838,
    "terphenyl": -681.67950,
    "perylene": -755.42736,
}


SKELETONS = {
    "terphenyl": lambda: tnc.honeycomb([(0, 0), (1, 0), (2, 0)]),
    "perylene": lambda: fused_rings([(0, 0), (1, 0), (0, 1), (-1, 2), (0, 2)]),
}
"""The atoms of the molecules that `honeycomb` has no name for."""


def fused_rings(centres: Iterable[Sequence[int]]) -> list[tuple[str, np.ndarray]]:
    """A flat hydrocarbon whose hexagons share edges, with C–C 1.40 Å and C–H 1.08 Å."""
    angles = np.pi / 3 * np.arange(6)
    corners = 1.40 * np.column_stack([np.sin(angles), np.cos(angles), 0 * angles])
    lattice = 1.40 * np.array([(3**0.5, 0, 0), (3**0.5 / 2, 1.5, 0)])
    carbons: list[np.ndarray] = []
    for position in (
        np.array(centre) @ lattice + corner for centre in centres for corner in corners
    ):
        if all(np.linalg.norm(position - other) > 0.1 for other in carbons):
            carbons.append(position)
    hydrogens = []
    for carbon in carbons:
        bonds = [other - carbon for other in carbons if 0.1 < np.linalg.norm(other - carbon) < 1.5]
        if len(bonds) == 2:
            hydrogens.append(carbon - 1.08 / 1.40 * (bonds[0] + bonds[1]))
    return [("C", carbon) for carbon in carbons] + [("H", hydrogen) for hydrogen in hydrogens]


def system(argument: str, canonical: bool = False) -> tuple[str, tnc.Hamiltonian]:
    """The name and π Hamiltonian of an FCIDUMP file, an xyz file, or a name for `honeycomb`.

    With `canonical`, an xyz file's π* space is the canonical orbitals with the most 2pz weight.
    """
    from pyscf import gto
    from pyscf.tools import mo_mapping

    name = Path(argument).name.partition(".")[0]
    if argument.endswith(".xyz"):
        mol = gto.M(atom=argument, basis="cc-pvdz", verbose=0, max_memory=12000)
        mf = mol.RHF().density_fit().run(conv_tol=1e-8)
        if canonical:
            weights = mo_mapping.mo_comps("C 2pz", mol, mf.mo_coeff)
            kept = (mf.mo_occ > 0) | (weights >= np.sort(weights)[-mol.elements.count("C")])
            mf.mo_coeff, mf.mo_occ = mf.mo_coeff[:, kept], mf.mo_occ[kept]
        return name, tnc.pi_space(mf)
    if Path(argument).exists():
        return name, tnc.Hamiltonian.from_fcidump(argument)

    atoms = SKELETONS[argument]() if argument in SKELETONS else tnc.honeycomb(argument)
    mol = gto.M(atom=atoms, basis="sto-3g", verbose=0)
    return argument, tnc.pi_space(mol.RHF().run())


def nitrogen(basis: str, bond: float = 1.0977) -> Any:
    """The RHF object of N2, in D2h."""
    from pyscf import gto

    return gto.M(atom=f"N 0 0 0; N 0 0 {bond}", basis=basis, symmetry="D2h", verbose=0).RHF().run()


def diatomic(atom: str, bond: float, basis: str) -> tuple[tnc.Hamiltonian, list[list[int]]]:
    """N2 or F2 with frozen cores, and the TPSCI paper's clusters: 2s, σ, πx, πy, then d."""
    from pyscf import gto

    mol = gto.M(atom=f"{atom} 0 0 0; {atom} 0 0 {bond}", basis=basis, symmetry="D2h", verbose=0)
    filled = {"Ag": 6, "B1u": 4, "B2u": 2, "B3u": 2} | ({"B2g": 2, "B3g": 2} if atom == "F" else {})
    mf = mol.RHF().set(irrep_nelec=filled).run()
    lowdin = np.linalg.eigh(mf.get_ovlp())
    weights = (
        lowdin.eigenvectors * lowdin.eigenvalues**0.5 @ lowdin.eigenvectors.T @ mf.mo_coeff[:, 2:]
    ) ** 2
    shells = [("s",), ("pz",), ("px",), ("py",), ("dxy", "dx2-y2"), ("dxz",), ("dyz",), ("dz^2",)]
    members = np.array(
        [[label[2][1:] + label[3] in shell for label in mol.ao_labels(False)] for shell in shells]
    )
    slots = np.repeat(np.arange(8), members.sum(axis=1) - 2 * (np.arange(8) == 0))
    owners = slots[linear_sum_assignment((members @ weights)[slots].T, maximize=True)[1]]
    clusters = [np.flatnonzero(owners == i).tolist() for i in np.unique(owners)]
    return tnc.Hamiltonian.from_pyscf(mf, frozen=2), clusters


def system_parser(description: str | None) -> argparse.ArgumentParser:
    """A command line that takes systems."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("systems", nargs="+", help="FCIDUMP files, or names like triphenylene")
    return parser


def plaquettes(side: int, between: float = 0.125) -> tnc.Hamiltonian:
    """A half-filled Hubbard lattice of side × side plaquettes at U = 5, plaquette by plaquette."""
    number = np.arange(4 * side**2).reshape(side, side, 2, 2).swapaxes(1, 2).reshape(2 * side, -1)
    edges = [
        (a, b) for grid in (number, number.T) for row in grid.tolist() for a, b in pairwise(row)
    ]
    hops = [1.0 if a // 4 == b // 4 else between for a, b in edges]
    return tnc.hubbard(edges, hops, 5.0, nelec=number.size)


def timed(function: Callable[..., T], *args: Any, **options: Any) -> tuple[float, T]:
    """Seconds, and the value."""
    start = time.perf_counter()
    value = function(*args, **options)
    return time.perf_counter() - start, value


def rings(ham: tnc.Hamiltonian) -> list[range]:
    """Each run of six orbitals."""
    return [range(first, first + 6) for first in range(0, ham.norb, 6)]


def warm_up() -> None:
    """Import everything and load the compiled kernels, on a system too small to matter."""
    ham = tnc.hubbard([(i, i + 1) for i in range(7)], 1.0, 4.0, nelec=8)
    ref = tnc.cmf(ham, [range(4), range(4, 8)])
    tnc.tpsci(ref, 1e-9)
    tnc.tpsci(ref, 1e-12, spin=0, tucker=0)
    # The short way to a tolerance starts above 12 orbitals.
    dimers = tnc.hubbard([(i, i + 1) for i in range(13)], ([1.0, 0.1] * 7)[:-1], 1.0, nelec=14)
    tnc.tpsci(dimers, tolerance=1e-3)


def in_fresh_process(function: Callable[..., T], *args: Any, **environment: str) -> T:
    """Call `function` in a new interpreter, with these environment variables."""
    context = multiprocessing.get_context("spawn")
    with mock.patch.dict(os.environ, environment), ProcessPoolExecutor(1, context) as pool:
        return pool.submit(function, *args).result()


def peak_bytes() -> int:
    """The most memory that this process has held."""
    # Linux's ru_maxrss starts from the parent's size; VmHWM does not.
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def machine() -> str:
    """The processor, and the kernel of each BLAS that is loaded."""
    from threadpoolctl import threadpool_info

    info = Path("/proc/cpuinfo")
    text = info.read_text().partition("model name")[2] if info.exists() else ""
    name = text.partition(":")[2].partition("\n")[0].strip() or platform.processor()
    kernels = [
        f"{Path(pool['filepath']).parent.name}: {pool.get('architecture', pool['internal_api'])}"
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    ]
    return f"{name}, {os.cpu_count()} cores; BLAS {', '.join(kernels)}"


def best_blas() -> dict[str, str]:
    """The environment that gives PySCF's older OpenBLAS the kernel that NumPy's has picked."""
    from threadpoolctl import threadpool_info

    for pool in threadpool_info():
        if "numpy" in pool["filepath"] and pool.get("architecture"):
            return {"OPENBLAS_CORETYPE": pool["architecture"]}
    return {}


def mkl_unlocker(folder: Path) -> Path | None:
    """Build a library that lets MKL pick its kernels by instruction set, as on Intel's processors.

    It overrides MKL's vendor test in a process that loads it first. None without a C compiler.
    """
    compiler = shutil.which("cc")
    if sys.platform != "linux" or compiler is None:
        return None
    library = folder.resolve() / "vendor.so"
    built = subprocess.run(
        [compiler, "-shared", "-fPIC", "-x", "c", "-o", str(library), "-"],
        input=b"int mkl_serv_intel_cpu_true(void) { return 1; }",
        capture_output=True,
    )
    return library if built.returncode == 0 else None


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """In Markdown, each row as soon as it is known."""
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|", flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
