"""The value ε of a tuple: full CI minus the base model, in the tuple's active space.

The tuples of a batch have the same irreps, and are solved in packs of eight. That finds their
lowest roots. Where the reference has lost most of its weight in one, the state is instead followed
up from the tuple's subsets.
"""

from typing import NamedTuple

import numpy as np

from tn_cluster.mbe import following
from tn_cluster.mbe.accuracy import Tolerances
from tn_cluster.mbe.kernels.packs import PACK_SIZE
from tn_cluster.mbe.packs.layout import pack_layout
from tn_cluster.mbe.packs.solver import CONVERGED_BASE, PackSolver
from tn_cluster.mbe.problem import TupleBatch
from tn_cluster.runtime.errors import SolverError
from tn_cluster.runtime.finite import finite

_KEPT_WEIGHT = 0.25
"""A lowest root is taken if the reference has this share of its weight at order 0."""


class TupleSettings(NamedTuple):
    """What all the tuples of one order share."""

    base: str
    nelec: tuple[int, int]
    reference_weight: float  # The determinant's, in the FCI of order 0.
    tolerances: Tolerances


class BatchSolution(NamedTuple):
    """What a worker sends back for a batch."""

    values: np.ndarray  # (tuple, quantity): ε, then any dipole components.
    errors: np.ndarray  # (tuple,): the most that the solvers are estimated to leave in ε.
    is_stray: np.ndarray  # (tuple,): whether it is on an excited root, or not that of its subsets.


def solve_batch(settings: TupleSettings, batch: TupleBatch) -> BatchSolution:
    """Compute ε = E_FCI − E_base for each tuple of a batch. This is what runs on the workers."""
    n_tuples = len(batch.orbitals)
    solution = BatchSolution(
        values=np.zeros((n_tuples, 1 + len(batch.dipole))),
        errors=np.zeros(n_tuples),
        is_stray=np.zeros(n_tuples, bool),
    )
    if sum(settings.nelec):
        solver = PackSolver(pack_layout(batch.orbsym, settings.nelec), batch.integrals)
        for first in range(0, n_tuples, PACK_SIZE):
            rows = np.arange(first, min(first + PACK_SIZE, n_tuples))
            _solve_pack(settings, batch, solver, rows, solution)
    return solution


def _solve_pack(
    settings: TupleSettings,
    batch: TupleBatch,
    solver: PackSolver,
    rows: np.ndarray,
    out: BatchSolution,
) -> None:
    """Solve up to eight tuples of a batch, and write their `rows` of `out`."""
    tolerances = settings.tolerances
    pack = np.resize(rows, PACK_SIZE)  # Repeats fill it up.
    base, fci, weights, has_lower_root = solver.solve(pack, settings.base, *tolerances)
    for axis, matrices in enumerate(batch.dipole, 1):
        out.values[rows, axis] = solver.expectation(pack, matrices)[: len(rows)]

    is_taken = (fci.errors <= tolerances.fci) & ~has_lower_root
    is_taken &= weights > _KEPT_WEIGHT * settings.reference_weight
    for lane in np.flatnonzero(~is_taken[: len(rows)]):
        row = rows[lane]
        root = following.followed_root(batch, row, settings.nelec, tolerances.fci)
        fci.values[lane] = root.e_corr
        fci.errors[lane] = root.error
        out.values[row, 1:] = root.expectation(batch.dipole[:, row])
        out.is_stray[row] = root.is_stray

    n_alpha, n_beta = settings.nelec
    n_virtuals = len(batch.orbsym) - n_alpha
    if settings.base.startswith("ccsd") and n_alpha == n_beta and n_virtuals <= 1:
        return  # The base is FCI here, since one virtual orbital takes no more than a double.
    is_converged = base.errors <= max(tolerances.base, CONVERGED_BASE)
    if not is_converged.all():
        virtuals = batch.orbitals[pack[is_converged.argmin()], n_alpha:].tolist()
        raise SolverError(
            f"{settings.base} did not converge for the tuple of the orbitals {virtuals}; use "
            'base="hf", or tpsci.'
        )
    finite(base.values, f"A tuple's {settings.base} energy")
    out.values[rows, 0] = (fci.values - base.values)[: len(rows)]
    out.errors[rows] = (fci.errors + base.errors)[: len(rows)]
