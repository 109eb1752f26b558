"""Tables as agencies publish them, and as pandas and spreadsheets save them."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner

import epiuq
from epiuq.cli import main
from epiuq.files.tabular import grids
from tests.support import quiet, refused, run


@pytest.fixture
def saved(tmp_path):
    def save(text, name="table.csv", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return save


def series(data, name=None):
    values = data[name or next(iter(data))]
    return dict(
        zip(data["time"].values.astype("datetime64[D]").astype(str), values.values.tolist())
    )


def test_running_totals_with_dates_across_the_columns(saved):
    text = (
        "Province/State,Country/Region,Lat,Long,3/12/20,3/13/20,3/14/20\n"
        ",Chile,-35.7,-71.5,23,43,61\n,Peru,-9.2,-75.0,15,28,38\n"
    )
    data = epiuq.read_cases(saved(text), where={"Country/Region": "Peru"}, cumulative=True)
    assert series(data) == {"2020-03-12": 15, "2020-03-13": 13, "2020-03-14": 10}


@pytest.mark.parametrize("header", ["Jahr;Woche;Fälle", "année;semaine;cas", "año;semana;casos"])
def test_year_and_week_in_other_languages(saved, header):
    path = saved(f"{header}\n2020;52;4\n2020;53;5\n2021;1;6\n", encoding="cp1252")
    data = epiuq.read_cases(path, weeks="iso")
    assert series(data) == {"2020-12-27": 4, "2021-01-03": 5, "2021-01-10": 6}


def test_a_season_runs_over_the_new_year(saved):
    rows = "".join(f"2018-19,{week},{week}\n" for week in (51, 52, 1, 2))
    data = epiuq.read_cases(saved(f"season,week,cases\n{rows}"), weeks="mmwr")
    assert series(data) == {"2018-12-22": 51, "2018-12-29": 52, "2019-01-05": 1, "2019-01-12": 2}


def test_a_line_list_is_counted_and_its_ages_are_not_summed(saved):
    text = "id,onset,age,sex\n1,2024-05-02,34,f\n2,2024-05-02,61,m\n3,2024-05-04,8,f\n"
    with quiet():
        data = epiuq.read_cases(saved(text))
    assert len(data) == 1
    assert series(data) == {"2024-05-02": 2, "2024-05-03": 0, "2024-05-04": 1}


def test_totals_are_not_added_to_their_parts(saved):
    rows = [
        f"2024-05-0{day},{place},{n}"
        for day in (2, 3)
        for place, n in [("A", 1), ("B", 2), ("Total", 3)]
    ]
    with quiet():
        data = epiuq.read_cases(saved("date,region,cases\n" + "\n".join(rows)), repeats="sum")
    assert data["cases"].values.tolist() == [3, 3]


def test_a_workbook_with_notes_and_several_tables(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the data"])
    for name, count in (("North", 3), ("South", 7)):
        sheet = book.create_sheet(name)
        for row in (["year", "cases"], [2020, count], [2021, count + 1]):
            sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    with refused("sheet"):
        epiuq.read_cases(tmp_path / "book.xlsx")
    data = epiuq.read_cases(tmp_path / "book.xlsx", sheet="South")
    assert series(data) == {"2020-12-31": 7, "2021-12-31": 8}


@pytest.mark.parametrize("options", [{}, {"index": False}, {"sep": ";", "decimal": ","}])
def test_a_covariate_saved_by_pandas(tmp_path, options):
    table = pd.DataFrame({"day": [0, 10], "rain": [1.5, 4.5]})
    table.to_csv(tmp_path / "rain.csv", **options)
    for source in (table, str(tmp_path / "rain.csv")):
        model = epiuq.Model(
            flows=["-> X : rain"], compartments={"X": 0}, tables={"rain": {"csv": source}}
        )
        assert run(model, [20])["X"].item() == pytest.approx(60)


@pytest.mark.parametrize(
    "text",
    [
        "0.002,2\n3,4\n",
        "young,old,age\n3,4,old\n0.002,2,young\n",
        "age,young,old,note\nyoung,0.002,2,a guess\nold,3,4,measured\n",
        ",old,young\nold,4,3\nyoung,2,2×10−3\n",
        "Contacts a day\n\n;young;old;Total\nyoung;0,002;2;2,002\nold;3;4;7\nSource: a survey\n",
    ],
)
def test_a_matrix(saved, text):
    model = epiuq.Model(
        strata={"age": ["young", "old"]},
        flows=["-> X[age] : sum(C[age, b] for b in age)"],
        compartments={"X[age]": 0},
        parameters={"C[age, age]": {"csv": str(saved(text))}},
    )
    assert list(model.parameters.values()) == [0.002, 2, 3, 4]


def test_samples_come_through_the_same_reader(saved):
    path = saved("Draws\nbeta;gamma\n0,5;0,25\n0,9;0,3\n", encoding="utf-16")
    np.testing.assert_allclose(epiuq.r0(epiuq.load("sir"), samples=path).squeeze(), [2, 3])


def test_check_shows_how_a_file_was_understood(saved):
    path = saved("Weekly report\nweek ending,cases,comment\n2025-01-04,3,few\n2025-01-11,8,more\n")
    output = CliRunner().invoke(main, ["check", str(path)]).output
    assert all(each in output for each in ("week ending", "2 periods of 7", "comment", "total 11"))
    assert "No row covers" not in output


def test_check_names_an_absent_week(saved):
    path = saved("week ending,cases\n2025-01-04,3\n2025-01-11,8\n2025-01-18,9\n2025-02-01,7\n")
    output = CliRunner().invoke(main, ["check", str(path)]).output
    assert "No row covers the time from the end of 2025-01-18 to the end of 2025-01-25." in output


def test_a_table_past_the_limit_is_refused(saved, monkeypatch):
    monkeypatch.setattr(grids, "MAX_CELLS", 100)
    with refused("cells"):
        epiuq.read_cases(saved("t,cases\n" + "".join(f"{t},1\n" for t in range(99))))
