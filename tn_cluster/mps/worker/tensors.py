"""block2's matrix product states as plain arrays, and back."""

from itertools import count
from typing import Any

import numpy as np

_tags = count()


def _label(quantum: Any) -> tuple[int, int, int]:
    return quantum.n, quantum.twos, quantum.pg


def single_roots(driver: Any, mps: Any, nroots: int) -> list[Any]:
    """A copy of each root, with its centre on one site."""
    tags = [f"COPY{next(_tags)}" for _ in range(nroots)]
    copies = [
        driver.split_mps(mps, i, tag) if nroots > 1 else mps.deep_copy(tag)
        for i, tag in enumerate(tags)
    ]
    return [driver.adjust_mps(copy, dot=1)[0] for copy in copies]


def exported(driver: Any, mps: Any) -> list[dict[Any, np.ndarray]]:
    """For each site, (left, site, right) labels → array (left bond, site states, right bond)."""
    mps.info.load_mutable()
    mps.load_mutable()
    sites = []
    for tensor, basis in zip(driver.bw.bs.UnfusedMPS(mps).tensors, mps.info.basis, strict=True):
        sites.append(
            {
                (_label(left), _label(basis.quanta[state]), _label(right)): np.array(array)
                for state, blocks in enumerate(tensor.data)
                for (left, right), array in blocks
            }
        )
    return sites


def imported(driver: Any, sites: list[dict[Any, np.ndarray]]) -> Any:
    """The inverse of `exported`, with the centre on the first site."""
    from pyblock2.algebra.core import MPS, SubTensor, Tensor
    from pyblock2.algebra.io import MPSTools

    tensors = []
    for i, site in enumerate(sites):
        legs = slice(i == 0, 2 if i == len(sites) - 1 else 3)
        blocks = [
            SubTensor(
                tuple(driver.bw.SX(*label) for label in labels)[legs],
                array.reshape(array.shape[legs]),
            )
            for labels, array in site.items()
        ]
        tensors.append(Tensor(blocks))
    basis = [{own.quanta[i]: own.n_states[i] for i in range(own.n)} for own in driver.ghamil.basis]
    return MPSTools.to_block2(MPS(tensors), basis, center=0, tag="START", left_vacuum=driver.vacuum)
