"""Roll a long tape up into loops, so that its machine code does not grow with the strata.

Each stratum of a model repeats the same arithmetic on other rows. So a tape is cut into pieces,
each of which leaves one value, and pieces with the same operations become the turns of one loop. A
table gives each turn its rows and its constants. No operation is changed, so the results are those
of the flat tape, to the last bit.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

_LARGEST_TREE = 64  # operations; a longer sum is cut, so that all its parts look alike
_LARGEST_PIECE = 256
_LEAST_REPETITION = 4  # with less, the tables cost more than the shorter code saves
_MOST_REPEATS = 3  # of a cheap value
_ROW, _CONSTANT = -1, -2  # operands that come from outside a piece


@dataclass(frozen=True)
class Operations:
    """A routine as arrays. Its values are numbered: the inputs, and then each result in turn."""

    rows: np.ndarray  # of each input, or -1 for a constant
    bits: np.ndarray  # of each input that is a constant
    opcodes: np.ndarray
    operands: np.ndarray  # (operation, 3)
    targets: np.ndarray  # the rows that the last operations write, which nothing else uses
    multiply: int  # the opcode

    @property
    def uses(self) -> np.ndarray:
        """Return how many operations use each value."""
        mentions = self.operands[_is_first_mention(self.operands)]
        return np.bincount(mentions, minlength=len(self.rows) + len(self.opcodes))


@dataclass(frozen=True, eq=False)
class Body:
    """One turn of a loop, as the lines of a tape on rows of its own.

    Its first ``reads`` rows and the next, which it writes, are those that the turn's line of the
    table names. After them come the constants that the table holds, as pairs of 32-bit halves.
    """

    code: np.ndarray
    reads: int
    tabled: int
    constants: dict[int, int]  # row -> bits, for those that are the same in every turn

    @cached_property
    def fingerprint(self) -> bytes:
        rest = (self.reads, self.tabled, self.constants)
        return b"loop" + self.code.tobytes() + repr(rest).encode()


@dataclass(frozen=True, eq=False)
class Loop:
    body: Body
    table: np.ndarray  # (turn, entry)

    def writing(self, rows: np.ndarray) -> Loop:
        """Return the loop that writes ``rows[k]`` where this one writes row k."""
        table = self.table.copy()
        table[:, self.body.reads] = rows[table[:, self.body.reads]]
        return Loop(self.body, table)

    def with_offsets(self, row_length: int) -> np.ndarray:
        """Return the table as the machine code reads it, with where each row begins."""
        table = np.array(self.table, order="C")
        table[:, : self.body.reads + 1] *= row_length
        return table


def _with_cheap_values_repeated(operations: Operations) -> Operations:
    """Work out a constant times an input again for each of its few uses, which is quicker than
    storing it and reading it back.
    """
    inputs = len(operations.rows)
    operands = operations.operands
    is_constant = np.append(operations.rows < 0, np.zeros(len(operands), bool))
    is_cheap = (operations.opcodes == operations.multiply) & (operands < inputs).all(axis=1)
    is_cheap = np.append(np.zeros(inputs, bool), is_cheap & is_constant[operands].any(axis=1))
    is_cheap &= operations.uses <= _MOST_REPEATS
    users, places = np.nonzero(is_cheap[operands] & _is_first_mention(operands))
    originals = operands[users, places]
    # The copies come first, as they need nothing but inputs.
    is_kept = ~is_cheap[inputs:]
    number = np.append(np.arange(inputs), inputs + len(users) + np.cumsum(is_kept) - 1)
    renumbered = number[operands]
    for place in range(3):
        is_same = operands[users, place] == originals
        renumbered[users[is_same], place] = inputs + np.flatnonzero(is_same)
    return replace(
        operations,
        opcodes=np.append(operations.opcodes[originals - inputs], operations.opcodes[is_kept]),
        operands=np.vstack([operands[originals - inputs], renumbered[is_kept]]),
    )


def _is_first_mention(operands: np.ndarray) -> np.ndarray:
    """An operation with fewer than three operands repeats its last."""
    a, b, c = operands.T
    return np.column_stack([np.ones(len(a), bool), b != a, (c != a) & (c != b)])


def _cuts(operands: list[list[int]], is_shared: list[bool]) -> bytearray:
    """Mark the values at which a tree would grow too large. It is cut from the leaves up."""
    sizes = [0] * len(is_shared)
    is_cut = bytearray(len(sizes))
    for value, (a, b, c) in enumerate(operands, len(sizes) - len(operands)):
        size = 1 + sizes[a] + (sizes[b] if b != a else 0) + (sizes[c] if c != b else 0)
        if size > _LARGEST_TREE:
            for operand in (a, b, c):
                is_cut[operand] = sizes[operand] > _LARGEST_TREE // 4
            size = 1 + sum(sizes[operand] for operand in {a, b, c} if not is_cut[operand])
        sizes[value] = 0 if is_shared[value] else size
    return is_cut


def _owners(operations: Operations) -> np.ndarray:
    """Return the value that each operation's piece leaves.

    An operation joins a piece if nothing outside that piece uses its result.
    """
    inputs = len(operations.rows)
    operands = operations.operands.tolist()
    is_cut = _cuts(operands, (operations.uses > 1).tolist())
    owners = [-1] * len(is_cut)
    sizes = [0] * len(is_cut)
    for value in range(len(owners) - 1, inputs - 1, -1):
        owner = owners[value]
        if owner < 0 or is_cut[value] or sizes[owner] == _LARGEST_PIECE:
            owner = owners[value] = value
        sizes[owner] += 1
        for operand in operands[value - inputs]:
            if owners[operand] < 0:
                owners[operand] = owner
            elif owners[operand] != owner:
                is_cut[operand] = True
    return np.array(owners[inputs:])


class _Pieces:
    """The pieces of a routine, in an order in which they could run, and the shape of each."""

    def __init__(self, operations: Operations) -> None:
        self.operations = operations
        inputs = len(operations.rows)
        owners = _owners(operations)
        order = np.argsort(owners, kind="stable")
        self.results, firsts = np.unique(owners[order], return_index=True)
        edges = np.append(firsts, len(order))
        place = np.empty(len(order), int)  # within its piece
        place[order] = np.arange(len(order)) - np.repeat(firsts, np.diff(edges))
        operands = operations.operands[order]
        within = np.maximum(operands - inputs, 0)
        is_inside = (operands >= inputs) & (owners[within] == owners[order, None])
        is_constant = np.append(operations.rows < 0, np.zeros(len(order), bool))[operands]
        outside = np.where(is_constant, _CONSTANT, _ROW)
        lines = np.column_stack(
            [operations.opcodes[order], np.where(is_inside, place[within], outside)]
        ).astype(np.int16)
        text = lines.tobytes()
        numbers: dict[bytes, int] = {}
        spans = itertools.pairwise((edges * lines.strides[0]).tolist())
        self.shape_of = np.array([numbers.setdefault(text[a:b], len(numbers)) for a, b in spans])
        self.shapes = [np.frombuffer(each, np.int16).reshape(-1, 4) for each in numbers]
        # What each piece takes from outside, in the order in which its lines name it.
        self.taken = operands[~is_inside]
        self.taken_from = np.append(0, np.cumsum((~is_inside).sum(axis=1)))[edges]

    @property
    def is_repetitive(self) -> bool:
        return _LEAST_REPETITION * sum(map(len, self.shapes)) < len(self.operations.opcodes)

    def slots(self) -> tuple[np.ndarray, np.ndarray]:
        """Return when each piece runs, and whether it needs an earlier turn of its own loop.

        The shapes take turns, round after round, and a piece runs in its first possible round.
        """
        count = len(self.shapes)
        ready = [-1] * (len(self.operations.rows) + len(self.operations.opcodes))
        taken = self.taken.tolist()
        spans = itertools.pairwise(self.taken_from.tolist())
        follows = []
        for result, shape, (a, b) in zip(self.results.tolist(), self.shape_of.tolist(), spans):
            latest = max(map(ready.__getitem__, taken[a:b]))
            ready[result] = latest + (shape - latest) % count if latest >= 0 else shape
            follows.append(ready[result] == latest)
        return np.array(ready)[self.results], np.array(follows)

    def overwritten_early(self, among: np.ndarray) -> np.ndarray:
        """Return whether each target is a row that another of the pieces ``among`` reads."""
        operations = self.operations
        readers = np.repeat(np.arange(len(self.results)), np.diff(self.taken_from))
        is_read = (self.taken < len(operations.rows)) & among[readers]
        rows, readers = operations.rows[self.taken[is_read]], readers[is_read]
        writer = np.full(max(operations.rows.max(), operations.targets.max()) + 2, -1)
        writer[operations.targets] = np.arange(len(self.results))[-len(operations.targets) :]
        return np.isin(operations.targets, rows[writer[rows] != readers])


def _distinct_columns(table: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Return the columns without repeats, and where each of the given ones is among them."""
    places: dict[bytes, int] = {}
    found = [places.setdefault(column.tobytes(), len(places)) for column in table.T]
    return table[:, np.unique(found, return_index=True)[1].astype(int)], found


