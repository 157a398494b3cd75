"""The limit of a series of TPSCI steps, and how far it may be from the FCI energy."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tn_cluster.clusters.action import FirstOrder
from tn_cluster.runtime.errors import InputError
from tn_cluster.runtime.fit import fitted
from tn_cluster.tps.problem import Solution
from tn_cluster.tps.rivals import Standings


class Point(NamedTuple):
    """One root at one step."""

    correction: float  # The size of its second-order energy.
    total: float
    leading_weight: float
    largest: float


def points(solution: Solution, found: FirstOrder, standings: Standings) -> list[Point]:
    weights = np.square(solution.vectors).max(axis=1)
    return [
        Point(*own, found.largest)
        for own in zip(standings.corrections, standings.energies, weights, strict=True)
    ]


def limit(series: Sequence[Point]) -> tuple[float, float]:
    distances, totals = np.array(series[-3:])[:, :2].T
    try:
        line = fitted("", distances, totals)
    except InputError:  # One point, or nothing has changed: the whole correction is in doubt.
        return totals[-1], distances[-1] if len(totals) > 1 else np.inf
    way = abs(line.energy - totals[-1]) * (0.7 if len(totals) == 2 else 0.5)
    return line.energy, max(line.error, way, distances[-1] / 10)


def with_crossings(energies: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The error of each energy as the k-th lowest, where close roots may yet change places."""
    order = np.argsort(energies, kind="stable")
    below = energies[order] - np.sort(energies - errors)
    above = np.sort(energies + errors) - energies[order]
    widened = np.empty(len(order))
    widened[order] = np.maximum(below, above)
    return np.maximum(widened, errors)
