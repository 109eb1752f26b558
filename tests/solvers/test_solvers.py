import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import solve_ivp

import epiuq
from benchmarks.workloads import coinfection
from tests.support import (
    METHODS,
    P_VALUE,
    STOCHASTIC,
    assert_follows,
    assert_mean,
    assert_share,
    inflow,
    quiet,
    refused,
    run,
    sir,
    warned,
)

FINAL_SIZES = [
    0.35714286,
    0.09509721,
    0.05503311,
    0.04313564,
    0.04098878,
    0.04509347,
    0.05585274,
    0.07563591,
    0.10573866,
    0.12628161,
]


def test_ode_matches_an_independent_solver():
    def slopes(_, y):
        return [-2 * y[0] * y[1] / 1000, 2 * y[0] * y[1] / 1000 - y[1], y[1]]

    exact = solve_ivp(slopes, (0, 40), [999, 1, 0], "DOP853", [1, 10, 40], rtol=1e-13, atol=1e-30).y
    np.testing.assert_allclose(
        run(sir(), [1, 10, 40])[["S", "I", "R"]].to_dataarray(), exact, rtol=1e-5
    )


def test_a_stiff_draw_is_finished_beside_the_others():
    model = epiuq.Model(
        flows=["A -> B : k * A", "B -> A : k * B", "out = B -> : B"],
        compartments={"A": 1, "B": 0},
        parameters={"k": 1},
    )
    rates, times = np.array([1, 1e7, 10]), np.array([1.0, 5.0])
    runs = run(model, times, samples={"k": rates})
    for k, one in zip(rates, runs["A"].values):
        values, vectors = np.linalg.eigh([[-k, k], [k, -k - 1]])
        np.testing.assert_allclose(
            one, vectors[0] ** 2 @ np.exp(np.outer(values, times)), rtol=1e-5
        )
    np.testing.assert_allclose(runs["A"] + runs["B"] + runs["out"].cumsum("time"), 1, rtol=1e-6)


def test_a_stiff_run_keeps_its_events_and_switches():
    model = epiuq.Model(
        flows=[
            "A -> B : 1e7 * A",
            "B -> A : 1e7 * B",
            "-> A : 1 + 1000 * (3 <= t < 3.001) + sin(t)^2 + cos(t)^2 - 1",
        ],
        compartments={"A": 0, "B": 0, "when": 0},
        events=[{"when": "A + B > 5", "set": {"when": "t"}}],
    )
    runs = run(model, [2, 6])
    np.testing.assert_allclose([*(runs["A"] + runs["B"]), runs["when"][-1]], [2, 7, 4], rtol=1e-6)


def test_a_deep_trough_keeps_its_relative_accuracy():
    model = epiuq.Model(
        flows=["I -> : I * (t < 60)", "I -> 2 I : I * (t >= 60)"],
        compartments={"I": 1},
        pathogens={"x": ["I"]},
    )
    assert run(model, [120])["I"].item() == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("method", ["gillespie", "tau-leap"])
def test_the_exact_final_size_distribution(method):
    sizes = run(sir(10), [200], method, 200_000)["R"].values.astype(int).ravel()
    assert (
        stats.chisquare(
            np.bincount(sizes)[1:], np.divide(FINAL_SIZES, sum(FINAL_SIZES)) * len(sizes)
        ).pvalue
        > P_VALUE
    )
    sizes = run(sir(100), [200], method, 50_000)["R"].values
    assert_mean(sizes, 38.34318696)
    assert_share((sizes >= 50).mean(), len(sizes), 0.46176398)


@pytest.mark.parametrize("method", STOCHASTIC)
def test_means_approach_the_ode_as_the_population_grows(method):
    gaps = []
    for size in (100, 1000, 100_000):
        model = sir(size, cases=size // 50)
        with quiet():
            ratio = (
                run(model, [3], method, 4000 if size < 10_000 else 400)["I"].values
                / run(model, [3])["I"].item()
            )
        gaps.append(abs(ratio.mean() - 1))
    assert gaps[0] > gaps[1] > gaps[2]
    # A step of 0.01 is first order, and errs by about that share.
    assert_mean(ratio, 1, bias=0.01 if method == "euler-multinomial" else 0.002)


@pytest.mark.parametrize("method", ["tau-leap", "euler-maruyama"])
def test_approximate_solvers_have_the_exact_spread(method):
    model = sir(10_000, cases=200)
    exact, other = (run(model, [2, 5], each, 4000)["I"].values for each in ("gillespie", method))
    for at in range(2):
        assert stats.ks_2samp(exact[:, at], other[:, at]).pvalue > P_VALUE


def test_tau_leap_is_second_order():
    model = coinfection(10**7).model()
    exact = run(model, [10])["IC"].item()
    coarse, fine = (
        abs(run(model, [10], "tau-leap", 200, tolerance=z)["IC"].mean() / exact - 1)
        for z in (0.2, 0.05)
    )
    assert 10 < coarse / fine < 25 and fine < 0.002


def test_competing_exits_never_overdraw():
    model = epiuq.Model(
        flows=["I -> R : 3 * I", "I -> D : I"], compartments={"I": 5, "R": 0, "D": 0}
    )
    runs = run(model, [1, 50], "tau-leap", 20_000)
    assert runs.to_dataarray().min() >= 0 and (runs.to_dataarray().sum("variable") == 5).all()
    assert_mean(runs["D"][:, 1] / 5, 0.25)


def test_many_small_leap_runs_all_finish():
    assert (
        run(sir(20), [1, 5, 30], "tau-leap", 100_000)[["S", "I", "R"]].to_dataarray().values.min()
        >= 0
    )


def test_a_leap_does_not_overshoot_a_ceiling():
    model = epiuq.Model(flows=["-> X : 5 * (1000 - X)", "X -> : 0.01 * X"], compartments={"X": 500})
    runs = run(model, [20], "tau-leap")["X"]
    assert runs.max() <= 1000
    assert_mean(runs, 5000 / 5.01)


@pytest.mark.parametrize("rate", [1e3, 1e10, 1e20])
def test_a_langevin_inflow_is_normal_at_any_size(rate):
    runs = run(inflow(rate), [2], "euler-maruyama", 20_000, step=0.5)
    assert_follows(runs["X"].values.ravel(), stats.norm(2 * rate, np.sqrt(2 * rate)))


def test_a_langevin_inflow_beyond_single_precision_keeps_its_mean():
    runs = run(inflow(1e60), [2], "euler-maruyama", 50, step=0.5)
    np.testing.assert_allclose(runs["X"], 2e60, rtol=1e-15)


def test_langevin_paths_stay_valid_and_say_when_counts_are_low():
    with warned("counts are too low"):
        runs = run(sir(), np.arange(20.0), "euler-maruyama", 500)
    states = runs[["S", "I", "R"]].to_dataarray().values
    assert states.min() >= 0 and runs.attrs["boundary_hits"] > 0 and runs["incidence"].min() >= 0
    np.testing.assert_allclose(states.sum(axis=0), 1000)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "rate", ["2 * S * I / N", "2 / N * S * I", "force * S", "per_head * I * S"]
)
def test_an_empty_population_has_no_flow(method, rate):
    formulas = {"N": "S + I", "force": "2 * I / N", "per_head": "2 / N"}
    model = epiuq.Model(
        flows=[f"S -> I : {rate}"],
        compartments={"S": 0, "I": 0},
        expressions=formulas,
        pathogens={"x": ["I"]},
    )
    runs = run(model, [1], method, 3)
    assert (runs["I"] == 0).all() and runs["prevalence"].isnull().all()


