"""Systems with their exact states, kept in a folder, since those take longer than the solvers."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

import tn_cluster as tnc
from benchmarks.gauntlet.exact import Spectrum, lowest_states
from benchmarks.gauntlet.systems import System, drawn

EXACT_STATES = 5


class Solved(NamedTuple):
    """`e_lowest_spin` is the lowest energy with S = |Sz|, which is what `dmrg` is asked for."""

    system: System
    exact: Spectrum
    e_lowest_spin: float


def solved(draw: int, number: int, folder: Path | None = None) -> Solved:
    if folder is None:
        return _computed(draw, number)
    integrals, states = (folder / f"{draw}-{number}.{suffix}" for suffix in ("h5", "npz"))
    if not states.exists():
        system, exact, e_lowest_spin = _computed(draw, number)
        folder.mkdir(parents=True, exist_ok=True)
        tnc.save(integrals, system.ham)
        about = [system.family, system.name, str(system.is_molecule)]
        np.savez(states, about=about, e_lowest_spin=e_lowest_spin, **exact._asdict())
    with np.load(states) as file:
        family, name, is_molecule = file["about"].tolist()
        system = System(family, name, tnc.load(integrals), is_molecule == "True")
        exact = Spectrum._make(file[field] for field in Spectrum._fields)
        return Solved(system, exact, float(file["e_lowest_spin"]))


def _computed(draw: int, number: int) -> Solved:
    system = drawn(draw, number)
    exact = lowest_states(system.ham, EXACT_STATES)
    twos = abs(system.ham.nelec[0] - system.ham.nelec[1])
    has_lowest_spin = exact.spin_squares < twos * (twos + 2) / 4 + 1e-2
    if has_lowest_spin.any():
        return Solved(system, exact, float(exact.energies[has_lowest_spin][0]))
    return Solved(system, exact, float(lowest_states(system.ham, 1, twos).energies[0]))
