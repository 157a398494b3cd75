"""block2's matrix product states as plain arrays, and back, and their expectation values.

block2 has one set of classes for each symmetry. The driver holds the set in use, in `driver.bw`.
All ranks call `exported_roots`, `expectation` and `value_of` together. The other functions are for
the root alone.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from tn_cluster.mps.block2.blocks import Blocks, ExportedMPS, Label, right_dims
from tn_cluster.mps.block2.worker import ranks

if TYPE_CHECKING:
    from block2 import SU2, SZ, su2, sz
    from pyblock2.driver.core import DMRGDriver

MPS: TypeAlias = "su2.MPS | sz.MPS"
"""block2's MPS. With several roots it is a `MultiMPS`, whose roots share all but one site."""

MPO: TypeAlias = "su2.MPO | sz.MPO"

MPSInfo: TypeAlias = "su2.MPSInfo | sz.MPSInfo"
"""The labels that each bond of an MPS may have, and the number of states of each."""

Environment: TypeAlias = "su2.MovingEnvironment | sz.MovingEnvironment"

UNLIMITED_BOND = 10**8

_copy_numbers = count()  # Each MPS needs a tag of its own, which names its scratch files.


def label_of(quantum: SU2 | SZ) -> Label:
    return quantum.n, quantum.twos, quantum.pg


def single_roots(driver: DMRGDriver, mps: MPS, nroots: int) -> list[MPS]:
    """Copy each root into an MPS of its own, with its centre on one site."""
    tags = [f"COPY{next(_copy_numbers)}" for _ in range(nroots)]
    copies = [
        driver.split_mps(mps, root, tag) if nroots > 1 else mps.deep_copy(tag)
        for root, tag in enumerate(tags)
    ]
    return [driver.adjust_mps(copy, dot=1)[0] for copy in copies]


def with_two_site_centre(driver: DMRGDriver, mps: MPS) -> MPS:
    """Make `mps` ready for two-site sweeps."""
    return driver.adjust_mps(mps, dot=2)[0]


def expectation(driver: DMRGDriver, mpo: MPO, mps: MPS) -> float:
    """⟨mps|mpo|mps⟩. The driver's own takes a short cut that is silently wrong on several ranks."""
    environment = driver.bw.bs.MovingEnvironment(mpo, mps, mps, "EXPECTATION")
    environment.delayed_contraction = driver.bw.b.OpNamesSet.normal_ops()
    environment.init_environments(False)
    return value_of(driver, environment)


def value_of(driver: DMRGDriver, environment: Environment) -> float:
    """The expectation value whose partial contractions the `environment` holds."""
    solver = driver.bw.bs.Expect(environment, UNLIMITED_BOND, UNLIMITED_BOND)
    solver.iprint = 0
    return ranks.from_root(driver, float(solver.solve(False, environment.center == 0)))


def exported_roots(driver: DMRGDriver, mps: MPS, nroots: int) -> list[ExportedMPS]:
    """Export every root, and leave `mps` as it is."""

    def export() -> list[ExportedMPS]:
        copies = single_roots(driver, mps, nroots)
        roots = [exported(driver, copy) for copy in copies]
        for copy in copies:  # Or a run that exports each sweep would fill the disk.
            for path in Path(driver.scratch).glob(f"*.{copy.info.tag}[.@]*"):
                path.unlink()
        return roots

    return ranks.on_root(driver, export)


def exported(driver: DMRGDriver, mps: MPS) -> ExportedMPS:
    """Read the blocks of one of the `single_roots`, whose centre this moves."""
    # Spins are coupled from the left only up to the centre, so that must pass the last site.
    mps.info.load_mutable()
    mps.info.bond_dim = UNLIMITED_BOND  # Moving the centre must not truncate.
    while mps.center < mps.n_sites - 1:
        mps.move_right(None)
    if mps.canonical_form[-1] == "S":  # The last site is still fused with its right bond.
        mps.flip_fused_form(mps.center, None, None)
    mps.info.load_mutable()
    mps.load_mutable()

    sites = []
    for tensor, basis in zip(driver.bw.bs.UnfusedMPS(mps).tensors, mps.info.basis, strict=True):
        site: Blocks = {}
        for number, blocks in enumerate(tensor.data):
            label = label_of(basis.quanta[number])
            for (left, right), array in blocks:
                site[label_of(left), label, label_of(right)] = np.array(array)
        sites.append(site)
    return sites


def imported(
    driver: DMRGDriver,
    sites: ExportedMPS,
    nroots: int,
    restrict: Callable[[MPSInfo], None] | None = None,
    tag: str = "KET",
) -> MPS:
    """Build block2's MPS from left-canonical blocks: the inverse of `exported_roots`.

    Several roots share the isometries, and are random on the last site. `restrict` removes the
    labels that the bonds must never take.
    """
    bw = driver.bw
    n_sites = len(sites)
    last = n_sites - 1

    unfused = bw.bs.UnfusedMPS()
    info = bw.brs.MPSInfo(n_sites, driver.vacuum, driver.target, driver.ghamil.basis)
    unfused.info = _with_bonds_of(driver, info, sites, f"START{tag}", restrict)
    unfused.n_sites = n_sites
    unfused.center = last
    unfused.dot = 1
    unfused.canonical_form = "L" * last + "K"
    tensors = [bw.bs.SparseTensor() for _ in sites]
    for tensor, site, basis in zip(tensors, sites, driver.ghamil.basis, strict=True):
        tensor.data = bw.bs.VectorVectorPSSTensor([bw.bs.VectorPSSTensor() for _ in range(basis.n)])
        for (left, label, right), array in site.items():
            block = bw.bx.Tensor(bw.b.VectorMKLInt(array.shape))
            np.asarray(block)[:] = array
            bonds = (bw.SX(*left), bw.SX(*right))
            tensor.data[basis.find_state(bw.SX(*label))].append((bonds, block))
    unfused.tensors = bw.bs.VectorSpTensor(tensors)
    single = unfused.finalize()
    if nroots == 1:
        return single

    mps = bw.bs.MultiMPS(n_sites, last, 1, nroots)
    targets = bw.VectorSX([driver.target])
    info = bw.brs.MultiMPSInfo(n_sites, driver.vacuum, targets, driver.ghamil.basis)
    mps.initialize(_with_bonds_of(driver, info, sites, tag, restrict))
    mps.random_canonicalize()
    single.load_mutable()
    for i in range(last):
        mps.tensors[i].data = single.tensors[i].data  # Reading `data` gives a copy.
    mps.save_mutable()
    mps.save_data()
    return mps


def _with_bonds_of(
    driver: DMRGDriver,
    info: MPSInfo,
    sites: ExportedMPS,
    tag: str,
    restrict: Callable[[MPSInfo], None] | None,
) -> MPSInfo:
    """Give a new `info` the bonds of `sites`, and return it."""
    info.tag = tag
    info.set_bond_dimension_full_fci(driver.left_vacuum, driver.vacuum)
    if restrict is not None:
        restrict(info)
    info.set_bond_dimension(1)
    for bond, site in enumerate(sites, 1):
        dims = right_dims(site)
        states = driver.bw.brs.StateInfo()
        states.allocate(len(dims))
        for i, (label, dim) in enumerate(dims.items()):
            states.quanta[i] = driver.bw.SX(*label)
            states.n_states[i] = dim
        states.sort_states()
        info.left_dims[bond] = states
    info.bond_dim = info.get_max_bond_dimension()
    info.save_mutable()
    return info