@pytest.mark.parametrize("method", METHODS)
def test_a_flow_never_takes_from_an_empty_compartment(method):
    with quiet():
        model = epiuq.Model(flows=["2 S -> V : 40"], compartments={"S": 101, "V": 0})
        single = model.replace(flows=["S -> V : 40"])
    np.testing.assert_allclose(run(single, [10], method, 50)["V"], 101)
    if method == "euler-multinomial":
        with refused("more than one person at a time"):
            run(model, [10], method)
        return
    runs = run(model, [10], method, 50)
    assert (runs["S"] == (method in ("gillespie", "tau-leap"))).all()
    np.testing.assert_allclose(runs["S"] + 2 * runs["V"], 101)


@pytest.mark.parametrize("method", METHODS)
def test_counts_cover_their_own_period(method):
    runs = run(sir(10_000, cases=100), [0, 1, 2.5, 9], method, 20).squeeze("pathogen")
    assert runs["incidence"].isel(time=0).isnull().all()
    np.testing.assert_allclose(
        runs["incidence"].isel(time=slice(1, None)), -runs["S"].diff("time"), rtol=1e-9
    )
    assert runs["period_start"].values.tolist() == [0, 0, 1, 2.5]


@settings(max_examples=8)
@given(
    st.lists(
        st.tuples(st.permutations("ABCD"), st.floats(0.1, 3), st.booleans()), min_size=1, max_size=5
    )
)
def test_any_closed_model_stays_closed_and_non_negative(links):
    flows = [
        f"{a} -> {b} : {k} * {a}" + (f" * {c} / 100" if paired else "")
        for (a, b, c, _), k, paired in links
    ]
    model = epiuq.Model(flows=flows, compartments={"A": 200, "B": 15, "C": 1, "D": 0})
    for method in METHODS:
        with quiet():
            states = run(model, [0.5, 4], method, 40).to_dataarray().values
        assert states.min() >= 0
        np.testing.assert_allclose(states.sum(axis=0), 216, rtol=1e-9)


@pytest.mark.parametrize("method", STOCHASTIC)
@pytest.mark.parametrize("seed", [0, 42])
def test_a_path_depends_on_its_seed_and_labels_alone(method, seed):
    model, samples = sir(2000, cases=200), {"beta": [1.5, 2, 2.5]}
    many = run(model, [1, 4], method, 1000, seed, samples=samples, threads=1)
    for threads in (2, 8):
        assert many.equals(run(model, [1, 4], method, 1000, seed, samples=samples, threads=threads))
    for replicates in (10, [7]):
        assert many.sel(replicate=7).equals(
            run(model, [1, 4], method, replicates, seed, samples=samples).sel(replicate=7)
        )
    assert many["I"].std("replicate").min() > 0 and many.attrs["seed"] == seed
    assert not many.equals(run(model, [1, 4], method, 1000, seed + 1, samples=samples))


def test_a_run_without_a_seed_records_one():
    first = run(sir(), [5], "gillespie", 20, None)
    assert first.equals(run(sir(), [5], "gillespie", 20, first.attrs["seed"]))


def test_computed_states_are_rounded_without_bias():
    model = sir().replace(parameters={"i": 1}, compartments={"S": "1000 - i", "I": "i"})
    runs = run(model, [0], "gillespie", 10_000, samples={"i": [2.3]}).squeeze()
    assert set(np.unique(runs["I"])) == {2, 3} and (runs["S"] + runs["I"] == 1000).all()
    assert_mean(runs["I"], 2.3)
    with refused("whole persons.*I = 2.3"):
        run(model.replace(compartments={"S": 900, "I": 2.3}), [0], "gillespie")
    with refused("population fractions"):
        run(model.replace(compartments={"S": 0.99, "I": 0.01}), [0], "euler-maruyama")
