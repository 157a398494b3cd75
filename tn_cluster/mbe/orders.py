"""The tuples of one order, their increments (eq. 2), and their children (eq. 3).

Tuples are the rows of an array of 16-bit object numbers, so that millions fit in memory. Each row
rises, and the rows are in lexicographic order.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np

from tn_cluster.runtime.machine import memory

ORDER_ZERO = np.empty((1, 0), np.uint16)
"""The one empty tuple. It stands for the occupied orbitals and the reference space alone."""

_CANDIDATES_AT_ONCE = 1 << 16


class Order(NamedTuple):
    """The tuples of one order, and their increments."""

    tuples: np.ndarray  # (tuple, order)
    increments: np.ndarray  # (tuple, quantity): the energy, then any dipole components.

    @property
    def energy(self) -> float:
        """E⁽ᵏ⁾ of eq. 1: the sum of the energy increments."""
        return float(self.increments[:, 0].sum())


def increments(
    tuples: np.ndarray, values: np.ndarray, lower_orders: Sequence[Order], n_objects: int
) -> np.ndarray:
    """Subtract from each tuple's value ε the increments of all its subsets (eq. 2).

    `lower_orders` starts at order 0. Screening rules out a closed formula for the sum.
    """
    out = values.copy()
    for k, lower in enumerate(lower_orders):
        lower_codes = _codes(lower.tuples, n_objects)
        for columns in combinations(range(tuples.shape[1]), k):
            subsets = np.searchsorted(lower_codes, _codes(tuples[:, columns], n_objects))
            out -= lower.increments[subsets]
    return out


def weights(tuples: Sequence[np.ndarray], n_objects: int) -> list[np.ndarray]:
    """Find how often each tuple's ε enters the sum of all increments. `tuples` starts at order 0.

    That is Σ (−1)^(|s| − |t|) over the tuples s that hold t. The orders are walked down. A set of k
    more objects is reached from t in k! ways, one object at a time, and all those tuples exist.
    """
    out: list[np.ndarray] = []
    supersets: list[np.ndarray] = []  # For each tuple of an order: how many have 0, 1, … more.
    for k in reversed(range(len(tuples))):
        counts: list[np.ndarray] = [np.ones(len(tuples[k]))]
        if supersets:
            codes = _codes(tuples[k], n_objects)
            subsets = [
                np.searchsorted(codes, _codes(np.delete(tuples[k + 1], column, axis=1), n_objects))
                for column in range(k + 1)
            ]
            for n_more, of_higher in enumerate(supersets, 1):
                reached = [np.bincount(rows, of_higher, len(codes)) for rows in subsets]
                counts.append(np.sum(reached, axis=0) / n_more)
        supersets = counts
        out.insert(0, (-1.0) ** np.arange(len(counts)) @ np.array(counts))
    return out


def children(parents: np.ndarray, is_significant: np.ndarray, n_objects: int) -> np.ndarray:
    """Append to each parent every later object d for which the set {Λ} of eq. 3 is significant.

    {Λ} holds the child without each of the parent's objects in turn. One of these that is not
    among the `parents` was screened away before, and is not significant.
    """
    k = parents.shape[1]
    survivors = [np.empty((0, k + 1), np.uint16)]
    survivors += _batches_of_children(parents, is_significant, n_objects)
    n_children = sum(map(len, survivors))
    bytes_each = 4 * k + 60  # Two copies of the row, then its values, increments and codes.
    memory.require(
        n_children * bytes_each,
        f"The {n_children:,} tuples of order {k + 1}",
        "Raise relaxation.",
    )
    return np.concatenate(survivors)


def has_children(parents: np.ndarray, is_significant: np.ndarray, n_objects: int) -> bool:
    """Tell whether `children` would find any, without the memory for them all."""
    return any(map(len, _batches_of_children(parents, is_significant, n_objects)))


def _batches_of_children(
    parents: np.ndarray, is_significant: np.ndarray, n_objects: int
) -> Iterator[np.ndarray]:
    k = parents.shape[1]
    if k == 0:
        yield np.arange(n_objects, dtype=np.uint16)[:, None]
        return
    # The last entry is above every code, so that no search runs off the end.
    significant = np.append(_codes(parents[is_significant], n_objects), 1)
    batch_size = _CANDIDATES_AT_ONCE // n_objects + 1
    for first in range(0, len(parents), batch_size):
        batch = parents[first : first + batch_size]
        rows, appended = np.nonzero(np.arange(n_objects) > batch[:, -1:])
        candidates = np.column_stack([batch[rows], appended.astype(np.uint16)])
        for dropped in range(k):
            subsets = _codes(np.delete(candidates, dropped, axis=1), n_objects)
            nearest = significant[np.searchsorted(significant, subsets)]
            candidates = candidates[nearest == subsets]
        yield candidates


def _codes(tuples: np.ndarray, n_objects: int) -> np.ndarray:
    """Give each tuple one integer that rises in lexicographic order, to look it up by.

    It is minus the number of possible tuples that come after it.
    """
    k = tuples.shape[1]
    largest = comb(n_objects, min(k, n_objects // 2))
    codes = np.zeros(len(tuples), np.int64 if largest < 1 << 62 else object)
    for position, column in enumerate(tuples.T):
        n_later = [comb(n_objects - 1 - number, k - position) for number in range(n_objects)]
        codes -= np.array(n_later, codes.dtype)[column]
    return codes
