"""Short sums in vector registers, for kernels.

numba vectorises a loop only behind tests of its length and of overlapping arrays. Those cost more
than a loop over a few elements, so these are written for LLVM directly. In each, j runs below the
literal `width`, and the arrays are contiguous. They hold doubles, unless it says otherwise.
"""

from collections.abc import Callable, Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.codegen import get_host_cpu_features
from numba.core.typing import Signature
from numba.extending import intrinsic

TILE_HEIGHT = 8 if "+avx512f" in get_host_cpu_features() else 4
"""So many sums of eight doubles fill eight vector registers, which keeps the processor busy."""

TILE_WIDTH = 2 * TILE_HEIGHT
"""Sums of this many doubles, `TILE_HEIGHT` of them, take half of the vector registers."""

_Intrinsic = tuple[Signature, Callable[..., object]] | None


@intrinsic(prefer_literal=True)
def sum_of_rows(
    _typing: object,
    width: types.Integer,
    vector: types.Array,
    matrix: types.Array,
    rows: types.BaseTuple,
    out: types.Array,
    start: types.Integer,
) -> _Intrinsic:
    """Set out[start + j] = Σ_{x < rank} vector[v + x × step] × matrix[m + x × stride + j].

    `rows` is (v, step, rank, m, stride).
    """
    if not isinstance(width, types.IntegerLiteral):
        return None

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> object:
        lanes = _Lanes(width.literal_value, context, builder, signature, values)
        vector_start, step, rank, matrix_start, stride = cgutils.unpack_tuple(builder, values[3])
        (total,) = lanes.zeroed(1)
        with cgutils.for_range(builder, rank) as loop:
            position = builder.add(builder.mul(loop.index, step), vector_start)
            factor = builder.load(lanes.element(1, position))
            row = lanes.load(2, builder.add(builder.mul(loop.index, stride), matrix_start))
            builder.store(lanes.multiply_add(factor, row, builder.load(total)), total)
        lanes.store(builder.load(total), 4, values[5])
        return context.get_dummy_value()

    index = types.int64
    return types.void(width, vector, matrix, types.UniTuple(index, 5), out, index), generate


@intrinsic(prefer_literal=True)
def add_lanes(
    _typing: object,
    width: types.Integer,
    factor: types.Float,
    vector: types.Array,
    start: types.Integer,
    out: types.Array,
    out_start: types.Integer,
) -> _Intrinsic:
    """Add factor × vector[start + j] to out[out_start + j]."""
    if not isinstance(width, types.IntegerLiteral):
        return None

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> object:
        lanes = _Lanes(width.literal_value, context, builder, signature, values)
        total = lanes.multiply_add(values[1], lanes.load(2, values[3]), lanes.load(4, values[5]))
        lanes.store(total, 4, values[5])
        return context.get_dummy_value()

    return types.void(width, types.float64, vector, types.uint64, out, types.uint64), generate


@intrinsic(prefer_literal=True)
def add_product_of_lanes(
    _typing: object,
    width: types.Integer,
    vector: types.Array,
    starts: types.BaseTuple,
    out: types.Array,
    out_start: types.Integer,
) -> _Intrinsic:
    """Add vector[a + j] × vector[b + j] to out[out_start + j], where `starts` is (a, b)."""
    if not isinstance(width, types.IntegerLiteral):
        return None

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> object:
        lanes = _Lanes(width.literal_value, context, builder, signature, values)
        left, right = (lanes.load(1, start) for start in cgutils.unpack_tuple(builder, values[2]))
        product = builder.fmul(left, right, flags=("contract",))
        total = builder.fadd(lanes.load(3, values[4]), product, flags=("contract",))
        lanes.store(total, 3, values[4])
        return context.get_dummy_value()

    return types.void(width, vector, types.UniTuple(types.int64, 2), out, types.int64), generate


