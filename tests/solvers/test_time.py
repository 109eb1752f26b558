import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import epiuq
from tests.support import (
    METHODS,
    STOCHASTIC,
    assert_follows,
    assert_mean,
    assert_share,
    birth_death,
    inflow,
    refused,
    run,
    sir,
)

# Kendall's formula: births, times, chance of extinction, mean, variance.
KENDALL = [
    (
        "3 * exp(-t / 2)",
        [2, 5, 10],
        [0.40937264, 0.60528619, 0.98362090],
        [6.00578609, 1.66111657, 0.01758995],
        [80.064251, 9.560886, 0.019881],
    ),
    (
        "1.2 * (1 + 0.8 * sin(pi() * t / 2))",
        [2, 5],
        [0.50662330, 0.66534428],
        [5.06477626, 5.00859272],
        [73.268550, 119.826652],
    ),
    (
        "2 if t < 2 else 0.5",
        [2, 5, 10],
        [0.46371056, 0.64375481, 0.93892050],
        [7.38905610, 1.64872127, 0.13533528],
        [141.627282, 10.893733, 0.446080],
    ),
]
TABLE = {"times": [1, 2, 4], "values": [10, 0, 20]}
INTEGRALS = [
    ("10 * (1 + 0.8 * sin(2 * pi() * t))", {}, 2.5, 27.54647909),
    ("2 * t", {}, 2, 4),
    ("10 * (t >= 5)", {}, 10, 50),
    ("t * (10 - t) / 10", {}, 10, 50 / 3),
    ("1e7 * (50 < t < 50.000001)", {}, 100, 10),
    ("max(0, 1e4 * (1 - 1000 * abs(t - 7.3)))", {}, 100, 10),
    ("1000 * exp(-((t - 50) / 0.01)^2)", {}, 100, 10 * np.pi**0.5),
    ("3 * (mod(t, 7) < 2)", {}, 29, 27),
    ("4 * (sin(t) > 0)", {}, 4 * np.pi, 8 * np.pi),
    ("floor(t)", {}, 5.5, 12.5),
    ("r", {"tables": {"r": TABLE}}, 5, 40),
    ("r", {"tables": {"r": {**TABLE, "interpolation": "linear"}}}, 5, 55),
    ("r(mod(t, 5))", {"tables": {"r": TABLE}}, 10, 80),
]


@pytest.mark.parametrize(("rate", "keys", "stop", "integral"), INTEGRALS)
def test_an_inflow_gives_the_integral_of_its_rate(rate, keys, stop, integral):
    model = inflow(rate, **keys)
    assert run(model, [stop])["X"].item() == pytest.approx(integral, rel=1e-6)
    assert_follows(
        run(model, [stop], "gillespie", 20_000)["X"].values.ravel(), stats.poisson(integral)
    )
    assert_mean(run(model, [stop], "tau-leap", 4000)["X"], integral, bias=0.003)
    assert_mean(
        run(inflow(f"1e4 * ({rate})", **keys), [stop], "euler-maruyama", 32)["X"],
        1e4 * integral,
        bias=0.003,
    )


@pytest.mark.parametrize(("births", "times", "extinct", "mean", "variance"), KENDALL)
def test_birth_and_death_with_varying_rates(births, times, extinct, mean, variance):
    model = birth_death(births)
    counts = run(model, times, "gillespie", 100_000)["I"].values
    assert_share((counts == 0).mean(axis=0), len(counts), extinct)
    assert_mean(counts, mean)
    assert_mean((counts - mean) ** 2, variance)
    np.testing.assert_allclose(run(model, times)["I"], mean, rtol=1e-6)
    np.testing.assert_allclose(
        epiuq.extinction(model, times)["probability"][:, 0], extinct, atol=1e-8
    )


@pytest.mark.parametrize("births", ["2", *(case[0] for case in KENDALL)])
def test_an_exact_path_does_not_depend_on_the_output_grid(births):
    coarse, fine = (
        run(birth_death(births), np.arange(count + 1) / count * 5, "gillespie", 300)["I"]
        for count in (10, 100)
    )
    assert (coarse.values == fine.values[:, ::10]).all()


@pytest.mark.parametrize("method", METHODS)
def test_a_timed_event_acts_before_the_output_and_on_the_old_values(method):
    events = [{"at": [1, 3], "set": {"X": "Y", "Y": "X"}}, {"at": 2.5, "set": {"X": "X + 100"}}]
    runs = run(
        epiuq.Model(flows=[], compartments={"X": 1, "Y": 2}, events=events), [0, 1, 2, 3], method, 1
    ).squeeze()
    assert runs["X"].values.tolist() == [1, 2, 2, 1] and runs["Y"].values.tolist() == [2, 1, 1, 102]


