"""block2's DMRG sweeps, one at a time, and the states that they start from."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from pyblock2.driver.core import DMRGDriver

from tn_cluster.mps.block2 import blocks
from tn_cluster.mps.block2.blocks import ExportedMPS
from tn_cluster.mps.block2.jobs import DMRGJob
from tn_cluster.mps.block2.worker import ranks, tensors
from tn_cluster.mps.block2.worker.tensors import MPO, MPS

FIRST_BOND = 25
"""The bond dimension of a random start."""

MOST_DAVIDSON_STEPS = 4000
"""On one pair of sites: enough for any solve that converges at all."""

COLD_DAVIDSON_STEPS = 40
"""For each root that starts at random."""

_WARM_DAVIDSON_STEPS = 10

_UNREACHED = 1e10
"""The energy of a root for which the bonds have no room."""

_SHORT_MPS = 8
"""Up to this many orbitals, a random start covers every electron count well."""

_FILLING_RANGE = (0.4, 1.6)
"""Sharper occupations than these leave a random start too few labels on its bonds."""

_OTHER_STATES_SHARE = 0.1
_RANDOM_SHARE = 0.02


class Block2Sweeps:
    """The sweeps of one MPO over one MPS. block2 holds the environments of only the newest.

    Attributes
    ----------
    discarded_weight : float
        The largest weight that the last sweep cut from a bond.
    """

    def __init__(self, driver: DMRGDriver, mpo: MPO, mps: MPS, nroots: int) -> None:
        # With n_sweeps=-1 the solver is only set up, so its environments last between our sweeps.
        driver.dmrg(mpo, mps, n_sweeps=-1, noises=[1e-5], store_wfn_spectra=False)
        driver._dmrg.me.init_environments(False)
        self._driver = driver
        self._solver = driver._dmrg
        self._solver.noise_type = ranks.noise_type(driver)
        self._mps = mps
        self._nroots = nroots
        self._n_sweeps = 0
        self.discarded_weight = 0.0

    def sweep(
        self,
        bond_dim: int,
        *,
        noise: float,
        squared_residual: float,
        steps: int = MOST_DAVIDSON_STEPS,
        is_cold: bool = False,
        is_growing: bool = True,
    ) -> np.ndarray:
        """Sweep once from one end to the other, and return the energy of each root.

        On each pair of sites, Davidson's method stops at `squared_residual`, or after `steps` for
        each root. Far from its answer, it heads for the nearest root and not the lowest if it is
        preconditioned. So a sweep that `is_cold` goes without.
        """
        bw = self._driver.bw
        solver = self._solver
        # block2 wants a schedule for all sweeps so far, and runs its last entry.
        self._n_sweeps += 1
        solver.bond_dims = bw.b.VectorUBond([bond_dim] * self._n_sweeps)
        solver.noises = bw.VectorFP([noise] * self._n_sweeps)
        solver.davidson_conv_thrds = bw.VectorFP([squared_residual] * self._n_sweeps)
        self._limit_davidson(steps, is_cold=is_cold)
        # What a small bond drops may never return. So while it is growing, each label keeps one
        # state, and states of no weight fill the room that is left.
        truncations = bw.b.TruncationTypes
        solver.trunc_type = truncations.KeepOne if is_growing else truncations.Physical
        solver.cutoff = -1.0 if is_growing else 1e-20
        is_forward = self._mps.center == 0
        solver.solve(self._n_sweeps, is_forward, 0.0, self._n_sweeps - 1)

        # Near the ends there may be room for fewer states than roots. Take the lowest full set.
        lowest = min(solver.sweep_energies, key=lambda step: (-len(step), sum(step)))
        energies = ranks.from_root(self._driver, np.array(lowest))
        self.discarded_weight = ranks.from_root(self._driver, float(solver.discarded_weights[-1]))
        ranks.count_bonds(self._driver, solver.sweep_max_eff_ham_size)
        if not np.isfinite(energies).all():
            raise FloatingPointError(f"A sweep at bond {bond_dim} gave the energies {energies}.")
        return np.pad(energies, (0, self._nroots - len(energies)), constant_values=_UNREACHED)

    def reseeding_sweep(
        self, bond_dim: int, *, noise: float, squared_residual: float
    ) -> np.ndarray:
        """Sweep once, and restart the highest root at random in the middle, where most is in reach.

        Each step begins at the last one's roots. If those have a symmetry, it never sees another.
        """
        mps = self._mps
        rng = np.random.default_rng(self._n_sweeps)

        def reseed(stage: str, _: int) -> None:
            if stage != "DMRG::sweep::iter.eff_ham":
                return
            if mps.center == mps.n_sites // 2 - 1:
                self._limit_davidson(COLD_DAVIDSON_STEPS, is_cold=True)
                highest = mps.wfns[self._nroots - 1][0]
                vector = rng.normal(size=highest.total_memory)
                highest.data = vector / np.linalg.norm(vector)
            else:
                self._limit_davidson(_WARM_DAVIDSON_STEPS, is_cold=False)

        if self._nroots > 1:
            self._driver.set_callback(reseed)
        energies = self.sweep(bond_dim, noise=noise, squared_residual=squared_residual)
        self._driver.set_callback(lambda *_: None)
        return energies

    def one_site_sweep(self, bond_dim: int, *, squared_residual: float) -> np.ndarray:
        """Sweep without truncating, so that the energy is the state's. No sweep can follow."""
        self._solver.me.dot = 1
        energies = self.sweep(
            bond_dim, noise=0.0, squared_residual=squared_residual, is_growing=False
        )
        self._mps.dot = 1
        ranks.on_root(self._driver, self._mps.save_data)
        return energies

    def roots(self) -> list[MPS]:
        """A copy of each root as it is now."""
        copies = partial(tensors.single_roots, self._driver, self._mps, self._nroots)
        return ranks.shared_states(self._driver, copies)

    def exported_roots(self) -> list[ExportedMPS]:
        return tensors.exported_roots(self._driver, self._mps, self._nroots)

    def _limit_davidson(self, steps: int, *, is_cold: bool) -> None:
        kinds = self._driver.bw.b.DavidsonTypes
        self._solver.davidson_type = kinds.NoPrecond if is_cold else kinds.Normal
        self._solver.davidson_soft_max_iter = min(steps * self._nroots, MOST_DAVIDSON_STEPS)


