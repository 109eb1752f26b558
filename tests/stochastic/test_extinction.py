import numpy as np
import pytest
from numpy.testing import assert_allclose

import epiuq
from tests.deterministic.test_deterministic import HOST_VECTOR
from tests.solvers.test_solvers import FINAL_SIZES
from tests.support import assert_share, birth_death, refused, sir, sis, warned
from validation import coverage

BIRTH_DEATH = [
    (2, 1, 1, 1, 0.3873001632),
    (2, 1, 1, 3, 0.4872354789),
    (2, 1, 3, 3, 0.1156689289),
    (1, 1, 1, 4, 0.8),
    (0.5, 1, 5, 4, 0.6860960211),
    (0.1, 0.11, 10, 50, 0.2694226329),
]
MEAN_TIMES = [
    (20, 0.8, 1.747062551, 20, 6.211586955),
    (20, 2, 31.21071422, 10, 68.00787863),
    (50, 1.5, 31.74403726, 17, 103.5618216),
    (100, 1.5, 737.0896070, 33, 2379.212896),
    (100, 2, 6.267843022e7, 50, 1.280969759e8),
    (200, 2, 1.071056794e16, 100, 2.164453012e16),
    (1000, 2, 6.063949640e82, 500, 1.215235169e83),
]


def chance(*args, **options):
    return epiuq.extinction(*args, **options)["probability"].values.squeeze()


@pytest.mark.parametrize(("births", "deaths", "cases", "time", "exact"), BIRTH_DEATH)
def test_birth_and_death_by_every_route(births, deaths, cases, time, exact):
    model = birth_death(births, deaths, cases)
    assert chance(model, [time]) == pytest.approx(exact, abs=1e-9)
    assert chance(model, [time], method="master", cap=2000) == pytest.approx(exact, abs=1e-9)
    for method in ("gillespie", "tau-leap"):
        assert_share(chance(model, [time], method=method, replicates=40_000, seed=1), 40_000, exact)


def test_branching_with_several_kinds_of_case():
    seir = epiuq.load("seir").replace(parameters={"mu": 0.05}, compartments={"E": 2, "I": 1})
    assert_allclose(epiuq.introductions(seir)["probability"][:, 0], [37 / 60, 25 / 48])
    assert chance(seir) == pytest.approx(0.19806134) == chance(seir, [2000])
    assert_allclose(epiuq.introductions(HOST_VECTOR)["probability"][:, 0], [3 / 8, 2 / 3])


def test_branching_near_and_below_the_threshold():
    excess = np.array([-0.5, -1e-9, 0, 1e-9, 1e-6, 1e-3, 1])
    survival = 1 - chance(sir(10**6), samples={"beta": 1 + excess})
    assert_allclose(survival, np.maximum(excess, 0) / (1 + excess), rtol=1e-6)
    assert chance(sir(10**6).replace(parameters={"gamma": 0})) == 0


def test_twins_and_timed_events():
    twins = epiuq.Model(
        flows=["I -> 3 I : I", "I -> : I"], compartments={"I": 1}, pathogens={"x": ["I"]}
    )
    assert chance(twins) == pytest.approx((5**0.5 - 1) / 2)
    cut = birth_death("b", parameters={"b": 2}, events=[{"at": 2, "set": {"b": "b / 4"}}])
    assert_allclose(chance(cut, [2, 5, 10]), [0.46371056, 0.64375481, 0.93892050], atol=1e-8)


@pytest.mark.parametrize("method", ["gillespie", "tau-leap"])
def test_early_fade_out_in_a_large_population(method):
    model = sir(10**7, cases=3)
    found = epiuq.extinction(model, method=method, replicates=50_000, seed=1)
    assert chance(model) == pytest.approx(0.125)
    assert_share(found["probability"], 50_000, 0.125, found.attrs["escape_error"])
    assert chance(sir(10**7, r0=0.9), method=method, seed=1) == 1


def test_a_co_infected_case_by_simulation():
    model = epiuq.load("yusuf2020", scenario="small").replace(
        parameters={"Pi": 12_000}, compartments={"S": 10**6, "I_B": 0, "I_C": 1}
    )
    assert_share(
        chance(model, method="tau-leap", replicates=3000, seed=1), 3000, [0.5889, 0.6235, 0.4344]
    )


