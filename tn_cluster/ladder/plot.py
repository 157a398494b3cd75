"""The picture of a spin ladder."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from tn_cluster.ladder.result import ExchangeCouplings, SpinLadder, spin_text
from tn_cluster.ladder.rung import WAVENUMBERS_PER_HARTREE
from tn_cluster.runtime.results.plotting import axes

_HALF_WIDTH = 0.3
_COUPLINGS_PER_LINE = 3


def plot_ladder(
    ladder: SpinLadder, model_levels: Sequence[np.ndarray] | None, ax: Axes | None
) -> Axes:
    """Draw each computed state as a point, and each level of the model, if any, as a bar."""
    ax = axes(ax)
    if model_levels is not None:
        spins = _for_each_level(ladder.spins, model_levels) / 2
        ax.hlines(
            _heights(ladder, model_levels),
            spins - _HALF_WIDTH,
            spins + _HALF_WIDTH,
            color="0.6",
            label="Heisenberg model",
        )
    errors = np.where(np.isfinite(ladder.errors), WAVENUMBERS_PER_HARTREE * ladder.errors, np.nan)
    ax.errorbar(
        _for_each_level(ladder.spins, ladder.levels) / 2,
        _heights(ladder, ladder.levels),
        _for_each_level(errors, ladder.levels),
        fmt="o",
        markersize=5,
        capsize=3,
        label=ladder.method.upper() + ("" if ladder.converged else " (not converged)"),
    )

    title = (
        "These spins do not fix J" if model_levels is None else couplings_title(ladder.couplings)
    )
    ax.set_title(title, fontsize=11)
    ax.set_xticks(np.array(ladder.spins) / 2, list(map(spin_text, ladder.spins)))
    ax.set(xlabel="Total spin S", ylabel="Energy above the lowest rung / cm⁻¹")
    ax.grid(alpha=0.25, axis="y")
    ax.legend(framealpha=1, facecolor="0.95")  # Without a box, its marks would pass for levels.
    return ax


def _for_each_level(by_rung: ArrayLike, levels: Sequence[np.ndarray]) -> np.ndarray:
    return np.repeat(by_rung, [len(energies) for energies in levels])


def _heights(ladder: SpinLadder, levels: Sequence[np.ndarray]) -> np.ndarray:
    return WAVENUMBERS_PER_HARTREE * (np.concatenate(levels) - ladder.energy)


def couplings_title(couplings: ExchangeCouplings) -> str:
    """Write out every J and the residual, for a plot."""
    texts = [f"$J_{{{i},{j}}}$ = {coupling:z.2f}" for (i, j), coupling in couplings.items()]
    lines = [
        ",  ".join(texts[start : start + _COUPLINGS_PER_LINE])
        for start in range(0, len(texts), _COUPLINGS_PER_LINE)
    ]
    title = ",\n".join(lines) + f" cm⁻¹ (residual {couplings.residual:.2f})"
    return title.replace("-", "−")
