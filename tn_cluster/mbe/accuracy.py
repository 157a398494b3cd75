"""How far each tuple is converged, and what error that can leave in the sum.

The energy is Σ w_t ε_t, with the integer weights w_t = Σ_(s ⊇ t) (−1)^(|s| − |t|) over the tuples s
that were solved. They reach the thousands at the low orders. So errors δ_t in the tuples leave at
most Σ |w_t| δ_t, if none of them cancel.
"""

from collections.abc import Sequence
from math import comb
from typing import NamedTuple

import numpy as np

from tn_cluster.mbe import orders
from tn_cluster.mbe.screening import UNSCREENED_ORDERS, MBEScreening

LARGEST_SOLVER_ERROR = 3.8e-5
"""The paper's accuracy, 0.1 kJ/mol. A larger bound on the sum gives a warning."""

_ERROR_OF_AN_ORDER = 5e-6
_SCREENED_WEIGHT = 2  # The mean |w| that is expected where tuples are screened.
_SHARE_OF_THRESHOLD = 0.03  # Larger errors would decide which increments pass the screening.
_TIGHTEST = 1e-14
_LOOSEST = 1e-10
_ROUNDING = 1e-15  # In each tuple.
_FOR_DIPOLES = 1e-17  # A dipole's error is the root of the energy's.


class Tolerances(NamedTuple):
    """The errors that the solvers may leave in the energies of one tuple, in hartree."""

    base: float
    fci: float


def tolerances(
    order: int, n_tuples: int, n_objects: int, screening: MBEScreening, has_dipole: bool
) -> Tolerances:
    """Share out the error that one order may add to the sum, by the weights that it can expect.

    The weights are known only at the end. The unscreened orders expect those of an expansion that
    stops one order after them, and holds all its tuples.
    """
    n_higher = max(UNSCREENED_ORDERS + 1 - order, 0)
    weight = max(comb(max(n_objects - order - 1, 0), n_higher), _SCREENED_WEIGHT)
    by_weight = _ERROR_OF_AN_ORDER / (weight * n_tuples)
    by_screening = _SHARE_OF_THRESHOLD * screening.threshold(order) or _LOOSEST
    tolerance = min(max(min(by_weight, by_screening), _TIGHTEST), _LOOSEST)
    return Tolerances(base=tolerance, fci=_FOR_DIPOLES if has_dipole else tolerance)


def unrecorded_error(order: int) -> float:
    """Give the error of a tuple from a checkpoint that holds none.

    Those were converged to a fixed residual: 1e-7 through order 3, 1e-6 at order 4, and then 1e-5.
    """
    return 1e-13 if order <= 3 else 1e-12 if order == 4 else 1e-10


def error_of_sum(
    tuples: Sequence[np.ndarray], errors: Sequence[np.ndarray], n_objects: int
) -> float:
    """Compute Σ |w_t| δ_t, from the tuples of each order and their errors."""
    weights = orders.weights(tuples, n_objects)
    by_order = zip(weights, errors, strict=False)  # A checkpoint may hold more orders.
    return float(sum(np.abs(weight) @ (error + _ROUNDING) for weight, error in by_order))
