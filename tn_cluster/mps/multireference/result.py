"""The results of MRCI and of multireference perturbation theory."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from tn_cluster.clusters.basis.partition import Partition
from tn_cluster.hamiltonian import Hamiltonian, Orbitals
from tn_cluster.hamiltonian.integrals import checksum
from tn_cluster.mps.block2.blocks import EndBases, ExportedMPS, total_irrep, total_twos
from tn_cluster.mps.multireference.corrections import size_extensivity_corrections
from tn_cluster.network.blocks.block_mps import BlockMPS
from tn_cluster.runtime.results.fit import Point
from tn_cluster.runtime.results.labels import StateLabel
from tn_cluster.runtime.results.result import Result

if TYPE_CHECKING:
    from tn_cluster.network.states.mps import MPSState


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class _MultireferenceResult(Result):
    """What both results share. The states stay in block2's compact form until they are read."""

    hamiltonian: Hamiltonian
    variant: str
    inactive: int
    active: int
    e_ref: float
    bond_dim: int
    discarded_weight: float
    clusters: Partition
    _roots: tuple[ExportedMPS, ...]
    _strings: EndBases
    e_dropped: float = 0.0

    _setting = "bond_dim"

    @property
    def e_corr(self) -> float:
        """The correlation energy: `energy` minus `e_ref`."""
        return self.energy - self.e_ref

    @cached_property
    def state(self) -> "MPSState":
        """The first state as a quimb network, which is built when first read."""
        return self._network(0)

    @property
    def _orbitals(self) -> Orbitals:
        return self.hamiltonian.orbitals

    @cached_property
    def _form(self) -> BlockMPS:
        from tn_cluster.mps.multireference.large_sites import dense_sites
        from tn_cluster.network.states.mps import block_mps_of_arrays

        dense = dense_sites(self._roots[0], self._strings, self.hamiltonian.nelec)
        return block_mps_of_arrays(dense.arrays, self.clusters, dense.configurations)

    def _network(self, root: int) -> "MPSState":
        from tn_cluster.mps.multireference.large_sites import dense_sites
        from tn_cluster.network.states.mps import network

        dense = dense_sites(self._roots[root], self._strings, self.hamiltonian.nelec)
        return network(
            dense.arrays,
            self.clusters,
            self._orbitals,
            dense.configurations,
            self.hamiltonian.nelec,
        )

    def _measured_labels(self) -> tuple[StateLabel, ...]:
        """Read each root's spin and irrep from its bonds. Only files of format 1 need this."""
        group = self.hamiltonian._point_group if self.hamiltonian.orbsym else None
        return tuple(
            StateLabel(total_twos(mps), group.irrep(total_irrep(mps)) if group else None)
            for mps in self._roots
        )

    def _point(self, root: int) -> Point:
        """This run's point in an extrapolation, with what all runs of one series must share."""
        series = {
            "Hamiltonians": checksum(self.hamiltonian),
            "variants": (self.variant, getattr(self, "order", None)),
            "orbital spaces": (self.inactive, self.active, len(self.clusters)),
        }
        energies = getattr(self, "energies", [self.energy])
        return Point("Discarded weight", self.discarded_weight, float(energies[root]), series)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MRCIResult(_MultireferenceResult):
    r"""The states that `mrci` found, with their energies and the weights of their references.

    By default, the weight of the reference is that of all its configurations C:

    $$
    c_0^2 = \sum_C c_C^2
    $$

    The single values are those of the first root. `converged`, `history`, `spin` and `wfnsym` are
    as in every result.

    Attributes
    ----------
    energy : float
        The total energy in hartree, without `corrections`.
    e_ref, e_corr : float
        The reference energy, and `energy` minus it.
    c0_squared : float
        The weight of the reference.
    corrections : dict
        What to add to the energy for size extensivity.
    energies, e_refs, c0_squareds : ndarray
        The same for each root: by rising energy, or in the order of a CAS object's states.
    e_dropped : float
        NEVPT2's estimate for the external orbitals below `min_occupation`. It is in `energy`.
    state : MPSState
        The first root. Its end sites list their determinants in `.configurations`.
    states : tuple of MPSState
        All the roots.
    variant : str
        As asked for.
    bond_dim : int
        As asked for, in spin multiplets.
    discarded_weight : float
        The largest weight cut from a bond in the last sweep.
    hamiltonian : Hamiltonian
        Over all the correlated orbitals. With `min_occupation`, the external ones are natural.
    inactive, active : int
        The numbers of those orbitals, without frozen ones.
    clusters : tuple of tuple of int
        The orbitals of each site.
    """

    energies: np.ndarray
    e_refs: np.ndarray
    c0_squareds: np.ndarray

    _method = "MRCI"
    _shown = ("variant", "e_ref", "c0_squared", "bond_dim")

    @property
    def c0_squared(self) -> float:
        """The weight of the reference in the first root, as `c0=` defined it."""
        return float(self.c0_squareds[0])

    @cached_property
    def states(self) -> "tuple[MPSState, ...]":
        """Every root as a quimb network. The first is `state`."""
        return self.state, *map(self._network, range(1, len(self._roots)))

    @property
    def corrections(self) -> dict[str, float]:
        """What to add to the first root's energy for size extensivity, by four recipes.

        | Key | Correction / `e_corr`, for N electrons |
        |---|---|
        | "davidson" | 1 − c0² |
        | "renormalized_davidson" | (1 − c0²) / c0² |
        | "pople" | (√(N² + 2N tan²2θ) − N) / (2 (sec 2θ − 1)) − 1, with cos θ = c0 |
        | "meissner" | (N − 2)(N − 3) / N(N − 1) × (1 − c0²) / c0² |

        It is empty for ACPF and AQCC, whose energies include their correction.
        """
        return self._corrections(0)

    def _corrections(self, root: int) -> dict[str, float]:
        if self.variant not in ("cisd", "cisdt"):
            return {}
        n_electrons = sum(self.hamiltonian.nelec)
        e_corr = float(self.energies[root] - self.e_refs[root])
        return size_extensivity_corrections(e_corr, float(self.c0_squareds[root]), n_electrons)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MRPTResult(_MultireferenceResult):
    r"""The energy that `mrpt` found, order by order, and the first-order wavefunction.

    $$
    E = E_0 + \langle\Psi_0| V |\Psi_1\rangle + \langle\Psi_1| V |\Psi_1\rangle
    $$

    `converged`, `history`, `spin` and `wfnsym` are as in every result.

    Attributes
    ----------
    energy : float
        The total energy in hartree: `e_ref + e_pt2 + e_pt3 + e_dropped`.
    e_ref, e_pt2, e_pt3 : float
        The three terms. The last is zero at second order.
    e_corr : float
        `energy` minus `e_ref`.
    e_dropped : float
        NEVPT2's estimate for the external orbitals below `min_occupation`. It is in `energy`.
    state : MPSState
        The first-order wavefunction Ψ1, which is not normalised. Its end sites list their
        determinants in `.configurations`.
    variant : str
        As asked for.
    order, bond_dim : int
        As asked for. The bond dimension counts spin multiplets.
    discarded_weight : float
        The largest weight cut from a bond in the last sweep.
    hamiltonian : Hamiltonian
        Over all the correlated orbitals. With `min_occupation`, the external ones are natural.
    inactive, active : int
        The numbers of those orbitals, without frozen ones.
    clusters : tuple of tuple of int
        The orbitals of each site.
    """

    order: int
    e_pt2: float
    e_pt3: float

    _method = "MRPT"
    _state_is_a_correction = True
    _shown = ("variant", "order", "e_ref", "bond_dim")
