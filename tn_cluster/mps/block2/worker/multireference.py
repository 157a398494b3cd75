"""What MRCI and MRPT share in block2: their states and environments."""

from collections.abc import Sequence
from functools import partial

import block2
import numpy as np
from block2 import su2

from tn_cluster.mps.block2 import blocks
from tn_cluster.mps.block2.blocks import Blocks, ExportedMPS, Label
from tn_cluster.mps.block2.jobs import (
    MRCIJob,
    MRPTJob,
    Request,
)
from tn_cluster.mps.block2.worker import ranks, tensors
from tn_cluster.mps.block2.worker.sites.lattice import Lattice
from tn_cluster.mps.block2.worker.sites.storage import put_stack_on_disk
from tn_cluster.mps.block2.worker.truncation import truncated

_RANDOM_SHARE = 0.02
"""The amplitude of a random state in a start. A bond that grows from nothing can stall."""

_FIRST_ORDER_SHARE = 0.02
"""The amplitude of Ψ1 beside a resumed state: so small that Ψ1 gets only the room that is left."""


class RestrictedStates:
    """Makes the MPSs of one job, whose bonds allow only its excitations (Section III A).

    Electron counts on the bonds include those of the first bond, which carries the state's spin.
    """

    def __init__(self, request: Request[MRCIJob] | Request[MRPTJob]) -> None:
        job = request["job"]
        space = job.space
        sequence = "Nothing" if space.large_sites else "Tasked"  # Large sites crash with tasks.
        driver = ranks.new_driver(request, sequence=sequence)
        if job.disk_stack:
            put_stack_on_disk(driver, job.disk_stack)
        driver.initialize_system(
            space.norb, space.n_electrons, space.twos, space.irrep, space.orbsym
        )
        self.driver = driver
        self.lattice = Lattice(driver, space, job.sites_on_disk)
        self._job = job
        self._first_count = driver.left_vacuum.n
        self._electrons_per_inactive_site = 2 * space.inactive // max(self.lattice.first_active, 1)

    def reference(self, number: int = 0) -> ExportedMPS:
        """One of the job's references, between full inactive sites and empty external ones."""
        lattice = self.lattice
        twos = self.driver.left_vacuum.twos
        one = np.ones((1, 1, 1))
        sites: list[Blocks] = []

        full = (self._electrons_per_inactive_site, 0, 0)
        for site in range(lattice.first_active):
            left = (self._count_if_full(site), twos, 0)
            right = (self._count_if_full(site + 1), twos, 0)
            sites.append({(left, full, right): one})

        def with_core(bond: Label) -> Label:
            n_electrons, twos, irrep = bond
            return n_electrons + 2 * self._job.space.inactive, twos, irrep

        for active_site in self._job.references[number]:
            sites.append(
                {
                    (with_core(left), label, with_core(right)): array
                    for (left, label, right), array in active_site.items()
                }
            )

        end = tensors.label_of(self.driver.target)
        empty = (0, 0, 0)
        return sites + [{(end, empty, end): one}] * (lattice.n_sites - lattice.first_external)

    def reference_weight(self, state: ExportedMPS) -> float:
        """c0² of eq. 8: the weight with no inactive holes and no external electrons."""
        lattice = self.lattice
        electrons_before = {
            lattice.first_active: self._count_if_full(lattice.first_active),
            lattice.first_external: self.driver.target.n,
        }
        return blocks.overlap(state, state, electrons_before) / blocks.overlap(state, state)

    def random(self, tag: str, nroots: int) -> su2.MPS:
        """A random MPS of the job's bond dimension, ready for two-site sweeps."""
        make = partial(self._random, tag, nroots, self._job.limits.bond_dim)
        return ranks.shared_state(self.driver, make)

    def _random(self, tag: str, nroots: int, bond_dim: int) -> su2.MPS:
        driver = self.driver
        n_sites = self.lattice.n_sites
        if nroots == 1:
            info = su2.MPSInfo(n_sites, driver.vacuum, driver.target, driver.ghamil.basis)
        else:
            targets = block2.VectorSU2([driver.target])
            info = su2.MultiMPSInfo(n_sites, driver.vacuum, targets, driver.ghamil.basis)
        info.tag = tag
        info.set_bond_dimension_full_fci(driver.left_vacuum, driver.vacuum)
        self._restrict(info)
        info.set_bond_dimension(bond_dim)

        mps = su2.MPS(n_sites, 0, 1) if nroots == 1 else su2.MultiMPS(n_sites, 0, 1, nroots)
        mps.initialize(info)
        mps.random_canonicalize()
        centres = [mps.tensors[0]] if nroots == 1 else mps.wfns
        for centre in centres:
            centre.normalize()
        mps.save_mutable()
        info.save_mutable()
        mps.save_data()
        return tensors.with_two_site_centre(driver, mps)

    def imported(
        self, tag: str, states: Sequence[ExportedMPS], nroots: int = 1, random_bond: int = 0
    ) -> su2.MPS:
        """A start whose bonds hold all the `states`, and a random one of `random_bond` if given.

        One root begins as their sum. Several begin at random within those bonds.
        """

        def make() -> su2.MPS:
            total = states[0]
            for state in states[1:]:
                total = blocks.summed(total, state, 1.0)
            if random_bond:
                (random,) = self.exported(self._random("RANDOM", 1, random_bond), 1)
                norm = blocks.overlap(total, total) ** 0.5
                sign = np.copysign(1.0, blocks.overlap(total, random))  # A state's own is chance.
                total = blocks.summed(total, random, sign * _RANDOM_SHARE * (norm or 1.0))
            return self._from_sites(tag, total, nroots)

        return ranks.shared_state(self.driver, make)

    def near_reference(self, tag: str) -> su2.MPS:
        """Ψ0 and a random state. Ψ0 loses its states of no weight, which rounding has chosen."""
        bond_dim = self._job.limits.bond_dim
        return self.imported(tag, [truncated(self.reference(), bond_dim)], 1, bond_dim)

    def resumed(self, tag: str, nroots: int) -> su2.MPS:
        """The job's `start`. Any room that its bonds have gained is filled at random."""
        start = self._job.start
        assert start is not None
        room = max(self._job.limits.bond_dim - start.bond_dim, 0)
        return self.imported(tag, start.states, nroots, random_bond=room)

    def with_first_order(self, tag: str, first_order: ExportedMPS) -> su2.MPS:
        """Ψ0 + Ψ1, or else the job's `start` with Ψ1's states in the room that it has gained."""
        start = self._job.start

        def make() -> su2.MPS:
            if start is None:
                total = blocks.summed(self.reference(), first_order, 1.0)
            else:
                total = blocks.summed(start.states[0], first_order, _FIRST_ORDER_SHARE)
            return self._from_sites(tag, truncated(total, self._job.limits.bond_dim), 1)

        return ranks.shared_state(self.driver, make)

    def _from_sites(self, tag: str, sites: ExportedMPS, nroots: int) -> su2.MPS:
        mps = tensors.imported(self.driver, sites, nroots, self._restrict, tag)
        return tensors.with_two_site_centre(self.driver, mps)

    def exported(self, mps: su2.MPS, nroots: int) -> list[ExportedMPS]:
        return tensors.exported_roots(self.driver, mps, nroots)

    def environment(
        self, mpo: su2.MPO, bra: su2.MPS, ket: su2.MPS, tag: str, *, is_cached: bool = False
    ) -> su2.MovingEnvironment:
        """The partial contractions of ⟨bra|mpo|ket⟩ that a sweep needs."""
        environment = su2.MovingEnvironment(mpo, bra, ket, tag)
        if not self.lattice.has_large_site:  # With them, `steps` sets this for each step.
            environment.delayed_contraction = block2.OpNamesSet.normal_ops()
            environment.cached_contraction = is_cached and not self._job.disk_stack
        environment.init_environments(False)
        return environment

    def _count_if_full(self, bond: int) -> int:
        """The electron count on `bond` that comes from full inactive sites."""
        n_inactive_sites = min(bond, self.lattice.first_active)
        return self._first_count + self._electrons_per_inactive_site * n_inactive_sites

    def _restrict(self, info: su2.MPSInfo) -> None:
        """Drop the bond states with too many holes on their left, or electrons on their right."""
        rank = self._job.space.rank
        total = self.driver.target.n
        for bond in range(1, self.lattice.n_sites):
            least_on_left = self._count_if_full(bond) - rank
            if bond >= self.lattice.first_external:
                least_on_left = max(least_on_left, total - rank)
            _keep_counts(info.left_dims_fci[bond], least_on_left, np.inf)
            _keep_counts(info.right_dims_fci[bond], -np.inf, total - least_on_left)


def _keep_counts(states: su2.StateInfo, least: float, most: float) -> None:
    """Remove the labels whose electron count is outside these bounds."""
    for i in range(states.n):
        if not least <= states.quanta[i].n <= most:
            states.n_states[i] = 0
    states.collect()
