"""Who prevalence and incidence count, and the spellings of events and tables."""

import datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose

import epiuq
from tests.support import METHODS, function_of, inflow, options_of, quiet, refused, run, warned


def malaria(**keys):
    flows = ["H -> P : H * Z / 900", "P -> H : P / 5", "M -> Z : M * P / 900", "Z -> M : Z"]
    compartments = {"H": 90, "P": 10, "M": 2000, "Z": 0}
    return epiuq.Model(flows=flows, compartments=compartments, pathogens={"x": ["P", "Z"]}, **keys)


def test_incidence_counts_the_population_and_not_its_vector():
    model = malaria(population="H + P")
    found = epiuq.evaluate(model, "endemic(incidence / P)")
    assert found.item() == pytest.approx(1 / 5)


def test_a_constant_population_beside_a_vector_warns():
    with warned("different hosts"):
        run(malaria(population=100), outputs="incidence")


def test_a_running_count_warns_only_when_prevalence_is_asked_for():
    model = epiuq.Model(
        flows=["S -> I : S * I / 50", "I -> S + Notified : I"],
        compartments={"S": 99, "I": 1, "Notified": 0},
        pathogens={"x": ["I"]},
    )
    assert run(model, [99], outputs="I")["I"].item() == pytest.approx(50)
    with warned("includes Notified"):
        run(model, outputs="100 * prevalence")
    assert run(model.replace(population="S + I"), [99])["prevalence"].item() == pytest.approx(0.5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("when", "firings"),
    [("mod(t, 0.3) == 0.1", 33), ("mod(t / 7, 0.1) == 0.03", 14), ("sin(t) == 0.5", 4)],
)
def test_an_equality_in_time_fires_every_time(when, firings, method):
    model = inflow(0, events=[{"when": when, "set": {"X": "X + 1"}}])
    assert (run(model, [9.9], method, 2, **options_of(method))["X"] == firings).all()


def test_an_equality_that_the_ode_would_step_over_warns():
    with warned("exact equality"):
        run(inflow(1, events=[{"when": "X == 5", "set": {"X": 0}}]))


def test_an_event_shifts_one_of_two_dimensions():
    model = epiuq.Model(
        flows=[],
        strata={"town": ["a", "b"], "age": [0, 1, 2]},
        compartments={"X[town, age]": [[1, 2, 3], [4, 5, 6]]},
        events=[{"at": 1, "set": {"X[town, age + 1]": "X[town, age]", "X[town, 0]": 0}}],
    )
    assert run(model, [2])["X"].values.tolist() == [[[0, 1, 2], [0, 4, 5]]]


def test_dates_of_any_type_time_events_and_tables():
    dates = np.array(["2024-03-01", "2024-03-05"], "datetime64[ns]")
    model = inflow(
        "w",
        start_date=datetime.date(2024, 2, 28),
        time_unit="day",
        tables={"w": {"times": dates, "values": np.array([1, 10])}},
        events=[{"at": (datetime.date(2024, 3, 2), dates[1]), "set": {"X": "X + 100"}}],
    )
    assert_allclose(run(model, [3, 7])["X"], [103, 216])


def test_a_date_in_an_expression_is_not_read_as_a_subtraction():
    with refused("looks like a date"):
        inflow("t > 2020-03-15")


def test_replace_reads_a_csv_table(tmp_path):
    (tmp_path / "w.csv").write_text("t,w\n0,2\n3,5\n")
    model = inflow("w", parameters={"w": 1}).replace(tables={"w": {"csv": tmp_path / "w.csv"}})
    assert run(model, [4])["X"].item() == pytest.approx(11)


def test_morris_ranks_by_the_mass_of_a_prior_and_not_by_its_range():
    model = function_of("a + b", a="gamma(50, 0.02)", b="uniform(0, 2)")
    with quiet():
        wide = model.replace(parameters={"a": {"value": 1, "range": [0, 1e6]}})
    assert list(epiuq.influential(epiuq.morris(wide, "f", seed=1))) == ["b", "a"]
