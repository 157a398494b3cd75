"""One sweep of MRCI or MRPT, step by step. A step optimises two neighbouring sites.

block2's fast contractions crash on a large site. Here they are switched on for all other steps.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import block2
from block2 import su2
from pyblock2.driver.core import DMRGDriver

from tn_cluster.mps.block2.worker import ranks
from tn_cluster.mps.block2.worker.sites.lattice import Lattice

_COSTLY_SITE = 10
"""With this many times more states than a bond has, the external site takes most of a sweep."""


class StepOutcome(NamedTuple):
    """A step's eigenvalues, or its ⟨x|V|Ψ0⟩, and the weight that it cut from its bond."""

    values: list[float]
    discarded_weight: float


Optimise = Callable[[int, bool, float, bool], StepOutcome]
"""Makes the step at a site, given whether it goes forward, its noise, and whether it is solved."""


class Stepper:
    """Sweeps one of block2's solvers, which works in these `environments`."""

    def __init__(
        self,
        driver: DMRGDriver,
        lattice: Lattice,
        solver: "su2.DMRG | su2.Linear",
        environments: Sequence[su2.MovingEnvironment],
        bond_dim: int,
    ) -> None:
        self._driver = driver
        self._lattice = lattice
        self._solver = solver
        self._environments = environments
        self._noise_type = solver.noise_type
        self._has_costly_site = lattice.n_external_states > _COSTLY_SITE * bond_dim
        self._last_step: StepOutcome | None = None

    def sweep(self, optimise: Optimise, noise: float) -> list[StepOutcome]:
        """Go from the end where the centre is to the other."""
        n_sites = self._lattice.n_sites
        solver = self._solver
        is_forward = self._environments[0].center == 0
        # Keep a state of each label while there is noise, which cannot restore a label once lost.
        truncations = block2.TruncationTypes
        solver.trunc_type = truncations.KeepOne if noise else truncations.Physical
        for environment in self._environments:
            environment.prepare(0, n_sites)

        outcomes = []
        for site in range(n_sites - 1) if is_forward else range(n_sites - 2, -1, -1):
            for environment in self._environments:
                environment.move_to(site)
            has_large_site = self._lattice.is_large(site) or self._lattice.is_large(site + 1)
            self._use_fast_contractions(not has_large_site)
            solver.sweep_max_eff_ham_size = 0
            if self._has_costly_site and not is_forward and site == n_sites - 2:
                outcomes.append(self._leave_external_site(optimise))
            else:
                outcomes.append(optimise(site, is_forward, noise, False))
            self._use_fast_contractions(False)
            if not has_large_site:
                ranks.count_bonds(self._driver, solver.sweep_max_eff_ham_size)
        outcomes = ranks.from_root(self._driver, outcomes)
        self._last_step = outcomes[-1]
        return outcomes

    def _leave_external_site(self, optimise: Optimise) -> StepOutcome:
        """The first step back, which has the same two sites as the last step forward.

        So it is solved already. An SVD splits it, since a density matrix has the size of the site.
        """
        solver = self._solver
        solver.decomp_type = block2.DecompositionTypes.SVD
        solver.noise_type = block2.NoiseTypes.Nothing
        outcome = optimise(self._lattice.n_sites - 2, False, 0.0, self._last_step is not None)
        solver.decomp_type = block2.DecompositionTypes.DensityMatrix
        solver.noise_type = self._noise_type
        return self._last_step or outcome

    def _use_fast_contractions(self, is_on: bool) -> None:
        """Batch the small products, and never write out the enlarged pair operators on the left."""
        if not self._lattice.has_large_site:  # Such environments have their settings for good.
            return
        for environment in self._environments:
            delayed = block2.OpNamesSet.normal_ops() if is_on else block2.OpNamesSet()
            environment.delayed_contraction = delayed
            batches = environment.mpo.tf.opf.seq
            batches.mode = block2.SeqTypes.Tasked if is_on else block2.SeqTypes.Nothing
