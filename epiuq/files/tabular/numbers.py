"""Numbers as people and spreadsheets write them."""

from __future__ import annotations

import math
import re

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", "missing", "unknown"}
    | {"nd", "n.d.", "nr", r"\n", "k.a.", "#nv"}
    | {"-", "--", "–", "—", ".", "..", "...", "…", ":", "?", "*"}
)
_NOTE = re.compile(r"(?<=\w)\s*(?:[*†‡§¶¹²³⁴]+|\[\w{1,6}\]|\([a-z]\))$")
_NUMBER = re.compile(r"[-+−]?(?=[.,]?[0-9])[0-9.,'’ ]*(?:[eE][-+]?[0-9]+)?")
_POINTED = re.compile(r"-?(?:0\.[0-9]+|[0-9]+\.(?:[0-9]{1,2}|[0-9]{4,}))(?:[eE][-+]?[0-9]{1,2})?")
_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺−–", "0123456789-+--")
# Pasting often lowers the exponent, but a number is never ten less something.
_POWER_OF_TEN = re.compile(
    r"(?<=[0-9]) ?[×x·*] ?10(?:\^\(?([-−–+]?[0-9]+)\)?|([⁻⁺]?[⁰¹²³⁴-⁹]+)|([-−–][0-9]+))$"
)
_GROUPING = {".": "[,'’ ]", ",": "[.'’ ]"}
_WELL_FORMED = {
    mark: re.compile(
        rf"[-+]?(?:[0-9]*|[1-9][0-9]{{0,2}}(?:{grouping}[0-9]{{3}})+"
        r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3})"  # as in India
        rf"(?:[{mark}·][0-9]*)?(?:[eE][-+]?[0-9]+)?"
    )
    for mark, grouping in _GROUPING.items()
}
_LONGEST = 400  # characters


class Exact(str):
    """A number that a spreadsheet held as one, so that its point is surely a decimal point."""

    __slots__ = ()


def without_note(cell: str) -> str:
    return cell if isinstance(cell, Exact) else _NOTE.sub("", cell)


def _bare(cell: str) -> str:
    """Return the cell without a note, a sign for per cent, or the typography of print."""
    cell = _POWER_OF_TEN.sub(lambda found: "e" + "".join(found.groups("")).translate(_RAISED), cell)
    return without_note(cell).removesuffix("%").rstrip().replace("−", "-")


def looks_numeric(cell: str) -> bool:
    return len(cell) < _LONGEST and bool(_NUMBER.fullmatch(_bare(cell).replace("·", ".")))


def _reading(cell: str, decimal: str) -> float:
    if not _WELL_FORMED[decimal].fullmatch(cell):
        return math.nan
    digits = re.sub(_GROUPING[decimal], "", cell).replace(decimal, ".").replace("·", ".")
    value = float(digits) if digits.count(".") < 2 else math.nan
    return value if abs(value) < 1e308 else math.nan


def readings_of(cell: str) -> tuple[float, float]:
    """Return the number with a decimal point, and with a decimal comma. NaN where it is ill
    formed.
    """
    if isinstance(cell, Exact) or (cell.isascii() and cell.isdigit()):
        value = float(cell)
        return (value, value) if abs(value) < 1e308 else (math.nan, math.nan)
    if len(cell) < 100 and _POINTED.fullmatch(cell):
        return float(cell), math.nan
    if not looks_numeric(cell):
        return math.nan, math.nan
    unit = 100 if cell.endswith("%") else 1
    return _reading(_bare(cell), ".") / unit, _reading(_bare(cell), ",") / unit
