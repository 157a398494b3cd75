"""Time from the integrals to an energy within 1 mEh: `tpsci(ham, tolerance=1e-3)` beside block2."""

import statistics
import tempfile
from typing import Any, NamedTuple

import common
from block2_baseline import time_to_accuracy

import tn_cluster as tnc

LADDER = (5e-7, 2e-7, 1e-7, 5e-8, 2e-8, 1e-8, 5e-9)


class Run(NamedTuple):
    """One calculation, with finding the clusters and cMF."""

    seconds: float
    energy: float
    error: float
    peak_bytes: int


def timed(ham: tnc.Hamiltonian, options: dict[str, Any]) -> Run:
    common.warm_up()
    seconds, result = common.timed(tnc.tpsci, ham, **options)
    return Run(seconds, result.energy, result.error, common.peak_bytes())


def variational(ham: tnc.Hamiltonian, target: float) -> str:
    """The first singlet run down the ladder of thresholds that is within 1 mEh without PT2."""
    for eps in LADDER:
        run = common.in_fresh_process(timed, ham, {"eps": eps, "pt2": None, "spin": 0})
        if run.energy - target < 1e-3:
            break
    return f"{run.seconds:.1f} s, eps {eps:g}, {1e3 * (run.energy - target):+.2f} mEh"


def compile_seconds() -> float:
    return common.timed(common.warm_up)[0]


def row(argument: str, repeats: int, has_variational: bool) -> list[str]:
    name, ham = common.system(argument)
    target = common.NEAR_EXACT[name]
    plain = {"tolerance": 1e-3}
    peers, runs = [], []
    for _ in range(repeats):  # Interleaved, so that a slow spell of the machine hits both alike.
        peers.append(common.in_fresh_process(time_to_accuracy, ham, target))
        runs.append(common.in_fresh_process(timed, ham, plain))
    theirs = statistics.median(peer.seconds for peer in peers)
    ours = statistics.median(run.seconds for run in runs)
    return [
        name,
        f"{theirs:.1f} s, bond {peers[0].bond_dim}"
        + ("" if peers[0].reached else " (not reached)"),
        f"{ours:.2f} s",
        f"{theirs / ours:.1f}",
        f"{1e3 * (runs[0].energy - target):+.2f}",
        f"{1e3 * runs[0].error:.2f}",
        f"{runs[0].peak_bytes / 1e9:.2f} GB",
        variational(ham, target) if has_variational else "",
    ]


def main() -> None:
    parser = common.system_parser(__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--variational", action="store_true", help="also time it without PT2")
    parser.add_argument("--compiling", action="store_true", help="also time a first call")
    options = parser.parse_args()
    print(common.machine())
    header = ["System", "block2", "TPSCI", "Times sooner", "Error / mEh", "Its estimate"]
    header += ["Peak memory", "Variational alone"]
    rows = (row(system, options.repeats, options.variational) for system in options.systems)
    common.print_table(header, rows)
    if options.compiling:
        with tempfile.TemporaryDirectory() as empty:
            seconds = common.in_fresh_process(compile_seconds, NUMBA_CACHE_DIR=empty)
        print(f"\nA first call, with imports and compiling: {seconds:.0f} s")


if __name__ == "__main__":
    main()
