"""The few machine operations that numba has no name for."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import extending, types

from epiuq.compiler.tape import LANES

intrinsic: Any = extending.intrinsic  # its type stubs count the context as an argument
_ROW = ir.VectorType(ir.DoubleType(), LANES)


@intrinsic
def call(_context: Any, address: Any, argument: Any) -> Any:
    """Call the machine code at ``address`` with one address as its argument."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        routine = ir.FunctionType(ir.VoidType(), [ir.IntType(64)])
        builder.call(builder.inttoptr(args[0], routine.as_pointer()), [args[1]])
        return context.get_dummy_value()

    return types.void(types.int64, types.int64), generate


@intrinsic
def lanes_at_least(_context: Any, address: Any, value: Any) -> Any:
    """A bit for each lane of the row at ``address`` that is not below ``value``."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        row = builder.load(builder.inttoptr(args[0], _ROW.as_pointer()), align=64)
        first = builder.insert_element(_ROW(None), args[1], ir.IntType(32)(0))
        spread = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))
        bits = builder.bitcast(builder.fcmp_unordered(">=", row, spread), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(types.int64, types.float64), generate


@intrinsic
def lowest_lane(_context: Any, mask: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.int64(types.int64), generate


@intrinsic
def lanes_spanned(_context: Any, mask: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.sub(ir.IntType(64)(64), builder.ctlz(args[0], ir.IntType(1)(0)))

    return types.int64(types.int64), generate


@intrinsic
def fused(_context: Any, a: Any, b: Any, c: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.fma(*args)

    return types.float64(types.float64, types.float64, types.float64), generate


@intrinsic
def as_word(_context: Any, real: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], ir.IntType(64))

    return types.uint64(types.float64), generate


@intrinsic
def as_real(_context: Any, word: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], ir.DoubleType())

    return types.float64(types.uint64), generate
