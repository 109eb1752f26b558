import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import epiuq
from tests.support import SHARED, needs_shared, refused, warned

TOTALS = {
    "aids_england_wales_quarterly": ("cases", 6315, "1983-06-30", "1992-12-31"),
    "ebola_kikwit_1995": ("onset", 292, "1995-01-05", "1995-07-16"),
    "hepatitis_b_china_yearly": ("cases", 17_449_842, "2003-12-31", "2020-12-31"),
    "hiv_china_yearly": ("hiv_cases", 1_045_827, "2003-12-31", "2020-12-31"),
    "influenza_england_1978_school": ("in_bed", 1559, "1978-01-21", "1978-02-04"),
    "us_hiv_hbv_cases": ("hiv", 664_999, "2005-12-31", "2021-12-31"),
    "zika_girardot_2015": ("cases", 1936, "2015-10-18", "2016-01-22"),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("cases") / "cases.csv"

    def reading(text, encoding="utf-8", **options):
        path.write_bytes(text.encode(encoding))
        return epiuq.read_cases(path, **options)

    return reading


def days(data, name="time"):
    return data[name].values.astype("datetime64[D]").astype(str).tolist()


@needs_shared
@pytest.mark.parametrize("name", TOTALS)
def test_real_series(name):
    data, (column, *expected) = epiuq.read_cases(SHARED / "data" / f"{name}.csv"), TOTALS[name]
    assert [data[column].sum(), days(data, "period_start")[0], days(data)[-1]] == expected


@given(
    st.sampled_from(
        [
            (",", ".", ""),
            (",", ".", ","),
            (";", ",", "."),
            (";", ",", "\xa0"),
            ("\t", ".", ","),
            ("\t", ",", ""),
        ]
    ),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(
        [
            "%Y-%m-%d",
            "%d/%m/%Y",
            "%m/%d/%y",
            "%d.%m.%Y",
            "%d %b %Y",
            "%B %d, %Y",
            "%Y%m%d",
            "%d-%b-%y",
            "%Y-%m-%d 00:00:00",
        ]
    ),
    st.sampled_from(["", "NA", "n/a", "-", ".."]),
    st.permutations(range(4)),
    st.booleans(),
)
def test_an_untidy_file_reads_like_the_clean_one(
    read, marks, encoding, newline, spelling, gap, order, dressed
):
    delimiter, decimal, grouping = marks
    dates, counts, rates = (
        pd.date_range("2021-01-09", periods=4, freq="7D"),
        [12, 1234, None, 1_000_000],
        [0.5, 1.25, 2, 3],
    )

    def line(*cells):
        return delimiter.join(f'"{cell}"' if delimiter in cell else cell for cell in cells)

    rows = [
        line(
            dates[k].strftime(spelling),
            gap if counts[k] is None else f"{counts[k]:,}".replace(",", grouping),
            str(rates[k]).replace(".", decimal),
        )
        for k in order
    ]
    lines = [line("Date", " CASES ", "rate"), *rows]
    if dressed:
        lines = [
            "Tableau 1 : cas déclarés",
            line("Source", "ministère", ""),
            "",
            *lines[:3],
            line("", "", ""),
            *lines[3:],
            line("Total", "9", ""),
            "* provisional, 2021",
        ]
    data = read(newline.join(lines), encoding)
    assert (data["time"] == dates.values).all() and list(data) == ["cases", "rate"]
    np.testing.assert_array_equal(data.to_dataarray(), [np.array(counts, float), rates])


@pytest.mark.parametrize(
    ("header", "labels", "start", "ends"),
    [
        ("Year", ["2006", "2008*"], "2005-12-31", ["2006-12-31", "2008-12-31"]),
        ("period", ["2020Q1", "Q3 2020"], "2019-12-31", ["2020-03-31", "2020-09-30"]),
        ("year,quarter", ["2020,1", ",Q2"], "2019-12-31", ["2020-03-31", "2020-06-30"]),
        ("month", ["2020-02", "Mar 2020"], "2020-01-31", ["2020-02-29", "2020-03-31"]),
        ("month,year", ["February,2020", "3,2020"], "2020-01-31", ["2020-02-29", "2020-03-31"]),
        ("year,month,day", ["2020,1,2", "2020,1,3"], "2020-01-01", ["2020-01-02", "2020-01-03"]),
        ("date", ["2020-01-31", "2020-02-29"], "2019-12-31", ["2020-01-31", "2020-02-29"]),
        ("week", ["2020-W53", "2021-W01"], "2020-12-27", ["2021-01-03", "2021-01-10"]),
        ("epiweek", ["202053", "202101"], "2020-12-26", ["2021-01-02", "2021-01-09"]),
        ("year,week", ["2014,53", "2015,1"], "2014-12-27", ["2015-01-03", "2015-01-10"]),
        ("year,week", ["2015,53", "2016,1"], "2015-12-27", ["2016-01-03", "2016-01-10"]),
        ("MMWR Year,MMWR Week", ["2019,1", "2019,2"], "2018-12-29", ["2019-01-05", "2019-01-12"]),
        ("week_start", ["2021-01-04", "2021-01-11"], "2021-01-03", ["2021-01-10", "2021-01-17"]),
    ],
)
def test_periods(read, header, labels, start, ends):
    data = read(f"{header},cases\n" + "\n".join(f"{label},5" for label in labels))
    assert (days(data, "period_start")[0], days(data), list(data)) == (start, ends, ["cases"])


def test_an_absent_row_lengthens_no_period(read):
    assert read("day,cases\n7,1\n14,1\n28,1")["period_start"].values.tolist() == [0, 7, 21]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,week,n\n2019,1,5", "read as ISO weeks"),
        ("date,n\n2020-01-01,5\n2020-02-01,5", "first of a month"),
        ("date,n\n2020-01-03,5\n2020-01-10,5\n2020-01-18,5", "unevenly spaced"),
        ("year,n\n2020,-99", "missing="),
    ],
)
def test_an_assumption_is_said(read, text, message):
    with warned(message):
        read(text)


