"""The term table: the Hamiltonian sorted by the clusters that it acts on (TPSCI paper, eq. 5).

    H = constant + Σ_I F_I + Σ_terms Σ_xy… g[x, y, …] O_x(I) O_y(J) …,    I < J < …

A term has two to four factors. Each puts the products O_x of one kind on one cluster (see
`basis/kinds.py`). For example, one term holds all the (p†q†r on I)(s on J) of eq. 7 that move an
α electron from J to I. Its integrals g include the sign of sorting the operators by cluster.

The products are normal-ordered against the given cluster densities. F_I is then the Hamiltonian
of cluster I in the mean field of the others, and the hopping between clusters carries the Fock
matrix. With no densities, nothing is shifted.

On a product state, a factor of odd length must also pass the electrons of all earlier clusters.
That fermion sign is not in the table: see `kernels/signs.py`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from tn_cluster.clusters.basis.kinds import CHANGES, DENSITY, IDENTITY, KINDS, LENGTHS, products
from tn_cluster.clusters.basis.local import LocalHamiltonian
from tn_cluster.clusters.basis.partition import Partition
from tn_cluster.clusters.kernels.integrals import fill_blocks
from tn_cluster.clusters.kernels.ladders import ORBITAL_SHIFT
from tn_cluster.clusters.terms import meanfield
from tn_cluster.hamiltonian import Hamiltonian, hartree_fock
from tn_cluster.hamiltonian.integrals import eri_among
from tn_cluster.runtime.machine import memory
from tn_cluster.runtime.machine.threads import parallel_map

NEGLIGIBLE = 1e-14
"""A block whose integrals are all smaller than this is rounding noise, and is left out."""

_BYTES_PER_INTEGRAL = 32
"""The table itself, and three copies while it is factorised."""

_N_TASKS = 16


@dataclass(frozen=True, eq=False)
class TermTable:
    """All 1- to 4-cluster terms of a Hamiltonian.

    Attributes
    ----------
    partition : Partition
    densities : tuple of ndarray
        The cluster densities, (spin, orbital, orbital), that the terms are normal-ordered against.
    constant : float
        The core energy, less the mean-field interaction that Σ F_I counts twice.
    local : tuple of LocalHamiltonian
        The one-cluster terms F_I.
    clusters, kinds, shapes : ndarray, shape (term, 4)
        For the other terms: the clusters in rising order, the kind of operator on each, and its
        number of products. Unused factors hold -1, the identity and 1.
    offsets, integrals : ndarray
        The block g of term t is `integrals[offsets[t]:offsets[t + 1]]`, in C order.
    """

    partition: Partition
    densities: tuple[np.ndarray, ...]
    constant: float
    local: tuple[LocalHamiltonian, ...]
    clusters: np.ndarray
    kinds: np.ndarray
    shapes: np.ndarray
    offsets: np.ndarray
    integrals: np.ndarray

    def shape(self, term: int) -> np.ndarray:
        """Count the products on each of a term's clusters."""
        return self.shapes[term][self.clusters[term] >= 0]

    def block(self, term: int) -> np.ndarray:
        """Give the integrals g of a term, with one axis for each of its clusters."""
        return self.integrals[self.offsets[term] : self.offsets[term + 1]].reshape(self.shape(term))

    def density_terms(self) -> np.ndarray:
        """List the Coulomb and exchange terms (p†q on I)(r†s on J).

        Beside the F_I, only these keep every sector, and so have diagonal elements.
        """
        return np.flatnonzero((self.kinds[:, :2] == DENSITY).all(axis=1))


class AllProducts(NamedTuple):
    """The products of every kind on every cluster, over the orbitals of the whole system."""

    codes: np.ndarray  # (product, 3)
    starts: np.ndarray  # (cluster, kind): the first row in `codes`.
    counts: np.ndarray  # (cluster, kind)


def term_table(
    ham: Hamiltonian,
    partition: Partition,
    densities: Sequence[np.ndarray] | None = None,
    spin_field: np.ndarray | None = None,
) -> TermTable:
    """Split `ham` over `partition`. Each density has the shape (spin, orbital, orbital).

    A `spin_field` is added to `ham.h1` for the α electrons, and subtracted for the β electrons.
    """
    if densities is None:
        densities = [np.zeros((2, len(orbitals), len(orbitals))) for orbitals in partition]
    one_body = np.array([ham.h1, ham.h1])
    if spin_field is not None:
        one_body += [spin_field, -spin_field]
    fock_matrix = one_body + hartree_fock.coulomb_exchange_of(
        ham, meanfield.assembled(partition, densities)
    )

    # A cluster treats its electrons exactly, so their mean field is taken out of F_I again.
    constant = ham.ecore
    local = []
    for orbitals, density in zip(partition, densities, strict=True):
        block = meanfield.block(orbitals)
        eri = eri_among(ham, orbitals)
        h1 = fock_matrix[block] - hartree_fock.coulomb_exchange(eri, density)
        constant -= 0.5 * np.vdot(h1 - one_body[block], density)
        local.append(LocalHamiltonian(h1, eri))

    clusters, kinds = _nonzero_terms(partition, fock_matrix, ham)
    listed = all_products(partition)
    has_products = listed.counts[clusters, kinds].all(axis=1)  # One orbital has no p†α q†α.
    clusters = clusters[has_products]
    kinds = kinds[has_products]
    shapes = listed.counts[clusters, kinds]
    offsets = np.concatenate([[0], np.cumsum(shapes.prod(axis=1))])
    integrals = _integrals(
        listed.codes, listed.starts[clusters, kinds], shapes, offsets, fock_matrix, ham.eri
    )
    return TermTable(
        partition=partition,
        densities=tuple(densities),
        constant=float(constant),
        local=tuple(local),
        clusters=clusters,
        kinds=kinds,
        shapes=shapes,
        offsets=offsets,
        integrals=integrals,
    )


