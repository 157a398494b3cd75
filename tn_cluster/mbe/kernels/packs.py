"""Arithmetic on packs: one number for each of eight tuples, in a vector register.

In a kernel, `+`, `-`, `*` and `/` work on packs, and on a pack and a float. An array of packs is
C-contiguous, with the tuples along its last axis. Its packs are counted flat, and no index is
checked. Nothing here mixes the tuples, so one that diverges leaves the others unharmed.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

PACK_SIZE = 8

Pack = Any
"""The type of a pack, which exists only in compiled code."""

_CACHE_LINE = 64
_VECTOR = ir.VectorType(ir.DoubleType(), PACK_SIZE)
_FLAGS = ("contract",)  # A product and a sum may be fused.

_Intrinsic = tuple[Signature, Callable[..., object]]
_Values = Sequence[ir.Value]


def empty_packs(*shape: int) -> np.ndarray:
    """Allocate an array of packs, each on a cache line of its own."""
    size = PACK_SIZE * int(np.prod(shape))
    memory = np.empty(size + PACK_SIZE)
    first = -memory.ctypes.data % _CACHE_LINE // memory.itemsize
    return memory[first : first + size].reshape(*shape, PACK_SIZE)


class _PackType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Pack")


_PACK = _PackType()


@register_model(_PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: object, numba_type: types.Type) -> None:
        super().__init__(manager, numba_type, _VECTOR)


@intrinsic
def get(_typing: object, array: types.Array, index: types.Integer) -> _Intrinsic:
    """Read array[index]."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Values
    ) -> ir.Value:
        return builder.load(_pointer(context, builder, signature, *values), align=8)

    return _PACK(array, types.int64), generate


@intrinsic
def get_at(
    _typing: object, array: types.Array, start: types.Integer, offset: types.Integer
) -> _Intrinsic:
    """Read the pack that begins `start` + `offset` doubles into `array`.

    In a loop over `offset`, the processor adds the two as it reads, which costs nothing.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Values
    ) -> ir.Value:
        data = context.make_array(array)(context, builder, values[0]).data
        first = builder.gep(builder.gep(data, [values[1]]), [values[2]])
        return builder.load(builder.bitcast(first, _VECTOR.as_pointer()), align=8)

    return _PACK(array, types.int64, types.int64), generate


@intrinsic
def prefetch(_typing: object, array: types.Array, index: types.Integer) -> _Intrinsic:
    """Start to bring array[index] into the cache. Any index is harmless."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Values
    ) -> object:
        int32 = ir.IntType(32)
        pointer = builder.bitcast(_pointer(context, builder, signature, *values), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, int32, int32, int32])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        for_reading, nearest_cache, of_data = int32(0), int32(3), int32(1)
        builder.call(function, [pointer, for_reading, nearest_cache, of_data])
        return context.get_dummy_value()

    return types.void(array, types.int64), generate


@intrinsic
def put(_typing: object, array: types.Array, index: types.Integer, pack: _PackType) -> _Intrinsic:
    """Set array[index]."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Values
    ) -> object:
        builder.store(values[2], _pointer(context, builder, signature, *values[:2]), align=8)
        return context.get_dummy_value()

    return types.void(array, types.int64, _PACK), generate


@intrinsic
def entry(_typing: object, table: types.Array, index: types.Integer) -> _Intrinsic:
    """Read an entry of a contiguous table of plain numbers, by its flat index, which is ≥ 0."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Values
    ) -> ir.Value:
        data = context.make_array(table)(context, builder, values[0]).data
        number = builder.load(builder.gep(data, [values[1]]))
        return context.cast(builder, number, table.dtype, signature.return_type)

    kind = types.int64 if isinstance(table.dtype, types.Integer) else types.float64
    return kind(table, types.int64), generate


@intrinsic
def pack_of(_typing: object, number: types.Float) -> _Intrinsic:
    """Give every tuple the same number."""

    def generate(_: BaseContext, builder: ir.IRBuilder, __: Signature, values: _Values) -> ir.Value:
        return _as_pack(builder, values[0])

    return _PACK(types.float64), generate


