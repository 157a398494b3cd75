"""The columns ⟨any bra|operator|ket⟩ that a vector needs, given a screening threshold.

The TPSCI paper stores each operator tensor Γ between all cluster states. Here only the kets that
the vector uses get a column. A ket that has only small coefficients gets few components and bras.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tn_cluster.clusters.basis.cluster_basis import ClusterBasis, ClusterSector
from tn_cluster.clusters.basis.kinds import KINDS
from tn_cluster.clusters.basis.links import NO_LINKS, links, reached
from tn_cluster.clusters.basis.partition import Sector
from tn_cluster.clusters.kernels.columns import OperatorColumns, fill_columns, store_columns
from tn_cluster.clusters.sigma.stored_tensors import StoredTensors, stored_tensors
from tn_cluster.clusters.sigma.tps_space import StatesInUse, TPSSpace
from tn_cluster.clusters.terms.clustered_hamiltonian import ClusteredHamiltonian, Operators
from tn_cluster.runtime.machine import memory
from tn_cluster.runtime.machine.threads import parallel_map

NO_STATES = np.empty((0, 0))
"""What a kernel is given for the bras of a kind that it is to skip."""

_VALUES_PER_TASK = 1 << 19


class ScreenedColumns(NamedTuple):
    """The operator columns of a vector's product states."""

    columns: OperatorColumns
    rows: np.ndarray  # (product state, cluster): the row of that cluster state in `columns`.
    reached_sectors: set[ClusterSector]  # Every sector that a column leads to.


class _ColumnTask(NamedTuple):
    """Some kets of one sector, whose columns one thread computes."""

    cluster: int
    sector: Sector
    kets: np.ndarray
    first_row: int  # Of these kets in the `OperatorColumns`.
    cutoffs: np.ndarray  # (ket, operator): the norm below which a bra is dropped.
    kinds: set[int]  # Those that have any column.
    n_bras: int  # The room that the columns take if no bra is dropped,
    n_values: int  # and that of their values.


def screened_columns(
    clustered_ham: ClusteredHamiltonian,
    basis: ClusterBasis,
    space: TPSSpace,
    magnitudes: np.ndarray,
    screen: float,
    component_screen: float = 0.0,
) -> ScreenedColumns:
    """Compute the operator columns for product states whose coefficients have these magnitudes.

    A component is left out if its weight times the coefficient is below either screen.
    """
    in_use = [space.in_use(cluster) for cluster in range(len(clustered_ham.operators))]
    first_rows = np.cumsum([0] + [used.starts[-1] for used in in_use])
    ranks = np.zeros((first_rows[-1], clustered_ham.most_operators), np.int64)
    tasks: list[_ColumnTask] = []
    for cluster, (used, operators) in enumerate(zip(in_use, clustered_ham.operators, strict=True)):
        largest_coefficients = np.zeros(used.starts[-1])
        np.maximum.at(largest_coefficients, used.numbers, magnitudes)
        cluster_ranks = ranks[first_rows[cluster] : first_rows[cluster + 1], : len(operators.kinds)]
        least_weights = max(screen, component_screen) / largest_coefficients
        for operator, weights in enumerate(operators.weights):
            cluster_ranks[:, operator] = np.searchsorted(-weights, -least_weights)
        thresholds = screen / largest_coefficients
        tasks += _plan_cluster(
            cluster, operators, basis, used, thresholds, int(first_rows[cluster]), cluster_ranks
        )

    reached_sectors = {
        (task.cluster, reached(task.sector, kind)) for task in tasks for kind in task.kinds
    }
    basis.prepare(reached_sectors)

    tasks.sort(key=lambda task: -task.n_values * basis.size((task.cluster, task.sector)))
    bra_starts = np.cumsum([0] + [task.n_bras for task in tasks])
    value_starts = np.cumsum([0] + [task.n_values for task in tasks])
    n_bras = int(bra_starts[-1])
    n_values = int(value_starts[-1])
    memory.require(
        12 * n_bras + 8 * n_values,
        f"Applying the cluster operators to {len(space):,} product states",
        "Raise eps_screen, or use smaller clusters.",
    )
    columns = OperatorColumns(
        ranks=ranks,
        n_bras=np.zeros(ranks.shape, np.int64),
        bra_starts=np.zeros(ranks.shape, np.int64),
        value_starts=np.zeros(ranks.shape, np.int64),
        bras=np.empty(n_bras, np.int32),
        norms=np.empty(n_bras),
        values=np.empty(n_values),
    )

    requests = [
        (task.cluster, task.sector, kind, len(task.kets)) for task in tasks for kind in task.kinds
    ]
    stored = stored_tensors(clustered_ham, basis, requests)

    def fill(i: int) -> None:
        _fill(clustered_ham, basis, stored, tasks[i], bra_starts[i], value_starts[i], columns)

    parallel_map(fill, range(len(tasks)))
    rows = np.column_stack([used.numbers for used in in_use]) + first_rows[:-1]
    return ScreenedColumns(columns, rows, reached_sectors)


