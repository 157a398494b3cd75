"""The external site's closed forms against block2's own construction."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest


def operator_pairs(folder, orbsym, active, rank):
    """(ours, block2's) for every block of every H, Q and R. block2's state is global."""
    from pyblock2.driver.core import DMRGDriver

    from tn_cluster.mps.block2.jobs import ExcitationSpace
    from tn_cluster.mps.block2.packed import PackedIntegrals, packed_eri
    from tn_cluster.mps.block2.worker.sites.large_site_basis import large_site
    from tn_cluster.mps.block2.worker.sites.lattice import Lattice

    os.chdir(folder)
    size, rng, pairs = len(orbsym), np.random.default_rng(0), np.bitwise_xor.outer(orbsym, orbsym)
    driver = DMRGDriver(stack_mem=10**8, scratch="scratch", n_threads=1, seq_type="Nothing")
    driver.initialize_system(size, 2, 0, 0, orbsym)
    h1 = rng.normal(size=(size, size)) * (pairs == 0)
    eri = rng.normal(size=(size,) * 4) * np.equal.outer(pairs, pairs)
    eri = eri + eri.transpose(2, 3, 0, 1)
    eri = eri + eri.transpose(1, 0, 2, 3)
    eri = eri + eri.transpose(0, 1, 3, 2)
    kept = np.ones((3, 3, 3, 3), bool)
    kept[1, 2, 1, 2] = kept[2, 1, 2, 1] = False  # No more symmetry than Fink's Hamiltonian has.
    space_of = 1 + (np.arange(size) >= active)
    integrals = PackedIntegrals(h1 + h1.T, packed_eri(eri, range(size), orbsym), 0, space_of, kept)
    space = ExcitationSpace(
        orbsym=orbsym,
        inactive=0,
        active=active,
        rank=rank,
        large_sites=True,
        n_electrons=2,
        twos=0,
        irrep=0,
    )
    lattice = Lattice(driver, space, is_on_disk=False)
    lattice.mpo(integrals, with_projector=False, same_state=False)
    mpo = lattice._alive[-1]
    site = large_site(orbsym[active:], rank, lattice._fcidump(integrals), is_external=True)

    def dense(matrix):
        arrays = [np.zeros((block.m, block.n)) for block in matrix.csr_data]
        for block, array in zip(matrix.csr_data, arrays, strict=True):
            block.to_dense(array)
        return matrix.factor * np.concatenate([array.ravel() for array in arrays])

    return [
        (dense(matrix), dense(site.get_site_op(active, name)))
        for name, matrix in mpo.tensors[-1].ops.items()
        if name.name.name in ("H", "Q", "R", "RD")
    ]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("orbsym", "rank"),
    [([0, 1, 2, 0, 1, 1, 0, 3, 2, 0], 3), ([0] * 21, 2), ([0] * 12, 3), ([0, 1, 0, 0, 1], 3)],
)
def test_the_operators_equal_those_of_block2(tmp_path, orbsym, rank):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pairs = pool.submit(operator_pairs, tmp_path, orbsym, 3, rank).result()
    assert len(pairs) == 1 + 2 * 3**2 + 2 * 3
    for ours, theirs in pairs:
        assert np.abs(ours - theirs).max() < 1e-12 < np.abs(theirs).max()
