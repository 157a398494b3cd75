"""The arrays that the FOIS kernels work on: the sorted kets, and each thread's scratch space."""

from typing import NamedTuple

import numpy as np

from tn_cluster.clusters.basis.sectors import sector_size
from tn_cluster.clusters.kernels.packing import layout
from tn_cluster.clusters.kernels.tally import Tally
from tn_cluster.clusters.kernels.walk import CACHED_VALUES, Kets, Walk
from tn_cluster.clusters.sigma.tps_space import TPSSpace
from tn_cluster.clusters.terms.clustered_hamiltonian import ClusteredHamiltonian
from tn_cluster.runtime.machine import memory
from tn_cluster.runtime.machine.buffers import sparse_zeros
from tn_cluster.runtime.machine.threads import thread_count

FEW_KETS = 500
"""With fewer, a pass is so short that starting its tasks and clearing its buffers matter."""

_TALLY_ENTRIES = 1 << 22
"""The most product states that a thread holds at once. Larger targets take several passes."""

_TALLY_SHARE = 1 / 8
"""The share of the memory budget for the tallies of all threads."""

_SPARE_ELEMENTS = 1024

# A sector of a large cluster is always truncated. So these limits on its states are never met.
_MOST_STATES_IN_A_KEY = 1 << 30
_MOST_STATES_IN_A_COLUMN = 1 << 20


class ThreadBuffers(NamedTuple):
    """The scratch arrays of one thread."""

    walk: Walk
    tally: Tally
    e_q: np.ndarray  # The zeroth-order energy of each entry of the tally.


def ket_order(space: TPSSpace, magnitudes: np.ndarray) -> np.ndarray:
    """Sort product states by Fock configuration, and then by falling magnitude."""
    return np.lexsort((-magnitudes, space.focks.labels))


def sorted_kets(
    clustered_ham: ClusteredHamiltonian,
    space: TPSSpace,
    vectors: np.ndarray,
    magnitudes: np.ndarray,
    column_rows: np.ndarray,
) -> Kets:
    """Put the product states of `vectors` in their `ket_order`."""
    order = ket_order(space, magnitudes)
    packing = layout(_largest_sectors(clustered_ham) - 1)
    return Kets(
        focks=space.occupations[space.focks.firsts],
        starts=space.focks.starts,
        magnitudes=magnitudes[order],
        coefficients=np.ascontiguousarray(vectors.T[order]),
        keys=packing.pack(space.states[order]),
        column_rows=column_rows[order],
        packing=packing,
    )


def tally_size(kets: Kets) -> int:
    """Choose the tally's length: a power of two that fits the budget."""
    n_words = kets.keys.shape[1]
    n_roots = kets.coefficients.shape[1]
    bytes_per_entry = 8 * (n_words + n_roots + 2)  # With its hash slots and its E_Q.
    affordable = _TALLY_SHARE * memory.budget() / (bytes_per_entry * thread_count())
    wanted = int(min(_TALLY_ENTRIES, affordable))
    return 1 << (max(wanted, least_entries(kets)) - 1).bit_length()


def least_entries(kets: Kets) -> int:
    """Find the shortest tally in which halving a target always ends.

    It has room for the kets of any one Fock configuration and for a walk's output, four times over.
    """
    return 4 * (int(np.diff(kets.starts).max()) + walk_length(kets))


def walk_length(kets: Kets) -> int:
    """Choose how many elements a walk finds at a time: at least a whole column."""
    return _longest_column(kets) + _SPARE_ELEMENTS


def thread_buffers(
    clustered_ham: ClusteredHamiltonian, kets: Kets, n_entries: int, values_shape: tuple[int, int]
) -> ThreadBuffers:
    """Allocate one thread's scratch arrays, with a tally of `n_entries`."""
    n_words = kets.keys.shape[1]
    n_found = walk_length(kets)
    walk = Walk(
        position=np.zeros(4, np.int64),
        frames=np.zeros((4, 7), np.int64),
        bounds=np.empty((4, 2)),
        partial_keys=np.empty((4, n_words), np.int64),
        tensors=np.empty(CACHED_VALUES + 3 * (clustered_ham.largest_contracted_core + 1)),
        cache_index=np.zeros((_longest_column(kets), 3), np.int64),
        run_kets=np.empty(n_found, np.int64),
        run_starts=np.empty(n_found + 1, np.int64),
        keys=np.empty((n_words, n_found), np.int64),
        elements=np.empty(n_found),
    )
    allocate = sparse_zeros if len(kets.keys) < FEW_KETS else np.empty
    tally = Tally(
        keys=allocate((n_words, n_entries), np.int64),
        values=allocate(values_shape, float),
        hash_table=allocate((2 * n_entries,), np.uint32),
        counters=np.zeros(5, np.int64),
    )
    return ThreadBuffers(walk, tally, allocate((n_entries,), float))


def _largest_sectors(clustered_ham: ClusteredHamiltonian) -> np.ndarray:
    """Count the states in each cluster's largest sector, the half-filled one."""
    sizes = [sector_size(norb, (norb // 2, norb // 2)) for norb in clustered_ham.sizes]
    return np.array([min(size, _MOST_STATES_IN_A_KEY) for size in sizes])


def _longest_column(kets: Kets) -> int:
    return min(int(kets.packing.masks.max()), _MOST_STATES_IN_A_COLUMN) + 1
