import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epiuq
from epiuq.model.loading import CATALOG
from tests.support import (
    METHODS,
    assert_follows,
    function_of,
    inflow,
    quiet,
    refused,
    run,
    sir,
    warned,
)

SEIR = (CATALOG / "seir.toml").read_text()


def load_text(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "m.toml").write_bytes(text.encode(encoding))
    return epiuq.load(tmp_path / "m.toml", **options)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_a_file_loads_however_it_was_saved(tmp_path, encoding):
    assert (
        load_text(tmp_path, SEIR.replace("\n", "\r\n"), encoding).to_dict()
        == epiuq.load("seir").to_dict()
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "beta * S * I",
            "bta * S * I",
            r"m.toml, line 10: flows 'S -> E .*unknown name 'bta'. Did you mean 'beta'",
        ),
        ("I -> R :", "I -> RR :", "line 12.*unknown compartment 'RR'. Did you mean 'R'"),
        ("sigma = 0.2", "sigma = 0.2\nt = 1", "line 28.*reserved for time"),
        ("mu = 0.0001", "mu = 0.0001\nS = 3", "already declared"),
        ("mu = 0.0001", 'mu = "2 * mu"', "circle"),
        ("mu = 0.0001", 'mu = "sin(t)"', "only parameters"),
        ("mu = 0.0001", "mu = nan", "finite number"),
        ('N = "S + E + I + R"', 'N = "S + N"', "circle"),
        ("value = 0.3", "value = 1.3", "rho.*from 0 to 1"),
        ("E = 0", "E = -1", "compartments 'E'"),
        ("format = 1", "format = 2", "Upgrade"),
        ("[priors]", "[prior]", "Did you mean 'priors'"),
        ("uniform(0.4, 0.8)", "uniform(0.8, 0.4)", "low < high"),
        ("uniform(0.4, 0.8)", "uniform(0, t)", "numbers and parameters"),
        ('{ beta = "0.5', '{ betta = "0.5', "Did you mean 'beta'"),
        ("cases =", "onset =", "name of its own"),
        ("gamma * I", "gamma * I * onset", "cannot drive"),
        ('name = "seir"', "name = “seir”", "curly quotes"),
    ],
)
def test_a_mistake_is_located(tmp_path, old, new, message):
    with refused(message):
        load_text(tmp_path, SEIR.replace(old, new))


def test_likely_slips_warn(tmp_path):
    with warned("'zeta': nothing uses it"):
        load_text(tmp_path, SEIR.replace("mu = 0.0001", "mu = 0.0001\nzeta = 1"))
    with warned("E looks like a latent stage"):
        load_text(tmp_path, SEIR.replace('flu = ["E", "I"]', 'flu = ["I"]'))
    with warned("before the model starts"):
        inflow("1", events=[{"at": -1, "set": {"X": 1}}])
    with warned("does not grow with its source, S"):
        load_text(tmp_path, SEIR.replace("beta * S * I", "beta * I"))


def test_limits_are_enforced(tmp_path):
    with refused("limit of 20 MB"):
        load_text(tmp_path, "#" * 21_000_000)
    with refused("nested too deeply"):
        load_text(tmp_path, "flows = " + "[" * 5000 + "]" * 5000)
    with refused("over 1,000,000 flows"):
        epiuq.Model(
            strata={"p": list(range(2000))},
            compartments={"X[p]": 1},
            flows=["X[p] -> X[q] : X[p] for q in p"],
        )


@pytest.mark.parametrize("method", METHODS)
def test_names_are_the_users(method):
    names = {"lambda": 1, "pi": 1, "gamma": 1, "β": 1, "exp": 1, "E": 1, "N": 1}
    model = inflow(
        "1000 * exp(0) * " + " * ".join(names), parameters=names, expressions={"R0": "7"}
    )
    runs = run(model, [1], method, 200, outputs=["X", "lambda", "R0"])
    assert (
        runs["X"].mean() == pytest.approx(1000, abs=10)
        and (runs["lambda"] == 1).all()
        and (runs["R0"] == 7).all()
    )


def test_replace_keeps_the_rest_and_shares_the_kernels():
    model = epiuq.load("seir")
    other = model.replace(parameters={"I0": 3}, compartments={"R": 5})
    assert (
        other.compartments == {"S": 9997, "E": 0, "I": 3, "R": 5} and model.compartments["I"] == 10
    )
    assert other.inner.network is model.inner.network
    with refused("Did you mean 'beta'"):
        model.replace(parameters={"bet": 1})
    with refused("from 0 to 1"):
        model.replace(parameters={"rho": 2})