@pytest.mark.parametrize(
    ("text", "first", "message", "option", "values"),
    [
        ("date,n\n01/02/2020,1\n02/02/2020,2", {}, "dayfirst=", {"dayfirst": True}, [1, 2]),
        (
            "year,area,n\n2020,N,1\n2020,S,2",
            {},
            'where={"area": "N"}',
            {"where": {"Area": "s"}},
            [2],
        ),
        ("year,n\n2020,1\n2020,2", {}, "repeats=", {"repeats": "sum"}, [3]),
        (
            "year,n\n2020,5\n2021,4\n2022,9",
            {"cumulative": True},
            "falls at 2021-12-31",
            {"falling": "revise"},
            [4, 0, 5],
        ),
        ("season,n\n2020,1", {}, "time=", {"time": "season"}, [1]),
        ("year;n\n2020;1.234\n2021;2.345", {}, "decimal=", {"decimal": ","}, [1234, 2345]),
        ("year,n\n2020,<5\n2021,7", {}, "line 2.*missing=", {"missing": "<5"}, [np.nan, 7]),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(read, text, first, message, option, values):
    with refused(message):
        read(text, **first)
    np.testing.assert_array_equal(read(text, **first, **option)["n"], values)


@pytest.mark.parametrize(
    "text",
    [
        "",
        "year,n",
        "year,n\n2020,1,234",
        "date,n\n2020-02-30,1",
        "year,n\n2020,1\n20x1,2",
        "year,n,N\n2020,1,2",
        "age,year,n\nAll,2020,1\nAll,20x1,2",
        "\0\1\2",
    ],
)
def test_a_broken_file_is_refused(read, text):
    with refused("cases.csv"):
        read(text)


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["Weekly report"],
        [],
        ["Week ending", "Cases"],
        [datetime.date(2021, 1, 2), 1.234],
        [datetime.date(2021, 1, 9), "NA"],
    ):
        book.active.append(row)
    book.save(tmp_path / "cases.xlsx")
    data = epiuq.read_cases(tmp_path / "cases.xlsx")
    assert days(data) == ["2021-01-02", "2021-01-09"]
    np.testing.assert_array_equal(data["cases"], [1.234, np.nan])