def _loop(shape: np.ndarray, rows: np.ndarray, bits: np.ndarray, written: np.ndarray) -> Loop:
    """``rows`` and ``bits`` have a line for each turn, and a column for each such operand."""
    rows, row_places = _distinct_columns(rows)
    bits, bit_places = _distinct_columns(bits)
    reads = rows.shape[1]
    varies = (bits != bits[0]).any(axis=0)
    constant_rows = reads + 1 + np.argsort(np.argsort(~varies, kind="stable"))
    results = np.append(reads + 1 + len(varies) + np.arange(len(shape) - 1), reads)
    kinds = shape[:, 1:]
    operands = results[np.maximum(kinds, 0)]
    operands[kinds == _ROW] = row_places
    operands[kinds == _CONSTANT] = constant_rows[bit_places]
    code = np.column_stack([shape[:, 0], results, operands]).astype(np.int32)
    constants = dict(zip(constant_rows[~varies].tolist(), bits[0, ~varies].tolist()))
    halves = np.ascontiguousarray(bits[:, varies]).view(np.int32)
    table = np.column_stack([rows, written, halves]).astype(np.int32)
    return Loop(Body(code, reads, int(varies.sum()), constants), table)


def _by_shared_rows(loop: Loop) -> np.ndarray:
    """Order the turns so that those which read the same rows come together, while those are in
    the processor's cache.
    """
    rows = loop.table[:, : loop.body.reads].T
    variety = [len(np.unique(each)) for each in rows]
    shared = [rows[at] for at in np.argsort(variety) if variety[at] > 1][:1]
    return np.lexsort([loop.table[:, loop.body.reads], *shared])


