"""What the commands print and draw."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tn_cluster.analysis.comparison import Comparison
from tn_cluster.runtime.errors import InputError
from tn_cluster.runtime.files import require_writable


def check_plot(path: str | None) -> None:
    """Refuse, before any work, a picture that could not be written."""
    if path is None:
        return
    from matplotlib.backend_bases import FigureCanvasBase

    require_writable(path)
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
