"""What the commands print and draw."""

import json
import math
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import cast

import numpy as np

import tn_cluster as tnc
from tn_cluster.analysis.comparison import Comparison
from tn_cluster.interfaces.cli.ladder_output import (
    ladder_data,
    ladder_text,
    mcpdft_data,
    mcpdft_text,
)
from tn_cluster.ladder.result import SpinLadder
from tn_cluster.network.states.forms import StateLike
from tn_cluster.pdft.on_top import check_functional
from tn_cluster.pdft.result import MCPDFTResult
from tn_cluster.runtime.errors import InputError
from tn_cluster.runtime.results.labels import Irrep
from tn_cluster.runtime.results.result import Result
from tn_cluster.runtime.storage.files import checked_destination, replacing, require_writable
from tn_cluster.tps.cmf.cmf import CMFResult
from tn_cluster.tps.tpsci.result import TPSCIResult

_EXTRAS = ("error", "energies", "corrections", "orders", "tuples")
"""The attributes that are reported beyond a result's summary, if it has them."""

_WITHOUT_WAVEFUNCTION = ("pt2", "cluster-mbe", "mbe", "mrpt")


def check_destinations(options: Namespace) -> None:
    """Refuse, before any work, an output that could not be made, or would replace another."""
    check_plot(options.plot)
    taken = {Path(options.file).resolve(): "the input file"}
    for name in ("save", "molden", "scf", "plot"):
        path = getattr(options, name)
        if not path:
            continue
        target = checked_destination(path) if name == "scf" else require_writable(path)
        if target in taken:
            raise InputError(f"--{name} names {taken[target]}; name another.")
        taken[target] = f"the file of --{name}"
    for name in ("molden", "mcpdft"):
        if getattr(options, name) is not None and options.method in _WITHOUT_WAVEFUNCTION:
            raise InputError(
                f"--{name} needs a wavefunction, and --method {options.method} has none."
            )
    if options.mcpdft is not None:
        check_functional(options.mcpdft)


def check_plot(path: str | None) -> None:
    """Refuse, before any work, a picture that could not be written."""
    if path is None:
        return
    from matplotlib.backend_bases import FigureCanvasBase

    require_writable(path)
    if _picture_format(path) not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{path} names no picture format; end it in .png, .pdf or .svg.")


def write_plot(result: Result | Comparison, path: str) -> None:
    """Save `result.plot()`, with no need for a display."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    if isinstance(result, Comparison):
        result.plot(figure)
    else:
        result.plot(ax=figure.subplots())
    with replacing(path) as draft:
        figure.savefig(draft, dpi=150, format=_picture_format(path))


def _picture_format(path: str) -> str:
    return Path(path).suffix.lower().removeprefix(".")


def energy_table(ref: CMFResult, results: Sequence[TPSCIResult]) -> str:
    """Tabulate a cMF result and the TPSCI results that start from it."""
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


def plain_data(value: object) -> object:
    """Turn arrays and irreps into what JSON can hold. It has no NaN, so that becomes None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Irrep):
        return value.name or int(value)
    if isinstance(value, dict):
        return {key: plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain_data, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def save_and_report(result: Result, options: Namespace) -> None:
    """Do what --save, --json, --plot, --molden and --mcpdft ask for."""
    on_top = None
    try:
        if options.save:
            tnc.save(options.save, result)
        if options.mcpdft is not None:
            on_top = tnc.mcpdft(
                cast("StateLike", result), options.mcpdft, progbar=not options.quiet
            )
    finally:  # Neither a full disk nor MC-PDFT must cost the energy.
        report(result, options.json, options.plot, on_top)
    if options.molden:
        tnc.to_molden(options.molden, cast("StateLike", result))


def report(
    result: Result, as_json: bool, plot: str | None, on_top: MCPDFTResult | None = None
) -> None:
    """Print a result's numbers and then those of MC-PDFT on it, and write the result's plot."""
    summary = ("energy", *result._shown, "spin", "wfnsym", "converged")
    if as_json:
        data = _data(result, summary) | ({} if on_top is None else {"mcpdft": mcpdft_data(on_top)})
        print(json.dumps(plain_data(data), indent=1))
    else:
        if isinstance(result, SpinLadder):
            print(ladder_text(result))
        elif isinstance(result, MCPDFTResult):
            print(mcpdft_text(result))
        else:
            _print_text(result, summary)
        if on_top is not None:
            print(f"\n{mcpdft_text(on_top)}")
    if plot:
        write_plot(result, plot)


def _data(result: Result, summary: tuple[str, ...]) -> dict[str, object]:
    """Gather a result's numbers for JSON."""
    if isinstance(result, SpinLadder):
        return ladder_data(result)
    if isinstance(result, MCPDFTResult):
        return mcpdft_data(result)
    data: dict[str, object] = {"method": result._method}
    data |= {name: getattr(result, name) for name in summary}
    extras = _extras(result)
    data |= extras
    if "energies" in extras:
        data |= {"spins": result.spins, "wfnsyms": result.wfnsyms}
    return data


def _print_text(result: Result, summary: tuple[str, ...]) -> None:
    rows = dict(result._formatted(summary))
    for name, value in _extras(result).items():
        if np.any(np.asarray(value)):
            rows[name] = str(plain_data(value))
    print(result._method)
    for name, text in rows.items():
        print(f"  {name:<18}{text}")
    if hasattr(result, "leading"):
        print(result.leading())


def _extras(result: Result) -> dict[str, object]:
    """The result's further numbers. The `energies` of a single root would only repeat `energy`."""
    extras = {}
    for name in _EXTRAS:
        value = getattr(result, name, None)
        if value is not None and not (name == "energies" and len(value) == 1):
            extras[name] = value
    return extras