def rolled(operations: Operations, scratch: Callable[[int], np.ndarray]) -> list[Loop] | None:
    """Return the loops, or None if too little is repeated. ``scratch`` gives so many spare rows."""
    operations = _with_cheap_values_repeated(operations)
    pieces = _Pieces(operations)
    if not pieces.is_repetitive:
        return None
    slots, follows = pieces.slots()
    # Every value is computed before any row is written. So a target that others read is written
    # after them, and if those wait too, by way of a spare row.
    count = len(operations.targets)
    waits = np.zeros(len(slots), bool)
    waits[-count:] = pieces.overwritten_early(~waits)
    is_spare = np.ones(len(slots), bool)
    is_spare[-count:] = is_copied = pieces.overwritten_early(waits)
    slots[waits & ~is_spare] += len(pieces.shapes) * (1 + slots.max())
    written = np.empty(len(slots), int)
    written[-count:] = operations.targets
    written[is_spare] = scratch(int(is_spare.sum()))
    rows = np.append(operations.rows, np.zeros(len(operations.opcodes), int))
    rows[pieces.results] = written

    loops: dict[int, Loop] = {}
    for number, shape in enumerate(pieces.shapes):
        own = np.flatnonzero(pieces.shape_of == number)
        kinds = shape[:, 1:][shape[:, 1:] < 0]
        taken = pieces.taken[pieces.taken_from[own, None] + np.arange(len(kinds))]
        constants = operations.bits[taken[:, kinds == _CONSTANT]]
        whole = _loop(shape, rows[taken[:, kinds == _ROW]], constants, written[own])
        for slot in np.unique(slots[own]).tolist():
            is_due = slots[own] == slot
            loop = Loop(whole.body, whole.table[is_due])
            order = slice(None) if follows[own[is_due]].any() else _by_shared_rows(loop)
            loops[slot] = Loop(loop.body, loop.table[order])
    in_order = [loops[slot] for slot in sorted(loops)]
    if is_copied.any():
        sources = written[-count:][is_copied, None]
        copy = np.array([[operations.opcodes[-1], _ROW, _ROW, _ROW]])
        nothing = np.empty((len(sources), 0), np.uint64)
        targets = operations.targets[is_copied]
        in_order.append(_loop(copy, sources.repeat(3, axis=1), nothing, targets))
    return in_order
