"""What the commands print and draw."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tn_cluster.analysis.comparison import Comparison
from tn_cluster.runtime.errors import InputError


def check_target(path: str | None) -> None:
    """Refuse, before any work, a file that could not be written."""
    if path is None:
        return
    target = Path(path)
    if target.is_dir() or not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
        raise InputError(
            f"{path} cannot be written; name a file in a folder that you can write to."
        )


def check_plot(path: str | None) -> None:
    """As `check_target`, for a picture."""
    if path is None:
        return
    from matplotlib.backend_bases import FigureCanvasBase

    check_target(path)
    if Path(path).suffix.lower()[1:] not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{path} names no picture format; end it in .png, .pdf or .svg.")


def write_plot(result: Any, path: str) -> None:
    """Save `result.plot()`, with no need for a display."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    result.plot(figure if isinstance(result, Comparison) else figure.subplots())
    figure.savefig(path, dpi=150)


def energy_table(ref: Any, results: Sequence[Any]) -> str:
    """A cMF result and the TPSCI results that start from it."""
    rows = [("cMF", "1", f"{ref.energy:.8f}", "", f"{ref.history[-1].seconds:.1f}")]
    rows += [
        (
            f"TPSCI eps={result.eps:g}",
            f"{result.dim:,}",
            f"{result.e_var:.8f}",
            f"{result.energy:.8f}" if result.pt2 else "",
            f"{result.history[-1].seconds:.1f}",
        )
        for result in results
    ]
    header = ("", "states", "variational / Eh", "with PT2 / Eh", "time / s")
    return "\n".join("{:<16}{:>9}{:>19}{:>17}{:>10}".format(*row) for row in [header, *rows])
