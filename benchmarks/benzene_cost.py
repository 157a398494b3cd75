"""Time REPT2 on benzene at three bond dimensions, and project the runs of the paper's Table II.

    python benchmarks/benzene_cost.py 100 200 400 --folder benzene

The orbitals are those of `examples/benzene_mrpt.py`. The reference and each timing are kept in the
folder, so the same command goes on where it stopped.

The step on the external site and the steps on the orbitals grow with different powers of the bond.
So this runs block2's job itself, and times each step of the first sweep that has no noise.
"""

import argparse
import json
import os
import pickle
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import common
import numpy as np
from mrci_limit import nitrogen
from pyscf import gto, lo

import tn_cluster as tnc
from tn_cluster.mps.block2.cost import expected_cost
from tn_cluster.mps.block2.jobs import ExcitationSpace, MRPTJob, SweepLimits
from tn_cluster.mps.long_runs.resume import SavedWork
from tn_cluster.mps.multireference.problem import solve_active_space
from tn_cluster.mps.multireference.references import checked_choice
from tn_cluster.mps.multireference.spaces import checked_spaces
from tn_cluster.mps.multireference.zeroth_order import mrpt_job, operator_kinds
from tn_cluster.mps.placement import checked_placement

REFERENCE_BOND = 100
STACK_BYTES = 16 * 10**9
OPERATORS = operator_kinds("rept", 2)


class Timing(NamedTuple):
    """One sweep, in CPU seconds. `flop` counts the solver's products on the orbitals."""

    bond: int
    external_seconds: float
    orbital_seconds: float
    flop: float
    peak_bytes: int


def benzene() -> tnc.Hamiltonian:
    """cc-pVDZ, with the 30 localised valence orbitals first."""
    mol = gto.M(atom=tnc.honeycomb([(0, 0)]), basis="cc-pvdz", symmetry="Cs", verbose=0)
    mf = mol.RHF().run()
    to_minimal = gto.intor_cross("int1e_ovlp", mol, lo.iao.reference_mol(mol))
    orbitals = np.asarray(mf.mo_coeff)
    active, external = [], []
    for irrep in (0, 1):
        in_irrep = (mf.get_orbsym() == irrep) & (np.arange(mol.nao) >= 6)
        bonds = orbitals[:, in_irrep & (mf.mo_occ > 0)]
        empty = orbitals[:, in_irrep & (mf.mo_occ == 0)]
        empty = empty @ np.linalg.svd(empty.T @ to_minimal).U
        antibonds, rest = np.hsplit(empty, [bonds.shape[1]])
        for part in (bonds, antibonds):
            active.append(lo.PM(mol, part).set(init_guess="cholesky").kernel())
        external.append(rest)
    mo_coeff = np.hstack([orbitals[:, :6], *active, *external])
    return tnc.Hamiltonian.from_pyscf(mf, mo_coeff, frozen=6)


def write_job(path: Path, is_nitrogen: bool) -> None:
    """Solve the active space, and save the job that `mrpt` would hand to block2."""
    ham, n_active = (nitrogen(), 8) if is_nitrogen else (benzene(), 30)
    spaces = checked_spaces(ham, 0, n_active, 0)
    wanted = checked_choice(ham, spin=0, wfnsym=0, nroots=1, root=None)
    here = checked_placement(None, None)
    unsaved = SavedWork(None, "mrpt", {})
    problem = solve_active_space(ham, spaces, wanted, REFERENCE_BOND, REFERENCE_BOND, here, unsaved)
    two_sweeps = SweepLimits(REFERENCE_BOND, tol=1e-9, max_sweeps=2)
    job = mrpt_job(problem, problem.references[0], "rept", 2, two_sweeps, large_sites=True)
    path.write_bytes(pickle.dumps(job))


def timed_sweep(path: Path, bond: int) -> Timing:
    """Run the job in this process, which it leaves unfit for another."""
    from block2 import su2

    from tn_cluster.mps.block2.worker import mrpt

    job: MRPTJob = pickle.loads(path.read_bytes())
    job = replace(job, limits=job.limits._replace(bond_dim=bond))
    ends = []  # Of each step: the time, and its operations.
    blocking = su2.Linear.blocking

    def noted(*arguments: object) -> Any:
        step = blocking(*arguments)
        ends.append((time.process_time(), step.nflop))
        return step

    su2.Linear.blocking = noted
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        mrpt.solve({"job": job, "threads": 1, "memory": STACK_BYTES}, send=lambda _: None)

    # The last sweep goes forward, so its last step has the external site.
    times, flop = np.transpose(ends[-job.space.active - 1 :])
    seconds = np.diff(times)
    return Timing(bond, seconds[-1], seconds[:-1].sum(), flop[1:-1].sum(), common.peak_bytes())