def choose_sector(driver: DMRGDriver, job: DMRGJob, sector: int) -> None:
    """Give this product of the orbitals' labels to the states that are made from now on."""
    driver.initialize_system(job.norb, job.n_electrons, job.twos, sector, job.orbsym)


def random_mps(driver: DMRGDriver, filling: np.ndarray, bond_dim: int, nroots: int) -> MPS:
    """A random start. A long one is near the mean field's `filling` of its orbitals.

    Only the root may call this.
    """
    if len(filling) <= _SHORT_MPS:
        return driver.get_random_mps("KET", bond_dim, nroots=nroots)
    softened = np.clip(filling, *_FILLING_RANGE)
    if np.allclose(softened, filling):
        return driver.get_random_mps("KET", bond_dim, nroots=nroots, occs=filling)
    mps = driver.get_random_mps("KET", bond_dim, occs=softened)
    return mps_near(driver, tensors.exported_roots(driver, mps, 1), nroots)


def mps_near(driver: DMRGDriver, states: Sequence[ExportedMPS], nroots: int) -> MPS:
    """A start near the first of `states`, whose bonds hold them all.

    Noise cannot bring back a label that both sides of a bond lack. So a start that favours some
    labels strongly, as sharp occupations or an earlier state do, gets a little of all the others.
    """
    return ranks.shared_state(driver, partial(_padded, driver, states, nroots))


def _padded(driver: DMRGDriver, states: Sequence[ExportedMPS], nroots: int) -> MPS:
    total = states[0]
    for state in states[1:]:
        total = blocks.summed(total, state, _OTHER_STATES_SHARE)
    (unbiased,) = tensors.exported_roots(driver, driver.get_random_mps("EVEN", FIRST_BOND), 1)
    padded = blocks.summed(total, unbiased, _RANDOM_SHARE)
    return tensors.with_two_site_centre(driver, tensors.imported(driver, padded, nroots))