@intrinsic(prefer_literal=True)
def tile_of_product(
    _typing: object,
    width: types.Integer,
    height: types.Integer,
    left: types.Array,
    right: types.Array,
    corner: types.BaseTuple,
    out: types.Array,
) -> _Intrinsic:
    """Set out[r + i, c + j] = Σ_x left[x, r + i] × right[x, c + j], where `corner` is (r, c).

    i runs below the literal `height`.
    """
    if not isinstance(width, types.IntegerLiteral) or not isinstance(height, types.IntegerLiteral):
        return None

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> object:
        lanes = _Lanes(width.literal_value, context, builder, signature, values)
        row, column = cgutils.unpack_tuple(builder, values[4])
        totals = lanes.zeroed(height.literal_value)
        with cgutils.for_range(builder, lanes.shapes[2][0]) as loop:
            in_left = lanes.position(2, loop.index, row)
            in_right = lanes.position(3, loop.index, column)
            lanes.add_outer_product(2, in_left, lanes.load(3, in_right), totals)
        for i, total in enumerate(totals):
            out_row = builder.add(row, row.type(i))
            lanes.store(builder.load(total), 5, lanes.position(5, out_row, column))
        return context.get_dummy_value()

    return types.void(width, height, left, right, types.UniTuple(types.int64, 2), out), generate


@intrinsic(prefer_literal=True)
def sum_of_outer_products(
    _typing: object,
    width: types.Integer,
    height: types.Integer,
    pairs: types.Array,
    span: types.BaseTuple,
    left: types.Array,
    right: types.Array,
    out: types.Array,
    start: types.Integer,
) -> _Intrinsic:
    """Set out[start + i × width + j] = Σ_x left[pairs[x, 0] + i] × right[pairs[x, 1] + j].

    i runs below the literal `height`, and x over `span`, (first, end). `pairs` holds int64.
    """
    if not isinstance(width, types.IntegerLiteral) or not isinstance(height, types.IntegerLiteral):
        return None

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> object:
        lanes = _Lanes(width.literal_value, context, builder, signature, values)
        number = ir.IntType(64)
        first, end = cgutils.unpack_tuple(builder, values[3])
        totals = lanes.zeroed(height.literal_value)
        with cgutils.for_range(builder, end, start=first) as loop:
            pair = builder.mul(loop.index, number(2))
            in_left = builder.load(lanes.element(2, pair))
            row = lanes.load(5, builder.load(lanes.element(2, builder.add(pair, number(1)))))
            lanes.add_outer_product(4, in_left, row, totals)
        for i, total in enumerate(totals):
            position = builder.add(values[7], number(i * width.literal_value))
            lanes.store(builder.load(total), 6, position)
        return context.get_dummy_value()

    span = types.UniTuple(types.int64, 2)
    return types.void(width, height, pairs, span, left, right, out, types.int64), generate


@intrinsic(prefer_literal=True)
def sum_of_picked_products(
    _typing: object,
    width: types.Integer,
    height: types.Integer,
    pairs: types.Array,
    picks: types.Array,
    left: types.Array,
    right: types.Array,
    out: types.Array,
) -> _Intrinsic:
    """Set out[i × width + j] = Σ_x left[pairs[x, 0] + picks[i]] × right[pairs[x, 1] + j].

    i runs below the literal `height`, and x over all of `pairs`. They and `picks` hold int64.
    """
    if not isinstance(width, types.IntegerLiteral) or not isinstance(height, types.IntegerLiteral):
        return None

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> object:
        lanes = _Lanes(width.literal_value, context, builder, signature, values)
        number = ir.IntType(64)
        totals = lanes.zeroed(height.literal_value)
        picks = [builder.load(lanes.element(3, number(i))) for i in range(len(totals))]
        with cgutils.for_range(builder, lanes.shapes[2][0]) as loop:
            pair = builder.mul(loop.index, number(2))
            in_left = builder.load(lanes.element(2, pair))
            row = lanes.load(5, builder.load(lanes.element(2, builder.add(pair, number(1)))))
            for pick, total in zip(picks, totals, strict=True):
                lanes.add_outer_product(4, builder.add(in_left, pick), row, [total])
        for i, total in enumerate(totals):
            lanes.store(builder.load(total), 6, number(i * width.literal_value))
        return context.get_dummy_value()

    return types.void(width, height, pairs, picks, left, right, out), generate


