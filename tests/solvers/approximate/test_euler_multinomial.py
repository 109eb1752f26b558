"""The fixed step has the distribution of its definition, however long it is."""

import numpy as np
from numpy.testing import assert_array_equal
from scipy import stats

import epiuq
from tests.support import P_VALUE, assert_follows, assert_mean, inflow, refused, run, sir

METHOD = "euler-multinomial"
COUNT = 50_000


def test_one_step_is_multinomial_and_an_inflow_is_poisson():
    model = epiuq.Model(
        flows=["A -> B : A", "A -> C : 0.5 * A", "A -> D : A / 4", "-> E : 3 + B", "B -> : 9 * B"],
        compartments={"A": 40, "B": 0, "C": 0, "D": 0, "E": 0},
    )
    runs = run(model, [0.8], METHOD, COUNT, step=0.8).squeeze("time")
    shares = -np.expm1(-0.8 * 1.75) * np.array([1, 0.5, 0.25]) / 1.75
    for name, share in zip("BCD", shares):
        assert_follows(runs[name], stats.binom(40, share))
    assert_follows(runs["B"] + runs["D"], stats.binom(40, shares[0] + shares[2]))
    assert (runs["A"] + runs["B"] + runs["C"] + runs["D"] == 40).all()
    assert_follows(runs["E"], stats.poisson(2.4))


def test_rates_are_read_at_the_start_of_each_step_of_the_grid():
    runs = run(inflow("20 * (t < 0.3) + 10 * t"), [0.25, 2], METHOD, COUNT, step=1)
    assert_follows(runs["X"][:, 0], stats.poisson(5))
    assert_follows(runs["X"][:, 1], stats.poisson(5 + 0.75 * 22.5 + 10))


def test_round_off_adds_no_step_and_delays_no_switch():
    model = inflow("1e6 * (t >= 1)")
    sparse, dense = (
        run(model, times, METHOD, 5, step=1 / 49) for times in ([2], np.arange(1, 99) / 49)
    )
    assert_array_equal(sparse["X"][:, -1], dense["X"][:, -1])
    assert_mean(sparse["X"], 1e6, bias=0.003)


def test_an_event_happens_at_its_own_time():
    model = inflow("a", parameters={"a": 10}, events=[{"at": 0.3, "set": {"a": 0}}])
    assert_follows(run(model, [2], METHOD, COUNT, step=1)["X"][:, 0], stats.poisson(3))


def test_short_steps_approach_the_exact_process():
    exact, stepped = (
        run(sir(200, cases=5), [4], each, 5000)["R"][:, 0] for each in ("gillespie", METHOD)
    )
    assert stats.ks_2samp(exact, stepped).pvalue > P_VALUE


def test_what_it_cannot_do_is_refused():
    with refused("needs the option step"):
        epiuq.simulate(sir(), method=METHOD)
    with refused("takes more than one person"):
        run(epiuq.Model(flows=["2 A -> : A"], compartments={"A": 9}), [1], METHOD)
    with refused("has the rate -1"):
        run(inflow("1 - t"), [5], METHOD, step=1)
