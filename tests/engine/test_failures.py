import io
import signal
import subprocess
import sys
import time

import pytest

import epiuq
from epiuq.engine.running.workers import progress
from tests.support import METHODS, birth_death, inflow, refused, run, sir


@pytest.mark.parametrize("method", METHODS)
def test_a_negative_rate_names_the_flow_the_time_and_the_draw(method):
    with refused(r"sample 1 \(beta = -0.1\).*flow 'S -> I : .*at t = 0, with beta = -0.1"):
        run(sir(cases=50), [1], method, 2, samples={"beta": [2, -0.1]})


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rate", ["5 - t", "sqrt(5 - t)", "1 if t < 5 else 1 / 0"])
def test_a_rate_that_turns_invalid_later(method, rate):
    with refused("-> X.*at t = [4-9]|at t = [4-9].*-> X|after t = [4-9].*-> X"):
        run(inflow(rate), [10], method, 2)


@pytest.mark.parametrize("method", METHODS)
def test_only_zero_over_zero_is_zero(method):
    model = epiuq.Model(flows=["A -> B : A / (B + C)"], compartments={"A": 5, "B": 0, "C": 0})
    with refused("has the rate inf at t = 0"):
        run(model, [1], method, 2)


def test_a_rate_that_is_negative_only_between_outputs():
    for method in METHODS:
        with refused("has the rate -"):
            run(inflow("100 * (0.9 + cos(t))"), [6], method, 2)


@pytest.mark.parametrize("method", METHODS)
def test_an_explosion_ends_with_an_error(method):
    with refused("exploded|budget|stalled"):
        run(birth_death("I", cases=50), [10], method, 2, max_steps=200_000)


def test_bad_events_are_named():
    with refused("set X to -"):
        run(inflow("1", events=[{"at": 1, "set": {"X": "X - 5"}}]), [2])
    with refused("keep firing"):
        run(
            inflow(
                "0", events=[{"when": "X < 1", "set": {"X": 2}}, {"when": "X > 1", "set": {"X": 0}}]
            ),
            [2],
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gilespie"}, "Did you mean 'gillespie'"),
        ({"times": [2, 1]}, "must increase"),
        ({"times": [-1]}, "before the run starts"),
        ({"times": []}, "finite numbers"),
        ({"times": 10**400}, "numbers or dates"),
        ({"replicates": 5}, "same run every time"),
        ({"method": "gillespie", "replicates": 0}, "at least 1"),
        ({"method": "gillespie", "rtol": 1e-3}, "option of ode"),
        ({"seed": -1}, "seed"),
        ({"outputs": ["prevalance"]}, "Did you mean 'prevalence'"),
        ({"outputs": ["R0"]}, r"r0\(\)"),
        ({"method": "gillespie", "replicates": 10**7, "times": range(10**5)}, "store="),
    ],
)
def test_bad_arguments(options, message):
    with refused(message):
        epiuq.simulate(sir(), **options)


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_stops_a_run_that_would_take_hours(threads):
    code = (
        "import epiuq, signal; signal.signal(signal.SIGINT, signal.default_int_handler)\nm = "
        "epiuq.Model(flows=['-> X : 1e9'], compartments={'X': 0})\nepiuq.simulate(m, [0], "
        "method='gillespie'); print(flush=True)\nepiuq.simulate(m, [1e4], method='gillespie', "
        f"replicates=200, max_steps=10**15, threads={threads})"
    )
    with subprocess.Popen(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as child:
        try:
            child.stdout.readline()
            time.sleep(0.5)
            child.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in child.communicate(timeout=30)[1]
        finally:
            child.kill()


@pytest.mark.parametrize("where", ["terminal", "notebook", "file"])
def test_progress_shows_only_where_someone_is_watching(where, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: where == "terminal"
    monkeypatch.setattr(sys, "stderr", stream)
    if where == "notebook":
        monkeypatch.setitem(sys.modules, "ipykernel", sys)
    with progress(10, "runs") as advance:
        time.sleep(1.2)
        advance(5)
    assert ("5/10" in stream.getvalue()) == (where != "file")


def test_importing_loads_nothing_heavy():
    heavy = {"numpy", "numba", "xarray", "scipy"}
    code = f"import sys, epiuq, epiuq.cli; assert not {heavy} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
    assert all(callable(getattr(epiuq, name)) for name in epiuq.__all__ if name != "plots")
