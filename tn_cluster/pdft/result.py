"""The result of `mcpdft`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from tn_cluster.ladder.result import ExchangeCouplings, spin_text
from tn_cluster.ladder.rung import WAVENUMBERS_PER_HARTREE
from tn_cluster.runtime.results.labels import Irrep
from tn_cluster.runtime.results.result import Result
from tn_cluster.runtime.results.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MCPDFTResult(Result):
    """The energies that `mcpdft` found, for a state, a result's roots or a ladder's rungs.

    The arrays are in the order of those roots or rungs, even where MC-PDFT orders them otherwise.
    The single values are those of the first root, or of the rung that is now lowest. Energies are
    in hartree, and J in cm⁻¹. `converged` is that of the state.

    Attributes
    ----------
    energy : float
        The total MC-PDFT energy.
    e_ot : float
        Its on-top part.
    e_wavefunction : float
        ⟨H⟩ of the same density matrices, in the active space alone. For TPSCI it is `e_var`.
    energies, e_ots, e_wavefunctions : ndarray
        The same for each root or rung.
    gaps : ndarray
        `energies` less `energy`.
    levels : tuple of ndarray
        For each rung all its states, rising. Three or more centres have several.
    couplings : ExchangeCouplings or None
        For a ladder, `{(I, J): J}` fitted to these energies, with the `.residual` of the fit. Its
        `.errors` are NaN, since MC-PDFT has no estimate of them.
    functional : str
    grids_level : int
    """

    functional: str
    grids_level: int
    levels: tuple[np.ndarray, ...]
    e_ots: np.ndarray
    e_wavefunctions: np.ndarray
    _couplings: dict[tuple[int, int], float] | None = None
    _residual: float = 0.0

    _method = "MC-PDFT"
    _setting = "functional"
    _shown = ("functional", "e_ot", "e_wavefunction")
    _why_not_extrapolated = "MC-PDFT has no measure of its own error: tighten the state instead."

    @property
    def energies(self) -> np.ndarray:
        return np.array([energies[0] for energies in self.levels])

    @property
    def gaps(self) -> np.ndarray:
        return self.energies - self.energy

    @property
    def e_ot(self) -> float:
        return float(self.e_ots[self._main])

    @property
    def e_wavefunction(self) -> float:
        return float(self.e_wavefunctions[self._main])

    @property
    def spin(self) -> int | None:
        return self.spins[self._main]

    @property
    def wfnsym(self) -> Irrep | None:
        return self.wfnsyms[self._main]

    @property
    def couplings(self) -> ExchangeCouplings | None:
        if self._couplings is None:
            return None
        couplings = ExchangeCouplings(self._couplings)
        couplings.residual = self._residual
        couplings.errors = dict.fromkeys(couplings, np.nan)
        return couplings

    def report(self) -> Table:
        """Tabulate the roots or rungs.

        Returns
        -------
        Table
            Each one's S, energy and on-top energy; and in cm⁻¹ its gap, and that of ⟨H⟩. Two
            centres also get the J that Landé's rule gives between each rung and the one before.
        """
        columns: dict[str, tuple[object, str]] = {
            "S": (self._spin_texts, "s"),
            "energy": (self.energies, ".8f"),
            "on-top": (self.e_ots, ".8f"),
            "gap": (WAVENUMBERS_PER_HARTREE * self.gaps, "z.2f"),
            "gap of <H>": (WAVENUMBERS_PER_HARTREE * self._wavefunction_gaps, "z.2f"),
        }
        if self._couplings is not None and len(self._couplings) == 1:
            spins = np.array(self.spins) / 2
            intervals = -np.diff(self.energies) / np.diff(spins * (spins + 1))
            columns["J"] = ([np.nan, *WAVENUMBERS_PER_HARTREE * intervals], "z.2f")
        title = f"MC-PDFT, {self.functional} (energies in hartree, gaps in cm-1)"
        return Table(title, columns, self._draw_report)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the gaps beside those of the active space alone. One state shows its two energies.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        from tn_cluster.pdft.plot import plot_levels

        return plot_levels(self, ax)

    def _draw_report(self, _: Table, ax: "Axes") -> None:
        self.plot(ax)

    def _summary(self) -> list[tuple[str, str]]:
        if self._couplings is None:
            return super()._summary()
        gaps = ", ".join(f"{WAVENUMBERS_PER_HARTREE * gap:.2f}" for gap in self.gaps)
        return [
            ("energy", f"{self.energy:.8f}"),
            *self._formatted(("functional", "spin", "spins")),
            ("gaps", f"[{gaps}] cm⁻¹"),
            ("couplings", repr(self.couplings)),
            *self._formatted(("converged",)),
        ]

    @property
    def _main(self) -> int:
        """The root or rung that the single values belong to."""
        return 0 if self._couplings is None else int(self.energies.argmin())

    @property
    def _wavefunction_gaps(self) -> np.ndarray:
        return self.e_wavefunctions - self.e_wavefunction

    @property
    def _spin_texts(self) -> list[str]:
        return ["mixed" if spin is None else spin_text(spin) for spin in self.spins]
