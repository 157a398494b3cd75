"""The operator tensors Γ = ⟨bra|component|ket⟩ of each cluster (TPSCI paper, eqs. 13 and 14).

They are made only between the cluster states that some product states use, and only when needed.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from tn_cluster.clusters.basis.cluster_basis import ClusterBasis, ClusterSector
from tn_cluster.clusters.basis.kinds import KINDS
from tn_cluster.clusters.basis.links import NO_LINKS, links, reached
from tn_cluster.clusters.basis.partition import Sector
from tn_cluster.clusters.kernels.elements import OperatorTensors, fill_operator_tensors
from tn_cluster.clusters.sigma.columns import NO_STATES
from tn_cluster.clusters.sigma.stored_tensors import stored_tensors
from tn_cluster.clusters.sigma.tps_space import StatesInUse
from tn_cluster.clusters.terms.clustered_hamiltonian import ClusteredHamiltonian
from tn_cluster.runtime.machine import memory
from tn_cluster.runtime.machine.threads import parallel_map


class _KetSector(NamedTuple):
    """The kets of one sector, whose tensors one thread computes."""

    cluster: int
    sector: Sector
    kets: np.ndarray
    starts: np.ndarray  # Where the tensor of each kind begins in `OperatorTensors.values`.


class OperatorTensorPlan:
    """Where each Γ will stand, so that `n_bytes` is known before any is computed.

    `kets` and `bras` hold each cluster's states in use.
    """

    def __init__(
        self,
        clustered_ham: ClusteredHamiltonian,
        basis: ClusterBasis,
        kets: list[StatesInUse],
        bras: list[StatesInUse],
    ) -> None:
        self._clustered_ham = clustered_ham
        self._basis = basis
        self._bras = bras
        shape = (sum(len(in_use.sectors) for in_use in kets), clustered_ham.most_operators)
        self._starts = np.zeros(shape, np.int64)
        self._bra_strides = np.zeros(shape, np.int64)
        self._ket_strides = np.zeros(shape, np.int64)
        self._ket_sectors: list[_KetSector] = []
        self._n_values = 0
        for cluster, operators in enumerate(clustered_ham.operators):
            # All operators of one kind share one tensor, with their components side by side.
            widths = np.array([matrix.shape[1] for matrix in operators.mixing])
            bra_sectors = bras[cluster].sectors
            for sector, used in kets[cluster].sectors.items():
                n_bras = [len(bra_sectors.get(reached(sector, k), ())) for k in range(len(KINDS))]
                sizes = np.array(n_bras) * widths * len(used)
                starts = self._n_values + sizes.cumsum() - sizes
                row = np.s_[len(self._ket_sectors), : len(operators.kinds)]
                self._starts[row] = starts[operators.kinds] + operators.starts
                self._bra_strides[row] = widths[operators.kinds] * len(used)
                self._ket_strides[row] = widths[operators.kinds]
                self._ket_sectors.append(_KetSector(cluster, sector, used, starts))
                self._n_values += int(sizes.sum())

    @property
    def n_bytes(self) -> int:
        return 8 * self._n_values

    def computed(self) -> OperatorTensors:
        """Compute all the tensors."""
        memory.require(
            self.n_bytes,
            "The operators between the cluster states in use",
            "Raise eps, or use smaller clusters.",
        )
        basis = self._basis
        used_bras = {
            (cluster, sector): used
            for cluster, in_use in enumerate(self._bras)
            for sector, used in in_use.sectors.items()
        }
        basis.prepare(used_bras)
        kinds_of = {
            (task.cluster, task.sector): [
                kind
                for kind, mixing in enumerate(self._clustered_ham.operators[task.cluster].mixing)
                if mixing.size and (task.cluster, reached(task.sector, kind)) in used_bras
            ]
            for task in self._ket_sectors
        }
        requests = [
            (task.cluster, task.sector, kind, len(task.kets))
            for task in self._ket_sectors
            for kind in kinds_of[task.cluster, task.sector]
        ]
        stored = stored_tensors(self._clustered_ham, basis, requests)
        values = np.empty(self._n_values)

        @cache
        def bra_vectors(cluster_sector: ClusterSector) -> np.ndarray:
            return basis[cluster_sector].vectors.take(used_bras[cluster_sector], axis=1)

        def fill(task: _KetSector) -> None:
            link_tables = [NO_LINKS] * len(KINDS)
            bras = [NO_STATES] * len(KINDS)
            for kind in kinds_of[task.cluster, task.sector]:
                target = (task.cluster, reached(task.sector, kind))
                tensor = stored.between(
                    task.cluster, task.sector, kind, task.kets, used_bras[target]
                )
                if tensor is None:
                    link_tables[kind] = links(basis.local[task.cluster].norb, task.sector, kind)
                    bras[kind] = bra_vectors(target)
                else:
                    values[task.starts[kind] :][: tensor.size] = tensor.swapaxes(0, 1).ravel()
            if all(states is NO_STATES for states in bras):
                return
            states = basis[task.cluster, task.sector]
            fill_operator_tensors(
                tuple(link_tables),
                self._clustered_ham.operators[task.cluster].mixing,
                states.vectors.take(task.kets, axis=1),
                states.images(task.kets),
                tuple(bras),
                task.starts,
                values,
            )

        def cost(task: _KetSector) -> int:
            return len(task.kets) * basis.size((task.cluster, task.sector))

        parallel_map(fill, sorted(self._ket_sectors, key=cost, reverse=True))
        return OperatorTensors(self._starts, self._bra_strides, self._ket_strides, values)
