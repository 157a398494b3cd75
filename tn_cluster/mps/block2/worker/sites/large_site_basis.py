"""The basis of a large site: the states |n_inact⟩ and |n_ext⟩ of eq. 2.

The external site has every spin-adapted configuration with at most `rank` electrons, and the
inactive site every one with at most `rank` holes. block2 numbers them by a distinct row table
(DRT), in which a configuration is a walk with one step for each orbital.

`mps/multireference/large_sites.py` expands these configurations in determinants.
"""

import block2
from block2 import su2

from tn_cluster.mps.block2.blocks import StepVectors
from tn_cluster.mps.block2.worker.tensors import label_of


def large_site(
    orbsym: list[int], rank: int, integrals: block2.FCIDUMP, *, is_external: bool
) -> su2.DRTBigSite:
    """Build one end site, over orbitals with these labels. `integrals` are over all orbitals."""
    norb = len(orbsym)
    irreps = block2.VectorUInt8(orbsym)
    quanta = su2.DRTBigSite.get_target_quanta(is_external, norb, rank, irreps)
    return su2.DRTBigSite(quanta, is_external, norb, irreps, integrals, 0)


def step_vectors_of(site: su2.DRTBigSite) -> StepVectors:
    """List the site's configurations. The steps of an external one begin at the last orbital."""
    drt = site.drt
    step_vectors = {}
    for quantum in drt.get_init_qs():
        start, stop = drt.q_range(drt.q_index(quantum))
        step_vectors[label_of(quantum)] = [drt[number] for number in range(start, stop)]
    return step_vectors
