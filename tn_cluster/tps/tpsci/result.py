"""The result of a TPSCI run."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from tn_cluster.clusters.basis.cluster_basis import ClusterSector
from tn_cluster.clusters.basis.partition import Partition
from tn_cluster.clusters.sigma.tps_vector import TPSVector
from tn_cluster.hamiltonian import Hamiltonian, Orbitals
from tn_cluster.hamiltonian.integrals import checksum
from tn_cluster.hamiltonian.target import with_room_for_spin
from tn_cluster.network.measure.densities import densities
from tn_cluster.network.measure.irreps import measured_irrep
from tn_cluster.network.measure.labels import measured_label
from tn_cluster.runtime.checks import count
from tn_cluster.runtime.errors import InputError
from tn_cluster.runtime.machine.threads import threaded
from tn_cluster.runtime.results.fit import Point
from tn_cluster.runtime.results.labels import StateLabel
from tn_cluster.runtime.results.result import Result
from tn_cluster.runtime.results.table import Table
from tn_cluster.tps.aggregate.brightness import dipole_matrices
from tn_cluster.tps.aggregate.character import roots_table
from tn_cluster.tps.cmf.cluster_views import ClusterViews
from tn_cluster.tps.cmf.result import CMFResult
from tn_cluster.tps.problem import Solution
from tn_cluster.tps.selection.selected_ci import Thresholds
from tn_cluster.tps.selection.squares import SpinSquare
from tn_cluster.tps.tpsci.factors import tucker_factors
from tn_cluster.tps.truncation import Truncation
from tn_cluster.tps.tucker import NaturalStates

if TYPE_CHECKING:
    from tn_cluster.network.states.tucker import TuckerState


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TPSCIResult(Result, ClusterViews):
    r"""The energies and wavefunctions that `tpsci` found.

    Each root is a sparse sum of tensor products of cluster states:

    $$
    |\Psi\rangle = \sum c_{\alpha \beta \dots \gamma} |\alpha \beta \dots \gamma\rangle
    $$

    The single values are those of the lowest root, and energies are in hartree. Like every result,
    it also has `converged`, `history`, `spin`, `wfnsym` and `plot`.

    `cluster_states` and `cluster_operator` show one cluster, as labelled quimb tensors.

    Attributes
    ----------
    energy : float
        `e_var + e_pt2`, or with `tolerance` the extrapolated limit.
    error : float
        With `tolerance`, the estimated error of that limit. With `pt2_samples`, the standard
        error of the correction. With bases that grow, what they leave out and twice the
        correction. Otherwise zero: no estimate is made.
    e_var : float
        The variational energy.
    e_pt2 : float
        The second-order correction, which is zero with `pt2=None`.
    energies, errors, e_vars, e_pt2s : ndarray, shape (nroots,)
        The same for each root, by rising `energies`.
    spin_squares : ndarray, shape (nroots,)
        ⟨S²⟩ of each root.
    dim : int
        The number of tensor product states in the variational space, or of spin-coupled
        states if the run was spin-adapted: with `spin`, or on the short way to a `tolerance`.
    eps : float
        The selection threshold ε of the last step.
    pt2 : {"mp", "en", None}
        The partitioning of the correction, or None if there is none.
    state : TuckerState
        The variational wavefunction, built when first read.
    states : tuple of TuckerState
        The same for each root.
    reference : CMFResult
        The mean field that the run started from.
    hamiltonian : Hamiltonian
        That of the reference, in whose orbitals the states are. They have its Sz, which is lowered
        to S if `spin` was below it.
    clusters : tuple of tuple of int
        The orbitals of each cluster.
    """

    reference: CMFResult
    pt2: str | None
    energies: np.ndarray
    errors: np.ndarray
    e_pt2s: np.ndarray
    _solution: Solution
    _thresholds: Thresholds
    _rotated: bool  # Whether the cluster states are in a Tucker basis.
    _truncation: Truncation | None

    _method = "TPSCI"
    _setting = "eps"
    _shown = ("e_var", "e_pt2", "dim")

    @property
    def error(self) -> float:
        return float(self.errors[0])

    @property
    def e_var(self) -> float:
        return float(self.e_vars[0])

    @property
    def e_vars(self) -> np.ndarray:
        return self._solution.energies.copy()

    @property
    def e_pt2(self) -> float:
        return float(self.e_pt2s[0])

    @property
    def dim(self) -> int:
        return self._solution.space.dim

    @property
    def eps(self) -> float:
        return self._thresholds.select

    @cached_property
    def hamiltonian(self) -> Hamiltonian:
        return with_room_for_spin(self.reference.hamiltonian, self._asked_spin)

    @property
    def clusters(self) -> Partition:
        return self.reference.clusters

    @cached_property
    def spin_squares(self) -> np.ndarray:
        spin = self._asked_spin
        if spin is not None:  # Every coupled state has it.
            return np.full(len(self.energies), spin * (spin + 2) / 4)
        with threaded():
            return SpinSquare(self.reference).expectation_values(self._solution)

    @cached_property
    def state(self) -> "TuckerState":
        return self.states[0]

    @cached_property
    def states(self) -> "tuple[TuckerState, ...]":
        from tn_cluster.network.states.tucker import tucker_state

        roots = range(len(self.energies))
        return tuple(tucker_state(self._root(root), self._orbitals) for root in roots)

    def transition_density(self, bra: int, ket: int = 0) -> np.ndarray:
        r"""Compute the spin-summed one-particle transition density matrix between two roots.

        $$
        D_{pq} = \sum_\sigma \langle bra| a^\dagger_{q \sigma} a_{p \sigma} |ket \rangle
        $$

        Parameters
        ----------
        bra, ket : int
            The roots, counted from 0. Equal ones give that root's density matrix.

        Returns
        -------
        ndarray, shape (norb, norb)
            In the orbitals of `.hamiltonian`.

        Raises
        ------
        InputError
            If the result has no such root.
        """
        for root in (bra, ket):
            if count("A root", root) >= len(self.energies):
                raise InputError(f"There is no root {root}; this result has {len(self.energies)}.")
        with threaded():
            return densities(self._root(ket), "one", self._uncoupled.vectors[bra])[0].T.copy()

    def oscillator_strengths(self, dipole: np.ndarray | None = None) -> np.ndarray:
        r"""Compute the oscillator strength from the lowest root to each root, in the length gauge.

        $$
        f_n = \frac{2}{3} (E_n - E_0) |\langle 0|\mu|n \rangle|^2
        $$

        Parameters
        ----------
        dipole : ndarray, shape (3, norb, norb), optional
            The dipole integrals, in the orbitals that `cmf` was given. A Hamiltonian from PySCF
            brings its own.

        Returns
        -------
        ndarray, shape (nroots,)
            The first is zero.

        Raises
        ------
        InputError
            If there are no dipole integrals, or they have another shape.
        """
        matrices = dipole_matrices(self.reference, dipole)
        roots = range(len(self.energies))
        moments = [np.tensordot(matrices, self.transition_density(root)) for root in roots]
        return 2 / 3 * (self.energies - self.energy) * np.square(moments).sum(axis=1)

    def roots(self) -> Table:
        """Tabulate what kind of state each root is.

        Returns
        -------
        Table
            A row for each root: its energy, excitation energy in eV and ⟨S²⟩. Then its weights on
            the cMF reference, on local excitations of one cluster, on charge transfer between
            clusters, and on the rest (multi-exciton), and the name of the largest of these.
        """
        return roots_table(self.reference, self._solution, self.energies, self.spin_squares)

    def _summary(self) -> list[tuple[str, str]]:
        error = ("error",) if self.error else ()
        return self._formatted(("energy", *error, *self._shown, "spin", "wfnsym", "converged"))

    @property
    def _orbitals(self) -> Orbitals:
        return self.hamiltonian.orbitals

    @property
    def _form(self) -> TPSVector:
        """The lowest root, in the form that the other solvers read."""
        return self._root(0)

    @property
    def _asked_spin(self) -> int | None:
        return self._solution.spin

    @cached_property
    def _uncoupled(self) -> Solution:
        """The roots over ordinary product states, with the electrons of `hamiltonian`."""
        with threaded():
            return self._solution.uncoupled(self.hamiltonian.nelec)

    def _root(self, root: int) -> TPSVector:
        return self._uncoupled.tps_vector(self.clusters, root)

    def _measured_labels(self) -> tuple[StateLabel, ...]:
        ham = self.hamiltonian
        roots = range(len(self.energies))
        if self._asked_spin is None:
            return tuple(measured_label(self._root(root), ham) for root in roots)
        if ham._point_group is None:
            return (StateLabel(self._asked_spin),) * len(roots)
        irreps = [measured_irrep(self._root(root), ham) for root in roots]
        return tuple(StateLabel(self._asked_spin, irrep) for irrep in irreps)

    @cached_property
    def _factors(self) -> dict[ClusterSector, NaturalStates]:
        """The Tucker factors: each sector's natural states over determinants, and their weights.

        They come from the variational vectors plus their first-order corrections.
        """
        with threaded():
            return tucker_factors(
                self.reference, self._solution, self._thresholds, self.pt2 or "mp"
            )

    def _point(self, root: int) -> Point:
        """One root as a point for `extrapolate`, with what the points of one line must share."""
        if self.pt2 is None:
            raise InputError("TPSCI is extrapolated in its PT2 correction; run it with pt2.")
        ref = self.reference
        bases = (ref.clusters, ref.occupations, self._orbitals, self._rotated, self._truncation)
        series = {
            "Hamiltonians": checksum(self.hamiltonian),
            "cluster bases": bases,
            "partitionings": self.pt2,
        }
        correction = abs(float(self.e_pt2s[root]))
        energy = float((self.e_vars + self.e_pt2s)[root])
        return Point("|PT2 correction| / Eh", correction, energy, series)
