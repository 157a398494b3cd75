"""The result of a TPSCI run."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from tn_cluster.clusters.basis import Place
from tn_cluster.clusters.expansion import Expansion
from tn_cluster.clusters.partition import Partition
from tn_cluster.hamiltonian import Hamiltonian, Orbitals
from tn_cluster.hamiltonian.integrals import identity
from tn_cluster.runtime.errors import InputError
from tn_cluster.runtime.fit import Point
from tn_cluster.runtime.result import Result
from tn_cluster.runtime.threads import parallel_map, threaded
from tn_cluster.tps.cmf import CMFResult
from tn_cluster.tps.problem import Solution, mean_field_problem
from tn_cluster.tps.selection import Thresholds
from tn_cluster.tps.tucker import cluster_densities, natural_states

if TYPE_CHECKING:
    from tn_cluster.network.tucker import TuckerState


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TPSCIResult(Result):
    """The result of `tpsci`. The single values are those of the lowest root.

    Attributes
    ----------
    energy : float
        `e_var + e_pt2`.
    e_var, e_pt2 : float
        The variational energy, and the second-order correction (zero with `pt2=None`).
    energies, e_vars, e_pt2s : ndarray
        The same for each root, in the order of the variational energies.
    dim : int
        The number of tensor product states in the variational space.
    eps : float
    state, states : TuckerState, tuple of TuckerState
        The variational wavefunctions, built when first read.
    reference : CMFResult
    hamiltonian, clusters
        Those of the reference, in whose orbitals the states are.
    """

    reference: CMFResult
    pt2: str | None
    e_pt2s: np.ndarray
    _solution: Solution
    _thresholds: Thresholds
    _rotated: bool

    _method = "TPSCI"
    _setting = "eps"
    _shown = ("e_var", "e_pt2", "dim")

    @property
    def e_vars(self) -> np.ndarray:
        return self._solution.energies.copy()

    @property
    def energies(self) -> np.ndarray:
        return self.e_vars + self.e_pt2s

    @property
    def e_var(self) -> float:
        return float(self.e_vars[0])

    @property
    def e_pt2(self) -> float:
        return float(self.e_pt2s[0])

    @property
    def dim(self) -> int:
        return len(self._solution.space)

    @property
    def eps(self) -> float:
        return self._thresholds.select

    @property
    def hamiltonian(self) -> Hamiltonian:
        return self.reference.hamiltonian

    @property
    def clusters(self) -> Partition:
        return self.reference.clusters

    @property
    def _orbitals(self) -> Orbitals:
        return self.hamiltonian.orbitals

    @property
    def _form(self) -> Expansion:
        """The lowest root in the form that the other solvers read."""
        return self._root(0)

    @cached_property
    def state(self) -> "TuckerState":
        return self.states[0]

    @cached_property
    def states(self) -> "tuple[TuckerState, ...]":
        from tn_cluster.network.tucker import tucker_state

        orbitals, roots = self.hamiltonian.orbitals, range(len(self.e_pt2s))
        return tuple(tucker_state(self._root(root), orbitals) for root in roots)

    @cached_property
    def _factors(self) -> dict[Place, tuple[np.ndarray, np.ndarray]]:
        """For each (cluster, sector): its natural states over determinants, and their weights.

        They come from the variational vectors plus their first-order corrections.
        """
        basis = self._solution.basis
        with threaded():
            terms, _ = mean_field_problem(self.reference)
            densities = cluster_densities(terms, self._solution, self._thresholds, self.pt2 or "mp")
            found = parallel_map(lambda density: natural_states(density, 1e-14), densities.values())
        return {
            place: (basis[place].vectors @ columns, weights)
            for place, (columns, weights) in zip(densities, found, strict=True)
            if len(weights)
        }

    def _point(self, root: int) -> Point:
        if self.pt2 is None:
            raise InputError("TPSCI is extrapolated in its PT2 correction; run it with pt2.")
        ref = self.reference
        series = {
            "Hamiltonians": identity(self.hamiltonian),
            "cluster bases": (ref.clusters, ref.occupations, self._orbitals, self._rotated),
            "partitionings": self.pt2,
        }
        return Point("|PT2 correction| / Eh", abs(float(self.e_pt2s[root])), series)

    def _root(self, root: int) -> Expansion:
        own = self._solution
        return Expansion.in_basis(self.clusters, own.basis, own.space, own.vectors[root].copy())
