"""Jacobians by sparse products equal those by formulas, and give a large model's exact answers."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epiuq
from benchmarks.workloads import AgesByRegions
from epiuq.compiler import jacobians
from epiuq.compiler.math.linear_solve import LARGEST_DENSE
from epiuq.expressions import graph
from epiuq.expressions.calculus import chain_rule
from epiuq.generations.per_case import per_case_flows

LARGE = AgesByRegions(8, 12)


def dense(method, inputs, sums, variables, rule, table):
    function = method(inputs, sums, variables, rule)
    matrix = np.zeros((len(sums), len(variables), table.shape[1]))
    matrix[function.rows, function.columns] = function(table)
    return matrix


@pytest.mark.parametrize("name", ["oguntolu2025", "shah2021", "yusuf2020"])
@pytest.mark.parametrize("per_case", [False, True])
def test_products_agree_with_formulas(name, per_case):
    inner = epiuq.load(name).inner
    network = inner.network
    pathogen, carriers = next(iter(network.carriers.items()))
    new, moved, rule = per_case_flows(network, pathogen)
    cases = [network.states[index] for index in carriers]
    table = np.random.default_rng(0).uniform(0.1, 1, (len(inner.inputs) + 1, 3))
    table[len(network.parameters) + 2, 0] = 0
    table[list(len(network.parameters) + np.array(carriers)), 0] = 1e-60
    asked = (*inner.inputs, graph.T), [*new, *moved], cases, rule if per_case else chain_rule
    expected = dense(jacobians._ByFormulas, *asked, table)
    assert expected.any()
    np.testing.assert_allclose(dense(jacobians._ByProducts, *asked, table), expected, 1e-9, 1e-13)


def test_a_branch_that_is_not_taken_gives_no_nan():
    (x,) = graph.symbols("x", 1)
    sums = jacobians.each_alone([graph.select(x > 0, graph.apply("log", x), 3 * x)])
    found = dense(jacobians._ByProducts, [x], sums, [x], chain_rule, np.array([[0.0, 4.0]]))
    np.testing.assert_array_equal(found, [[[3, 0.25]]])


def test_r0_and_extinction_with_dense_mixing():
    model = LARGE.model()
    assert len(model.inner.network.infected) > LARGEST_DENSE
    r0, fades = LARGE.thresholds()
    assert epiuq.extinction(model)["probability"].item() == pytest.approx(fades, rel=1e-9)
    samples = {"beta": [0.01, 0.05, 0.1]}
    found = epiuq.r0(model, samples=samples).values.ravel()
    np.testing.assert_allclose(found, r0 * np.array([0.2, 1, 2]), 1e-9)
    found = epiuq.extinction(model, samples=samples)["probability"].values.ravel()
    np.testing.assert_allclose(found[:2], [1, fades], 1e-9)


def test_extinction_by_a_time_with_dense_mixing():
    def backward(_, chances):
        exposed, infectious = chances.reshape(2, LARGE.ages, LARGE.regions)
        infecting = 0.05 * LARGE.contacts.T @ (1 - exposed) @ LARGE.mixing
        return np.ravel([0.3 * (infectious - exposed), 0.2 - infectious * (0.2 + infecting)])

    size = LARGE.ages * LARGE.regions
    exact = solve_ivp(backward, (0, 10), np.zeros(2 * size), rtol=1e-10, atol=1e-12).y[size, -1]
    found = epiuq.extinction(LARGE.model(), [10])["probability"].item()
    assert found == pytest.approx(exact, rel=1e-7)


def test_the_ode_and_rt_with_dense_mixing():
    def slopes(_, state):
        s, e, i, r = state.reshape(4, LARGE.ages, LARGE.regions)
        new = 0.05e-4 * s * (LARGE.contacts @ i @ LARGE.mixing.T)
        return np.ravel([0.01 * r - new, new - 0.3 * e, 0.3 * e - 0.2 * i, 0.2 * i - 0.01 * r])

    exact = solve_ivp(slopes, (0, 150), LARGE.start(1).ravel(), "DOP853", rtol=1e-12, atol=1e-14)
    s, _, i, _ = exact.y[:, -1].reshape(4, -1)
    runs = epiuq.simulate(LARGE.model(), [150], outputs=["I", "Rt"])
    np.testing.assert_allclose(runs["I"].values.ravel(), i, 1e-6)
    offspring = s[:, None] * np.kron(LARGE.contacts, LARGE.mixing) * 0.05e-4 / 0.2
    assert runs["Rt"].item() == pytest.approx(np.linalg.eigvals(offspring).real.max(), rel=1e-6)