def all_products(partition: Partition) -> AllProducts:
    """List the products of all clusters, with their orbitals numbered as in the whole system."""
    blocks = []
    for orbitals in partition:
        for kind in range(len(KINDS)):
            codes = products(len(orbitals), kind)
            renumbered = 4 * np.array(orbitals)[codes >> ORBITAL_SHIFT] + codes % 4
            blocks.append(np.where(codes < 0, -1, renumbered))
    counts = np.array([len(codes) for codes in blocks]).reshape(len(partition), -1)
    starts = counts.cumsum().reshape(counts.shape) - counts
    return AllProducts(np.concatenate(blocks), starts, counts)


def _integrals(
    codes: np.ndarray,
    first_rows: np.ndarray,
    shapes: np.ndarray,
    offsets: np.ndarray,
    fock_matrix: np.ndarray,
    eri: np.ndarray,
) -> np.ndarray:
    """Share out `fill_blocks` among the threads."""
    memory.require(_BYTES_PER_INTEGRAL * int(offsets[-1]), "The term table", "Use fewer orbitals.")
    integrals = np.empty(offsets[-1])
    h1 = np.ascontiguousarray(fock_matrix)
    terms_per_task = len(shapes) // _N_TASKS + 1

    def fill(start: int) -> None:
        terms = slice(start, start + terms_per_task)
        fill_blocks(codes, first_rows[terms], shapes[terms], offsets[start:], h1, eri, integrals)

    parallel_map(fill, range(0, len(shapes), terms_per_task))
    return integrals


def _nonzero_terms(
    partition: Partition, fock_matrix: np.ndarray, ham: Hamiltonian
) -> tuple[np.ndarray, np.ndarray]:
    """List the `clusters` and the `kinds` of the terms whose integrals are not all negligible."""
    largest_one_electron = _largest_by_cluster(np.abs(fock_matrix).max(0), partition)
    largest_two_electron = _largest_eri_by_cluster(ham, partition)
    clusters = [np.empty((0, 4), np.int64)]
    kinds = [np.empty((0, 4), np.int64)]
    for order in range(2, min(4, len(partition)) + 1):
        tuples = np.array(list(combinations(range(len(partition)), order)))
        padded_tuples = np.hstack([tuples, np.full((len(tuples), 4 - order), -1)])
        for term_kinds in _conserving_kinds(order):
            ladder_clusters = tuple(np.repeat(tuples, LENGTHS[list(term_kinds)], axis=1).T)
            largest = largest_one_electron if len(ladder_clusters) == 2 else largest_two_electron
            kept = padded_tuples[largest[ladder_clusters] > NEGLIGIBLE]
            clusters.append(kept)
            kinds.append(np.broadcast_to(term_kinds + (IDENTITY,) * (4 - order), kept.shape))
    return np.concatenate(clusters), np.concatenate(kinds)


@cache
def _conserving_kinds(order: int) -> tuple[tuple[int, ...], ...]:
    """List the choices of kinds on `order` clusters that make a one- or two-electron term."""
    longest = 4 - (order - 1)  # Each other cluster takes at least one ladder operator.
    candidates = [i for i, kind in enumerate(KINDS) if 1 <= kind.length <= longest]
    return tuple(
        kinds
        for kinds in product(candidates, repeat=order)
        if sum(KINDS[kind].length for kind in kinds) in (2, 4)
        and not CHANGES[list(kinds)].sum(0).any()
    )


def _largest_by_cluster(tensor: np.ndarray, partition: Partition) -> np.ndarray:
    """Find the largest magnitude in each block of clusters."""
    # The first axis goes slab by slab, so that no copy of the whole tensor is made.
    slabs = (tensor[list(orbitals)] for orbitals in partition)
    largest = np.array([np.maximum(slab.max(0), -slab.min(0)) for slab in slabs])
    for axis in range(1, tensor.ndim):
        largest = np.stack([largest.take(orbitals, axis).max(axis) for orbitals in partition], axis)
    return largest


def _largest_eri_by_cluster(ham: Hamiltonian, partition: Partition) -> np.ndarray:
    """Find the largest two-electron integral on each four clusters, however they are paired."""
    if ham._nonzero is None:
        largest = _largest_by_cluster(ham.eri, partition)
    else:  # A lattice lists its few nonzero integrals.
        cluster_of = np.empty(ham.norb, np.int64)
        for cluster, orbitals in enumerate(partition):
            cluster_of[list(orbitals)] = cluster
        indices = ham._nonzero.T
        largest = np.zeros((len(partition),) * 4)
        np.maximum.at(largest, tuple(cluster_of[indices]), np.abs(ham.eri[tuple(indices)]))
    other_pairings = np.maximum(largest.transpose(0, 2, 1, 3), largest.transpose(0, 3, 2, 1))
    return np.maximum(largest, other_pairings)
