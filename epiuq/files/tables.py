"""Find the table in a grid of cells: its header, its time columns and its rows of data."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from epiuq.errors import EpiuqError, listing, unknown
from epiuq.files.grids import (
    Grid,
    looks_numeric,
    without_note,
)
from epiuq.files.periods import fields_of

_PREFIX = r"(?:(?:iso|mmwr|epi|cdc|calendar|report|reporting|reference|onset|year) ?)*"
_TIME_HEADERS = {
    "date": r"(?:.* )?(?:date|datum|fecha)(?: .*)?|week ?(?:end|start|begin|commenc|of).*",
    "week": rf"{_PREFIX}(?:week|wk|kw|woche|semana|semaine)(?: ?(?:no|number|num))?",
    "month": rf"{_PREFIX}(?:month|monat|mes|mois)",
    "quarter": rf"{_PREFIX}(?:quarter|qtr|quartal)",
    "year": rf"{_PREFIX}(?:year|yr|jahr|año|ano|année|annee)",
    "day": r"days?|tag|jour",
    "time": r"t|time|period|time period",
}
_SUMMARY = re.compile(r"(?:grand |sub)?totals?\b|sum\b|all\b|mean\b|average\b", re.IGNORECASE)


def key_of(name: object) -> str:
    return " ".join(re.sub(r"[_.\-]", " ", without_note(str(name))).casefold().split())


def role_of(header: str) -> str | None:
    return next(
        (role for role, pattern in _TIME_HEADERS.items() if re.fullmatch(pattern, key_of(header))),
        None,
    )


def as_list(value: object) -> list[Any]:
    return (
        [] if value is None else list(value) if isinstance(value, list | tuple | set) else [value]
    )


@dataclass(frozen=True)
class Table:
    headers: list[str]
    rows: list[tuple[int, list[str]]]

    @classmethod
    def find(cls, grid: Grid, wanted: Sequence[str]) -> Table:
        """The header is the first row that names a time column, else the one above the numbers."""
        rows = [(line, cells) for line, cells in grid.rows if not cells[0].startswith("#")]
        has_data = [any(looks_numeric(c) or fields_of(c) for c in cells) for _, cells in rows[:300]]
        wordy = [
            at
            for at, (_, cells) in enumerate(rows[:300])
            if sum(map(bool, cells)) > 1 and not has_data[at] and any(has_data[at + 1 : at + 3])
        ]
        keys = set(map(key_of, wanted))
        named = [at for at in wordy if any(role_of(c) or key_of(c) in keys for c in rows[at][1])]
        chosen = [at for at in named if at + 1 not in named] or [
            at for at in wordy if has_data[at + 1]
        ]
        if not chosen:
            raise EpiuqError(
                "has no table with a row of headers above its numbers, such as: date,cases."
            )
        headers = rows[chosen[0]][1]
        body = [(line, cells) for line, cells in rows[chosen[0] + 1 :] if cells != headers]
        if repeated := [
            h for at, h in enumerate(headers) if h and key_of(h) in map(key_of, headers[:at])
        ]:
            raise EpiuqError(f"has two columns headed '{repeated[0]}'. Rename one.")
        return cls(
            headers, [(line, cells + [""] * (len(headers) - len(cells))) for line, cells in body]
        )

    def position(self, name: object) -> int:
        keys = [key_of(header) for header in self.headers]
        if key_of(name) not in keys:
            raise unknown("column", name, self.headers)
        return keys.index(key_of(name))

    def cells(self, position: int) -> list[str]:
        return [cells[position] for _, cells in self.rows]

    def time_columns(self, time: str | Sequence[str] | None) -> list[int]:
        if time is not None:
            return [self.position(name) for name in as_list(time)]
        roles = {
            role: [at for at, h in enumerate(self.headers) if role_of(h) == role]
            for role in _TIME_HEADERS
        }
        dates = roles["date"] or [
            at
            for at in range(len(self.headers))
            if "day" in (fields_of(self.rows[0][1][at]) or "")
            or "first" in (fields_of(self.rows[0][1][at]) or "")
        ]
        dates = [at for at in dates if re.search(r"\bend", key_of(self.headers[at]))] or dates
        finer = roles["week"] or (
            roles["month"] + roles["day"] if roles["month"] else roles["quarter"]
        )
        if finer and fields_of(self.rows[0][1][finer[0]]):
            roles["year"] = []
        found = dates or roles["year"] + finer or roles["time"] or roles["day"]
        if not found:
            raise EpiuqError(
                f"has no time column among {listing(self.headers)}. Name it with time=."
            )
        if len(dates) > 1 or len({role_of(self.headers[at]) for at in found}) < len(found):
            raise EpiuqError(
                f"has several time columns: {listing(self.headers[at] for at in found)}. Choose "
                "with time=."
            )
        return found

    def opening_column(self, columns: Sequence[int]) -> int | None:
        """Beside a column of last days, the one with each period's first day."""
        if len(columns) > 1 or not re.search(r"\bend|\bto\b", key_of(self.headers[columns[0]])):
            return None
        for at, header in enumerate(self.headers):
            opens = re.search(r"\b(start|begin|commenc|from\b)", key_of(header))
            if opens and at not in columns and all(map(fields_of, self.cells(at))):
                return at
        return None

    def labels(self, columns: Sequence[int]) -> list[str]:
        """Each row's time as one label. A year given only when it changes is carried down."""
        if len(columns) == 1:
            return [without_note(cell) for cell in self.cells(columns[0])]
        labels = []
        year = ""
        columns = sorted(columns, key=lambda at: role_of(self.headers[at]) != "year")
        for _, cells in self.rows:
            first, *rest = (re.sub(r"[.,]0+$", "", without_note(cells[at])) for at in columns)
            year = first or year
            labels.append("-".join([year, *rest]) if all(rest) else first and f"{first}-")
        return labels

    def data_rows(self, columns: Sequence[int]) -> Table:
        """Without totals and footnotes. A row of numbers with no readable time is an error."""
        kept = []
        for (line, cells), label in zip(self.rows, self.labels(columns)):
            if fields_of(label) or looks_numeric(label):
                if len(cells) > len(self.headers) and any(
                    map(looks_numeric, cells[len(self.headers) :])
                ):
                    raise EpiuqError(
                        f"line {line} has more cells than the header. Put numbers with commas in "
                        "quotes."
                    )
                kept.append((line, cells))
            elif not any(
                map(_SUMMARY.match, [cells[at] for at in columns] if label else cells)
            ) and not re.match(r"(?i)(source|note)s?\b|[*†‡]", cells[0]):
                others = [cell for at, cell in enumerate(cells) if at not in columns]
                if any(map(looks_numeric, others)):
                    raise EpiuqError(
                        f"line {line}: '{label}' is not a time. Write dates as 2020-03-31, or "
                        "name the column with time=."
                    )
        if not kept:
            raise EpiuqError("has no row with a time and a value.")
        return replace(self, rows=kept)

    def filtered(self, where: Mapping[str, object]) -> Table:
        def plain(value: object) -> str | float:
            return (
                float(str(value))
                if re.fullmatch(r"-?[0-9]+(\.[0-9]*)?", str(value))
                else str(value).strip().casefold()
            )

        table = self
        for name, values in where.items():
            at = self.position(name)
            present = {plain(cell) for cell in table.cells(at)}
            for value in as_list(values):
                if plain(value) not in present:
                    raise unknown(f"{name}", value, dict.fromkeys(table.cells(at)))
            wanted = set(map(plain, as_list(values)))
            table = replace(table, rows=[row for row in table.rows if plain(row[1][at]) in wanted])
        return table
