"""The pictures of a spectrum, of its diabatic states and of their couplings."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from tn_cluster.runtime.results.plotting import axes, plain
from tn_cluster.runtime.results.table import Table
from tn_cluster.tps.aggregate.character import CHARACTERS

_COLOURS = dict(zip(CHARACTERS, ("0.35", "#0072b2", "#d55e00", "#009e73"), strict=True))
_MARKERS = dict(zip(CHARACTERS, "sov^", strict=True))

_ROW_HEIGHT = 0.13
"""Of a row of marks, beside the tallest peak."""

_FAINTEST = 1e-3
"""The axis of the oscillator strengths reaches at least this, so that noise is not blown up."""

_WEAKEST_COUPLING = 0.1  # In meV.
_MOST_ANNOTATED = 12


class Lines(NamedTuple):
    """What is drawn of each root."""

    energies: np.ndarray  # In eV, above the first.
    strengths: np.ndarray | None
    spins: np.ndarray  # S, as text.
    characters: np.ndarray


def plot_spectrum(lines: Lines, width: float, is_converged: bool, ax: Axes | None) -> Axes:
    """Draw the sticks and the line above the axis, and a row of marks for each spin below it."""
    ax = axes(ax)
    shown = slice(1, None) if len(lines.energies) > 1 else slice(None)
    energies, spins, characters = lines.energies[shown], lines.spins[shown], lines.characters[shown]
    heights = np.ones(len(energies)) if lines.strengths is None else lines.strengths[shown]

    margin = max(1.5 * width, 0.03 * np.ptp(energies))
    near_lines = (energies[:, None] + width * np.linspace(-2, 2, 41)).ravel()
    limits = (energies.min() - margin, energies.max() + margin)
    grid = np.union1d(np.linspace(*limits, 500), near_lines)
    curve = 0.5 ** np.square(2 * (grid[:, None] - energies) / width) @ heights
    top = max(curve.max(), _FAINTEST)
    ax.fill_between(grid, curve, color="0.92")
    ax.plot(grid, curve, color="0.45", linewidth=1)
    ax.axhline(0, color="black", linewidth=0.8)

    rows = sorted(set(spins), key=Fraction)
    row_heights = -_ROW_HEIGHT * top * (np.arange(len(rows)) + 0.6)
    of_root = row_heights[[rows.index(spin) for spin in spins]]
    present = [character for character in CHARACTERS if character in characters]
    for number, character in enumerate(present):
        chosen = characters == character
        colour = _COLOURS[character]
        ax.vlines(energies[chosen], 0, heights[chosen], color=colour, linewidth=1.5)
        offset = 0.25 * _ROW_HEIGHT * top * ((len(present) - 1) / 2 - number)
        marks = (energies[chosen], of_root[chosen] + offset, _MARKERS[character])
        ax.plot(*marks, color=colour, markersize=5, fillstyle="none", label=character)
    for height in row_heights[:-1]:
        ax.axhline(height - _ROW_HEIGHT * top / 2, color="0.85", linewidth=0.6)

    locator = MaxNLocator(5, integer=lines.strengths is None)
    ticks = [tick for tick in locator.tick_values(0, top) if 0 <= tick <= 1.1 * top]
    labels = [f"{tick:g}" for tick in ticks] + [f"S = {spin}" for spin in rows]
    ax.set_yticks([*ticks, *row_heights], labels)
    ax.set(
        xlim=limits,
        ylim=(row_heights[-1] - 0.6 * _ROW_HEIGHT * top, 1.22 * top),
        xlabel="Energy above the lowest root / eV" + ("" if is_converged else " (not converged)"),
        ylabel="Density of states" if lines.strengths is None else "Oscillator strength",
    )
    ax.legend(frameon=False, ncols=len(present), loc="upper center", handletextpad=0.1)
    return ax


def draw_levels(table: Table, ax: Axes) -> None:
    """Draw each diabatic state's energy, in the colour of its character."""
    rows = np.arange(len(table))
    for character in CHARACTERS:
        chosen = table["character"] == character
        if chosen.any():
            marks = (table["eV"][chosen], rows[chosen], _MARKERS[character])
            ax.plot(*marks, color=_COLOURS[character], label=character)
    labels = [
        f"{state}, S = {spin}" for state, spin in zip(table["state"], table["S"], strict=True)
    ]
    ax.set_yticks(rows, list(map(plain, labels)), fontsize=min(9, 220 / len(rows)))
    ax.set(xlabel="Energy above the lowest root / eV", ylim=(len(rows) - 0.5, -0.5))
    ax.legend(fontsize=8)


def draw_couplings(table: Table, ax: Axes) -> None:
    """Map the sizes of an effective Hamiltonian's couplings. Its diagonal is left blank."""
    labels = table["state"].tolist()
    matrix = np.array([table[label] for label in labels])
    sizes = np.ma.array(
        np.maximum(np.abs(matrix), _WEAKEST_COUPLING), mask=np.eye(len(labels), dtype=bool)
    )
    norm = LogNorm(_WEAKEST_COUPLING, max(sizes.filled(0).max(), 10 * _WEAKEST_COUPLING))
    colours = colormaps["Blues"].with_extremes(bad="white")
    image = ax.imshow(sizes, cmap=colours, norm=norm, zorder=2)  # Above a table's grid.
    ax.figure.colorbar(image, ax=ax, label="|coupling| / meV")
    font = min(9, 200 / len(labels))
    ax.set_xticks(range(len(labels)), labels, rotation=45, ha="right", fontsize=font)
    ax.set_yticks(range(len(labels)), labels, fontsize=font)
    if len(labels) <= _MOST_ANNOTATED:
        for (row, column), value in np.ndenumerate(matrix):
            is_dark = row != column and norm(sizes[row, column]) > 0.6
            colour = "white" if is_dark else "black"
            text = f"{value:z.0f}".replace("-", "−")
            ax.text(column, row, text, ha="center", va="center", fontsize=7, color=colour)