def product_rate() -> float:
    """The operations a second of one core on large matrices."""
    matrix = np.ones((2000, 2000))
    return 2 * len(matrix) ** 3 / min(common.timed(np.dot, matrix, matrix)[0] for _ in range(3))


def power(timings: list[Timing], name: str) -> float:
    """The power of the bond by which one of the measures grows."""
    values = [getattr(timing, name) for timing in timings]
    return np.polyfit(np.log([timing.bond for timing in timings]), np.log(values), 1)[0]


def projected_hours(timings: list[Timing], bond: int, best_rate: float) -> tuple[float, float]:
    """The least and the most core-hours of a sweep.

    The external step grows with the bond or its square. The operations on the orbitals grow with
    their measured power or the cube, and run at the core's best rate or at the measured one.
    """
    last = timings[-1]
    growth = bond / last.bond
    least = (
        last.external_seconds * growth + last.flop * growth ** power(timings, "flop") / best_rate
    )
    most = last.external_seconds * growth**2 + last.orbital_seconds * growth**3
    return least / 3600, most / 3600


def gigabytes(space: ExcitationSpace, bond: int, n_ranks: int) -> list[float]:
    """The memory of a rank, the same with its operators on disk, and all the bonds' files."""
    cost = expected_cost(space, OPERATORS, bond, 1, n_ranks)
    return [
        size / 1e9 for size in (cost.fixed + cost.sites + cost.enlarged, cost.fixed, cost.files)
    ]


def report(timings: list[Timing], space: ExcitationSpace, targets: list[int]) -> None:
    header = ["Bond", "External step / s", "Other steps / s", "Their GFlop", "GB used", "Expected"]
    rows = []
    for bond, external_seconds, orbital_seconds, flop, peak_bytes in timings:
        measures = (external_seconds, orbital_seconds, flop / 1e9, peak_bytes / 1e9)
        rows.append([bond, *np.round([*measures, gigabytes(space, bond, 1)[0]], 1)])
    common.print_table(header, rows)

    best_rate = product_rate()
    for name in ("external_seconds", "orbital_seconds", "flop"):
        print(f"{name} grow with the power {power(timings, name):.1f}")
    print(f"Large products run at {best_rate / 1e9:.0f} GFlop/s")
    for bond in targets:
        least, most = projected_hours(timings, bond, best_rate)
        print(f"\nA sweep at bond {bond:,}: {least:,.0f} to {most:,.0f} core-hours")
        header = ["Ranks", "GB a rank", "With operators on disk", "GB of bonds' files"]
        rows = [[n, *map(round, gigabytes(space, bond, n))] for n in (1, 4, 8, 16, 32, 64)]
        common.print_table(header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bonds", nargs=3, type=int)
    parser.add_argument("--folder", type=Path, default=Path())
    parser.add_argument("--targets", nargs="+", type=int, default=[5_000, 10_000])
    parser.add_argument("--nitrogen", action="store_true", help="try the script on N2/cc-pVDZ")
    options = parser.parse_args()
    folder = options.folder.resolve()
    folder.mkdir(exist_ok=True)
    environment = {"OMP_NUM_THREADS": "1", "LD_PRELOAD": str(common.mkl_unlocker(folder) or "")}
    job_path = folder / "job.pickle"
    if not job_path.exists():
        common.in_fresh_process(write_job, job_path, options.nitrogen, **environment)

    timings = []
    for bond in options.bonds:
        path = folder / f"timing-{bond}.json"
        if not path.exists():
            timing = common.in_fresh_process(timed_sweep, job_path, bond, **environment)
            path.write_text(json.dumps(timing))
        timings.append(Timing(*json.loads(path.read_text())))
    report(sorted(timings), pickle.loads(job_path.read_bytes()).space, options.targets)


if __name__ == "__main__":
    main()
