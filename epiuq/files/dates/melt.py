"""Tables whose times run across the columns, turned so that each cell has a row of its own."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from epiuq.files.dates.parse import are_seasons, fields_of, month_number
from epiuq.files.tabular.cells import Cells
from epiuq.files.tabular.detect import Table
from epiuq.files.tabular.grids import Grid
from epiuq.files.tabular.headers import role_of
from epiuq.files.tabular.numbers import looks_numeric, without_note

_ROWS_SEARCHED = 30
_WEEK = re.compile(r"(?:w|wk|week|kw|ew|se|woche|semana|semaine)[ _.-]?[0-9]{1,2}", re.IGNORECASE)


def _label(cell: str) -> str:
    """R puts an X before a header that starts with a digit."""
    return without_note(re.sub(r"^X(?=[0-9])", "", cell))


def _kind(labels: Sequence[str], title: str) -> str | None:
    """Return the header that these labels would have in a column, if they are all times of one
    kind.
    """
    if all(re.fullmatch(r"[12][0-9]{3}", label) for label in labels):
        steps = np.diff([int(label) for label in labels])
        return "year" if len(set(np.sign(steps))) == 1 and np.abs(steps).max() <= 10 else None
    if are_seasons(labels):
        return "season"
    if all(map(fields_of, labels)):
        return title if role_of(title) else "date"
    if all(map(month_number, labels)):
        return "month"
    if all(re.fullmatch("[Qq][1-4]", label) for label in labels):
        return "quarter"
    if all(map(_WEEK.fullmatch, labels)):
        return "week"
    is_numbered = all(re.fullmatch("[0-9]{1,2}", label) for label in labels)
    return title if is_numbered and role_of(title) in ("week", "month", "quarter") else None


def _is_time(cell: str) -> bool:
    return bool(
        fields_of(cell) or are_seasons([cell]) or month_number(cell) or _WEEK.fullmatch(cell)
    ) or bool(re.fullmatch("[0-9]{1,2}|[Qq][1-4]", cell))


def turned(grid: Grid) -> Table | None:
    """Return the table, if a row of times heads its columns.

    A row above that may name the two axes.
    """
    rows = grid.head(_ROWS_SEARCHED)
    for at, row in enumerate(rows[:-1]):
        above = rows[at - 1] if at and len(rows[at - 1]) > 1 else []
        if len(set(filter(None, above))) >= len(row) - (not above or not above[0]) > 1:
            return None  # that was an ordinary row of headers
        places = [place for place, cell in enumerate(row) if _is_time(_label(cell))]
        labels = [_label(row[place]) for place in places]
        if (
            len(places) < 2
            or len(set(labels)) < len(labels)
            or places[-1] - places[0] >= len(places)
        ):
            continue
        if any(map(looks_numeric, row[: places[0]] + row[places[-1] + 1 :])):
            continue
        title = above[places[0]] if places[0] < len(above) else ""
        if (kind := _kind(labels, title)) and any(map(looks_numeric, rows[at + 1][places[0] :])):
            names = [own or over for own, over in zip(row[: places[0]], [*above, *[""] * len(row)])]
            if kind == "week" and not any(map(role_of, names)):  # with no year, they are numbers
                labels = [re.sub(r"\D", "", label) for label in labels]
            return _melted(Table.below(grid, row, at), names, kind, labels)
    return None


def _melted(table: Table, names: list[str], kind: str, labels: list[str]) -> Table:
    across = table.columns[len(names) : len(names) + len(labels)]
    has_numbers = np.any([each.is_numeric for each in across], axis=0)
    rows = np.flatnonzero(has_numbers)
    table.notes.append(f"The times run across the columns, from {labels[0]} to {labels[-1]}.")
    table.without(~has_numbers, "notes")
    firsts = np.cumsum([0, *(len(each.spellings) for each in across)])
    codes = np.column_stack([first + each.codes[rows] for first, each in zip(firsts, across)])
    values = Cells([cell for each in across for cell in each.spellings], codes.ravel()).respelt()
    times = Cells(labels, np.tile(np.arange(len(labels)), len(rows)))
    rows = np.repeat(rows, len(labels))
    columns = [*(each[rows] for each in table.columns[: len(names)]), times, values]
    long = replace(
        table,
        headers=[*names, kind, "cases"],
        columns=columns,
        lines=table.lines[rows],
        is_turned=True,
    )
    # In a table of weeks by years, a blank may be a week that the year does not have.
    return long.rows(values.passing(bool)) if any(map(role_of, names)) else long
