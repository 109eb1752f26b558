"""The Rosenbrock method, against published values and its order."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import epiuq
from epiuq.engine.ensemble import Ensemble, Settings
from epiuq.simulation.draws import Draws, initial_states
from epiuq.solvers.ode import rodas5
from tests.support import quiet, run


@pytest.fixture
def no_lsoda(monkeypatch):
    monkeypatch.setattr("scipy.integrate.LSODA", None)


def robertson(**keys):
    flows = ["A -> B : k * A", "B + C -> A + C : 1e4 * B * C", "made = B -> C : 3e7 * B * B"]
    return epiuq.Model(
        flows=flows, compartments={"A": 1, "B": 0, "C": 0}, parameters={"k": 0.04}, **keys
    )


def test_robertsons_problem(no_lsoda):
    """The values at t = 1e11 are those of the Test Set for IVP Solvers (Mazzia and Magherini)."""
    runs = run(robertson(), [40, 1e11], atol=1e-20)
    found = runs[["A", "B", "C"]].to_dataarray().values.T
    assert_allclose(found[0], [0.7158270687, 9.185534764e-6, 0.2841637457], rtol=1e-6)
    assert_allclose(found[1], [0.2083340149701255e-7, 0.8333360770334713e-13, 1], rtol=1e-5)
    assert_allclose(runs["made"].cumsum(), runs["C"], rtol=1e-6)


def test_hires(no_lsoda):
    """The values are from the same test set."""
    model = epiuq.Model(
        flows=[
            "-> y1 : 0.0007",
            "y1 -> y2 : 1.71 * y1",
            "y2 -> y1 : 0.43 * y2",
            "y2 -> y4 : 8.32 * y2",
            "y3 -> y1 : 8.32 * y3",
            "y3 -> y4 : 1.71 * y3",
            "y4 -> y3 : 0.43 * y4",
            "y4 -> y6 : 0.69 * y4",
            "y5 -> y3 : 0.035 * y5",
            "y5 -> y6 : 1.71 * y5",
            "y6 -> y5 : 0.43 * y6",
            "y6 + y8 -> y7 : 280 * y6 * y8",
            "y7 -> y5 + y8 : 0.43 * y7",
            "y7 -> y6 + y8 : 0.69 * y7",
            "y7 -> y8 : 0.69 * y7",
        ],
        compartments={f"y{k}": 0 for k in range(1, 9)} | {"y1": 1, "y8": 0.0057},
    )
    published = [
        *(0.7371312573325668e-3, 0.1442485726316185e-3, 0.5888729740967575e-4),
        *(0.1175651343283149e-2, 0.2386356198831331e-2, 0.6238968252742796e-2),
        *(0.2849998395185769e-2, 0.2850001604814231e-2),
    ]
    assert_allclose(run(model, [321.8122]).to_dataarray().values.ravel(), published, rtol=1e-5)


def test_the_order_is_five():
    """With loose tolerances, each output is one step. X = 1 / (1 - sin(t) / 2) exactly."""
    model = epiuq.Model(flows=["-> X : cos(t) * X * X / 2"], compartments={"X": 1})
    network = model.inner.network
    settings = Settings(rodas5.Rodas5().using(rtol=0.09))
    errors = []
    for steps in (8, 16, 32):
        times = np.arange(1, steps + 1) / steps
        batch = Ensemble(initial_states(Draws(model), network), settings).run(times, network.states)
        errors.append(abs(batch.values[0, 0, -1] - 1 / (1 - np.sin(1) / 2)))
    assert_allclose(-np.diff(np.log2(errors)), 5, atol=0.4)


def test_each_run_changes_method_by_itself_and_keeps_its_events(no_lsoda):
    model = epiuq.Model(
        flows=["A -> B : k * A", "B -> A : k * B", "gone = B -> : (0.2 if t < 5 else 0.4) * B"],
        compartments={"A": 50, "B": 50},
        parameters={"k": 1},
        events=[{"when": "A + B < 50", "set": {"A": "A + 50"}}],
    )
    draws = [0.5, 1e7, 2, 1e9]
    together = run(model, [5, 7], samples={"k": draws})
    for position, k in enumerate(draws):
        alone = run(model.replace(parameters={"k": k}), [5, 7])
        assert (together["A"][position] == alone["A"]).all()
    refill = 5 + (np.log(2) - 0.5) / 0.2
    assert_allclose((together["A"] + together["B"])[3, 1], 100 * np.exp(-0.2 * (7 - refill)), 1e-6)


def test_a_jacobian_too_dense_to_trace_is_left_to_lsoda(monkeypatch):
    monkeypatch.setattr(rodas5, "MAX_OPERATIONS", -1)
    model = robertson(expressions={"traced_anew": "A"})
    assert_allclose(run(model, [40])["A"], 0.7158270687, rtol=1e-6)
    assert not rodas5.Rodas5.suits(model.inner.network)


def test_stiff_runs_and_r0_on_a_cluster():
    from distributed import Client

    model = epiuq.Model(
        flows=["I -> I + V : c * I", "V -> : c * V", "-> I : 2 * V / (1 + V)", "I -> : I"],
        compartments={"I": 1e-3, "V": 0},
        parameters={"c": 1e6},
        pathogens={"x": ["I", "V"]},
    )
    draws = {"c": np.geomspace(1, 1e7, 40_000)}
    few = {"c": draws["c"][::500]}
    with quiet(), Client(processes=False, n_workers=2, dashboard_address=None) as client:
        assert run(model, [60], samples=few, client=client).equals(run(model, [60], samples=few))
        assert epiuq.r0(model, samples=draws, client=client).equals(epiuq.r0(model, samples=draws))
