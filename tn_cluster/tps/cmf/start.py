"""The product state that the minimisation starts from."""

from collections.abc import Iterable, Sequence
from math import comb

import numpy as np

from tn_cluster.clusters.basis.partition import (
    FockConfiguration,
    Partition,
    checked_occupations,
    checked_partition,
)
from tn_cluster.clusters.basis.sectors import sector_size
from tn_cluster.hamiltonian import Hamiltonian
from tn_cluster.orbitals.clustering import find_clusters
from tn_cluster.orbitals.occupations import default_occupations
from tn_cluster.runtime.machine import memory
from tn_cluster.runtime.machine.threads import parallel_map, thread_count
from tn_cluster.tps.cmf.cluster_states import SectorProblem
from tn_cluster.tps.cmf.functional import ClusterFrame, MeanField, ProductState
from tn_cluster.tps.cmf.integrals import Repulsion
from tn_cluster.tps.cmf.result import CMFResult
from tn_cluster.tps.cmf.symmetry import ProductSymmetry, cleaned_frame, keeps_point_group

GivenClusters = Iterable[Iterable[int]]
GivenOccupations = Iterable[Sequence[int]]


def first_product(
    ham: Hamiltonian,
    clusters: GivenClusters | None,
    occupations: GivenOccupations | None,
    guess: CMFResult | None,
    spin_averaged: bool,
) -> ProductState:
    """Check the clusters and occupations, and give each cluster a state of one irrep."""
    frame = _first_frame(ham, clusters, occupations, guess, spin_averaged)
    if guess is None or guess.clusters != frame.partition or guess.occupations != frame.fock:
        return _in_uniform_field(frame)
    product = ProductState(frame, guess.vectors)
    if keeps_point_group(frame):
        return ProductState(*ProductSymmetry.of(product).cleaned(product))
    return product


def _first_frame(
    ham: Hamiltonian,
    clusters: GivenClusters | None,
    occupations: GivenOccupations | None,
    guess: CMFResult | None,
    spin_averaged: bool,
) -> ClusterFrame:
    """Take the clusters, occupations and orbitals from the user, the guess, or the defaults."""
    # A guess, and the result of `find_clusters`, bring occupations and orbitals. Lists do not.
    source: CMFResult | GivenClusters
    if clusters is not None:
        source = clusters
    elif guess is not None:
        source = guess
    else:
        source = find_clusters(ham)
    partition = checked_partition(getattr(source, "clusters", source), ham.norb)
    rotation = getattr(source, "rotation", None) if guess is None else guess.rotation
    if occupations is None:
        occupations = getattr(source, "occupations", None)
    if occupations is None:
        in_start_orbitals = ham if rotation is None else ham.rotated(rotation)
        occupations = default_occupations(in_start_orbitals, partition)
    fock = checked_occupations(occupations, partition, ham.nelec)
    _require_memory(partition, fock)
    if rotation is None:
        rotation = np.eye(ham.norb)
    return cleaned_frame(
        ClusterFrame(ham, Repulsion(ham), partition, fock, spin_averaged, rotation)
    )


def _in_uniform_field(frame: ClusterFrame) -> ProductState:
    """Put each cluster in its ground state, in the field of evenly spread electrons."""
    densities = []
    for orbitals, sector in zip(frame.partition, frame.fock, strict=True):
        electrons = np.full(2, sum(sector) / 2) if frame.spin_averaged else np.array(sector)
        densities.append(np.multiply.outer(electrons / len(orbitals), np.eye(len(orbitals))))
    field = MeanField(frame, densities)
    operators = [field.mean_field_operator(cluster) for cluster in range(len(densities))]

    def ground_state(cluster: int) -> np.ndarray:
        problem = SectorProblem.of_cluster(frame, cluster, operators[cluster], residual=1e-4)
        return problem.lowest(frame.held_irrep(cluster), frame.held_spin(cluster)).vector

    return ProductState(frame, parallel_map(ground_state, range(len(densities))))


def _require_memory(partition: Partition, fock: FockConfiguration) -> None:
    def n_bytes(cluster: int) -> int:
        """For p†q on the cluster's vector, some work vectors, and a matrix between its strings."""
        norb = len(partition[cluster])
        n_strings = max(comb(norb, n_electrons) for n_electrons in fock[cluster])
        return 8 * ((norb**2 + 30) * sector_size(norb, fock[cluster]) + n_strings**2)

    needs = [n_bytes(cluster) for cluster in range(len(partition))]
    largest = needs.index(max(needs))
    norb = len(partition[largest])
    sector = fock[largest]
    # Three products live at once, and each thread applies F_I to one vector.
    memory.require(
        3 * sum(needs) + 4 * thread_count() * needs[largest],
        f"Cluster {largest} is too large: {sector} electrons in its {norb} orbitals make "
        f"{sector_size(norb, sector):,} determinants, and the mean field",
        "Split it into smaller clusters.",
    )
