"""Run a tape without compiling it. Every operation rounds exactly as its machine code does."""

from __future__ import annotations

import math

import numpy as np

from epiuq.compiler.cache import helper
from epiuq.compiler.intrinsics import as_real, as_word, fused, stored_at
from epiuq.compiler.tape import OPERATIONS

(
    COPY, ADD, SUB, MUL, FMA, DIV, RATIO, MIN, MAX, SELECT,
    LT, LE, EQ, AND, OR, NOT, ABS, FLOOR, SQRT,
    LOG, SIN, COS, POW, IADD, IMUL, IXOR, IOR, IAND, SHR, LOAD,
) = range(len(OPERATIONS))  # fmt: skip


@helper
def _rarer(op: int, x: float, y: float) -> float:
    if op <= NOT:
        if op <= EQ:
            return 1.0 if (x < y and op != EQ) or (x == y and op != LT) else 0.0
        if op == NOT:
            return 1.0 if x == 0 else 0.0
        return 1.0 if (x != 0) + (y != 0) > (op == AND) else 0.0
    if op == ABS:
        return abs(x)
    if op == FLOOR:
        return np.floor(x)
    if op == SQRT:
        return np.sqrt(x)
    if op == LOG:
        return np.log(x)
    if op == SIN:
        return math.sin(x)
    if op == COS:
        return math.cos(x)
    if op == POW:
        return x**y
    a = as_word(x)
    b = as_word(y)
    if op == LOAD:
        return stored_at(a)
    if op == IADD:
        return as_real(a + b)
    if op == IMUL:
        return as_real(a * b)
    if op == SHR:
        return as_real(a >> b)
    return as_real(a ^ b if op == IXOR else a | b if op == IOR else a & b)


@helper
def interpret(code: np.ndarray, first: int, last: int, rows: np.ndarray, width: int) -> None:
    """Run lines ``first`` to ``last`` of ``code`` on the first ``width`` lanes of ``rows``."""
    for line in range(first, last):
        op = code[line, 0]
        to = np.uint32(code[line, 1])
        a = np.uint32(code[line, 2])
        b = np.uint32(code[line, 3])
        c = np.uint32(code[line, 4])
        if op == ADD:
            for i in range(width):
                rows[to, i] = rows[a, i] + rows[b, i]
        elif op == MUL:
            for i in range(width):
                rows[to, i] = rows[a, i] * rows[b, i]
        elif op == SUB:
            for i in range(width):
                rows[to, i] = rows[a, i] - rows[b, i]
        elif op == FMA:
            for i in range(width):
                rows[to, i] = fused(rows[a, i], rows[b, i], rows[c, i])
        elif op in (SELECT, COPY):
            for i in range(width):
                then = rows[b, i]
                otherwise = rows[c, i]
                rows[to, i] = then if rows[a, i] != 0 else otherwise
        elif op in (MIN, MAX):
            for i in range(width):
                x = rows[a, i]
                y = rows[b, i]
                rows[to, i] = x if (x < y if op == MIN else x > y) else y
        elif op in (DIV, RATIO):
            for i in range(width):
                x = rows[a, i]
                quotient = rows[a, i] / rows[b, i]
                rows[to, i] = 0.0 if x == 0 and op == RATIO else quotient
        else:
            for i in range(width):
                rows[to, i] = _rarer(op, rows[a, i], rows[b, i])
