"""Cutting a weighted graph into small groups with little weight between them."""

import numpy as np

from tn_cluster.runtime.finite import finite

_RESTARTS = 12


def groups(weight: np.ndarray, max_size: int, penalty: float) -> list[list[int]]:
    """A partition with a high Σ (weight − penalty) over the pairs inside its groups."""
    gains = finite(weight - penalty, "A weight between two orbitals") * (1 - np.eye(len(weight)))
    rng = np.random.default_rng(0)
    found = []
    for attempt in range(_RESTARTS):
        noise = rng.normal(size=gains.shape) * 0.25 * (attempt > 0)
        labels = _merged(gains * np.exp(noise + noise.T), np.arange(len(gains)), max_size)
        found.append(
            _improved(gains, _merged(gains, _improved(gains, labels, max_size), max_size), max_size)
        )
    best = max(found, key=lambda labels: round(gains[labels[:, None] == labels].sum(), 10))
    return sorted(np.flatnonzero(best == label).tolist() for label in np.unique(best))


def _merged(gains: np.ndarray, labels: np.ndarray, max_size: int) -> np.ndarray:
    """Join the two groups that gain most, for as long as any do."""
    labels, members = labels.copy(), np.eye(len(gains))[labels]
    between, sizes = members.T @ gains @ members, members.sum(axis=0)
    for _ in range(len(gains) - 1):
        allowed = np.triu(between * (sizes[:, None] + sizes <= max_size), 1)
        a, b = np.unravel_index(allowed.argmax(), allowed.shape)
        if allowed[a, b] <= 0:
            break
        labels[labels == b] = a
        for array in (between, between.T, sizes):
            array[a] += array[b]
            array[b] = 0
    return labels


def _improved(gains: np.ndarray, labels: np.ndarray, max_size: int) -> np.ndarray:
    """Move one member, or swap two, for as long as that gains."""
    labels, count = labels.copy(), len(gains)
    for _ in range(count**2):
        pull = gains @ np.eye(count)[labels]
        pull -= pull[np.arange(count), labels][:, None]
        moves = pull * (np.bincount(labels, minlength=count) < max_size)
        swaps = (pull[:, labels] + pull[:, labels].T - 2 * gains) * (labels[:, None] != labels)
        if max(moves.max(), swaps.max()) <= 1e-12 * np.abs(gains).max():
            break
        if moves.max() >= swaps.max():
            member, labels[member] = divmod(int(moves.argmax()), count)
        else:
            pair = list(divmod(int(swaps.argmax()), count))
            labels[pair] = labels[pair[::-1]]
    return labels
