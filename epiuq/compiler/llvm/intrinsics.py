"""The few machine operations that numba has no name for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import extending, types

from epiuq.compiler.tape import LANES

intrinsic: Any = extending.intrinsic  # its type stubs count the context as an argument
_ROW = ir.VectorType(ir.DoubleType(), LANES)

Values = Sequence[ir.Value]
# numba does not make these types public.
Context: TypeAlias = Any
Signature: TypeAlias = Any
Lowering = tuple[Signature, Callable[..., ir.Value]]  # a signature, and what writes the code


@intrinsic
def call(
    _: Context,
    address: types.Type,
    work: types.Type,
    lines: types.Type,
    count: types.Type,
    width: types.Type,
) -> Lowering:
    """Call the machine code at ``address``. All but the interpreter read only ``work``."""

    def generate(context: Context, builder: ir.IRBuilder, _: Signature, args: Values) -> ir.Value:
        routine = ir.FunctionType(ir.VoidType(), [ir.IntType(64)] * 4)
        builder.call(builder.inttoptr(args[0], routine.as_pointer()), args[1:])
        return context.get_dummy_value()

    return types.void(*[types.int64] * 5), generate


@intrinsic
def lanes_at_least(_: Context, address: types.Type, value: types.Type) -> Lowering:
    """Return a bit for each lane of the row at ``address`` that is not below ``value``."""

    def generate(context: Context, builder: ir.IRBuilder, _: Signature, args: Values) -> ir.Value:
        row = builder.load(builder.inttoptr(args[0], _ROW.as_pointer()), align=64)
        first = builder.insert_element(_ROW(None), args[1], ir.IntType(32)(0))
        spread = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))
        bits = builder.bitcast(builder.fcmp_unordered(">=", row, spread), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(types.int64, types.float64), generate


@intrinsic
def lowest_lane(_: Context, mask: types.Type) -> Lowering:
    def generate(context: Context, builder: ir.IRBuilder, _: Signature, args: Values) -> ir.Value:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.int64(types.int64), generate


@intrinsic
def lanes_spanned(_: Context, mask: types.Type) -> Lowering:
    def generate(context: Context, builder: ir.IRBuilder, _: Signature, args: Values) -> ir.Value:
        return builder.sub(ir.IntType(64)(64), builder.ctlz(args[0], ir.IntType(1)(0)))

    return types.int64(types.int64), generate


@intrinsic
def as_word(_: Context, real: types.Type) -> Lowering:
    def generate(context: Context, builder: ir.IRBuilder, _: Signature, args: Values) -> ir.Value:
        return builder.bitcast(args[0], ir.IntType(64))

    return types.uint64(types.float64), generate


@intrinsic
def as_real(_: Context, word: types.Type) -> Lowering:
    def generate(context: Context, builder: ir.IRBuilder, _: Signature, args: Values) -> ir.Value:
        return builder.bitcast(args[0], ir.DoubleType())

    return types.float64(types.uint64), generate


def _pointer_maker(element: types.Type) -> Any:
    def pointer(_: Context, address: types.Type) -> Lowering:
        def generate(
            context: Context, builder: ir.IRBuilder, _: Signature, args: Values
        ) -> ir.Value:
            return builder.inttoptr(args[0], context.get_value_type(types.CPointer(element)))

        return types.CPointer(element)(types.int64), generate

    return intrinsic(pointer)


# An address as something to index, with no checks.
reals_at = _pointer_maker(types.float64)
integers_at = _pointer_maker(types.int32)
