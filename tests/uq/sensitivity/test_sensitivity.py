import numpy as np
import pytest
from numpy.testing import assert_allclose
from SALib.analyze import morris as salib_morris
from SALib.analyze import sobol as salib_sobol
from scipy import stats

import epiuq
from tests.support import PUBLISHED, function_of, inflow, quiet, refused, sir, warned
from validation.coverage import ISHIGAMI, ISHIGAMI_INDICES, ISHIGAMI_VARIANCE, sobol_intervals

PRIORS = {"beta": "uniform(1.5, 3)", "gamma": "uniform(0.5, 1)"}


def assert_indices(found, **exact):
    """Two half-widths are about 4.7 standard errors."""
    for name, values in exact.items():
        assert (
            abs(found[name].squeeze() - values) <= 2 * found[f"{name}_conf"].squeeze() + 1e-6
        ).all(), found[name]


def recording(log):
    def output(runs):
        log.append(runs)
        return runs["f"].isel(time=0)

    return output


def joined(log, *names):
    return np.concatenate(
        [np.stack([runs[name].values.ravel() for name in names], axis=1) for runs in log]
    )


def test_ishigami():
    found = epiuq.sobol(ISHIGAMI, "f", n=16_384, second_order=True, seed=0)
    assert_indices(found, S1=ISHIGAMI_INDICES[0], ST=ISHIGAMI_INDICES[1])
    assert_indices(found.sel(parameter="x1", partner=["x2", "x3"]), S2=[0, 0.2436836641])
    fit = epiuq.pce(ISHIGAMI, "f", seed=0)
    assert_allclose([fit["S1"], fit["ST"]], ISHIGAMI_INDICES, atol=1e-5)
    assert_allclose([fit["mean"], fit["sd"] ** 2], [3.5, ISHIGAMI_VARIANCE], rtol=1e-5)


def test_the_g_function():
    a = np.array([0, 1, 4.5, 9, 99, 99, 99, 99])
    model = function_of(
        " * ".join(f"(abs(4 * x{k} - 2) + {v}) / {1 + v}" for k, v in enumerate(a)),
        **{f"x{k}": "uniform(0, 1)" for k in range(8)},
    )
    parts = 1 / (3 * (1 + a) ** 2)
    variance = np.prod(1 + parts) - 1
    assert_indices(
        epiuq.sobol(model, "f", n=8192, seed=0),
        S1=parts / variance,
        ST=parts / variance * (1 + variance) / (1 + parts),
    )


def test_point_estimates_equal_salibs_on_the_same_runs():
    problem, log = {"num_vars": 3, "names": ["x1", "x2", "x3"], "bounds": [[0, 1]] * 3}, []
    with quiet():
        found = epiuq.sobol(ISHIGAMI, recording(log), n=256, times=[0], second_order=True, seed=0)
    theirs = salib_sobol.analyze(problem, joined(log, "f").ravel(), seed=1)
    assert_allclose([found["S1"], found["ST"]], [theirs["S1"], theirs["ST"]], atol=1e-12)
    assert_allclose(np.triu(found["S2"], 1), np.nan_to_num(theirs["S2"]), atol=1e-12)
    found = epiuq.morris(ISHIGAMI, recording(log := []), times=[0], seed=0)
    theirs = salib_morris.analyze(
        problem, joined(log, "x1", "x2", "x3") / (2 * np.pi) + 0.5, joined(log, "f").ravel(), seed=1
    )
    for name in ("mu", "mu_star", "sigma"):
        assert_allclose(found[name], theirs[name], atol=1e-9)


@pytest.mark.slow
def test_sobol_intervals_cover_and_are_not_needlessly_wide():
    coverage, width = sobol_intervals(4096)
    assert coverage.min() >= 0.9 and width.max() < 3


def test_a_small_design_is_unconverged_and_a_tolerance_reuses_its_runs():
    with warned("not converged"):
        assert not epiuq.sobol(ISHIGAMI, "f", n=64, seed=0).attrs["converged"]
    grown = epiuq.sobol(ISHIGAMI, "f", tolerance=0.01, seed=0)
    assert (
        grown.attrs["stopped"] == "tolerance"
        and grown["S1_conf"].max() <= 0.01
        and grown.attrs["runs"] == 5 * grown.attrs["n"]
    )
    assert_allclose(
        grown["S1"], epiuq.sobol(ISHIGAMI, "f", n=grown.attrs["n"], seed=0)["S1"], atol=1e-12
    )
    with warned("budget is spent"):
        assert (
            epiuq.sobol(ISHIGAMI, "f", tolerance=1e-5, budget=5000, seed=0).attrs["stopped"]
            == "budget"
        )


def test_groups():
    found = epiuq.sobol(ISHIGAMI, "f", groups={"pair": ["x1", "x3"]}, seed=0)
    assert found["parameter"].values.tolist() == ["pair", "x2"]
    assert_indices(found, S1=[0.5575888552, 0.4424111448], ST=[0.5575888552, 0.4424111448])