@intrinsic(prefer_literal=True)
def prefetch(
    _typing: object, width: types.Integer, vector: types.Array, start: types.Integer
) -> _Intrinsic:
    """Start to bring vector[start + j] into the cache. It may lie past the end."""
    if not isinstance(width, types.IntegerLiteral):
        return None

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> object:
        lanes = _Lanes(width.literal_value, context, builder, signature, values)
        number = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, number, number, number])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        for line in range(0, width.literal_value, 8):
            element = lanes.element(1, builder.add(values[2], values[2].type(line)))
            address = builder.bitcast(element, cgutils.voidptr_t)
            builder.call(function, [address, number(0), number(3), number(1)])  # Data, to read.
        return context.get_dummy_value()

    return types.void(width, vector, types.int64), generate


class _Lanes:
    """Writes instructions on `width` doubles. An array is named by its place as an argument."""

    def __init__(
        self,
        width: int,
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> None:
        self.type = ir.VectorType(ir.DoubleType(), width)
        self._builder = builder
        arrays = {
            place: context.make_array(kind)(context, builder, values[place])
            for place, kind in enumerate(signature.args)
            if isinstance(kind, types.Array)
        }
        self._data = {place: array.data for place, array in arrays.items()}
        self.shapes = {
            place: cgutils.unpack_tuple(builder, array.shape) for place, array in arrays.items()
        }

    def position(self, matrix: int, row: ir.Value, column: ir.Value) -> ir.Value:
        return self._builder.add(self._builder.mul(row, self.shapes[matrix][1]), column)

    def zeroed(self, count: int) -> list[ir.Value]:
        """Make variables for sums, which LLVM keeps in registers."""
        totals = [cgutils.alloca_once(self._builder, self.type) for _ in range(count)]
        for total in totals:
            self._builder.store(ir.Constant(self.type, [0.0] * self.type.count), total)
        return totals

    def add_outer_product(
        self, array: int, start: ir.Value, lanes: ir.Value, totals: list[ir.Value]
    ) -> None:
        """Add array[start + i] × `lanes` to the i-th total."""
        builder = self._builder
        for i, total in enumerate(totals):
            factor = builder.load(self.element(array, builder.add(start, start.type(i))))
            builder.store(self.multiply_add(factor, lanes, builder.load(total)), total)

    def element(self, array: int, position: ir.Value) -> ir.Value:
        return self._builder.gep(self._data[array], [position])

    def load(self, array: int, position: ir.Value) -> ir.Value:
        return self._builder.load(self._pointer(array, position), align=8)

    def store(self, value: ir.Value, array: int, position: ir.Value) -> None:
        self._builder.store(value, self._pointer(array, position), align=8)

    def multiply_add(self, factor: ir.Value, lanes: ir.Value, addend: ir.Value) -> ir.Value:
        builder = self._builder
        int32 = ir.IntType(32)
        in_first = builder.insert_element(ir.Constant(self.type, ir.Undefined), factor, int32(0))
        zeros = ir.Constant(ir.VectorType(int32, self.type.count), [0] * self.type.count)
        in_all = builder.shuffle_vector(in_first, in_first, zeros)
        product = builder.fmul(in_all, lanes, flags=("contract",))
        return builder.fadd(addend, product, flags=("contract",))

    def _pointer(self, array: int, position: ir.Value) -> ir.Value:
        return self._builder.bitcast(self.element(array, position), self.type.as_pointer())
