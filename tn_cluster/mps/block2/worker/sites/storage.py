"""Where operators are kept: in memory, or in scratch files that are mapped into it.

The system reads a mapped file as it is used, and drops what does not fit. So operators on disk take
none of the memory budget, and cost nothing while there is room to cache them.
"""

import mmap
import tempfile

import block2
import numpy as np
import scipy.sparse
from block2 import su2
from pyblock2.driver.core import DMRGDriver

from tn_cluster.mps.block2.blocks import Label
from tn_cluster.mps.block2.worker import ranks
from tn_cluster.mps.block2.worker.tensors import label_of

_FILE_BYTES = 1 << 28
"""Operators are gathered in files of this size, which take room only as they are filled."""

_DENSE_SHARE = 0.25
"""A block with more of its entries filled is stored dense."""

_mappings: list[mmap.mmap] = []  # block2 points into these until the process ends.


class OperatorStore:
    """Keeps the operators of the large sites, and counts their bytes."""

    def __init__(self, is_on_disk: bool) -> None:
        self._is_on_disk = is_on_disk
        self._file = block2.DoubleStackAllocator()

    def keep(self, operator: su2.SparseMatrix) -> None:
        """Take a finished operator. A placeholder has nothing to keep."""
        if not isinstance(operator, su2.CSRSparseMatrix):
            return
        blocks = operator.csr_data
        for number in range(len(blocks)):
            block = blocks[number]
            if block is None or not block.nnz:
                continue
            n_floats = block.memory_size()
            ranks.count_large_site(8 * n_floats)
            if self._is_on_disk:
                if self._file.used + n_floats > self._file.size:
                    self._file = _allocator_in_file(max(8 * n_floats, _FILE_BYTES))
                # Transposing is the one copy that lets us say where its result goes.
                blocks[number] = block.transpose(block2.DoubleVectorAllocator()).transpose(
                    self._file
                )


def put_stack_on_disk(driver: DMRGDriver, nbytes: int) -> None:
    """Have block2 build each step's enlarged operators in a file. Call it before any other use."""
    frame = driver.frame
    frame.dallocs[0] = _allocator_in_file(nbytes)
    frame.use_main_stack = True
    frame.activate(0)


def _allocator_in_file(nbytes: int) -> block2.DoubleStackAllocator:
    """An allocator of block2's that hands out the bytes of a new scratch file."""
    with tempfile.NamedTemporaryFile(prefix="operators", dir="scratch", delete=False) as file:
        file.truncate(nbytes)
        _mappings.append(mmap.mmap(file.fileno(), nbytes))
    address = np.frombuffer(_mappings[-1], np.uint8).ctypes.data
    # A new allocator counts floats from address zero, so these two bounds place it anywhere.
    allocator = block2.DoubleStackAllocator()
    allocator.used = address // 8
    allocator.size = (address + nbytes) // 8
    return allocator


def block_labels(operator: su2.CSRSparseMatrix) -> list[tuple[Label, Label]]:
    """The (bra, ket) labels of each block of an operator."""
    change = operator.info.delta_quantum
    return [
        (label_of(quantum.get_bra(change)), label_of(quantum.get_ket()))
        for quantum in operator.info.quanta
    ]


def entries_of(block: block2.CSRMatrix) -> scipy.sparse.csr_array:
    """A copy of one of block2's blocks."""
    if block.nnz == block.size():
        return scipy.sparse.csr_array(block.data.reshape(block.m, block.n))
    starts = np.append(block.rows[:-1], block.nnz)  # block2 does not always set the last.
    return scipy.sparse.csr_array((block.data, block.cols, starts), shape=(block.m, block.n))


def block_of(array: np.ndarray | scipy.sparse.csr_array) -> block2.CSRMatrix:
    """block2's form of one block, which is sparse or dense."""
    if not isinstance(array, np.ndarray):
        if array.nnz and not is_dense(array.nnz, array.shape[0] * array.shape[1]):
            array.sort_indices()
            matrix = sparse_block(array.shape, array.indptr, array.indices)
            matrix.data = array.data
            return matrix
        array = array.toarray() if array.nnz else np.zeros(array.shape)
    matrix = block2.CSRMatrix(*array.shape)
    array = np.ascontiguousarray(array)
    n_filled = int(np.count_nonzero(array))
    if n_filled:
        # A negative cutoff keeps the zeros, and block2 then stores no indices.
        cutoff = -1.0 if is_dense(n_filled, array.size) else 0.0
        matrix.from_dense(block2.Matrix(array), cutoff)
    return matrix


def is_dense(n_filled: int, size: int) -> bool:
    """Whether a block with so many of its entries filled is stored without indices."""
    return n_filled > _DENSE_SHARE * size


def sparse_block(
    shape: tuple[int, int], row_starts: np.ndarray, columns: np.ndarray
) -> block2.CSRMatrix:
    """A block in compressed sparse rows, with ones for its entries."""
    n_rows, n_columns = shape
    # block2 sizes a block only by counting an array's entries. A narrow one is counted sooner.
    narrow = np.zeros((n_rows, len(columns) // n_rows + 1))
    narrow.ravel()[: len(columns)] = 1
    matrix = block2.CSRMatrix(*narrow.shape)
    matrix.from_dense(block2.Matrix(narrow), 0.0)
    matrix.n = n_columns
    matrix.rows = row_starts.astype(np.int32)
    matrix.cols = columns.astype(np.int32)
    return matrix
