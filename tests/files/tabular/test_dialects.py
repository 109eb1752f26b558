"""Random tables in random dialects read back, and rubbish raises nothing but EpiuqError."""

import csv
import io
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import epiuq
from epiuq.errors import collecting
from epiuq.model.loading import CATALOG

dialects = st.fixed_dictionaries(
    {
        "marks": st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|."]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "line_end": st.sampled_from(["\n", "\r\n", "\r"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "dates": st.sampled_from(
            ["%Y-%m-%d", "%d.%m.%Y", "%d %b %Y", "%b %d, %Y", "%Y/%m/%d 00:00"]
        ),
        "missing": st.sampled_from(["", "NA", "-", "n/a"]),
        "title": st.sampled_from([[], [["Décès par semaine"]], [["Table 3"], []]]),
        "footer": st.sampled_from([[], [[], ["Source: a registry"]], [["Total", "1", "1"]]]),
        "is_reversed": st.booleans(),
    }
)
values = st.one_of(st.integers(0, 10**7), st.integers(0, 99_999).map(lambda n: n / 100), st.none())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("dialects")


def written(rows, dates, dialect):
    delimiter, decimal = dialect["marks"]

    def cell(value):
        return dialect["missing"] if value is None else str(value).replace(".", decimal)

    body = [[day.strftime(dialect["dates"]), *map(cell, row)] for day, row in zip(dates, rows)]
    body = body[::-1] if dialect["is_reversed"] else body
    text = io.StringIO()
    writer = csv.writer(
        text, delimiter=delimiter, quoting=dialect["quoting"], lineterminator=dialect["line_end"]
    )
    writer.writerows([*dialect["title"], ["Date", "Cases", "Deaths"], *body, *dialect["footer"]])
    return text.getvalue().encode(dialect["encoding"])


@settings(max_examples=150)
@given(st.lists(st.tuples(values, values), max_size=12), dialects)
def test_a_table_reads_back_in_any_dialect(folder, rows, dialect):
    rows = [(1, 2), (3, 4), *rows, (5, 6)]
    dates = pd.date_range("2021-02-20", periods=len(rows), freq="7D")
    (folder / "cases.csv").write_bytes(written(rows, dates, dialect))
    with collecting([]):
        data = epiuq.read_cases(folder / "cases.csv")
    np.testing.assert_array_equal(data["time"], dates)
    np.testing.assert_array_equal(data[["cases", "deaths"]].to_dataarray().T, np.array(rows, float))


SCRAPS = [
    *"\n\r\t,;\"'[]{}=#.-:/()*^ \x00é",
    *("1e999", "nan", "-1", "0", "2020", "W53", "Q5", "99999999999999999999", "inf", "true", "t"),
    *("week", "year", "date", "Total", "31/02/2020", "2020-01-01", "[age]", " if ", " for ", "->"),
]
edits = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 8), st.sampled_from(SCRAPS)), max_size=5)


def damaged(text, changes):
    for place, length, scrap in changes:
        at = int(place * len(text))
        text = text[:at] + scrap + text[at + length :]
    return text


TABLES = [
    "date,cases,deaths\n2020-01-04,3,0\n2020-01-11,8,1\n2020-01-18,9,\n",
    "year;week;cases\n2020;52;1,5\n2020;53;2\n2021;1;3\n",
    "region,2019,2020,2021\nNorth,1,2,3\n",
    ",a,b\na,1,2\nb,3,4\n",
]


@settings(max_examples=300)
@given(st.sampled_from(TABLES), edits)
def test_a_damaged_table_is_read_or_refused(folder, table, changes):
    path = folder / "table.csv"
    path.write_bytes(damaged(table, changes).encode())
    shared = {"flows": [], "compartments": {"X": 0}, "time_unit": "day", "start_date": "2020-01-01"}
    uses = [
        {"tables": {"rain": {"csv": str(path)}}},
        {"strata": {"g": ["a", "b"]}, "parameters": {"C[g, g]": {"csv": str(path)}}},
    ]
    with collecting([]):
        with suppress(epiuq.EpiuqError):
            assert epiuq.read_cases(path).sizes["time"] > 0
        for use in uses:
            with suppress(epiuq.EpiuqError):
                epiuq.Model(**shared, **use)


@settings(max_examples=200)
@given(st.sampled_from(["seir", "seir_age", "influenza"]), edits)
def test_a_damaged_model_file_is_read_or_refused(folder, name, changes):
    text = (CATALOG / f"{name}.toml").read_text(encoding="utf-8")
    (folder / "model.toml").write_bytes(damaged(text, changes).encode())
    with collecting([]), suppress(epiuq.EpiuqError):
        assert epiuq.load(folder / "model.toml").compartments
