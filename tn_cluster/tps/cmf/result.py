"""The result of a cluster mean field calculation."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from tn_cluster.clusters.basis.partition import FockConfiguration, Partition
from tn_cluster.clusters.sigma.tps_vector import TPSVector
from tn_cluster.hamiltonian import Hamiltonian, Orbitals
from tn_cluster.network.measure.labels import measured_label
from tn_cluster.runtime.results.labels import StateLabel
from tn_cluster.runtime.results.result import Result
from tn_cluster.tps.cmf.cluster_views import ClusterViews
from tn_cluster.tps.cmf.symmetry import leading_spin

if TYPE_CHECKING:
    from tn_cluster.network.states.tucker import TuckerState

_SPIN_IMPURITY = 1e-8
"""A cluster state with less weight on other spins counts as pure."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CMFResult(Result, ClusterViews):
    r"""The product state that `cmf` found, which is the reference of `tpsci`, `cepa` and `tps_pt2`.

    $$
    |0\rangle = |0_1\rangle |0_2\rangle \dots |0_N\rangle
    $$

    Like every result, it also has `converged`, `history`, `spin`, `wfnsym` and `plot`.

    `cluster_states` and `cluster_operator` show one cluster, as labelled quimb tensors.

    Attributes
    ----------
    energy : float
        ⟨0|H|0⟩, in hartree.
    hamiltonian : Hamiltonian
        In the final orbitals. Its `wfnsym` is the irrep that was asked for, if any.
    rotation : ndarray, shape (norb, norb)
        Its columns are the final orbitals in the given ones.
    clusters : tuple of tuple of int
        The orbitals of each cluster.
    occupations : tuple of (int, int)
        The Fock configuration: (nα, nβ) of each cluster.
    vectors : tuple of ndarray
        Each cluster's state over its determinants, in PySCF's layout, flattened.
    densities : tuple of ndarray, each of shape (2, n, n)
        Each cluster's α and β density matrices, which make the mean field.
    cluster_spins : tuple of int or None
        2S of each cluster's state, or None where that is a mixture of spins.
    state : TuckerState
        The product state as a tensor network, built when first read.
    """

    hamiltonian: Hamiltonian
    rotation: np.ndarray
    clusters: Partition
    occupations: FockConfiguration
    vectors: tuple[np.ndarray, ...]
    densities: tuple[np.ndarray, ...]
    _has_automatic_clusters: bool = False
    _asked_spin: int | None = None

    _method = "cMF"
    _shown = ("occupations",)

    @property
    def _orbitals(self) -> Orbitals:
        return self.hamiltonian.orbitals

    @property
    def _spin_field(self) -> np.ndarray | None:
        """What open shells outside `hamiltonian` add to h1 for α electrons, and take off for β."""
        return None

    @property
    def _system_norb(self) -> int:
        """The orbitals of the whole system, of which `hamiltonian` may hold only a part."""
        return self.hamiltonian.norb

    @property
    def _form(self) -> TPSVector:
        return TPSVector.product(self.clusters, self.occupations, self.vectors)

    def _measured_labels(self) -> tuple[StateLabel, ...]:
        return (measured_label(self._form, self.hamiltonian),)

    @cached_property
    def cluster_spins(self) -> tuple[int | None, ...]:
        """2S of each cluster's state, or None where that is a mixture of spins."""
        states = zip(self.clusters, self.occupations, self.vectors, strict=True)
        leading = [leading_spin(len(orbitals), sector, v) for orbitals, sector, v in states]
        return tuple(spin.twos if spin.weight > 1 - _SPIN_IMPURITY else None for spin in leading)

    @cached_property
    def state(self) -> "TuckerState":
        from tn_cluster.network.states.tucker import tucker_state

        return tucker_state(self._form, self.hamiltonian.orbitals)
