"""The caches of recoupling matrices that the kernels fill, kept from one call to the next."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from tn_cluster.clusters.sigma.tps_space import TPSSpace
from tn_cluster.clusters.spin.coupling import path_counts, spins_of
from tn_cluster.clusters.spin.kernels.recoupling import (
    HAS_OVERFLOWED,
    N_WALK_ROWS,
    RecouplingCache,
    SpinStructures,
    find_recoupling,
)
from tn_cluster.runtime.errors import MemoryBudgetError
from tn_cluster.runtime.machine import memory
from tn_cluster.runtime.machine.buffers import sparse_zeros

_MOST_ELEMENTS = 1 << 23
_FEWEST_ELEMENTS = 1 << 16
_BYTES_PER_ELEMENT = 22
"""With its share of the hash table."""

_ELEMENTS_PER_SLOT = 4
_BUDGET_SHARE = 1 / 40
"""For each thread's cache."""


class Recoupler:
    """The recouplings of one operator's spin structures, on clusters of up to `most_spins` 2S."""

    def __init__(self, structures: SpinStructures, most_spins: list[int]) -> None:
        self.structures = structures
        self._most_spins = most_spins
        highest = max(most_spins)
        self._steps = sparse_zeros((sum(most_spins) + 1, highest + 1, highest + 1, 27 * 27))
        self._pattern_numbers: dict[bytes, int] = {}
        self._idle_caches: list[RecouplingCache] = []
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[SpinStructures, list[int]]]:
        """Leave the caches behind, on the way to an executor's workers."""
        return type(self), (self.structures, self._most_spins)

    def patterns(self, focks: np.ndarray) -> np.ndarray:
        """Number Fock configurations by their clusters' spins, alike in every call."""
        numbers = self._pattern_numbers
        with self._lock:
            listed = [
                numbers.setdefault(spins.tobytes(), len(numbers)) for spins in spins_of(focks)
            ]
        return np.array(listed, np.int64)

    def tuple_patterns(self, tuples: TPSSpace) -> np.ndarray:
        """Do the same for each tuple."""
        return self.patterns(tuples.occupations[tuples.focks.firsts])[tuples.focks.labels]

    @contextmanager
    def cache(self) -> Iterator[RecouplingCache]:
        """Lend the present thread a cache."""
        with self._lock:
            cache = self._idle_caches.pop() if self._idle_caches else self._empty_cache()
        yield cache
        if cache.counters[HAS_OVERFLOWED]:
            raise MemoryBudgetError(
                "The clusters' spins can couple in too many ways. Use fewer, larger clusters."
            )
        with self._lock:
            self._idle_caches.append(cache)

    def matrix(self, structure: int, fock: np.ndarray, spin: int) -> np.ndarray:
        """Write out the R of a structure that keeps every spin, between the paths to `spin`."""
        (width,) = path_counts(spins_of(fock[None]), spin)
        (pattern,) = self.patterns(fock[None])
        matrix = np.zeros((width, width))
        with self.cache() as cache:
            elements = slice(*find_recoupling(cache, structure, pattern, fock, spin))
            matrix[tuple(cache.paths[elements].T)] = cache.values[elements]
        return matrix

    def _empty_cache(self) -> RecouplingCache:
        n_clusters = len(self._most_spins)
        affordable = _BUDGET_SHARE * memory.budget() / _BYTES_PER_ELEMENT
        # A few small clusters have few matrices, and a small table stays in the processor's cache.
        expected = 64.0 * len(self.structures.scales) * np.prod(np.add(self._most_spins, 1.0))
        wanted = int(np.clip(min(affordable, expected), _FEWEST_ELEMENTS, _MOST_ELEMENTS))
        n_elements = 1 << (wanted.bit_length() - 1)
        return RecouplingCache(
            structures=self.structures,
            slots=sparse_zeros((n_elements // _ELEMENTS_PER_SLOT, 3), np.int64),
            paths=sparse_zeros((n_elements, 2), np.uint32),
            values=sparse_zeros((n_elements,)),
            counters=np.zeros(3, np.int64),
            steps=self._steps,
            completions=np.empty((2, n_clusters + 1, sum(self._most_spins) + 5), np.int64),
            walk=np.empty((N_WALK_ROWS, n_clusters + 1), np.int64),
            products=np.empty(n_clusters + 1),
        )