@intrinsic
def sqrt(_typing: object, pack: _PackType) -> _Intrinsic:
    """Take each tuple's square root."""

    def generate(_: BaseContext, builder: ir.IRBuilder, __: Signature, values: _Values) -> ir.Value:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        name = f"llvm.sqrt.v{PACK_SIZE}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

    return _PACK(_PACK), generate


@intrinsic
def larger(_typing: object, pack: _PackType, floor: types.Type) -> _Intrinsic:
    """Take each tuple's larger number. A NaN in `pack` stays."""
    return _PACK(_PACK, floor), _second_where("<")


@intrinsic
def smaller(_typing: object, pack: _PackType, ceiling: types.Type) -> _Intrinsic:
    """Take each tuple's smaller number. A NaN in `pack` stays."""
    return _PACK(_PACK, ceiling), _second_where(">")


@intrinsic
def if_above(_typing: object, test: _PackType, limit: types.Float, pack: _PackType) -> _Intrinsic:
    """Take `pack` for the tuples whose `test` is above `limit`, and zero for the others."""

    def generate(_: BaseContext, builder: ir.IRBuilder, __: Signature, values: _Values) -> ir.Value:
        is_above = builder.fcmp_ordered(">", values[0], _as_pack(builder, values[1]))
        return builder.select(is_above, values[2], ir.Constant(_VECTOR, [0.0] * PACK_SIZE))

    return _PACK(_PACK, types.float64, _PACK), generate


@intrinsic
def any_above(_typing: object, pack: _PackType, limit: types.Float) -> _Intrinsic:
    """Tell whether some tuple's number is above `limit`. NaN is not."""

    def generate(_: BaseContext, builder: ir.IRBuilder, __: Signature, values: _Values) -> ir.Value:
        is_above = builder.fcmp_ordered(">", values[0], _as_pack(builder, values[1]))
        bits = builder.bitcast(is_above, ir.IntType(PACK_SIZE))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(_PACK, types.float64), generate


def _second_where(comparison: str) -> Callable[..., ir.Value]:
    """Make the code that takes its second argument where the comparison holds, else its first."""

    def generate(_: BaseContext, builder: ir.IRBuilder, __: Signature, values: _Values) -> ir.Value:
        first, second = (_as_pack(builder, value) for value in values)
        return builder.select(builder.fcmp_ordered(comparison, first, second), second, first)

    return generate


def _pointer(
    context: BaseContext,
    builder: ir.IRBuilder,
    signature: Signature,
    array: ir.Value,
    index: ir.Value,
) -> ir.Value:
    data = context.make_array(signature.args[0])(context, builder, array).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [index])


def _as_pack(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    if value.type == _VECTOR:
        return value
    int32 = ir.IntType(32)
    in_first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), value, int32(0))
    zeros = ir.Constant(ir.VectorType(int32, PACK_SIZE), [0] * PACK_SIZE)
    return builder.shuffle_vector(in_first, in_first, zeros)


def _define(function: Callable[..., object], instruction: str) -> None:
    """Teach numba one operator, as an LLVM instruction."""
    operands = [(_PACK, _PACK), (_PACK, types.float64), (types.float64, _PACK)]

    @type_callable(function)
    def result_type(_: object) -> Callable[..., _PackType | None]:
        return lambda left, right: _PACK if (left, right) in operands else None

    def generate(_: BaseContext, builder: ir.IRBuilder, __: Signature, values: _Values) -> ir.Value:
        left, right = (_as_pack(builder, value) for value in values)
        return getattr(builder, instruction)(left, right, flags=_FLAGS)

    for pair in operands:
        lower_builtin(function, *pair)(generate)


for _function, _instruction in {
    operator.add: "fadd",
    operator.iadd: "fadd",
    operator.sub: "fsub",
    operator.isub: "fsub",
    operator.mul: "fmul",
    operator.truediv: "fdiv",
}.items():
    _define(_function, _instruction)