def _plan_cluster(
    cluster: int,
    operators: Operators,
    basis: ClusterBasis,
    in_use: StatesInUse,
    thresholds: np.ndarray,
    first_row: int,
    ranks: np.ndarray,
) -> list[_ColumnTask]:
    """Cut the kets of one cluster into tasks of similar size.

    `thresholds` is, for each ket, the size below which a matrix element cannot pass the screen.
    `ranks` is (ket, operator). It is set to zero where the operator leads to no state.
    """
    cutoffs = thresholds[:, None] / np.maximum(operators.reach, 1e-100)

    tasks = []
    for start, (sector, kets) in zip(in_use.starts, in_use.sectors.items(), strict=False):
        bras_by_kind = [basis.size((cluster, reached(sector, kind))) for kind in range(len(KINDS))]
        bras_by_operator = np.array(bras_by_kind)[operators.kinds]
        sector_ranks = ranks[start : start + len(kets)]
        sector_ranks *= bras_by_operator > 0
        n_values = sector_ranks @ bras_by_operator
        n_bras = (sector_ranks > 0) @ bras_by_operator
        cuts = np.flatnonzero(np.diff(n_values.cumsum() // _VALUES_PER_TASK)) + 1
        for low, high in pairwise([0, *cuts.tolist(), len(kets)]):
            has_column = sector_ranks[low:high].any(axis=0)
            tasks.append(
                _ColumnTask(
                    cluster=cluster,
                    sector=sector,
                    kets=kets[low:high],
                    first_row=int(first_row + start + low),
                    cutoffs=cutoffs[start + low : start + high],
                    kinds=set(operators.kinds[has_column].tolist()),
                    n_bras=int(n_bras[low:high].sum()),
                    n_values=int(n_values[low:high].sum()),
                )
            )
    return tasks


def _wanted_components(operators: Operators, kind: int, ranks: np.ndarray) -> np.ndarray:
    """Mark the (ket, component) of one kind that the `ranks`, (ket, operator), keep."""
    (members,) = np.nonzero(operators.kinds == kind)
    owners = np.repeat(members, operators.widths[members])
    return np.arange(len(owners)) - operators.starts[owners] < ranks[:, owners]


def _fill(
    clustered_ham: ClusteredHamiltonian,
    basis: ClusterBasis,
    stored: StoredTensors,
    task: _ColumnTask,
    bra_start: int,
    value_start: int,
    out: OperatorColumns,
) -> None:
    states = basis[task.cluster, task.sector]
    operators = clustered_ham.operators[task.cluster]
    link_tables = [NO_LINKS] * len(KINDS)
    bras = [NO_STATES] * len(KINDS)
    for kind in sorted(task.kinds):
        is_wanted = None
        if stored.serves[task.cluster]:
            is_wanted = _wanted_components(
                operators, kind, out.ranks[task.first_row :][: len(task.kets)]
            )
        tensor = stored.between(task.cluster, task.sector, kind, task.kets, is_wanted=is_wanted)
        if tensor is None:
            link_tables[kind] = links(basis.local[task.cluster].norb, task.sector, kind)
            bras[kind] = basis[task.cluster, reached(task.sector, kind)].vectors
            continue
        bra_start, value_start = store_columns(
            np.ascontiguousarray(tensor.swapaxes(1, 2)),
            np.flatnonzero(operators.kinds == kind),
            operators.starts,
            task.cutoffs,
            task.first_row,
            bra_start,
            value_start,
            out,
        )
    if all(states is NO_STATES for states in bras):
        return
    fill_columns(
        tuple(link_tables),
        operators.mixing,
        states.vectors.take(task.kets, axis=1),
        states.images(task.kets),
        tuple(bras),
        operators.kinds,
        operators.starts,
        task.cutoffs,
        task.first_row,
        bra_start,
        value_start,
        out,
    )