@pytest.mark.parametrize("second_order", [False, True])
def test_one_group_explains_all_the_variance(second_order):
    groups = {"all": ["x1", "x2", "x3"]}
    found = epiuq.sobol(ISHIGAMI, "f", groups=groups, second_order=second_order, seed=0)
    assert_indices(found, S1=1, ST=1)


@pytest.mark.parametrize(
    ("groups", "cause"),
    [
        ({"x1": ["x2", "x3"]}, "name of a parameter outside"),
        ({"x1": ["x1"], "rest": ["x1", "x2"]}, "two groups"),
        ({"none": []}, "is empty"),
    ],
)
def test_groups_that_would_mislead_are_refused(groups, cause):
    with refused(cause):
        epiuq.sobol(ISHIGAMI, "f", groups=groups)


def test_indices_over_time_and_over_the_whole_course():
    model, times = (
        function_of("a + b * t", a="uniform(0, 1)", b="uniform(0, 1)"),
        np.linspace(0, 3, 100),
    )
    found = epiuq.sobol(model, "f", times=times, seed=0)
    assert found["S1"].dims == ("parameter", "time") and found.attrs["runs"] == 4 * 2048
    assert_indices(
        found, ST=np.array([1 + 0 * times, times**2]) / (1 + times**2), ST_overall=[0.25, 0.75]
    )


@pytest.mark.parametrize(
    ("arrivals", "deaths", "time", "first", "interaction", "noise"),
    [
        ("5, 15", "0.5, 1.5", 2, [0.655130, 0.318341], 0.026528, 0.468387),
        ("0.5, 1.5", "0.05, 0.15", 10, [0.839954, 0.147734], 0.012311, 0.612062),
    ],
)
def test_chance_is_told_from_ignorance(arrivals, deaths, time, first, interaction, noise):
    priors = {"a": f"uniform({arrivals})", "m": f"uniform({deaths})", "inert": "uniform(0, 1)"}
    model = epiuq.Model(
        flows=["-> X : a + 0 * inert", "X -> : m * X"],
        compartments={"X": 0},
        parameters=dict.fromkeys(priors, 1),
        priors=priors,
    )
    found = epiuq.sobol(model, "X", times=[time], method="gillespie", n=16_384, seed=0)
    assert_indices(found, S1=[*first, 0], ST=[*np.add(first, interaction), 0], noise=noise)
    fit = epiuq.pce(
        model, "X", times=[time], method="gillespie", n=16_384, order=3, seed=0
    ).squeeze()
    assert_allclose([*fit["S1"], fit["noise"]], [*first, 0, noise], atol=0.02)


def test_the_stochastic_ishigami_and_a_poisson_count():
    count = inflow("a", parameters={"a": 1}, priors={"a": "uniform(5, 15)"})
    assert_indices(
        epiuq.sobol(count, "X", times=[1], method="gillespie", n=8192, seed=0), noise=6 / 11, ST=1
    )
    # The time of a first arrival gives the hidden x3.
    hidden = ISHIGAMI.replace(
        flows=["-> X : X < 1"],
        priors={"x3": None},
        events=[{"when": "X > 0", "set": {"x3": "pi() * (2 * exp(-t) - 1)"}}],
    )
    found = epiuq.sobol(hidden, "f", times=[50], method="gillespie", n=8192, seed=0)
    assert_indices(
        found, S1=[0.41504484, 0.58495516], ST=[0.41504484, 0.58495516], noise=0.24368366
    )


@pytest.mark.parametrize(
    ("analysis", "index"),
    [(epiuq.sobol, "ST"), (epiuq.morris, "mu_star"), (epiuq.prcc, "prcc"), (epiuq.pce, "ST")],
)
class TestVerdicts:
    def test_a_constant_time_is_nan_and_leaves_the_rest(self, analysis, index):
        with warned("time = 0.0 is constant"):
            found = analysis(sir(), "I", times=[0, 1], priors=PRIORS, seed=0)[index]
        assert found[:, 0].isnull().all()
        assert_allclose(
            found[:, 1], analysis(sir(), "I", times=[1], priors=PRIORS, seed=0)[index][:, 0]
        )

    @pytest.mark.parametrize("output", ["S + I + R", "S + I + R - 1000"])
    def test_round_off_is_no_signal(self, analysis, index, output):
        with warned("constant"):
            assert analysis(sir(), output, times=[5], priors=PRIORS, seed=0)[index].isnull().all()

    def test_undefined_runs_are_counted_and_shown(self, analysis, index):
        def time_to_threshold(runs):
            return runs["time"].where(runs["I"] > 200).min("time")

        with warned(r"runs failed.*sample \d+ \(beta = "):
            found = analysis(sir(), time_to_threshold, times=np.arange(20.0), priors=PRIORS, seed=0)
        assert found[index].isnull().all() and found.attrs["failed_runs"] > 0

    def test_a_function_cannot_hide_a_failed_run(self, analysis, index):
        model = inflow("a - t", parameters={"a": 1}, priors={"a": "uniform(0.5, 3)"})
        with warned("has the rate -"):
            assert (
                analysis(model, lambda runs: runs["X"].sum("time"), times=[1], seed=0)[index]
                .isnull()
                .all()
            )

    def test_bad_priors_are_refused_before_any_run(self, analysis, index):
        with refused("priors reach invalid values.*beta = -"):
            analysis(sir(), pytest.fail, priors={"beta": "normal(1, 1)"}, seed=0)
        drawn = epiuq.sample(sir(), 10, priors=PRIORS)
        for joint in (
            {"samples": drawn},
            {"priors": drawn},
            {"priors": {"beta": stats.multivariate_normal([0, 0])}},
        ):
            with refused("correlated"):
                analysis(sir(), "R0", **joint)


