"""The result of `spectrum`."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from tn_cluster.clusters.basis.partition import Partition
from tn_cluster.clusters.sigma.tps_vector import TPSVector
from tn_cluster.hamiltonian import Hamiltonian, Orbitals
from tn_cluster.hamiltonian.target import with_room_for_spin
from tn_cluster.network.measure.irreps import measured_irrep
from tn_cluster.runtime.checks import is_integer, threshold
from tn_cluster.runtime.errors import InputError
from tn_cluster.runtime.machine.threads import threaded
from tn_cluster.runtime.results.labels import StateLabel
from tn_cluster.runtime.results.result import Result
from tn_cluster.runtime.results.table import Table
from tn_cluster.tps.aggregate.brightness import dipole_matrices, transition_dipoles
from tn_cluster.tps.aggregate.character import CHARACTERS, EV_PER_HARTREE, character_weights
from tn_cluster.tps.aggregate.diabatic import DiabaticState
from tn_cluster.tps.cmf.result import CMFResult
from tn_cluster.tps.problem import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from tn_cluster.network.states.tucker import TuckerState

T = TypeVar("T")

_LEAST_WEIGHT = 0.6
"""Half of a monomer's state lies in each root of a symmetric pair, so this tells one from both."""

_MOST_SHOWN = 8


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Spectrum(Result):
    """The lowest states that `spectrum` found, and the effective Hamiltonian that has them.

    Whatever has an entry for each root is by rising energy, and the single values are those of the
    lowest. Arrays are in hartree. Like every result, it also has `converged` and `history`.

    Attributes
    ----------
    energies, gaps : ndarray, shape (nroots,)
        The total energies to second order, and their heights above the lowest.
    errors : ndarray, shape (nroots,)
        The estimated error of each gap. The first is what the lowest root may add to any.
    spins : tuple of int
        2S of each root.
    effective_hamiltonian : ndarray, shape (nroots, nroots)
        Between the `diabatic_states`. Its eigenvalues are `energies`, and it joins no two spins.
    mixing : ndarray, shape (nroots, nroots)
        Its eigenvectors: a column is one root over the diabatic states.
    states : tuple of TuckerState
        The variational wavefunctions, built when first read. Each has the Hamiltonian's Sz, or
        Sz = S if that is too high for it.
    reference : CMFResult
        The mean field that gave the orbitals, the clusters and the monomers' states.
    hamiltonian : Hamiltonian
        That of the reference, in whose orbitals the states are.
    clusters : tuple of tuple of int
        The orbitals of each monomer.
    """

    reference: CMFResult
    energies: np.ndarray
    errors: np.ndarray
    _spins: tuple[int, ...]
    _rungs: tuple[Solution, ...]  # By rising spin.
    _diabatic: tuple[DiabaticState, ...]
    _mixing: np.ndarray

    _method = "Spectrum"
    _why_not_extrapolated = "A spectrum comes with its own errors: lower its tolerance instead."

    @property
    def gaps(self) -> np.ndarray:
        return self.energies - self.energy

    @property
    def spins(self) -> tuple[int, ...]:
        return self._spins

    @property
    def spin(self) -> int:
        return self._spins[0]

    @property
    def mixing(self) -> np.ndarray:
        return self._mixing.copy()

    @property
    def effective_hamiltonian(self) -> np.ndarray:
        self._warn_of_missing_partners(self._diabatic)
        return self._above_lowest + self.energy * np.eye(len(self.energies))

    @property
    def hamiltonian(self) -> Hamiltonian:
        return self.reference.hamiltonian

    @property
    def clusters(self) -> Partition:
        return self.reference.clusters

    @property
    def state(self) -> "TuckerState":
        return self.states[0]

    @cached_property
    def states(self) -> "tuple[TuckerState, ...]":
        from tn_cluster.network.states.tucker import tucker_state

        return tuple(tucker_state(form, self._orbitals) for form in self._by_root(self._members))

    def roots(self) -> Table:
        """Tabulate what kind of state each root is.

        Returns
        -------
        Table
            Each root's S, excitation energy and its error in eV, and its oscillator strength `f` if
            the Hamiltonian has dipoles. Then its weights on the reference, on local excitations of
            one monomer, on charge transfer, and on the rest (multi-exciton), with the name of the
            largest. Last, the diabatic state with the largest share in it, and that share. Its
            `plot` is the spectrum's.
        """
        columns: dict[str, tuple[object, str]] = {
            "root": (np.arange(len(self.energies)), "d"),
            "S": ([spin_text(spin) for spin in self.spins], "s"),
            "eV": (EV_PER_HARTREE * self.gaps, ".3f"),
            "error": (EV_PER_HARTREE * self.errors, ".3f"),
        }
        if self._own_strengths is not None:
            columns["f"] = (self._own_strengths, ".4f")
        for character, weights in zip(CHARACTERS, self._weights.T, strict=True):
            columns[character] = (weights, ".2f")
        columns["character"] = (self._characters, "s")
        shares = np.square(self._mixing)
        leading = shares.round(6).argmax(axis=0)
        columns["leading state"] = ([self._diabatic[row].label for row in leading], "s")
        columns["share"] = (shares.max(axis=0), ".2f")
        return Table("Roots", columns, lambda _, ax: self.plot(ax))

    def diabatic_states(self) -> Table:
        """List the rows of the effective Hamiltonian, by spin and then by energy.

        A label names each monomer that is not in a singlet ground state, with the number of its
        cluster: `S1[0]` is monomer 0's first excited singlet, and `T1[0] T1[2]` a triplet pair.
        In `D0+[0] D0-[1]`, an electron has moved from 0 to 1, and both ions are in their lowest
        doublets. Where three or more spins couple, `via` gives S after each but the first and last.

        Returns
        -------
        Table
            Each one's label, S, character, and energy in eV above the lowest root. Its `weight` is
            how much of the bare product lies in the roots: near 1 if it describes them well.
        """
        states = self._diabatic
        columns: dict[str, tuple[object, str]] = {
            "state": ([state.label for state in states], "s"),
            "S": ([spin_text(state.spin) for state in states], "s"),
            "character": ([state.character for state in states], "s"),
            "eV": (EV_PER_HARTREE * self._above_lowest.diagonal(), ".3f"),
            "weight": ([state.weight for state in states], ".2f"),
        }
        return Table("Diabatic states", columns, self._draw_levels)

    def couplings(self, spin: int | None = None) -> Table:
        """Tabulate the effective Hamiltonian of one spin in meV, above the lowest root.

        Each diabatic state has an arbitrary sign, so only products of couplings around a closed
        loop have a meaningful one.

        Parameters
        ----------
        spin : int, optional
            2S. By default that of the lowest root.

        Returns
        -------
        Table
            A row and a column for each diabatic state. Its `plot` is a map of the couplings.

        Raises
        ------
        InputError
            If no root has this spin.
        """
        from tn_cluster.tps.aggregate.plot import draw_couplings

        spin = self.spin if spin is None else spin
        if not is_integer(spin) or spin not in self.spins:
            raise InputError(
                f"spin is 2S, and these roots have {sorted(set(self.spins))}, not {spin!r}."
            )
        rows = [row for row, state in enumerate(self._diabatic) if state.spin == spin]
        states = [self._diabatic[row] for row in rows]
        self._warn_of_missing_partners(states)
        block = 1e3 * EV_PER_HARTREE * self._above_lowest[np.ix_(rows, rows)]
        columns: dict[str, tuple[object, str]] = {"state": ([state.label for state in states], "s")}
        columns |= {state.label: (row, "z.1f") for state, row in zip(states, block, strict=True)}
        return Table(f"Effective Hamiltonian, S = {spin_text(spin)} (meV)", columns, draw_couplings)

    def oscillator_strengths(self, dipole: np.ndarray | None = None) -> np.ndarray:
        r"""Compute the oscillator strength from the lowest root to each root, in the length gauge.

        $$
        f_n = \frac{2}{3} (E_n - E_0) |\langle 0|\mu|n \rangle|^2
        $$

        Parameters
        ----------
        dipole : ndarray, shape (3, norb, norb), optional
            The dipole integrals, in the orbitals that `spectrum` or `cmf` was given. A Hamiltonian
            from PySCF brings its own.

        Returns
        -------
        ndarray, shape (nroots,)
            It is zero for the first root, and for those of another spin.

        Raises
        ------
        InputError
            If there are no dipole integrals, or they have another shape.
        """
        if dipole is None and self._own_strengths is not None:
            return self._own_strengths.copy()
        return self._strengths(dipole)

    def plot(
        self, ax: "Axes | None" = None, *, width: float = 0.2, dipole: np.ndarray | None = None
    ) -> "Axes":
        """Draw the spectrum as sticks and a broadened line, above a mark for every root.

        The marks have a row for each spin and a colour for each character, so dark states show too.
        Without dipole integrals, the line is the density of states.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.
        width : float
            The full width of each Gaussian at half its height, in eV.
        dipole : ndarray, shape (3, norb, norb), optional
            As for `oscillator_strengths`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Raises
        ------
        InputError
            If `width` is not above zero.
        """
        from tn_cluster.tps.aggregate.plot import Lines, plot_spectrum

        if threshold("width", width) == 0:
            raise InputError("width must be above zero.")
        strengths = self._own_strengths if dipole is None else self._strengths(dipole)
        spins = np.array([spin_text(spin) for spin in self.spins])
        lines = Lines(EV_PER_HARTREE * self.gaps, strengths, spins, self._characters)
        return plot_spectrum(lines, width, self.converged, ax)

    def _summary(self) -> list[tuple[str, str]]:
        gaps = [f"{EV_PER_HARTREE * gap:.3f}" for gap in self.gaps]
        return [
            ("energy", f"{self.energy:.8f}"),
            ("nroots", str(len(gaps))),
            ("gaps", f"[{_shortened(gaps)}] ± {EV_PER_HARTREE * self.errors.max():.3f} eV"),
            ("spins", f"({_shortened(list(map(str, self.spins)))})"),
            ("converged", str(self.converged)),
        ]

    @property
    def _above_lowest(self) -> np.ndarray:
        """The effective Hamiltonian, less the lowest root's energy."""
        matrix = self._mixing * self.gaps @ self._mixing.T
        return (matrix + matrix.T) / 2

    def _warn_of_missing_partners(self, states: Iterable[DiabaticState]) -> None:
        faint = [state for state in states if state.weight < _LEAST_WEIGHT]
        if faint:
            named = [f"{s.label} (S = {spin_text(s.spin)}, {s.weight:.0%})" for s in faint]
            warnings.warn(
                f"The roots hold only a part of {_shortened(named)}, so the elements of those "
                "states are not to be trusted. Raise nroots to take in the rest of their band.",
                UserWarning,
                stacklevel=3,
            )

    def _draw_levels(self, table: Table, ax: "Axes") -> None:
        from tn_cluster.tps.aggregate.plot import draw_levels

        draw_levels(table, ax)

    def _by_root(self, of_rung: Callable[[Solution], Iterable[T]]) -> list[T]:
        """Put something of each rung's roots in the order of all."""
        with threaded():
            by_spin = {rung.spin: iter(of_rung(rung)) for rung in self._rungs}
        return [next(by_spin[spin]) for spin in self.spins]

    @cached_property
    def _weights(self) -> np.ndarray:
        return np.array(self._by_root(lambda rung: character_weights(self.reference, rung)))

    @property
    def _characters(self) -> np.ndarray:
        return np.array(CHARACTERS)[self._weights.argmax(axis=1)]

    @cached_property
    def _own_strengths(self) -> np.ndarray | None:
        return None if self.hamiltonian.dipole is None else self._strengths(None)

    def _strengths(self, dipole: np.ndarray | None) -> np.ndarray:
        matrices = dipole_matrices(self.reference, dipole)
        (rung,) = (rung for rung in self._rungs if rung.spin == self.spin)
        squares = np.zeros(len(self.energies))
        with threaded():
            moments = transition_dipoles(self.reference, rung, matrices)
        squares[np.equal(self.spins, self.spin)] = np.square(moments).sum(axis=1)
        return 2 / 3 * self.gaps * squares

    @property
    def _orbitals(self) -> Orbitals:
        return self.hamiltonian.orbitals

    @cached_property
    def _form(self) -> TPSVector:
        """The lowest root, in the form that the other solvers read."""
        (rung,) = (rung for rung in self._rungs if rung.spin == self.spin)
        with threaded():
            return self._members(rung.of_roots(np.arange(1)))[0]

    def _members(self, rung: Solution) -> list[TPSVector]:
        """Write out the member of each root that has the Hamiltonian's Sz, or else Sz = S."""
        members = rung.uncoupled(with_room_for_spin(self.hamiltonian, rung.spin).nelec)
        return [members.tps_vector(self.clusters, root) for root in range(len(rung.energies))]

    def _measured_labels(self) -> tuple[StateLabel, ...]:
        if self.hamiltonian._point_group is None:
            return tuple(map(StateLabel, self.spins))
        return tuple(
            StateLabel(spin, measured_irrep(form, with_room_for_spin(self.hamiltonian, spin)))
            for spin, form in zip(self.spins, self._by_root(self._members), strict=True)
        )


def spin_text(spin: int) -> str:
    """Write S, given 2S."""
    return str(Fraction(spin, 2))


def _shortened(texts: list[str]) -> str:
    if len(texts) > _MOST_SHOWN:
        texts = [*texts[: _MOST_SHOWN - 2], "…", texts[-1]]
    return ", ".join(texts)
