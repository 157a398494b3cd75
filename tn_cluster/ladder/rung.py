"""What every method hands to the ladder."""

from typing import NamedTuple

import numpy as np

from tn_cluster.mps.result import DMRGResult
from tn_cluster.tps.problem import Solution

WAVENUMBERS_PER_HARTREE = 219474.6313632


class Rung(NamedTuple):
    """The lowest states of one spin."""

    energies: np.ndarray  # (root,), rising.
    projections: np.ndarray  # (root, path): on the couplings of the reference's multiplets.
    wavefunction: Solution | DMRGResult  # With the same roots.


class Rungs(NamedTuple):
    """All the rungs of a ladder."""

    rungs: list[Rung]
    gap_errors: np.ndarray  # (rung,): covers its gap to any other.
    error: float  # Of the total energies.
    headroom: float  # The least distance from a rung up to a state outside the manifold.
    problems: list[str]  # Why the energies have not converged, if so.

    @property
    def span(self) -> float:
        """The distance from the lowest state to the highest."""
        return float(np.ptp(np.concatenate([rung.energies for rung in self.rungs])))


def differences(values: np.ndarray) -> np.ndarray:
    """Tabulate |a − b| for each two of the values."""
    return np.abs(np.subtract.outer(values, values))