def test_precision_zero_hits_and_censoring():
    found = epiuq.extinction(birth_death(1), [4], method="gillespie", precision=0.003, seed=1)
    assert 0.0025 < (found["upper"] - found["lower"]).item() / 2 <= 0.003
    # Here P(extinct by t) = t / (1 + t).
    assert_allclose(found["extinct_by"][:, 0], [0.05 / 0.95, 1 / 3, 1, 3, np.nan], rtol=0.06)
    assert found["restricted_mean"].item() == pytest.approx(np.log(5), rel=0.02)
    none = epiuq.extinction(
        birth_death(2, cases=50), [1], method="gillespie", replicates=100, seed=1
    ).squeeze()
    assert_allclose([none["probability"], none["lower"], none["upper"]], [0, 0, 1 - 0.025**0.01])


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (lambda: sir().replace(flows=[*sir().flows, "S -> I : 1e-5 * S"]), {}, "can be imported"),
        (lambda: sir(cases=300), {}, "for a few cases"),
        (lambda: sir(30), {}, "large populations"),
        (
            lambda: sir().replace(
                flows=[*sir().flows, "R -> S : R"], compartments={"S": 300, "R": 699}
            ),
            {},
            "far from the disease-free",
        ),
        (lambda: birth_death("2 + sin(t)"), {}, "Pass times"),
        (lambda: sir(events=[{"at": 1, "set": {"S": 0}}]), {"times": [5]}, "ignores what"),
        (lambda: sir(r0=1.02), {"method": "gillespie"}, "hard to tell"),
        (lambda: birth_death(2), {"method": "master", "cap": 5, "times": [3]}, "passed the cap"),
    ],
)
def test_an_approximation_that_does_not_hold_says_so(model, options, message):
    with warned(message):
        epiuq.extinction(model(), **options)


def test_extinction_is_an_output():
    model, priors = sir(10**6), {"beta": "uniform(2, 3)", "gamma": "uniform(0.5, 1.5)"}
    ours, exact = (
        epiuq.sobol(model, output, priors=priors, n=512, seed=0)["ST"]
        for output in ("extinction", "gamma / beta")
    )
    assert_allclose(ours[:, 0], exact, rtol=1e-9)


@pytest.mark.parametrize(("size", "r0", "from_one", "cases", "from_many"), MEAN_TIMES)
def test_mean_time_to_extinction(size, r0, from_one, cases, from_many):
    assert_allclose(
        [epiuq.mean_extinction_time(sis(size, r0, k)).item() for k in (1, cases)],
        [from_one, from_many],
        rtol=1e-9,
    )


@pytest.mark.slow
def test_the_master_equation_in_two_dimensions_and_over_ages():
    model = sir(30, cases=3).replace(flows=[*sir().flows, "R -> S : 0.2 * R"])
    times = np.linspace(0, 300, 3001)
    area = np.trapezoid(1 - chance(model, times, method="master"), times)
    assert epiuq.mean_extinction_time(model).item() == pytest.approx(area, rel=1e-5)
    assert chance(sis(100, 2, 50), [1.280969759e8], method="master") == pytest.approx(
        1 - np.exp(-1), rel=1e-6
    )
    with warned("beyond 1e308"):
        assert epiuq.mean_extinction_time(sis(10_000, 2, 1)).item() == np.inf


def test_final_size():
    assert_allclose(epiuq.final_size(sir(3))[1:, 0], [3 / 7, 36 / 175, 64 / 175])
    assert_allclose(epiuq.final_size(sir(10))[1:, 0], FINAL_SIZES, atol=1e-8)
    for r0, exact in (
        (2, [0.33557047, 0.50559948, 0.46176398, 5.4288310e-6]),
        (0.5, [0.66889632, 0.98684396, 5.7755807e-8, 3.9693201e-33]),
    ):
        sizes = epiuq.final_size(sir(100, r0))[:, 0]
        assert_allclose(
            [sizes[1], sizes[:11].sum(), sizes[50:].sum(), sizes[100]], exact, rtol=1e-7
        )
    with refused("up to 50,015,001 states"):
        epiuq.final_size(sir(10_000))


@pytest.mark.parametrize("name", coverage.RARE_EVENTS)
def test_rare_events(name):
    assert coverage.rare_intervals(name, seeds=2)[1] < 0.2


def test_an_impossible_event_gets_a_bound():
    with warned("upper bound"):
        found = epiuq.rare_event(sir(20), size=30, replicates=2400, seed=0)
    assert found["probability"] == 0 < found["upper"] < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("name", coverage.RARE_EVENTS)
def test_rare_event_intervals_cover(name):
    share, worst = coverage.rare_intervals(name, 20)
    # Five misses in 20 would happen to a true 95% interval once in 400 times.
    assert share >= 0.8 and worst < 0.2


def test_elimination():
    model = birth_death("b", "d", parameters={"b": 3, "d": 1})
    assert epiuq.elimination(model, "b", 0.4872354789, by=3)["value"] == pytest.approx(2)
    simulated = epiuq.elimination(
        model, "b", 0.4872354789, by=3, method="gillespie", level=0.9999, seed=1
    )
    assert 1.6 < simulated["lower"] < 2 < simulated["upper"] < 2.4
    uncertain = epiuq.elimination(model, "b", 0.8, samples={"d": np.linspace(1, 2, 41)})
    assert_allclose([uncertain["lower"], uncertain["upper"]], np.divide([1.025, 1.975], 0.8))


def test_take_off_is_seen_when_only_the_initial_state_allows_it():
    flows = [*sir().flows, "S -> V : 1e-4 * S", "V -> I : 0.2 * beta * V * I / N"]
    model = sir(10**5, r0=3).replace(flows=flows, compartments={"V": 0})
    assert_share(chance(model, method="gillespie", replicates=5000, seed=1), 5000, 1 / 3)
    with warned("far from the disease-free"):
        epiuq.evaluate(model, "extinction")