def test_morris_with_unbounded_priors_feeds_sobol():
    model = function_of(
        "3 * a + b + 0.001 * c", a="uniform(0, 2)", b="normal(0, 1)", c="lognormal(1, 1)"
    )
    screening = epiuq.morris(model, "f", seed=0)
    assert (
        screening["mu_star"][0] == pytest.approx(6) and np.isfinite(screening["mu_star_conf"]).all()
    )
    assert_indices(
        epiuq.sobol(model, "f", priors=epiuq.influential(screening), seed=0), S1=[0.75, 0.25]
    )
    with warned("not converged"):
        epiuq.morris(ISHIGAMI, "f", n=3, seed=0)
    with warned("chance inflates"):
        epiuq.morris(
            inflow("a", parameters={"a": 1}, priors={"a": "uniform(5, 5.1)"}),
            "X",
            times=[1],
            method="gillespie",
            seed=0,
        )


def test_prcc_against_partial_correlation_by_regression():
    log = []
    model = function_of(
        "exp(a) - 2 * b + a * c", a="uniform(0, 1)", b="uniform(0, 1)", c="uniform(0, 0.2)"
    )
    found = epiuq.prcc(model, recording(log), times=[0], n=500, seed=0)
    ranks = stats.rankdata(joined(log, "a", "b", "c", "f"), axis=0)
    assert (np.sort(np.floor(joined(log, "a").ravel() * 500)) == np.arange(500)).all()
    for k in range(3):
        others = np.column_stack([np.ones(500), np.delete(ranks[:, :3], k, axis=1)])
        residuals = ranks[:, [k, 3]] - others @ np.linalg.lstsq(others, ranks[:, [k, 3]])[0]
        assert found["lower"][k] < found["prcc"][k] == pytest.approx(np.corrcoef(residuals.T)[0, 1])
    with warned("not monotone in .*x2"):
        assert not epiuq.prcc(ISHIGAMI, "f", seed=0)["monotone"][1]
    with warned("explain little"):
        epiuq.prcc(function_of("a * b", a="uniform(-1, 1)", b="uniform(-1, 1)"), "f", seed=0)


def test_elasticities_of_a_run_a_computed_parameter_and_a_bound():
    parameters = {"a": 2, "b": "3 * a", "p": {"value": 1, "range": [0, 1]}}
    found = epiuq.elasticities(inflow("b^2 * p^3 * t", parameters=parameters), "X", times=[0, 2])
    assert_allclose(found, [[np.nan, 2], [np.nan, 2], [np.nan, 3]], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("output", ["R0", "prevalence"])
@pytest.mark.parametrize("name", PUBLISHED)
def test_sobol_and_chaos_agree(name, output):
    model = epiuq.load(name)
    times = model.times[[10, -1]]
    with quiet():
        sampled, fit = (
            epiuq.sobol(model, output, n=8192, times=times, seed=0),
            epiuq.pce(model, output, n=4096, times=times, seed=0),
        )
    for index in ("S1", "ST"):
        assert (
            abs(sampled[index] - fit[index]) <= 2 * sampled[f"{index}_conf"] + fit["error"] + 1e-3
        ).all()


@pytest.mark.slow
def test_over_a_hundred_parameters_through_morris_and_sobol():
    model = epiuq.load("shah2021")
    priors = {name: f"uniform(0.9 * {name}, 1.1 * {name})" for name in model.parameters}
    screening = epiuq.morris(model, "R0", priors=priors, seed=0)
    found = epiuq.sobol(model, "R0", priors=epiuq.influential(screening), seed=0)
    assert len(priors) == 111 > 3 * found.sizes["parameter"]
    assert found["ST"].sel(pathogen="hiv").idxmax() == "mu"


def test_a_function_may_reorder_or_drop_runs():
    options = {"times": [1, 2], "priors": PRIORS, "seed": 0}
    plain = epiuq.sobol(sir(), "I", **options)
    assert_allclose(
        epiuq.sobol(sir(), lambda runs: runs["I"].sortby("beta"), **options)["ST"], plain["ST"]
    )
    with warned("runs failed"):
        epiuq.sobol(sir(), lambda runs: runs["I"].where(runs["beta"] > 2, drop=True), **options)
