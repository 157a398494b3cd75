"""How `solver_error` compares with the true error: python -m benchmarks.mbe_error DRAW

The molecules are the gauntlet's. Each is expanded through order 4, where the weights are large, and
again over the same tuples with each converged to 1e-14.
"""

import argparse
import warnings
from unittest import mock

import numpy as np

import tn_cluster as tnc
from benchmarks import common
from benchmarks.gauntlet.systems import drawn
from tn_cluster.mbe import accuracy, survey

ROUNDING = 2e-12  # Of a total energy of up to a few thousand hartree.


def errors(ham: tnc.Hamiltonian, base: str) -> tuple[float, float]:
    """The true error, and the bound."""
    result = tnc.mbe_fci(ham, base, max_order=4)
    same_tuples = iter(result._members[1:])
    last_order = len(result._members) - 1
    with (
        mock.patch.object(accuracy, "tolerances", lambda *_: accuracy.Tolerances(1e-14, 1e-14)),
        mock.patch("tn_cluster.mbe.mbe.screened_children", lambda *_: next(same_tuples)),
        mock.patch(
            "tn_cluster.mbe.mbe.is_last_order",
            lambda order, *_: order.tuples.shape[1] == last_order,
        ),
    ):
        tight = tnc.mbe_fci(ham, base, max_order=4)
    assert result.solver_error is not None
    return abs(result.energy - tight.energy), result.solver_error


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("draw", type=int, help="the seed")
    parser.add_argument("--systems", type=int, default=100)
    options = parser.parse_args()
    warnings.simplefilter("ignore", tnc.ConvergenceWarning)

    found: dict[str, list[tuple[float, float]]] = {"ccsd": [], "hf": []}
    with mock.patch.object(survey, "_SPACE_SIZES", (100,)):  # Which state it is does not matter.
        for number in range(options.systems):
            system = drawn(options.draw, number)
            for base in found if system.is_molecule else ():
                try:
                    error, bound = errors(system.ham, base)
                except (tnc.InputError, tnc.SolverError) as refusal:
                    print(f"{system.name}, {base}: {str(refusal)[:70]}", flush=True)
                    continue
                print(f"{system.name}, {base}: {error:.1e}, bound {bound:.1e}", flush=True)
                found[base].append((error, bound))

    rows = []
    for base, pairs in found.items():
        error, bound = np.transpose(pairs)
        ratios = error / (bound + ROUNDING)
        outside = (ratios > 1).sum()
        spread = f"{np.median(ratios):.3f}, {ratios.max():.2f}"
        rows.append([base, len(pairs), outside, spread, f"{error.max():.1e}"])
    header = ["Base", "Expansions", "Outside the bound", "Error / bound: median, worst"]
    common.print_table([*header, "Largest error / Eh"], rows)


if __name__ == "__main__":
    main()
