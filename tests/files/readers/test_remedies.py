"""Layouts that could be misread, and that each remedy which an error names gives the truth."""

import numpy as np
import pandas as pd
import pytest

import epiuq
from epiuq import EpiuqError, EpiuqWarning


@pytest.fixture
def read(tmp_path):
    def reading(*lines, **options):
        (tmp_path / "cases.csv").write_text("\n".join(lines))
        return epiuq.read_cases(tmp_path / "cases.csv", **options)

    return reading


def days(times):
    return times.values.astype("datetime64[D]").astype(str).tolist()


@pytest.mark.parametrize(
    ("first", "weeks", "ends"),
    [
        ("2024-01-07", ("202402", "202403"), "2024-01-13"),  # Sundays that open MMWR weeks
        ("2024-01-07", ("202 402", "202 403"), "2024-01-13"),
        ("2024-01-08", ("2", "3"), "2024-01-14"),  # Mondays that open ISO weeks
        ("2024-01-14", ("2024-W02", "2024-W03"), "2024-01-14"),
        ("2024-01-13", ("2", "3"), "2024-01-13"),
    ],
)
def test_week_numbers_settle_which_end_a_date_is(read, first, weeks, ends):
    rows = [f"{np.datetime64(first) + 7 * k},{week},5" for k, week in enumerate(weeks)]
    data = read("date,week,cases", *rows)
    assert days(data["time"])[0] == ends and list(data) == ["cases"]


def test_a_year_in_which_week_numbers_cannot_settle_it(read):
    rows = ("date,week,cases", "2015-01-11,2,5", "2015-01-18,3,6")
    with pytest.warns(EpiuqWarning, match="weeks="):
        read(*rows)
    assert days(read(*rows, weeks="mmwr")["time"])[0] == "2015-01-17"
    assert days(read(*rows, weeks="iso")["time"])[0] == "2015-01-11"


def test_from_and_to(read):
    data = read("Week,From,To,n", "3,13/01/2019,19/01/2019,4", "4,20/01/2019,26/01/2019,5")
    assert days(data["period_start"]) == ["2019-01-12", "2019-01-19"]
    assert days(data["time"]) == ["2019-01-19", "2019-01-26"]


@pytest.mark.parametrize("falling", ["error", "revise"])
def test_totals_of_the_year_to_date(read, falling):
    rows = [f"{y},{w},{w * step}" for y, step in [(2018, 20), (2019, 5)] for w in range(1, 53)]
    data = read("year,week,cases", *rows, cumulative=True, falling=falling, weeks="mmwr")
    assert data["cases"].values.tolist() == [20] * 52 + [5] * 52


def test_totals_that_restart_with_a_season(read):
    rows = ("week,cases", "1,10", "2,25", "3,40", "4,3", "5,9")
    with pytest.raises(EpiuqError, match='falling="restart"'):
        read(*rows, cumulative=True)
    with pytest.warns(EpiuqWarning, match='falling="restart"'):
        read(*rows, cumulative=True, falling="revise")
    data = read(*rows, cumulative=True, falling="restart")
    assert data["cases"].values.tolist() == [10, 15, 15, 3, 6]


def test_nested_totals_are_not_added_to_their_parts(read):
    parts = np.random.default_rng(0).poisson(9, (8, 5))
    rows = [
        f"{week},{name},{value}"
        for week, each in enumerate(parts, 1)
        for name, value in zip(
            [*"abcde", "north", "south", "country"],
            [*each, each[:2].sum(), each[2:].sum(), each.sum()],
        )
    ]
    with pytest.warns(EpiuqWarning, match="'north', 'south'.* 'country' equals the sum"):
        data = read("week,place,cases", *rows, repeats="sum")
    assert (data["cases"] == parts.sum(axis=1)).all()
    plain = [row for row in rows if len(row.split(",")[1]) == 1]
    assert (read("week,place,cases", *plain, repeats="sum")["cases"] == parts.sum(axis=1)).all()


@pytest.mark.parametrize("repeats", ["error", "sum"])
def test_revisions_are_pointed_to_vintage(read, repeats):
    rows = ("as_of,date,n", "2024-01-10,2024-01-06,5", "2024-01-17,2024-01-06,8")
    rows += ("2024-01-17,2024-01-13,6",)
    with pytest.raises(EpiuqError, match='vintage="as_of"'):
        read(*rows, repeats=repeats)
    data = read(*rows, repeats=repeats, vintage="as_of")
    assert data["n"].isel(vintage=-1).values.tolist() == [8, 6]


def test_weeks_across_the_columns_with_no_year(read):
    data = read("place,W01,W02,W03,Total", "a,1,0,4,5", "b,2,3,3,8")
    assert data["time"].values.tolist() == [1, 2, 3] and data["b"].values.tolist() == [2, 3, 3]


def test_a_point_that_marks_thousands_in_one_column(read):
    rows = ("year;cases;rate", "2019;870;1.4", "2020;2.315;3.75", "2021;10.400;16.9")
    with pytest.warns(EpiuqWarning, match="thousands separator"):
        data = read(*rows)
    assert data["cases"].values.tolist() == [870, 2315, 10400] and data["rate"][1] == 3.75
    assert read(*rows, decimal=".")["cases"][1] == 2.315


@pytest.mark.parametrize("cell", ["1-9", "61 [50; 70]", "61 (50-70)", "5 ± 2"])
def test_a_column_of_ranges_is_named_unless_it_labels_groups(read, cell):
    with pytest.warns(EpiuqWarning, match="deaths is left out"):
        read("year,n,deaths", f"2019,1,{cell}", f"2020,2,{cell}")
    read("year,n,age group", "2019,1,0-4", "2020,2,0-4")


def test_blank_headers(read):
    series = pd.Series([4, 9, 7], pd.date_range("2024-03-01", periods=3, name="onset"))
    (found,) = read(series.to_csv()).values()
    assert found.values.tolist() == [4, 9, 7]
    assert read(",,n", "North,2011,900", "North,2012,850")["n"].values.tolist() == [900, 850]
