"""Coupling the clusters' spins to a total spin, one cluster after the other."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tn_cluster.clusters.spin.kernels.racah import clebsch_gordan
from tn_cluster.clusters.spin.kernels.recoupling import count_paths


class Members(NamedTuple):
    """The coupled states of one tuple, written out over the members of its multiplets."""

    projections: np.ndarray  # (product, cluster): each cluster's 2M.
    coefficients: np.ndarray  # (product, path), with orthonormal columns.


def spins_of(focks: np.ndarray) -> np.ndarray:
    """Find the 2S of each cluster from the sectors of top members, (…, cluster, nα or nβ)."""
    return focks[..., 0].astype(np.int64) - focks[..., 1]


def path_counts(spins: np.ndarray, total: int) -> np.ndarray:
    """Count the ways to couple each row of `spins` to `total`."""
    spins = np.ascontiguousarray(spins, np.int64)
    highest = int(spins.sum(axis=1).max(initial=0))
    counts = np.empty(len(spins), np.int64)
    count_paths(spins, total, np.empty((spins.shape[1] + 1, highest + 1), np.int64), counts)
    return counts


def spin_range(spins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the lowest and the highest 2S that the spins along the last axis can couple to."""
    highest = spins.sum(axis=-1)
    return np.maximum(2 * spins.max(axis=-1) - highest, highest % 2), highest


@lru_cache(maxsize=4096)
def members(spins: tuple[int, ...], total: int, projection: int) -> Members:
    """Expand each path of `spins` to `total`, for the member with 2M = `projection`."""
    projections = np.zeros((1, 0), np.int64)
    last_spins = np.zeros(1, np.int64)  # Where each path has got to.
    coefficients = np.ones((1, 1))
    for cluster, spin in enumerate(spins):
        later = spins[cluster + 1 :]
        sums = projections.sum(axis=1)
        # Only those products and paths go on that the later clusters can still complete.
        ms = np.arange(-spin, spin + 1, 2)
        product, m = np.nonzero(np.abs(sums[:, None] + ms - projection) <= sum(later))
        steps = [
            (path, coupled)
            for path, last in enumerate(last_spins.tolist())
            for coupled in range(abs(last - spin), last + spin + 1, 2)
            if _can_couple((coupled, *later), total)
        ]
        factors = np.empty((len(product), len(steps)))
        for column, (path, coupled) in enumerate(steps):
            reach = sum(spins[:cluster])
            table = _clebsch_gordan_table(int(last_spins[path]), spin, coupled, reach)
            factors[:, column] = (
                table[(sums[product] + reach) // 2, m] * coefficients[product, path]
            )
        projections = np.column_stack([projections[product], ms[m]])
        last_spins = np.array([coupled for _, coupled in steps], np.int64)
        coefficients = factors
    return Members(projections, coefficients)


def path_spins(spins: tuple[int, ...], total: int) -> np.ndarray:
    """List the 2S that each path has reached after each cluster, in the order of `members`."""
    paths: list[tuple[int, ...]] = [(0,)]
    for cluster, spin in enumerate(spins):
        paths = [
            (*path, coupled)
            for path in paths
            for coupled in range(abs(path[-1] - spin), path[-1] + spin + 1, 2)
            if _can_couple((coupled, *spins[cluster + 1 :]), total)
        ]
    return np.array(paths)[:, 1:]


def _can_couple(spins: tuple[int, ...], total: int) -> bool:
    return 2 * max(*spins, total) <= sum(spins) + total


@lru_cache(maxsize=4096)
def _clebsch_gordan_table(j1: int, j2: int, j: int, reach: int) -> np.ndarray:
    """Tabulate ⟨j1 m1 j2 m2|j⟩ as (m1, m2), where m1 runs from −`reach` to `reach`."""
    return np.array(
        [
            [clebsch_gordan(j1, m1, j2, m2, j) for m2 in range(-j2, j2 + 1, 2)]
            for m1 in range(-reach, reach + 1, 2)
        ]
    )
