"""Full CI of one tuple, on the state that grows out of its subsets' as each object joins.

It is for the tuples whose lowest root may be another state. Each stage runs Davidson's method from
the vector of the one before, and keeps to the root that overlaps it.
"""

from typing import NamedTuple

import numpy as np

from tn_cluster.mbe import base, strings
from tn_cluster.mbe.kernels import fci
from tn_cluster.mbe.packs.integrals import orbital_pairs
from tn_cluster.mbe.problem import TupleBatch
from tn_cluster.runtime.errors import SolverError
from tn_cluster.runtime.finite import finite

_CYCLES = 60
_CYCLES_AT_SECOND_TRY = 1000
_SAME_STATE = 0.3  # A solution that overlaps its start by less is another state.
_STAGE_RESIDUAL = 1e-4  # Before the last stage, only a start is wanted.
_GAP = 0.1  # In hartree. The error of the energy is taken for the squared residual over this.


class FollowedRoot(NamedTuple):
    """The FCI solution of one tuple."""

    e_corr: float
    error: float
    vector: np.ndarray
    layout: fci.CILayout
    is_stray: bool  # Whether it is an excited root, or another state than that of its subsets.

    @property
    def reference_weight(self) -> float:
        """The weight of the reference determinant."""
        return float(self.vector[strings.reference_address(self.layout)] ** 2)

    def expectation(self, operators: np.ndarray) -> np.ndarray:
        """Evaluate symmetric one-electron operators, given as (operator, p, q)."""
        if not len(operators):
            return np.empty(0)
        p, q = self.layout.pairs[: self.layout.pair_starts[1]].T
        return operators[:, p, q] @ fci.pair_density(self.layout, self.vector)


def followed_root(
    batch: TupleBatch, row: int, nelec: tuple[int, int], tolerance: float
) -> FollowedRoot:
    """Follow the reference's state into one tuple of a batch, to this error in its energy."""
    stages = batch.stages[row]
    all_eri = orbital_pairs(batch.orbsym).unpacked(batch.integrals.eri[row])
    root = None
    for stage in range(stages.max() + 1):
        members = np.flatnonzero(stages <= stage)
        layout = strings.ci_layout(tuple(batch.orbsym[p] for p in members), nelec)
        start = strings.reference_vector(layout)
        if root is not None:
            start[:] = 0
            positions = np.flatnonzero(stages[members] < stage)
            fci.add_embedded(layout, root.layout, positions, root.vector, start)

        # Measured from the reference's energy, H leaves less rounding error.
        h1 = batch.integrals.h1[row][np.ix_(members, members)]
        eri = all_eri[np.ix_(members, members, members, members)]
        e_hf = base.reference_energy(h1, base.fock_matrices(h1, eri, nelec), nelec)
        h1 -= e_hf / sum(nelec) * np.eye(len(h1))

        residual = (_GAP * tolerance) ** 0.5 if stage == stages.max() else _STAGE_RESIDUAL
        virtuals = batch.orbitals[row, members[nelec[0] :]].tolist()
        root = _root_near(start, layout, h1, eri, residual, virtuals)
    assert root is not None
    return root


def _root_near(
    start: np.ndarray,
    layout: fci.CILayout,
    h1: np.ndarray,
    eri: np.ndarray,
    residual: float,
    virtuals: list[int],
) -> FollowedRoot:
    """Solve FCI from `start`, or else from the reference determinant. An error names `virtuals`."""
    for retry in (False, True):
        vector = strings.reference_vector(layout) if retry else start.copy()
        cycles = _CYCLES_AT_SECOND_TRY if retry else _CYCLES
        outcome = fci.ground_state(layout, h1, eri, vector, residual, cycles)
        finite(outcome.energy, f"The FCI energy of the orbitals {virtuals}")
        if outcome.residual < residual and outcome.overlap > _SAME_STATE:
            is_stray = bool(outcome.is_excited or abs(vector @ start) < _SAME_STATE)
            return FollowedRoot(
                outcome.energy, outcome.residual**2 / _GAP, vector, layout, is_stray
            )
    raise SolverError(
        f"FCI did not converge on one state for the tuple of the orbitals {virtuals}, where the "
        "reference's weight is too small. Give a reference space, or use tpsci or dmrg."
    )
