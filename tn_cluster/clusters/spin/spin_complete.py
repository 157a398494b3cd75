"""The spin-complete form: coupled states written out as ordinary tensor product states.

Each multiplet's members are made from its top one with S₋, so their phases are Condon and
Shortley's. A tuple then becomes all the products of members that have the wanted total M. This is
how the rest of the package sees a spin-adapted state, and it is the slow twin of the reduced form.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from tn_cluster.clusters.basis import multiplets
from tn_cluster.clusters.basis.cluster_basis import ClusterBasis, ClusterSector, SectorStates
from tn_cluster.clusters.basis.partition import Sector
from tn_cluster.clusters.sigma.tps_space import TPSSpace
from tn_cluster.clusters.spin.coupled_space import CoupledSpace
from tn_cluster.clusters.spin.coupling import members, spins_of
from tn_cluster.clusters.spin.multiplet_basis import top_sector
from tn_cluster.runtime.machine import memory


class SpinComplete(NamedTuple):
    """Vectors over ordinary product states. A sector has its multiplets by rising spin."""

    basis: ClusterBasis
    space: TPSSpace
    vectors: np.ndarray  # (root, product state)


def spin_complete(
    basis: ClusterBasis,
    space: CoupledSpace,
    vectors: np.ndarray,
    projection: int,
    member_basis: ClusterBasis | None = None,
) -> SpinComplete:
    """Write out the member with 2M = `projection` of each row of `vectors`.

    Roots of another spin in the same truncated basis may lend their `member_basis`.
    """
    n_clusters = len(basis.local)
    first_states = _first_states(basis)
    groups = [rows for rows in space.focks.members() if space.widths[rows[0]]]
    expansions = [
        members(tuple(spins_of(space.occupations[rows[0]]).tolist()), space.spin, projection)
        for rows in groups
    ]
    n_products = sum(len(g) * len(e.projections) for g, e in zip(groups, expansions, strict=True))
    memory.require(
        2 * n_products * (6 * n_clusters + 8 * len(vectors)),
        f"Writing out the state as {n_products:,} product states",
        "Raise eps, or give the Hamiltonian a higher Sz.",
    )

    occupations = []
    states = []
    coefficients = []
    for rows, expansion in zip(groups, expansions, strict=True):
        top = space.occupations[rows[0]]
        lowerings = (spins_of(top) - expansion.projections) // 2  # (product, cluster)
        sectors = (top + lowerings[:, :, None] * [-1, 1]).astype(np.int8)
        offsets = first_states[np.arange(n_clusters), top[:, 0], top[:, 1]]
        offsets = offsets - first_states[np.arange(n_clusters), sectors.max(2), sectors.min(2)]
        occupations.append(np.tile(sectors, (len(rows), 1, 1)))
        states.append((space.states[rows, None] + offsets.astype(np.int32)).reshape(-1, n_clusters))
        by_path = vectors[:, space.columns(rows)].reshape(len(vectors), len(rows), -1)
        coefficients.append((by_path @ expansion.coefficients.T).reshape(len(vectors), -1))
    products = TPSSpace.of(np.concatenate(occupations), np.concatenate(states))
    member_basis = member_basis or _member_basis(basis, space)
    return SpinComplete(member_basis, products, np.hstack(coefficients))


def member_sectors(top: Sector) -> list[Sector]:
    """List the sectors of a multiplet's members, from M = S down."""
    nalpha, nbeta = top
    return [(nalpha - step, nbeta + step) for step in range(nalpha - nbeta + 1)]


def _first_states(basis: ClusterBasis) -> np.ndarray:
    """Count the multiplets with the same electrons and a lower spin, as (cluster, nα, nβ)."""
    most_orbitals = max(local.norb for local in basis.local)
    counts = np.zeros((len(basis.local), most_orbitals + 1, most_orbitals + 1), np.int64)
    for cluster, local in enumerate(basis.local):
        for nalpha in range(1, local.norb + 1):
            for nbeta in range(nalpha - 1):
                lower = (nalpha - 1, nbeta + 1)
                counts[cluster, nalpha, nbeta] = counts[cluster][lower] + basis.size(
                    (cluster, lower)
                )
    return counts


def _member_basis(basis: ClusterBasis, space: CoupledSpace) -> ClusterBasis:
    """Make the members in every sector that `space` reaches, or that a truncated basis has."""
    tops: Iterable[ClusterSector] = basis.blocks
    if not basis.truncated:
        focks = space.occupations[space.focks.firsts].tolist()
        tops = {(cluster, tuple(top)) for fock in focks for cluster, top in enumerate(fock)}
    sectors = {(cluster, sector) for cluster, top in tops for sector in member_sectors(top)}
    blocks = {
        cluster_sector: _members_in(basis, cluster_sector) for cluster_sector in sorted(sectors)
    }
    return ClusterBasis(basis.local, blocks, truncated=basis.truncated, orbsym=basis.orbsym)


def _members_in(basis: ClusterBasis, cluster_sector: ClusterSector) -> SectorStates:
    cluster, sector = cluster_sector
    norb = basis.local[cluster].norb
    columns = []
    matrices = []
    for spin in multiplets.spins(norb, sector):
        top = top_sector(sum(sector), spin)
        if basis.size((cluster, top)):
            states = basis[cluster, top]
            columns.append(multiplets.spin_partners(norb, top, states.vectors, spin, sector))
            matrices.append(states.between(np.arange(len(states.energies))))
    matrix = scipy.linalg.block_diag(*matrices)
    return SectorStates(np.ascontiguousarray(np.hstack(columns)), matrix.diagonal().copy(), matrix)
