"""Add the projector on the reference space, P_ref = 1 − P (eq. 11), to one of block2's MPOs.

P_ref is a product over the sites: inactive ones are full, external ones are empty, and active ones
have the identity. So it is one more channel of the MPO, in the corner of each site's matrix.
"""

import block2
import numpy as np
from block2 import su2


def add_reference_projector(
    mpo: su2.MPO, vacuum: block2.SU2, first_active: int, first_external: int
) -> su2.SparseMatrix:
    """Add λ P_ref to `mpo`, and return its operator on the first site, whose `factor` is λ."""
    names = block2.OpNames
    last = len(mpo.tensors) - 1

    def symbol(name: block2.OpNames) -> su2.OpElement:
        return su2.OpElement(name, block2.SiteIndex(), vacuum)

    # Every rank holds an operator named XL, and would add the term again. H is the root's alone.
    from_left = su2.OpElement(names.H, block2.SiteIndex((0,), ()), vacuum)
    from_right = symbol(names.XR)

    operators = []
    for site, tensor in enumerate(mpo.tensors):
        identity = tensor.ops[symbol(names.I)]
        counts = [quantum.get_ket().n for quantum in identity.info.quanta]
        if site < first_active:
            kept_counts = {max(counts)}
        elif site < first_external:
            kept_counts = set(counts)
        else:
            kept_counts = {0}
        kept_blocks = [block for block, count in enumerate(counts) if count in kept_counts]
        operator = _part_of(identity, kept_blocks)
        operators.append(operator)

        # An end site's operator must have the name of its channel.
        entry = {0: from_left, last: from_right}.get(site, symbol(names.X))
        tensor.ops[entry] = operator
        if site == 0:
            matrix = _appended(su2.SymbolicRowVector, tensor.lmat, entry)
        elif site == last:
            matrix = _appended(su2.SymbolicColumnVector, tensor.lmat, entry)
        else:
            matrix = _with_corner(tensor.lmat, entry)
        tensor.lmat = matrix
        tensor.rmat = matrix

    for site in range(last):
        channels = mpo.left_operator_names[site]
        mpo.left_operator_names[site] = _appended(su2.SymbolicRowVector, channels, from_left)
    for site in range(1, last + 1):
        channels = mpo.right_operator_names[site]
        mpo.right_operator_names[site] = _appended(su2.SymbolicColumnVector, channels, from_right)
    return operators[0]


def _part_of(identity: su2.SparseMatrix, kept_blocks: list[int]) -> su2.SparseMatrix:
    """Copy these blocks of a site's identity, each of which is 1 × 1. The others are zero."""
    operator = type(identity)()
    operator.allocate(identity.info)
    for block in kept_blocks:
        if isinstance(operator, su2.CSRSparseMatrix):
            operator.csr_data[block] = identity.csr_data[block].deep_copy()
        else:
            operator[block] = np.array(identity[block])
    return operator


def _appended(
    vector_type: type[su2.Symbolic], vector: su2.Symbolic, entry: su2.OpElement
) -> su2.Symbolic:
    """A symbolic row or column with one more entry."""
    longer = vector_type(len(vector.data) + 1)
    for i, element in enumerate([*vector.data, entry]):
        longer[i] = element
    return longer


def _with_corner(matrix: su2.SymbolicMatrix, entry: su2.OpElement) -> su2.SymbolicMatrix:
    """A symbolic matrix with one more row and column, which meet in `entry`."""
    larger = su2.SymbolicMatrix(matrix.m + 1, matrix.n + 1)
    larger.indices = matrix.indices
    larger.data = matrix.data
    larger.__setitem__(matrix.m, matrix.n, entry)  # block2 takes the two indices apart.
    return larger