@pytest.mark.parametrize("method", METHODS)
def test_a_condition_fires_each_time_it_turns_true(method):
    events = [{"when": "X >= 3000", "set": {"X": "X - 3000", "resets": "resets + 1", "seen": "X"}}]
    runs = run(
        inflow("1000", parameters={"resets": 0, "seen": 0}, events=events),
        [10.5],
        method,
        100,
        outputs=["X", "resets", "seen"],
    )
    assert (runs["resets"] == 3).all()
    takes_steps = method.startswith("euler")  # and so sees a condition only at their ends
    np.testing.assert_allclose(runs["seen"], 3000, rtol=0.02 if takes_steps else 1e-9)
    assert runs["X"].mean() == pytest.approx(1500, abs=50)


def test_the_ode_times_a_state_event_closely():
    model = birth_death(2, parameters={"hit": 0}, events=[{"when": "I > 100", "set": {"hit": "t"}}])
    assert run(model, [10], outputs="hit")["hit"].item() == pytest.approx(np.log(100), rel=1e-7)


def test_derived_values_follow_a_changed_parameter():
    model = inflow(
        "b + c",
        parameters={"a": 1, "b": "2 * a"},
        expressions={"c": "3 * a"},
        events=[{"at": 1, "set": {"a": 10}}],
    )
    runs = run(model, [0.5, 2])
    assert runs["X"][-1] == pytest.approx(55) and runs["c"].values.tolist() == [3, 30]


@pytest.mark.parametrize("method", STOCHASTIC)
@pytest.mark.parametrize("season", ["1", "(1 + 0.3 * sin(t))"])
def test_scenarios_share_their_path_until_they_differ(method, season):
    flows, times = (
        [f"S -> I : beta * {season} * S * I / N", "I -> R : gamma * I"],
        np.arange(0, 6.5, 0.5),
    )
    model, at = sir(2000, cases=100).replace(flows=flows), 2.2 if method == "gillespie" else 2
    base = run(model, times, method, 200)
    null, real = (
        run(
            model.replace(events=[{"at": at, "set": {"beta": f"{cut} * beta"}}]), times, method, 200
        )
        for cut in (1, 0.5)
    )
    assert base.equals(null) and (epiuq.averted(base, null)["averted"] == 0).all()
    assert base.sel(time=slice(2)).equals(real.sel(time=slice(2)))
    assert epiuq.averted(base, real)["averted"].sel(bound="lower") > 0


def test_what_cannot_be_exact_is_refused():
    with refused("cannot time exactly"):
        run(inflow("1", events=[{"when": "X > 5 * exp(-t)", "set": {"X": 0}}]), [1], "gillespie")
    with refused("cannot be located"):
        run(inflow("1 * (sin(t) > sin(t + 0 * t * t) * (t + 1) / (t + 1))"), [10])
    with refused("no bound|budget"):
        run(inflow("1 / (1 - t)^2"), [2], "gillespie", 1, max_steps=100_000)


def test_r0_says_which_instant_it_uses():
    model = sir(events=[{"at": 10, "set": {"beta": 0.5}}])
    early, late = epiuq.r0(model), epiuq.r0(model, time=10)
    assert (early.item(), late.item(), late.attrs["time"]) == (
        2,
        0.5,
        10,
    ) and "t = 0" in early.attrs["meaning"]


@pytest.mark.parametrize("interpolation", ["step", "linear"])
@pytest.mark.parametrize("argument", ["t", "mod(t, 37)"])
@pytest.mark.parametrize("method", ["ode", "gillespie"])
def test_a_long_table_is_integrated_exactly(interpolation, argument, method):
    generator = np.random.default_rng(0)
    times = np.sort(np.concatenate([generator.uniform(1, 35, 300), 5 + 1e-4 * np.arange(40)]))
    values = generator.uniform(0, 3, len(times))
    table = {"times": times, "values": values, "interpolation": interpolation}
    model = inflow(f"rate({argument})", tables={"rate": table})
    heights = values[:-1] if interpolation == "step" else (values[1:] + values[:-1]) / 2
    lap = times[0] * values[0] + np.diff(times) @ heights + (37 - times[-1]) * values[-1]
    total = lap + 37 * values[-1] if argument == "t" else 2 * lap
    found = run(model, [37, 74], method)["X"]
    if method == "ode":
        assert_allclose(found, [lap, total], rtol=1e-9)
    else:
        assert_mean(found, [lap, total])
    probes = np.sort(np.concatenate([times, times - 1e-9, [0, 36]]))
    rows = np.maximum(np.searchsorted(times, probes, "right") - 1, 0)
    expected = values[rows] if interpolation == "step" else np.interp(probes, times, values)
    assert_allclose(run(model, probes, outputs="rate")["rate"], expected, atol=1e-9)
