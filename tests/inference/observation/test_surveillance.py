"""Data by stratum, with columns of parameters, late, uneven over the week, and incomplete."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import integrate, stats

import epiuq
from epiuq import EpiuqError, EpiuqWarning
from epiuq.inference.fit import Fit
from tests.support import assert_mean, needs_shared, quiet
from validation import nowcasts, surveillance


def series(**columns):
    variables = {name: ("time", np.array(each, float)) for name, each in columns.items()}
    return xr.Dataset(variables).pipe(
        lambda x: x.assign_coords(time=1 + np.arange(x.sizes["time"]))
    )


def saved(result, folder):
    epiuq.save(result, folder / "result.nc")
    return xr.load_dataset(folder / "result.nc")


REGIONS = epiuq.Model(
    flows=["new = -> X[region] : r[region]"],
    strata={"region": ["north", "south"]},
    compartments={"X[region]": 0},
    parameters={"r[region]": [10, 30]},
    priors={"r[region]": "uniform(1, 60)"},
    observations={"cases[region]": "poisson(new[region])"},
)
TABLE = pd.DataFrame(
    {
        "t": [1, 1, 2, 3, 3, 4, 4, 5, 5],
        "Region": ["South", "north", "north", "South", "north", "South", "north", "South", "north"],
        "cases": [33, 9, 12, 28, 8, 31, 10, 27, 11],
    }
)


def test_strata_are_fitted_scored_and_drawn_together(tmp_path):
    data = epiuq.read_cases(TABLE, strata="Region")
    means = np.where(TABLE["Region"] == "north", 10, 30)
    exact = stats.poisson.logpmf(TABLE["cases"], means).sum()
    assert epiuq.log_likelihood(REGIONS, data)["log_likelihood"] == pytest.approx(exact)
    fit = saved(epiuq.calibrate(REGIONS, data.isel(time=slice(4)), ess=200, seed=1), tmp_path)
    runs = epiuq.forecast(REGIONS, [5], samples=fit, seed=1)
    assert runs["cases"].dims == ("sample", "time", "region")
    assert_allclose(runs["cases"].mean(["sample", "time"]), [10, 31], rtol=0.05)
    scores = epiuq.score(runs, data)
    alone = epiuq.score(runs.sel(region="south"), data)
    assert scores["wis"].sel(series="cases[south]") == alone["wis"].item() < 3
    ax = epiuq.plots.fan(runs, "cases", data=data, region="north")
    assert 12 in ax.lines[-1].get_ydata() and epiuq.plots.fit(fit, "cases[south]").lines
    tested = epiuq.backtest(REGIONS, data, origins=[4], horizon=1, ess=200, seed=1)
    assert tested["observed"].values.ravel().tolist() == [11, 27]
    assert epiuq.plots.backtest(tested, data=data, series="cases[south]").lines


def test_labels_and_strata_that_do_not_match_are_named():
    with pytest.raises(EpiuqError, match="region east, but the model only north"):
        epiuq.log_likelihood(
            REGIONS, epiuq.read_cases(TABLE.replace("South", "east"), strata="Region")
        )
    with pytest.raises(EpiuqError, match="strata='region'"):
        epiuq.log_likelihood(REGIONS, series(cases=[1, 2]))
    north = epiuq.read_cases(TABLE, strata="Region", where={"Region": "north"})
    with pytest.warns(EpiuqWarning, match="no region south"):
        epiuq.log_likelihood(REGIONS, north)


def births(mixing=0.0):
    return epiuq.Model(
        flows=[f"new = -> X[g] : r + {mixing} * sum(X)"],
        strata={"g": [f"g{k}" for k in range(12)]},
        compartments={"X[g]": 0},
        parameters={"r": 5},
        priors={"r": "uniform(1, 12)"},
        observations={"y[g]": "binomial(new[g], 1)"},
    )


def test_strata_that_do_not_interact_get_a_filter_each(tmp_path):
    """Seen exactly, twelve counts would never all be matched by one particle."""
    model = births()
    counts = np.random.default_rng(1).poisson(5, (3, 12))
    coords = {"time": [1, 2, 3], "g": [f"g{k}" for k in range(12)]}
    data = xr.Dataset({"y": (("time", "g"), counts)}, coords)
    found = epiuq.log_likelihood(model, data, method="gillespie", particles=20_000, seed=1)
    gap = found["log_likelihood"] - stats.poisson.logpmf(counts, 5).sum()
    assert abs(gap) < 4.5 * found["error"] < 1
    with quiet():
        fit = epiuq.calibrate(
            model, data.isel(time=[0]), method="gillespie", ess=100, particles=200, seed=1
        )
    best = saved(fit.isel(draw=slice(5)), tmp_path)
    past = epiuq.reconstruct(best, ["X", "sum(new)"], seed=1)
    assert (past["X"] == counts[0]).all() and (past["sum(new)"] == counts[0].sum()).all()
    assert (epiuq.simulate(model, [1], samples=best, origin="fit", seed=1)["X"] == counts[0]).all()
    assert not Fit.of(births(0.01), data, "gillespie", {}).panels


@pytest.mark.parametrize(
    ("family", "exact"),
    [
        ("binomial(tested, p)", lambda n: stats.binom(n, 0.1)),
        ("betabinomial(tested, p, 50)", lambda n: stats.betabinom(n, 5, 45)),
    ],
)
def test_a_column_gives_a_parameter_row_by_row(family, exact):
    model = epiuq.Model(
        flows=["-> X : other"],
        compartments={"X": 0},
        parameters={"p": 0.1, "tested": 500, "other": 1},
        observations={"positive": family},
    )
    data = series(positive=[10, 100, 20], tested=[100, 1000, 250])
    logs = exact(data["tested"].values).logpmf(data["positive"].values).sum()
    for options in ({}, {"method": "gillespie", "particles": 10}):
        assert epiuq.log_likelihood(model, data, **options)["log_likelihood"] == pytest.approx(logs)
    drawn = epiuq.forecast(model, [1], replicates=20_000, seed=1)["positive"].values.ravel()
    assert_mean(drawn, 50)
    assert_mean((drawn - 50) ** 2, exact(500).var())
    with pytest.raises(EpiuqError, match="tested is missing at 2"):
        epiuq.log_likelihood(model, data.assign(tested=data["tested"].where(data["time"] != 2)))
    with pytest.warns(EpiuqWarning, match="column other .* ignored"):
        epiuq.log_likelihood(model, data.assign(other=data["tested"]))


def test_a_share_is_observed():
    model = epiuq.Model(flows=[], compartments={"X": 0}, observations={"y": "beta(0.2, 30)"})
    found = epiuq.log_likelihood(model, series(y=[0.1, 0.3]))["log_likelihood"]
    assert found == pytest.approx(stats.beta(6, 24).logpdf([0.1, 0.3]).sum())
    drawn = epiuq.forecast(model, [1], seed=1)["y"].values.ravel()
    assert stats.kstest(drawn, stats.beta(6, 24).cdf).pvalue > 1e-4


def growing(delay="gamma(mean=4, sd=2)", **keys):
    return epiuq.Model(
        flows=["onset = I -> 2 I : r * I"],
        compartments={"I": 1000},
        observations={"cases": {"distribution": "poisson(onset)", "delay": delay}},
        **{"parameters": {"r": 0.1}, **keys},
    )


def reported(start, end, delay=None, until=np.inf):
    delay = delay or stats.gamma(4)

    def arriving(s):
        return 100 * np.exp(0.1 * s) * (delay.cdf(end - s) - delay.cdf(start - s))

    return integrate.quad(arriving, 0, min(end, until), limit=200)[0]


@pytest.mark.parametrize(
    ("text", "delay"),
    [
        ("gamma(mean=4, sd=2)", stats.gamma(4)),
        ("lognormal(3, 0.7)", stats.lognorm(0.7, scale=3)),
        ("exponential(0.5)", stats.expon(scale=0.5)),
    ],
)
@pytest.mark.parametrize("times", [np.arange(1, 15), [7, 14, 28]])
def test_reports_lag_by_the_delay(text, delay, times):
    found = epiuq.forecast(growing(text), times, replicates=1, seed=1)["expected cases"]
    exact = [reported(a, b, delay) for a, b in zip([0, *times], times)]
    assert_allclose(found.squeeze(), exact, rtol=0.005, atol=0.3)


@pytest.mark.parametrize("fitting", [epiuq.calibrate, epiuq.best_fit])
@pytest.mark.parametrize("method", ["ode", "tau-leap"])
@pytest.mark.slow
def test_reports_still_arrive_after_transmission_stops(fitting, method, tmp_path):
    model = growing(
        priors={"r": "uniform(0.099, 0.101)"}, scenarios={"stop": {"parameters": {"r": 0}}}
    )
    data = series(cases=[round(reported(t - 1, t)) for t in range(1, 15)])
    with quiet():
        fit = saved(fitting(model, data, method=method, seed=1), tmp_path)
    ahead = epiuq.forecast(model.replace(scenario="stop"), [15, 44], samples=fit, seed=1)["cases"]
    assert ahead.sum("time").mean() == pytest.approx(reported(14, 44, until=14), rel=0.03)


def test_a_delay_is_fitted_and_the_filter_agrees_with_the_exact_likelihood():
    model = growing(
        "gamma(mean=lag, sd=2)", parameters={"r": 0.1, "lag": 3}, priors={"lag": "uniform(2, 7)"}
    )
    data = series(cases=[round(reported(t - 1, t)) for t in range(1, 30)])
    assert epiuq.best_fit(model, data, seed=1)["lag"] == pytest.approx(4, rel=0.01)
    still = model.replace(
        flows=["onset = I -> 2 I : r * I * exp(x)"], noise={"x": "random_walk(0)"}
    )
    exact, filtered = (
        epiuq.log_likelihood(each, data, samples={"lag": [2, 4, 6]}, **options)["log_likelihood"]
        for each, options in ((model, {}), (still, {"particles": 4}))
    )
    assert_allclose(filtered, exact, rtol=1e-5)


def test_an_endemic_start_has_reports_on_their_way():
    model = epiuq.Model(
        flows=["new = S -> I : beta * S * I / 1000", "I -> S : 0.2 * I"],
        compartments={"S": 990, "I": 10},
        parameters={"beta": 0.4},
        observations={"y": {"distribution": "poisson(new)", "delay": "exponential(5)"}},
        scenarios={"stop": {"parameters": {"beta": 0}}},
        initial="endemic",
    )
    for origin in (0, 2):
        times = origin + np.array([1, 2])
        runs = epiuq.forecast(model.replace(scenario="stop"), times, origin=origin, replicates=1)
        assert_allclose(
            runs["expected y"].squeeze(), -500 * np.diff(np.exp(-np.arange(3) / 5)), 2e-3
        )
    found = epiuq.log_likelihood(model, series(y=[100]))["log_likelihood"]
    assert found == pytest.approx(stats.poisson(100).logpmf(100))


@pytest.mark.parametrize("method", ["ode", "tau-leap"])
def test_other_counts_keep_their_periods_beside_reports_on_their_way(method):
    model = epiuq.Model(
        flows=["new = -> I : 100", "out = I -> : I"],
        compartments={"I": 0},
        observations={
            "late": {"distribution": "poisson(new)", "delay": "gamma(mean=2, sd=1)"},
            "prompt": "normal(out, 50)",
        },
        initial="endemic",
    )
    runs = epiuq.forecast(model, [3, 5], origin=2, method=method, replicates=500, seed=1)
    assert_allclose(runs["out"].mean("replicate"), [100, 200], rtol=0.02)
    data = series(late=[np.nan] * 2 + [100], prompt=[100] * 3)
    found = epiuq.log_likelihood(model, data, method=method, seed=1)["log_likelihood"]
    exact = 3 * stats.norm(0, 50).logpdf(0) + stats.poisson(100).logpmf(100)
    assert found == pytest.approx(exact, abs=0.3)


def daily(**options):
    return epiuq.Model(
        flows=["new = -> X : r"],
        compartments={"X": 0},
        parameters={"r": 1000},
        priors={"r": "uniform(500, 2000)"},
        observations={"cases": {"distribution": "poisson(new)", **options}},
        time_unit="day",
        start_date="2025-01-05",
    )


def test_weekday_factors_are_fitted_and_forecast(tmp_path):
    factors = [1.3, 1.1, 1.1, 1.1, 1.1, 0.7, 0.6]
    days = pd.date_range("2025-01-06", periods=28)
    data = epiuq.read_cases(
        pd.DataFrame({"date": days, "cases": np.resize(factors, 28) * 1000}).round({"cases": 0})
    )
    model = daily(weekday=True)
    fit = saved(epiuq.calibrate(model, data, ess=200, seed=1), tmp_path)
    assert fit["cases_weekday[Sat]"].mean() == pytest.approx(0.7, abs=0.01)
    runs = epiuq.forecast(model, ["2025-02-03", "2025-02-09"], samples=fit, seed=1)
    assert_allclose(runs["cases"].mean("sample"), [1300, 5700], rtol=0.01)
    assert epiuq.plots.posterior(fit, "cases_weekday[Mon]").lines
    with pytest.raises(EpiuqError, match="weekday needs daily data"):
        epiuq.log_likelihood(
            model, epiuq.read_cases(pd.DataFrame({"date": days[6::7], "cases": 7}))
        )


@pytest.mark.parametrize(("weekend", "accumulate"), [(np.nan, True), (0, ["Sat", "Sunday"])])
def test_a_weekends_cases_may_all_come_on_monday(weekend, accumulate):
    counts = [1000] * 5 + [weekend] * 2 + [3000, 1000]
    table = pd.DataFrame({"date": pd.date_range("2025-01-06", periods=9), "cases": counts})
    for rows in (table, table.dropna()):
        data = epiuq.read_cases(rows, accumulate=accumulate)
        assert epiuq.best_fit(daily(), data, seed=1)["r"] == pytest.approx(1000, rel=1e-4)


def vintages(seed=1):
    """1,000 cases a day, of which 30% are known that day, 60% the next and 90% the third."""
    known = np.random.default_rng(seed).poisson([300, 300, 300, 100], (40, 4)).cumsum(axis=1)
    ages = np.subtract.outer(np.arange(40), np.arange(40))
    values = np.where(ages >= 0, known[np.arange(40), ages.clip(0, 3)], np.nan)
    days = pd.date_range("2025-01-06", periods=40).values
    return xr.Dataset(
        {"cases": (("vintage", "time"), values)}, {"vintage": days, "time": days}
    ), known


def test_a_nowcast_is_calibrated_and_can_be_scored():
    ranks = []
    for seed in range(40):
        data, known = vintages(seed)
        found = epiuq.nowcast(data, seed=seed)
        ranks.append((found["cases"][:, -1] < known[-1, -1]).mean().item())
    assert stats.kstest(ranks, "uniform").pvalue > 1e-3
    assert (found["cases"][:, :-3] == known[:-3, -1]).all()
    finals = xr.Dataset({"cases": ("time", known[:, -1])}, {"time": data["time"]})
    assert 0 < epiuq.score(found, finals)["wis"].max() < 100
    assert epiuq.bands(found)["cases"].sizes["time"] == 40


def test_incomplete_days_bend_neither_a_fit_nor_a_backtest(tmp_path):
    data = vintages()[0]
    fit = saved(epiuq.calibrate(daily(incomplete=True), data, ess=200, seed=1), tmp_path)
    assert fit["r"].mean() == pytest.approx(1000, abs=15)
    assert epiuq.forecast(daily(incomplete=True), [41], samples=fit)["cases"].mean() > 980
    asked = {"origins": ["2025-01-20"], "horizon": 1, "ess": 200, "seed": 1}
    later = data.where(data["vintage"] <= np.datetime64("2025-01-20"), 5 * data)
    first, second = (epiuq.backtest(daily(incomplete=True), x, **asked) for x in (data, later))
    assert first["forecast"].equals(second["forecast"])
    assert first["forecast"].sel(quantile=0.5).item() == pytest.approx(1000, abs=30)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: daily(distribution="poisson(X)", delay="gamma(2, 2)"), "observes a stock"),
        (lambda: daily(delay="normal(4, 1)"), "gamma, lognormal or exponential"),
        (lambda: daily(delay="gamma(t, 1)"), "keep their values"),
        (lambda: daily(delay="exponential(-1)"), "above 0"),
        (lambda: daily(weekday=True).replace(start_date=None), "needs dates"),
        (lambda: epiuq.best_fit(daily(incomplete=True), series(cases=[1, 2])), "vintage="),
        (lambda: epiuq.nowcast(series(cases=[1, 2])), "vintage="),
    ],
)
def test_an_option_that_cannot_apply_is_refused(call, cause):
    with pytest.raises(EpiuqError, match=cause):
        call()


@needs_shared
def test_german_hospitalisations():
    relative_wis, held, _ = nowcasts.scores(nowcasts.FIRST_DAYS["Monday"])
    assert relative_wis <= 0.08 and held >= 0.88


@pytest.mark.slow
def test_forecasts_from_late_uneven_and_incomplete_reports_cover():
    assert 0.85 <= surveillance.coverage(surveillance.FULL, 25) <= 0.95
