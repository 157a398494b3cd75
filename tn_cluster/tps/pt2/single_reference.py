"""The one product state that `cepa` and `tps_pt2` expand around."""

import numpy as np

from tn_cluster.clusters.basis.cluster_basis import ClusterBasis, ClusterSector, SectorStates
from tn_cluster.hamiltonian import Hamiltonian
from tn_cluster.hamiltonian.target import Target
from tn_cluster.runtime.errors import InputError, MemoryBudgetError
from tn_cluster.runtime.results.labels import StateLabel
from tn_cluster.tps.cmf.cmf import cmf
from tn_cluster.tps.cmf.refusal import describe_target
from tn_cluster.tps.cmf.result import CMFResult
from tn_cluster.tps.problem import (
    ClusterProblem,
    checked_reference,
    has_large_cluster,
    mean_field_problem,
)
from tn_cluster.tps.selection.seeding import grown_for_first_order, seeded

_DEGENERATE = 1e-7


def wanted_reference(
    ref: object, spin: int | None, wfnsym: int | str | None, caller: str
) -> tuple[CMFResult, Target]:
    """Return a mean field of the wanted spin and irrep, and the target that those make.

    By default they are what `ref` was asked for. A Hamiltonian gets such a mean field.
    """
    if isinstance(ref, Hamiltonian):
        return cmf(ref, spin=spin, wfnsym=wfnsym), Target.of(ref, spin, wfnsym)
    ref = checked_reference(ref, caller)
    target = Target.of(ref.hamiltonian, ref._asked_spin if spin is None else spin, wfnsym)
    if target.spin is None and target.wfnsym is None:
        return ref, target
    if not target.admits(StateLabel(ref.spin, ref.wfnsym)):
        raise InputError(
            f"{caller} keeps the state of its reference, which has spin={ref.spin} and "
            f"wfnsym={ref.wfnsym} (None is mixed), not {describe_target(target, ', ')}. Ask cmf "
            "for that state too, or use tpsci."
        )
    return ref, target


def single_reference_problem(ref: CMFResult) -> ClusterProblem:
    """Set up H and the cluster basis, with each cMF state first in its sector, lowest or not.

    The basis is whole if that fits in memory, and is grown for the first order if not.
    """
    try:
        clustered_ham, basis = mean_field_problem(ref)
    except MemoryBudgetError:
        if not has_large_cluster(ref):
            raise
        problem = mean_field_problem(ref, grows=True)
        problem = seeded(problem, [ref.occupations], [Target.of(ref.hamiltonian, wfnsym="any")])
        return grown_for_first_order(problem, ref.occupations)
    reference_sectors = list(enumerate(ref.occupations))
    basis.prepare(reference_sectors)
    reordered = {}
    for cluster_sector, vector in zip(reference_sectors, ref.vectors, strict=True):
        weight_in_first_state = (basis[cluster_sector].vectors[:, 0] @ vector) ** 2
        if weight_in_first_state < 0.5:
            reordered[cluster_sector] = _led_by(basis, cluster_sector, vector)
    # A mean field that stopped early is no eigenstate, and the lowest state stands for it.
    if reordered and ref.converged:
        basis = basis.replaced(reordered)
    return ClusterProblem(clustered_ham, basis)


def _led_by(basis: ClusterBasis, cluster_sector: ClusterSector, vector: np.ndarray) -> SectorStates:
    """Reorder the eigenstates of a sector so that the one closest to `vector` comes first."""
    cluster, sector = cluster_sector
    states = basis[cluster_sector]
    irreps = basis.irreps(cluster_sector)
    overlaps = states.vectors.T @ vector
    closest = np.abs(overlaps).argmax()

    # Within a degenerate level, the first state is rotated onto `vector`.
    in_level = np.abs(states.energies - states.energies[closest]) < _DEGENERATE
    in_level &= irreps == irreps[closest]
    rotation = np.linalg.qr(overlaps[in_level, None], mode="complete").Q
    level = states.vectors[:, in_level] @ rotation

    below, above = np.split(states.vectors[:, ~in_level], [in_level.argmax()], axis=1)
    vectors = np.hstack([level[:, :1], below, level[:, 1:], above])
    return SectorStates.spanning(basis.local[cluster], sector, vectors)
