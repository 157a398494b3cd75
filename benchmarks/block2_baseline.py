"""The speed baseline: how soon well-tuned DMRG in block2 comes within a tolerance of an energy.

    python benchmarks/block2_baseline.py FCIDUMP TARGET_ENERGY [--spin 2S] [--metal NAME]

Call `time_to_accuracy` once, in a fresh process. block2 keeps global state and resets the OpenMP
thread count, its BLAS kernel is fixed when it loads, and the peak memory is the whole process's.
"""

import argparse
import ctypes
import logging
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from block2_start import METALS, Metal, start_of
from common import mkl_unlocker, peak_bytes
from threadpoolctl import threadpool_info, threadpool_limits

from tn_cluster.hamiltonian import Hamiltonian

logger = logging.getLogger(__name__)

NOISES = (1e-5, 1e-6)  # One sweep with each, at every bond dimension.
DAVIDSON_THRESHOLD = 1e-6
INTEGRAL_CUTOFF = 1e-10
STACK_BYTES = 3 << 30  # Reserved, and resident only once it is used.
SEED = 1


class Sweep(NamedTuple):
    """One sweep, with the wall time from the integrals to its end."""

    bond_dim: int
    energy: float
    seconds: float


@dataclass(frozen=True)
class Baseline:
    """The state of a run at its last sweep.

    Attributes
    ----------
    seconds : float
        Wall time from the integrals, with ordering and building the MPO, without imports.
    bond_dim : int
        The spin-adapted bond dimension.
    energy : float
        The lowest two-site energy of the sweep.
    reached : bool
        Whether that energy is within the tolerance.
    peak_bytes : int
        The peak resident memory of the process.
    blas : str
        The BLAS library and kernel that block2 used.
    sweeps : tuple of Sweep
        All the sweeps.
    """

    seconds: float
    bond_dim: int
    energy: float
    reached: bool
    peak_bytes: int
    blas: str
    sweeps: tuple[Sweep, ...] = field(repr=False)


def time_to_accuracy(
    ham: Hamiltonian,
    target_energy: float,
    tolerance: float = 1e-3,
    threads: int = 2,
    max_bond: int = 400,
    spin: int | None = None,
    metal: Metal | None = None,
) -> Baseline:
    """Run spin-adapted DMRG until the first sweep that is within `tolerance` of `target_energy`.

    Parameters
    ----------
    ham : Hamiltonian
        Over localised orbitals, in any order.
    target_energy, tolerance : float
        In hartree.
    threads : int
        For block2.
    max_bond : int
        The bond dimension doubles from 25, or 50 for a metal, and the run gives up after this one.
    spin : int, optional
        2S. By default |nα − nβ|.
    metal : Metal, optional
        Its ions and bridges, which give the order and the starting occupations.
    """
    with tempfile.TemporaryDirectory(prefix="block2_") as scratch:
        unlocked = _unlock_mkl(Path(scratch))
        from pyblock2.driver.core import DMRGDriver, MPOAlgorithmTypes, SymmetryTypes

        began = time.perf_counter()
        with threadpool_limits(1, user_api="blas"):  # Idle BLAS threads would spin beside block2's.
            start = start_of(ham, metal)
        order = start.order
        bonds = [bond for bond in _bond_dimensions(start.bond_dim, max_bond) for _ in NOISES]
        driver = DMRGDriver(
            stack_mem=STACK_BYTES, scratch=scratch, n_threads=threads, symm_type=SymmetryTypes.SU2
        )
        driver.bw.b.Random.rand_seed(SEED)
        alpha, beta = ham.nelec
        spin = abs(alpha - beta) if spin is None else spin
        driver.initialize_system(n_sites=ham.norb, n_elec=alpha + beta, spin=spin)
        # block2 needs contiguous arrays, and writes to them.
        mpo = driver.get_qc_mpo(
            h1e=ham.h1[np.ix_(order, order)].copy(),
            g2e=ham.eri[np.ix_(order, order, order, order)].copy(),
            ecore=ham.ecore,
            integral_cutoff=INTEGRAL_CUTOFF,
            algo_type=MPOAlgorithmTypes.Conventional,  # Up to twice as fast as the default.
            iprint=0,
        )
        logger.info("MPO built at %.1f s", time.perf_counter() - began)
        occupations = start.occupations[order].tolist()
        mps = driver.get_random_mps("KET", bond_dim=bonds[0], occs=occupations)
        # With n_sweeps=-1 the solver is only set up, so its environments last between our sweeps.
        driver.dmrg(
            mpo,
            mps,
            n_sweeps=-1,
            bond_dims=bonds,
            noises=list(NOISES) * (len(bonds) // len(NOISES)),
            thrds=[DAVIDSON_THRESHOLD] * len(bonds),
            store_wfn_spectra=False,
        )
        solver = driver._dmrg
        solver.me.init_environments(False)
        sweeps = []
        for sweep, bond in enumerate(bonds):
            energy = float(solver.solve(sweep + 1, mps.center == 0, 0.0, sweep))
            seconds = time.perf_counter() - began
            sweeps.append(Sweep(bond, energy, seconds))
            logger.info("bond %d: %.6f at %.1f s", bond, energy, seconds)
            if energy <= target_energy + tolerance:
                break
        driver.finalize()
    return Baseline(
        seconds,
        bond,
        energy,
        abs(energy - target_energy) <= tolerance,
        peak_bytes(),
        _blas(unlocked),
        tuple(sweeps),
    )


def _bond_dimensions(first_bond: int, max_bond: int) -> Iterator[int]:
    bond = first_bond
    while bond < max_bond:
        yield bond
        bond *= 2
    yield max_bond


def _unlock_mkl(scratch: Path) -> bool:
    """Load `common.mkl_unlocker`, which must come before block2. Returns whether that was done."""
    library = None if "block2" in sys.modules else mkl_unlocker(scratch)
    if library is not None:
        ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)
    return library is not None


def _blas(unlocked: bool) -> str:
    import block2

    library = ctypes.CDLL(block2.__file__)
    if not hasattr(library, "MKL_Get_Version_String"):
        pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
        return ", ".join(f"{pool['internal_api']} {pool.get('architecture')}" for pool in pools)
    text = ctypes.create_string_buffer(256)
    library.MKL_Get_Version_String(text, len(text) - 1)
    version = text.value.decode().partition("Version ")[2].partition(" ")[0]
    return f"MKL {version}, kernel chosen by {'instruction set' if unlocked else 'vendor'}"


def main() -> None:
    """Time one FCIDUMP file, logging each sweep."""
    parser = argparse.ArgumentParser(description="Time block2 to within 1 mEh of an energy.")
    parser.add_argument("fcidump")
    parser.add_argument("target_energy", type=float)
    parser.add_argument("--spin", type=int, help="2S (default: the file's MS2)")
    parser.add_argument("--metal", choices=METALS, help="(default: from the file's name)")
    parser.add_argument("--max-bond", type=int, default=400)
    arguments = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    ham = Hamiltonian.from_fcidump(arguments.fcidump)
    metal = METALS.get(arguments.metal or Path(arguments.fcidump).name.partition(".")[0])
    baseline = time_to_accuracy(
        ham, arguments.target_energy, max_bond=arguments.max_bond, spin=arguments.spin, metal=metal
    )
    logger.info("%s", baseline)


if __name__ == "__main__":
    main()