@pytest.mark.parametrize(
    "call", [epiuq.simulate, epiuq.r0, epiuq.forecast, partial(epiuq.evaluate, output="I")]
)
def test_a_draw_outside_its_range_is_refused(call):
    with refused("rho.*is 2 in sample 1"):
        call(epiuq.load("seir"), samples={"rho": [0.5, 2]})


def test_a_scenario_applies_after_a_draw_unless_it_has_the_prior():
    drawn = {"samples": {"beta": [0.4, 0.8]}, "outputs": "beta"}
    assert run(epiuq.load("seir", scenario="distancing"), [0], **drawn)[
        "beta"
    ].values.ravel().tolist() == [0.2, 0.4]
    small = epiuq.load("yusuf2020", scenario="small")
    runs = run(small, [0], samples={"gamma": [0.3], "Pi": [5]}, outputs=["gamma", "Pi"])
    assert (runs["gamma"].item(), runs["Pi"].item()) == (0.3, 12)
    assert small.replace(parameters={"Pi": 20}).parameters["Pi"] == 20


def test_a_model_survives_pickling_and_its_own_dict():
    model = epiuq.load("seir_age", scenario="closure")
    for copy in (pickle.loads(pickle.dumps(model)), epiuq.Model(**model.to_dict())):
        assert run(copy).equals(run(model))


def test_a_notebook_shows_text_as_text():
    shown = sir(name="<script>")._repr_html_()
    assert "<script>" not in shown and "S -&gt; I" in shown


def test_samples_come_in_any_container():
    model, columns = sir(), {"beta": [1.5, 2.5], "I": [1, 2]}
    frame = pd.DataFrame(columns)
    results = [
        run(model, [3], samples=each)["I"].values
        for each in (columns, frame, frame.rename_axis("sample").to_xarray())
    ]
    assert (results[0] == results[1]).all() and (results[0] == results[2]).all()
    assert (
        results[0][1]
        == run(model.replace(parameters={"beta": 2.5}, compartments={"I": 2}), [3])["I"].item()
    )
    for bad, message in (
        ({"bta": [1]}, "Did you mean"),
        ({"beta": [1], "gamma": [1, 2]}, "one length"),
        ({"beta": [np.nan]}, "finite"),
    ):
        with refused(message):
            run(model, samples=bad)


@pytest.mark.parametrize(
    ("prior", "exact"),
    [
        ("uniform(1, 3)", stats.uniform(1, 2)),
        ("loguniform(1, 30)", stats.loguniform(1, 30)),
        ("normal(1, 2)", stats.norm(1, 2)),
        ("lognormal(2, 0.5)", stats.lognorm(0.5, scale=2)),
        ("gamma(2, 3)", stats.gamma(2, scale=3)),
        ("exponential(4)", stats.expon(scale=4)),
        ("beta(2, 5)", stats.beta(2, 5)),
        ("triangular(1, 2, 5)", stats.triang(0.25, 1, 4)),
        (stats.weibull_min(2, scale=3), stats.weibull_min(2, scale=3)),
    ],
)
def test_priors_have_their_stated_meaning(prior, exact):
    assert_follows(epiuq.sample(function_of("x", x=prior), 20_000, seed=0)["x"].values, exact)


@pytest.mark.parametrize(("low", "high"), [(0, 1), (9, np.inf)])
def test_a_prior_is_cut_to_the_range(low, high):
    model = inflow(
        "x", parameters={"x": {"value": low, "range": [low, high]}}, priors={"x": "normal(0, 1)"}
    )
    assert_follows(epiuq.sample(model, 20_000, seed=0)["x"].values, stats.truncnorm(low, high))


def test_dates_keep_the_calendar():
    model = inflow("1", time_unit="year", start_date="2005-12-31")
    runs = run(model, ["2006-12-31", "2008-07-01"])
    np.testing.assert_allclose(runs["X"], [1, 2 + 183 / 366])
    assert str(runs["period_start"].values[0])[:10] == "2005-12-31"
    assert str(run(model, [3])["date"].values[0])[:10] == "2008-12-31"
    with refused("start_date"), quiet():
        run(inflow("1"), ["2006-12-31"])
