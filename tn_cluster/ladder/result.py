"""The result of `spin_ladder`."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING

import numpy as np

from tn_cluster import ops
from tn_cluster.clusters.basis.partition import Partition
from tn_cluster.clusters.sigma.tps_vector import TPSVector
from tn_cluster.clusters.spin.coupled_space import CoupledSpace
from tn_cluster.clusters.spin.spin_products import spin_correlations
from tn_cluster.hamiltonian import Hamiltonian, Orbitals
from tn_cluster.hamiltonian.target import with_room_for_spin
from tn_cluster.ladder.heisenberg import coupling_errors
from tn_cluster.ladder.manifold import Manifold
from tn_cluster.ladder.rung import WAVENUMBERS_PER_HARTREE
from tn_cluster.mps.result import DMRGResult
from tn_cluster.network.measure.irreps import measured_irrep
from tn_cluster.network.states.forms import Form
from tn_cluster.runtime.machine.threads import threaded
from tn_cluster.runtime.results.labels import Irrep, StateLabel
from tn_cluster.runtime.results.result import Result
from tn_cluster.runtime.results.table import Table
from tn_cluster.tps.cmf.result import CMFResult
from tn_cluster.tps.problem import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from tn_cluster.network.states.mps import MPSState
    from tn_cluster.network.states.tucker import TuckerState


class ExchangeCouplings(dict[tuple[int, int], float]):
    r"""The J of a `SpinLadder`, in cm⁻¹, by the pair of clusters (I, J) with I < J.

    $$
    H = E_0 - 2 \sum_{I < J} J_{IJ} \, \mathbf{S}_I \cdot \mathbf{S}_J
    $$

    A negative J is antiferromagnetic.

    Attributes
    ----------
    residual : float
        How far the ladder's effective Hamiltonian lies from this model, in cm⁻¹: the root mean
        square over its multiplets.
    errors : dict
        The error bar of each J: the most that the fit changes if the gaps move within their errors.
    """

    residual: float
    errors: dict[tuple[int, int], float]

    def __repr__(self) -> str:
        return f"{_couplings_text(self)}, residual {self.residual:.2f} cm⁻¹"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SpinLadder(Result):
    """The lowest state of each spin that `spin_ladder` found, and their Heisenberg model.

    Whatever has an entry for each rung is by rising spin. The single values `energy`, `spin`,
    `wfnsym` and `state` are those of the lowest rung. Energies are in hartree, and J in cm⁻¹.

    Attributes
    ----------
    spins : tuple of int
        2S of each rung.
    energies, gaps : ndarray, shape (rung,)
        The total energies, and their heights above the lowest.
    errors : ndarray, shape (rung,)
        The estimated error of each rung's gap to any other.
    error : float
        The estimated error of the total energies, most of which cancels in the gaps.
    levels : tuple of ndarray
        For each rung, all its states that were solved for. Three or more centres have several.
    couplings : ExchangeCouplings
        `{(I, J): J}` for the open-shell clusters, with the `.residual` of the fit.
    states : tuple of TuckerState or MPSState
        The wavefunctions, built when first read. Each has the Hamiltonian's Sz, or Sz = S if that
        is too high for it. With PT2 they are the mean-field states.
    spin_correlations : ndarray, shape (rung, cluster, cluster)
        ⟨S_I·S_J⟩. Its sum is S(S + 1).
    local_spins : ndarray, shape (rung, cluster)
        The S_I, not doubled, for which S_I(S_I + 1) = ⟨S_I²⟩.
    method : {"tpsci", "pt2", "cepa", "dmrg"}
    reference : CMFResult
        The mean field that gave the orbitals and the clusters.
    hamiltonian : Hamiltonian
        That of the reference, in whose orbitals the states are.
    clusters : tuple of tuple of int
        The orbitals of each cluster.
    """

    reference: CMFResult
    method: str
    levels: tuple[np.ndarray, ...]
    errors: np.ndarray
    error: float
    _spins: tuple[int, ...]
    _wavefunctions: tuple[Solution | DMRGResult, ...]
    _couplings: dict[tuple[int, int], float]
    _residual: float
    _model_levels: tuple[np.ndarray, ...]
    _projections: tuple[np.ndarray, ...] = ()  # Of each `Rung`. Up to format 5 there are none.

    _method = "Spin ladder"
    _setting = "method"
    _why_not_extrapolated = "A ladder comes with its own errors: lower its tolerance instead."

    @property
    def spins(self) -> tuple[int, ...]:
        return self._spins

    @property
    def spin(self) -> int:
        return self._spins[self._lowest]

    @property
    def wfnsym(self) -> Irrep | None:
        return self.wfnsyms[self._lowest]

    @property
    def energies(self) -> np.ndarray:
        return np.array([energies[0] for energies in self.levels])

    @property
    def gaps(self) -> np.ndarray:
        return self.energies - self.energy

    @property
    def couplings(self) -> ExchangeCouplings:
        couplings = ExchangeCouplings(self._couplings)
        couplings.residual = self._residual
        couplings.errors = coupling_errors(Manifold.of(self.reference, self.spins), self.errors)
        return couplings

    @property
    def hamiltonian(self) -> Hamiltonian:
        return self.reference.hamiltonian

    @property
    def clusters(self) -> Partition:
        return self.reference.clusters

    @property
    def state(self) -> "TuckerState | MPSState":
        return self.states[self._lowest]

    @cached_property
    def states(self) -> "tuple[TuckerState | MPSState, ...]":
        from tn_cluster.network.states.tucker import tucker_state

        return tuple(
            wavefunction.state
            if isinstance(wavefunction, DMRGResult)
            else tucker_state(self._member(wavefunction), self._orbitals)
            for wavefunction in self._wavefunctions
        )

    @cached_property
    def spin_correlations(self) -> np.ndarray:
        return np.array([self._correlations(wavefunction) for wavefunction in self._wavefunctions])

    @property
    def local_spins(self) -> np.ndarray:
        squares = np.maximum(np.einsum("rii->ri", self.spin_correlations), 0)
        return np.sqrt(squares + 0.25) - 0.5

    def report(self) -> Table:
        """Tabulate the rungs.

        Returns
        -------
        Table
            Each rung's S and energy; its gap, error and Heisenberg gap in cm⁻¹; and the local spins
            and ⟨S_I·S_J⟩ of the open-shell clusters. Its `plot` is the ladder's.
        """
        model = np.array([levels[0] for levels in self._model_levels])
        if not self._has_model:
            model[:] = np.nan
        columns: dict[str, tuple[object, str]] = {
            "S": ([spin_text(spin) for spin in self.spins], "s"),
            "energy": (self.energies, ".8f"),
            "gap": (WAVENUMBERS_PER_HARTREE * self.gaps, "z.2f"),
            "error": (WAVENUMBERS_PER_HARTREE * self.errors, "z.2f"),
            "Heisenberg": (WAVENUMBERS_PER_HARTREE * (model - model[self._lowest]), "z.2f"),
        }
        for centre in sorted({centre for pair in self._couplings for centre in pair}):
            columns[f"S_{centre}"] = (self.local_spins[:, centre], "z.3f")
        for first, second in self._couplings:
            columns[f"<S_{first}.S_{second}>"] = (self.spin_correlations[:, first, second], "z.3f")
        return Table("Spin ladder (energy in hartree, gaps in cm-1)", columns, self._draw_report)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the ladder with its error bars, beside the Heisenberg model.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        from tn_cluster.ladder.plot import plot_ladder

        return plot_ladder(self, self._model_levels if self._has_model else None, ax)

    def _draw_report(self, _: Table, ax: "Axes") -> None:
        self.plot(ax)

    def _summary(self) -> list[tuple[str, str]]:
        gaps = ", ".join(f"{WAVENUMBERS_PER_HARTREE * gap:.2f}" for gap in self.gaps)
        gap_error = WAVENUMBERS_PER_HARTREE * self.errors.max()
        return [
            ("energy", f"{self.energy:.8f}"),
            *self._formatted(("error", "spin", "method", "spins")),
            ("gaps", f"[{gaps}] ± {gap_error:.2f} cm⁻¹"),
            ("couplings", _couplings_text(self._couplings)),
            ("residual", f"{self._residual:.2f} cm⁻¹"),
            *self._formatted(("converged",)),
        ]

    @property
    def _has_model(self) -> bool:
        """Whether the rungs fix every J."""
        return not np.isnan(list(self._couplings.values())).any()

    @property
    def _lowest(self) -> int:
        return int(self.energies.argmin())

    @property
    def _orbitals(self) -> Orbitals:
        return self.hamiltonian.orbitals

    @property
    def _form(self) -> Form:
        """The lowest rung, in the form that measurements and other solvers read."""
        wavefunction = self._wavefunctions[self._lowest]
        if isinstance(wavefunction, DMRGResult):
            return wavefunction._form
        return self._member(wavefunction)

    def _member(self, solution: Solution) -> TPSVector:
        lowest = solution.of_roots(np.arange(1))
        with threaded():
            members = lowest.uncoupled(with_room_for_spin(self.hamiltonian, solution.spin).nelec)
        return members.tps_vector(self.clusters, 0)

    def _measured_labels(self) -> tuple[StateLabel, ...]:
        labels = []
        for spin, wavefunction in zip(self.spins, self._wavefunctions, strict=True):
            ham = with_room_for_spin(self.hamiltonian, spin)
            irrep = None
            if isinstance(wavefunction, DMRGResult):
                irrep = wavefunction.wfnsym
            elif ham._point_group is not None:
                irrep = measured_irrep(self._member(wavefunction), ham)
            labels.append(StateLabel(spin, irrep))
        return tuple(labels)

    def _correlations(self, wavefunction: Solution | DMRGResult) -> np.ndarray:
        from tn_cluster.network.measure.observables import expectation

        if isinstance(wavefunction, Solution):
            assert isinstance(wavefunction.space, CoupledSpace)
            return spin_correlations(wavefunction.space, wavefunction.vectors[0])
        clusters = self.clusters
        matrix = np.empty((len(clusters), len(clusters)))
        for i, j in combinations_with_replacement(range(len(clusters)), 2):
            value = expectation(ops.spin_dot(clusters[i], clusters[j]), wavefunction)
            matrix[i, j] = matrix[j, i] = np.real(value)
        return matrix


def spin_text(spin: int) -> str:
    """Write 2S as S, such as 3/2."""
    return str(Fraction(spin, 2))


def _couplings_text(couplings: dict[tuple[int, int], float]) -> str:
    pairs = ", ".join(f"{pair}: {coupling:z.2f}" for pair, coupling in couplings.items())
    return f"{{{pairs}}} cm⁻¹"
