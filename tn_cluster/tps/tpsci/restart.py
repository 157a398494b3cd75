"""Taking over the cluster states and the roots of an earlier TPSCI run."""

from dataclasses import replace

import numpy as np

from tn_cluster.clusters.basis.cluster_basis import ClusterBasis, ClusterSector, SectorStates
from tn_cluster.clusters.growth.cut import up_to_those_in_use
from tn_cluster.clusters.sigma.tps_space import TPSSpace
from tn_cluster.hamiltonian.target import Target
from tn_cluster.runtime.errors import InputError
from tn_cluster.runtime.machine.threads import parallel_map
from tn_cluster.tps import tucker
from tn_cluster.tps.problem import Solution, TrialVectors

_SCOUTED_WEIGHT = 1e-4
"""Scouted roots are only guesses, so product states with a smaller |c|² are left behind."""


def inherited(basis: ClusterBasis, earlier: Solution, target: Target) -> TrialVectors:
    """Take the cluster states and space of `earlier`, and its roots of the wanted irrep.

    `basis` is that of the present mean field, whose F_I may differ from the earlier one's.
    """
    old = earlier.basis
    if old.grows:  # Or each restart would add to the states that the last one only tried.
        old = up_to_those_in_use(old, earlier.space)
    basis = _inherited_basis(basis, old, target)
    vectors = earlier.vectors
    if target.label is not None:
        vectors = vectors[replace(earlier, basis=basis).irreps == target.label]
    return TrialVectors(basis, earlier.space, vectors)


def _inherited_basis(basis: ClusterBasis, old: ClusterBasis, target: Target) -> ClusterBasis:
    """Keep the `old` cluster states, with the F_I of `basis` between them."""

    def has_same_operator(cluster: int) -> bool:
        now = basis.local[cluster]
        then = old.local[cluster]
        return np.array_equal(now.h1, then.h1) and np.array_equal(now.eri, then.eri)

    def with_new_operator(cluster_sector: ClusterSector) -> SectorStates:
        cluster, sector = cluster_sector
        return SectorStates.spanning(basis.local[cluster], sector, old[cluster_sector].vectors)

    stale = [(cluster, sector) for cluster, sector in old.blocks if not has_same_operator(cluster)]
    blocks = old.blocks | dict(zip(stale, parallel_map(with_new_operator, stale), strict=True))
    mirrored = basis.mirrored and old.mirrored
    merged = replace(
        basis, blocks=blocks, truncated=old.truncated or basis.grows, mirrored=mirrored
    )
    if merged.orbsym is None:
        return merged
    if not any(_mixes_irreps(merged, cluster_sector) for cluster_sector in blocks):
        return merged
    if target.wfnsym is not None:
        raise InputError(
            "The cluster states of the guess mix irreps, so it cannot start a run with wfnsym. "
            "Leave the guess out."
        )
    return replace(merged, orbsym=None)


def _mixes_irreps(basis: ClusterBasis, cluster_sector: ClusterSector) -> bool:
    """Whether some state of a sector holds determinants of two irreps."""
    is_foreign = basis.determinant_irreps(cluster_sector)[:, None] != basis.irreps(cluster_sector)
    return bool((np.abs(basis[cluster_sector].vectors[is_foreign]) > 1e-7).any())


def with_scouted_roots(trial: TrialVectors, scouted: Solution) -> TrialVectors:
    """Add the space that scouting found, and those of its roots that `trial` does not hold."""
    added = tucker.in_new_basis(scouted, trial.basis, _SCOUTED_WEIGHT)
    with_repeats = trial.space.joined(added.space)
    groups = with_repeats.equal_states()
    firsts = np.sort(groups.firsts)
    space = with_repeats[firsts]

    first_copies = groups.firsts[groups.labels[len(trial.space) :]]
    scouted_roots = np.zeros((len(added.vectors), space.dim))
    scouted_roots[:, space.columns(np.searchsorted(firsts, first_copies))] = added.vectors

    guesses = padded(trial.vectors, space)
    for root in scouted_roots:
        orthogonal_part = root - guesses @ root @ guesses
        # Any weight may be a state's only trace, but with enough roots the rest is only error.
        least_weight = 0.3 if len(guesses) >= len(scouted_roots) else 1e-6
        if orthogonal_part @ orthogonal_part > least_weight * (root @ root):
            guesses = np.vstack([guesses, orthogonal_part / np.linalg.norm(orthogonal_part)])
    return TrialVectors(trial.basis, space, guesses)


def padded(vectors: np.ndarray, space: TPSSpace) -> np.ndarray:
    """Extend the rows of `vectors` with zeros, for a space that has gained states at its end."""
    return np.pad(vectors, ((0, 0), (0, space.dim - vectors.shape[1])))
