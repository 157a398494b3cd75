"""Greedy changes to a partition. Of equal gains, the first in the order of the loops wins.

`labels` is the group of each vertex, and is changed in place. `gains[p, q]` is what the partition
earns by putting p and q in one group. `table` is scratch of its shape, and `sizes` of one row's.
"""

import numpy as np

from tn_cluster.runtime.machine.jit import hot_kernel


@hot_kernel
def _count(labels: np.ndarray, sizes: np.ndarray) -> None:
    sizes[:] = 0
    for label in labels:
        sizes[label] += 1


@hot_kernel
def merge(
    gains: np.ndarray, labels: np.ndarray, max_size: int, table: np.ndarray, sizes: np.ndarray
) -> None:
    """Join the two groups that gain most, for as long as any do."""
    n_vertices = len(gains)
    _count(labels, sizes)
    between = table
    between[:] = 0.0
    for p in range(n_vertices):
        for q in range(n_vertices):
            between[labels[p], labels[q]] += gains[p, q]
    for _ in range(n_vertices - 1):
        best_gain = 0.0
        kept = absorbed = 0
        for first in range(n_vertices):
            for second in range(first + 1, n_vertices):
                if between[first, second] > best_gain and sizes[first] + sizes[second] <= max_size:
                    best_gain = between[first, second]
                    kept, absorbed = first, second
        if kept == absorbed:
            return
        for vertex in range(n_vertices):
            if labels[vertex] == absorbed:
                labels[vertex] = kept
        for group in range(n_vertices):
            between[kept, group] += between[absorbed, group]
            between[absorbed, group] = 0.0
        for group in range(n_vertices):
            between[group, kept] += between[group, absorbed]
            between[group, absorbed] = 0.0
        sizes[kept] += sizes[absorbed]
        sizes[absorbed] = 0


@hot_kernel
def improve(
    gains: np.ndarray,
    labels: np.ndarray,
    max_size: int,
    least_gain: float,
    table: np.ndarray,
    sizes: np.ndarray,
) -> None:
    """Move one vertex to another group, or swap two, for as long as that gains `least_gain`."""
    n_vertices = len(gains)
    pull = table  # (vertex, group), beyond that of the vertex's present group.
    for _ in range(n_vertices**2):
        _count(labels, sizes)
        pull[:] = 0.0
        move_gain = swap_gain = least_gain
        moved = destination = first = second = -1
        for p in range(n_vertices):
            for q in range(n_vertices):
                pull[p, labels[q]] += gains[p, q]
            present = pull[p, labels[p]]
            for group in range(n_vertices):
                pull[p, group] -= present
                if pull[p, group] > move_gain and sizes[group] < max_size:
                    move_gain = pull[p, group]
                    moved, destination = p, group
        for p in range(n_vertices):
            for q in range(p + 1, n_vertices):
                gain = pull[p, labels[q]] + pull[q, labels[p]] - 2 * gains[p, q]
                if gain > swap_gain and labels[p] != labels[q]:
                    swap_gain = gain
                    first, second = p, q
        if moved < 0 and first < 0:
            return
        if move_gain >= swap_gain:
            labels[moved] = destination
        else:
            labels[first], labels[second] = labels[second], labels[first]
