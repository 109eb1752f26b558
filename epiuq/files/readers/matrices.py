"""A model's array over one or two dimensions, from a file or a DataFrame."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from epiuq.aliases import Keys
from epiuq.errors import EpiuqError, listing, located, one_of
from epiuq.files.tabular.cells import Cells
from epiuq.files.tabular.grids import Grid, TableSource, name_of, read_grid
from epiuq.files.tabular.headers import is_total
from epiuq.files.tabular.number_columns import decimal_mark, numbers_in
from epiuq.files.tabular.numbers import looks_numeric, without_note

OPTIONS = ("decimal", "sheet", "encoding")
_MAX_NOTES = 100  # rows of titles and footnotes


def _plain(label: str) -> str:
    return without_note(label).casefold().replace("–", "-")


def _order(found: Sequence[str], labels: Sequence[str], what: str) -> list[int]:
    folded = list(map(_plain, found))
    if sorted(folded) == sorted(map(_plain, labels)):
        return [folded.index(_plain(label)) for label in labels]
    count = len(labels)
    # pandas and R number the rows and columns that have no labels.
    numberings = (
        [f"{v}{k + first}" for k in range(count)] for v, first in (("", 0), ("", 1), ("v", 1))
    )
    if folded in numberings:
        return list(range(count))
    raise EpiuqError(
        f"its {what} are labelled {listing(found)}, but the strata are {listing(labels)}. Match "
        "them, or drop the labels."
    )


def _without_last_texts(rows: list[list[str]], labels: set[str]) -> list[list[str]]:
    """A last column of labels is moved to the front, and one of notes is dropped."""
    width = max(map(len, rows), default=0)
    last = [row[-1] for row in rows if len(row) == width and any(map(looks_numeric, row))]
    if width < 2 or not last or any(map(looks_numeric, last)):
        return rows
    if all(_plain(each) in labels for each in last):
        return [[row[-1], *row[:-1]] if len(row) == width else row for row in rows]
    return [row[: width - 1] for row in rows]


def _block(
    grid: Grid, axes: Sequence[Sequence[str]]
) -> tuple[list[str], list[int], list[list[str]]]:
    """Return the header if there is one, and the lines and cells of the rows, without notes or
    totals.
    """
    known = {_plain(label) for axis in axes for label in axis}
    rows = _without_last_texts(grid.head(len(axes[0]) + _MAX_NOTES), known)
    width = len(axes[1]) if axes[1:] else 1
    kept = [
        at
        for at, row in enumerate(rows)
        if sum(map(looks_numeric, row)) >= min(width, 2) and looks_numeric(row[-1])
        if not is_total(row[0]) or _plain(row[0]) in known
    ]
    if grid.is_headed or (len(kept) == len(axes[0]) + 1 and width > 1):
        above = kept[0] if kept and not grid.is_headed else 0
    elif len(kept) == len(axes[0]) + 1 and rows[kept[0]][-1] == "0" and not rows[kept[0]][0]:
        above = kept[0]  # pandas's name for a Series that has none
    else:
        above = kept[0] - 1 if kept else -1
    kept = [at for at in kept if at > above]
    header = rows[above] if above >= 0 and len(rows[above]) >= width else []
    cells = [rows[at] for at in kept]
    if width > 1 and header and is_total(header[-1]) and _plain(header[-1]) not in known:
        header, cells = header[:-1], [row[:-1] for row in cells]
    return header, grid.lines[kept].tolist(), cells


def read_matrix(
    source: TableSource, axes: Sequence[Sequence[str]], options: Keys
) -> list[float] | list[list[float]]:
    """Rows are the first dimension, and columns the second. Labels, if any, may be in any order."""
    grid = read_grid(source, options.get("encoding"), options.get("sheet"))
    with located(name_of(source)):
        header, lines, rows = _block(grid, axes)
        if len(axes) == len(rows) == 1 < len(axes[0]):  # a vector, written as one row
            return _numbers(grid, header, lines, rows, [[""], axes[0]], options)[0]
        values = _numbers(grid, header if axes[1:] else [], lines, rows, [*axes, [""]][:2], options)
        return values if axes[1:] else [row[0] for row in values]


def _numbers(
    grid: Grid,
    header: list[str],
    lines: list[int],
    rows: list[list[str]],
    axes: Sequence[Sequence[str]],
    options: Keys,
) -> list[list[float]]:
    height, width = map(len, axes)
    widths = {len(row) for row in rows}
    if len(rows) != height or len(widths) != 1 or not 0 <= min(widths) - width <= 2:
        raise EpiuqError(
            f"needs {height} rows of {width} number(s), with or without labels; it has "
            f"{len(rows)} of {listing(widths) or 0}."
        )
    down: Sequence[int] = range(height)
    if min(widths) > width and axes[0] != [""]:
        down = _order([row[-width - 1] for row in rows], axes[0], "rows")
    across = _order(header[-width:], axes[1], "columns") if header else range(width)
    cells = Cells.of([rows[row][at - width] for row in down for at in across])
    decimal = options.get("decimal")
    decimal = one_of("decimal", decimal, ".,") if decimal else decimal_mark([cells], grid.delimiter)
    places = np.repeat([lines[row] for row in down], width)
    return numbers_in(cells, places, decimal, "").reshape(height, width).tolist()
