"""Find which sectors hold the lowest states, by brief sweeps at small bonds with one extra root.

The extra root finds a state of a symmetry that has no label, such as Δ beside Σ, and measures the
gap. A root is dropped once it lies above the wanted ones by more than it may still fall.
"""

import numpy as np
from pyblock2.driver.core import DMRGDriver

from tn_cluster.mps.block2.blocks import ExportedMPS
from tn_cluster.mps.block2.jobs import DMRGJob
from tn_cluster.mps.block2.worker import ranks, tensors
from tn_cluster.mps.block2.worker.sweeps import FIRST_BOND, Block2Sweeps, choose_sector, random_mps
from tn_cluster.mps.block2.worker.tensors import MPO, MPS

_LARGEST_BOND = 100

_LEAST_BOND_PER_ROOT = 6
"""With less, the bonds cannot hold the roots apart."""

_HOPELESS_WEIGHT = 1e-3
"""With a larger discarded weight, one more doubling would not tell the roots apart."""

RESOLUTION = 1e-3
"""Energies that are closer than this cannot be told apart at the residual of these sweeps."""


class SectorScout:
    """A rough solution for the lowest roots of one sector.

    Attributes
    ----------
    bond_dim : int
        That of the last sweep.
    energies : ndarray
        The roots' variational energies.
    floors : ndarray
        The lowest energies that they may reach at larger bonds.
    """

    def __init__(self, driver: DMRGDriver, mpo: MPO, job: DMRGJob, sector: int) -> None:
        self._driver = driver
        self._mpo = mpo
        self._job = job
        self._sector = sector
        self._nroots = min(job.nroots + 1, job.state_counts[sector])
        first_bond = min(FIRST_BOND * job.nroots, job.bond_dim // 2)
        self.bond_dim = max(first_bond, _LEAST_BOND_PER_ROOT * self._nroots)
        self._largest_bond = max(2 * self.bond_dim, min(job.bond_dim // 2, _LARGEST_BOND))
        self._is_done = False
        choose_sector(driver, job, sector)

        def random_start() -> MPS:
            mps = random_mps(driver, job.filling, self.bond_dim, self._nroots)
            return mps.deep_copy(f"SCOUT{sector}")

        self._mps = ranks.shared_state(driver, random_start)

    def begin(self, symmetry_broken_mpo: MPO) -> None:
        """Sweep the random start twice with H's other symmetries broken, and once with H."""
        sweeps = self._sweeps(symmetry_broken_mpo)
        sweeps.sweep(self.bond_dim, noise=1e-4, squared_residual=1e-5, steps=12, is_cold=True)
        previous = sweeps.reseeding_sweep(self.bond_dim, noise=1e-4, squared_residual=1e-5)
        sweeps = self._sweeps(self._mpo)
        self.energies = sweeps.sweep(self.bond_dim, noise=1e-5, squared_residual=1e-6, steps=15)
        # A generous bound: ten times the largest discarded weight, on every bond.
        truncation_error = 10 * self._job.norb * sweeps.discarded_weight * self._job.energy_scale
        last_change = np.abs(previous - self.energies)
        self.floors = self.energies - last_change - truncation_error - RESOLUTION

    def refine(self) -> None:
        """Double the bond dimension. A root may then fall by twice as much again."""
        self.bond_dim = min(2 * self.bond_dim, self._largest_bond)
        previous = self.energies
        sweeps = self._sweeps(self._mpo)
        sweeps.reseeding_sweep(self.bond_dim, noise=1e-4, squared_residual=1e-7)
        self.energies = sweeps.sweep(self.bond_dim, noise=1e-5, squared_residual=1e-7, steps=15)
        falls = 2 * np.abs(previous - self.energies)
        self.floors = self.energies - falls - RESOLUTION
        is_steady = falls.max() < 0.1 * RESOLUTION
        is_hopeless = sweeps.discarded_weight > _HOPELESS_WEIGHT
        self._is_done = is_steady or is_hopeless or self.bond_dim == self._largest_bond

    def contenders(self, ceiling: float) -> int:
        """How many roots may end below `ceiling`."""
        return int(np.flatnonzero(self.floors <= ceiling).max(initial=-1)) + 1

    def least_gap(self, nroots: int) -> float:
        """The least that may lie between two of the lowest `nroots`, or the last and the next."""
        gaps = self.floors[1 : nroots + 1] - self.energies[:-1][:nroots]
        return float(gaps.min(initial=np.inf))

    @property
    def likely_gap(self) -> float:
        """A cautious guess at the gap above the lowest root. It is zero if they may be mixed."""
        seen = np.diff(self.energies[:2]).min(initial=np.inf)
        return max(float(seen) / 2 - RESOLUTION, 0.0)

    def is_undecided(self, ceiling: float, most: int) -> bool:
        """Whether more than `most` roots contend, and a larger bond may change that."""
        return self.contenders(ceiling) > most and not self._is_done

    def lowest_states(self, count: int) -> list[ExportedMPS]:
        choose_sector(self._driver, self._job, self._sector)
        return tensors.exported_roots(self._driver, self._mps, self._nroots)[:count]

    def _sweeps(self, mpo: MPO) -> Block2Sweeps:
        choose_sector(self._driver, self._job, self._sector)
        return Block2Sweeps(self._driver, mpo, self._mps, self._nroots)


def scout_sectors(
    driver: DMRGDriver, mpo: MPO, symmetry_broken_mpo: MPO, job: DMRGJob
) -> dict[int, SectorScout]:
    """Begin to scout each of the job's sectors."""
    scouts = {sector: SectorScout(driver, mpo, job, sector) for sector in job.state_counts}
    for scout in scouts.values():
        scout.begin(symmetry_broken_mpo)
    return scouts


def refine_scouts(scouts: dict[int, SectorScout], nroots: int, known_ceiling: float) -> None:
    """Refine all that contend once, and after that only those whose extra root still does.

    `known_ceiling` is the energy that a guess has led to, or infinity.
    """
    for doubling in range(_LARGEST_BOND.bit_length()):
        most_contenders = nroots if doubling else 0
        for scout in sorted(scouts.values(), key=lambda scout: scout.energies[0]):
            ceiling = min(energy_ceiling(scouts, nroots), known_ceiling)
            if scout.is_undecided(ceiling, most_contenders):
                scout.refine()


def energy_ceiling(scouts: dict[int, SectorScout], nroots: int) -> float:
    """An upper bound on the `nroots` lowest states, since the scouts' energies are variational."""
    rising = np.sort(np.concatenate([scout.energies for scout in scouts.values()]))
    return float(rising[nroots - 1])
