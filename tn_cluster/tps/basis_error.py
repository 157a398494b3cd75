"""What truncated cluster bases leave out."""

from dataclasses import replace

import numpy as np

from tn_cluster.clusters.basis import Basis, Block, Place
from tn_cluster.clusters.couplings import Couplings
from tn_cluster.clusters.sectors import sector_size
from tn_cluster.runtime.errors import MemoryBudgetError
from tn_cluster.runtime.threads import parallel_map
from tn_cluster.tps.problem import Solution

LARGEST_CLUSTER = 7
"""Orbitals. A larger cluster's complete basis costs what the truncation was meant to save."""

_ALL_ORDERS = 3.0
"""The missing energy is at most about this many times its second-order part."""


def truncation_errors(terms: Couplings, solution: Solution, screen: float) -> np.ndarray:
    """For each root, from its second-order energy in the removed states. Infinite if unknown."""
    basis, unknown = solution.basis, np.full(len(solution.energies), np.inf)
    if max(terms.sizes) > LARGEST_CLUSTER:
        return unknown
    places = list(basis.blocks)
    try:
        complete = Basis(basis.local)
        complete.require(places)
        blocks = parallel_map(lambda place: _completed(basis, place), places)
        complete.blocks.update(zip(places, blocks, strict=True))
        whole = replace(solution, basis=complete).perturbed(terms, "en", screen=screen)
    except MemoryBudgetError:
        return unknown
    inside = solution.perturbed(terms, "en", screen=screen)
    return _ALL_ORDERS * np.abs(whole.energies - inside.energies)


def _completed(basis: Basis, place: Place) -> Block:
    """The kept states of a sector, then the eigenstates of F_I among the removed ones."""
    local, kept = basis.local[place[0]], basis[place].vectors
    if kept.shape[1] == sector_size(local.norb, place[1]):
        return basis[place]
    removed = np.linalg.qr(kept, mode="complete").Q[:, kept.shape[1] :]
    turn = np.linalg.eigh(removed.T @ local.dense(place[1]) @ removed).eigenvectors
    return Block.spanning(local, place[1], np.hstack([kept, removed @ turn]))
