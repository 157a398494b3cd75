"""Every solver's defaults against exact diagonalisation: python -m benchmarks.gauntlet DRAW"""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from benchmarks import common
from benchmarks.gauntlet.report import summary, tried
from benchmarks.gauntlet.trials import TRIALS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("draw", type=int, help="the seed; the defaults were tuned on 1 and 2")
    parser.add_argument("--systems", type=int, default=100)
    parser.add_argument("--trials", nargs="+", choices=TRIALS, default=list(TRIALS))
    parser.add_argument("--cache", type=Path, help="a folder that keeps the exact states")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()

    os.environ.update(common.best_blas(), OMP_NUM_THREADS="1")
    task, rows = partial(tried, options.draw, options.trials, options.cache), []
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        for row in pool.map(task, range(options.systems)):
            rows.append(row)
            print(row.name + ", easy" * row.is_easy, flush=True)
            for name, outcome in row.outcomes.items():
                flag = "ok  " if TRIALS[name].is_acceptable(outcome) else "FAIL"
                error = f"{1e3 * outcome.verdict.error:+.3f} mEh"
                print(f"  {flag} {name}: {error}, {outcome.seconds:.1f} s. {outcome.said[:100]}")
    header = ["Call", "Right", "Silent misses", "Worst silent / mEh", "Outside `.error`"]
    header += ["Warned", "Warned, easy", "Median, longest / s"]
    common.print_table(header, (summary(name, rows) for name in options.trials))


if __name__ == "__main__":
    main()
