"""The picture of MC-PDFT levels, beside those of the active space."""

import numpy as np
from matplotlib.axes import Axes

from tn_cluster.ladder.plot import couplings_title
from tn_cluster.ladder.rung import WAVENUMBERS_PER_HARTREE
from tn_cluster.pdft.result import MCPDFTResult
from tn_cluster.runtime.results.plotting import axes, plain

_HALF_WIDTH = 0.3
_EV_PER_HARTREE = 27.211386245988


def plot_levels(result: MCPDFTResult, ax: Axes | None) -> Axes:
    """Draw ⟨H⟩ of each root or rung as a bar, and its MC-PDFT levels as points."""
    ax = axes(ax)
    places = np.arange(len(result.levels))
    bars = result._wavefunction_gaps
    points = np.concatenate(result.levels) - result.energy
    title = f"MC-PDFT: {result.energy:.6f} Eh"
    if result.couplings is not None:
        scale = WAVENUMBERS_PER_HARTREE
        ax.set(xlabel="Total spin S", ylabel="Energy above the lowest rung / cm⁻¹")
        is_fixed = not np.isnan(list(result.couplings.values())).any()
        title = couplings_title(result.couplings) if is_fixed else "These spins do not fix J"
    elif len(places) > 1:
        scale = _EV_PER_HARTREE
        ax.set(xlabel="Total spin S of each root", ylabel="Energy above the first root / eV")
    else:
        scale = 1.0
        bars = result.e_wavefunctions
        points = result.energies
        ax.set(xlabel="Total spin S", ylabel="Total energy / Eh", xlim=(-0.6, 1.4))
        ax.ticklabel_format(axis="y", useOffset=False)

    ends = (places - _HALF_WIDTH, places + _HALF_WIDTH)
    ax.hlines(scale * bars, *ends, color="0.6", label="⟨H⟩ in the active space")
    label = plain(result.functional) + ("" if result.converged else " (not converged)")
    ax.plot(np.repeat(places, list(map(len, result.levels))), scale * points, "o", label=label)
    ax.set_xticks(places, result._spin_texts)
    ax.set_title(title, fontsize=11)
    ax.grid(alpha=0.25, axis="y")
    ax.legend(framealpha=1, facecolor="0.95")  # Without a box, its marks would pass for levels.
    return ax
