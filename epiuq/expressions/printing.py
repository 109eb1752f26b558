"""Write a parsed expression back as text."""

from __future__ import annotations

import re

from epiuq.expressions.syntax import NAME, Call, Loop, Name, Operation, Tree

_BINDING = {"if": 0, "or": 1, "and": 2, "not": 3, "+": 5, "-": 5, "*": 6, "/": 6, "^": 7}


def written(tree: Tree, binding: int = 0) -> str:
    """Return text that parses back to ``tree``, in brackets if it binds less tightly than
    ``binding``.
    """
    if isinstance(tree, Name):
        indices = [
            (i.name if re.fullmatch(NAME, i.name) else f"'{i.name}'")
            + (f" {i.offset:+}" if i.offset else "")
            for i in tree.indices or ()
        ]
        return f"{tree.name}[{', '.join(indices)}]" if indices else tree.name
    if isinstance(tree, Call):
        return f"{tree.function}({', '.join(map(written, tree.args))})"
    if isinstance(tree, Loop):
        loops = "".join(f" for {variable} in {dim}" for variable, dim in tree.over)
        return (
            written(tree.body)
            + loops
            + ("" if tree.condition == 1.0 else f" if {written(tree.condition, 1)}")
        )
    if not isinstance(tree, Operation):
        return repr(tree).removesuffix(".0")
    own = _BINDING.get(tree.operators[0], 4)
    parts = [written(arg, own + 1) for arg in tree.args]
    if own == _BINDING["if"]:
        text = f"{parts[1]} if {parts[0]} else {parts[2]}"
    elif own == _BINDING["not"]:
        text = f"not {parts[0]}"
    else:
        text = parts[0] + "".join(f" {op} {part}" for op, part in zip(tree.operators, parts[1:]))
    return f"({text})" if own < binding else text
