"""Whether the reference is *isolated*: so far below all other states that none can overtake it.

A few of the lowest other product states challenge it, each with its second-order energy.
"""

from typing import NamedTuple

import numpy as np

from tn_cluster.clusters.basis.partition import FockConfiguration
from tn_cluster.clusters.sigma.tps_space import TPSSpace
from tn_cluster.tps.problem import Solution
from tn_cluster.tps.selection.pool import Pool, SearchLimits
from tn_cluster.tps.selection.rivals import Ranking

QUICK_SEARCH = SearchLimits(rounds=1, focks=24, states=8)
RESIDUAL = 1e-6

_CHALLENGING_LEVELS = 3
_SAFETY_FACTOR = 2.0
_DEGENERATE = 1e-5
_DOMINANT_WEIGHT = 0.9
_SCREEN_PER_GAP = 5e-3


class Challengers(NamedTuple):
    """The reference and then its challengers, and an εs that is enough to rank them."""

    space: TPSSpace
    screen: float


def starts_with(pool: Pool, reference: FockConfiguration) -> bool:
    """Whether the lowest of the pool is the mean field, and that is one state."""
    if not len(pool.space) or pool.space.widths[0] > 1:
        return False
    return len(TPSSpace.of([reference]).joined(pool.space[:1]).unique()) == 1


def challengers(pool: Pool) -> Challengers | None:
    """Choose the states most likely to fall below the pool's first. None if one is as low already.

    Those are a state of each of the next few levels, the lowest of each irrep, and the lowest with
    and without charge transfer.
    """

    def first_of_each(values: np.ndarray) -> np.ndarray:
        return np.unique(values, return_index=True)[1]

    gap = pool.energies[1] - pool.energies[0]
    if gap < _DEGENERATE:
        return None
    others = pool.part(slice(1, None))
    charges = others.space.occupations.sum(axis=2) - pool.space.occupations[0].sum(axis=1)
    by_level = first_of_each(others.energies.round(5))[:_CHALLENGING_LEVELS]
    by_irrep = first_of_each(others.irreps)
    by_charge_transfer = first_of_each(charges.any(axis=1))
    rows = np.append(0, 1 + np.unique([*by_level, *by_irrep, *by_charge_transfer]))
    return Challengers(pool.space[rows], _SCREEN_PER_GAP * gap)


def is_won(solution: Solution, ranking: Ranking) -> bool:
    """Whether the first root of `solution` is the reference, and stays the first of `ranking`."""
    if solution.vectors[0, 0] ** 2 < _DOMINANT_WEIGHT:
        return False
    if ranking.may_be_lowest(1, _SAFETY_FACTOR)[1:].any():
        return False
    # A state that is not among the challengers may gain as much as any that is.
    corrections = ranking.corrections.copy()
    corrections[1:] = corrections.max()
    worst_case = ranking._replace(corrections=corrections)
    return not worst_case.may_be_lowest(1, safety_factor=1.0)[1:].any()
