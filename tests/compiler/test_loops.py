"""A rolled tape gives the flat tape's results to the last bit, from code of a bounded size."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import epiuq
from benchmarks.workloads import AgesByRegions
from epiuq.compiler import tape
from epiuq.compiler.program import Program
from epiuq.compiler.tape import Layout, RolledTape
from epiuq.engine.tracing.kernel import kernel_for
from epiuq.expressions import graph
from epiuq.solvers.ode.dopri5 import Ode

SIZE = 150
X, Y, Z = (graph.symbols(name, SIZE) for name in "xyz")


def stratified_routine(generator):
    """Each step makes an array from earlier ones. The results overwrite what the steps read."""
    arrays = [X, Y, [graph.number(each) for each in generator.uniform(1, 2, SIZE)]]
    for _ in range(8):
        a, b, c = (arrays[at] for at in generator.integers(len(arrays), size=3))
        b = np.roll(np.array(b, object), generator.integers(3))
        kind = generator.integers(6)
        if kind == 0:
            whole = graph.total(a)
            arrays.append([whole + each for each in b])
        elif kind == 1:
            arrays.append(list(np.cumsum(np.array(a, object))))
        elif kind == 2:
            arrays.append([graph.select(p < q, p - q, r) for p, q, r in zip(a, b, c)])
        else:
            op = generator.choice(["mul", "add", "min", "ratio"])
            arrays.append([graph.apply(str(op), p, q) for p, q in zip(a, b)])
    results = [arrays[-1], arrays[generator.integers(len(arrays))], arrays[-2]]
    return {row: x for rows, each in zip((X, Y, Z), results) for row, x in zip(rows, each)}


def run(lay_out, routine, table):
    layout = Layout()
    rows = np.array([layout.row(node) for node in (*X, *Y, *Z)])
    laid = lay_out(layout, routine)
    program = Program(((laid,),), layout.size)
    return laid, program.mapped(program.interpreted, table, np.column_stack([rows, rows]), rows)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32))
def test_rolling_changes_no_bit(seed):
    generator = np.random.default_rng(seed)
    routine = stratified_routine(generator)
    table = generator.normal(size=(3 * SIZE, 20))
    laid, rolled = run(Layout.tape, routine, table)
    assert isinstance(laid, RolledTape)
    np.testing.assert_array_equal(rolled, run(Layout.flat_tape, routine, table)[1])


def test_code_does_not_grow_with_the_strata():
    def size(ages):
        network = AgesByRegions(8, ages).model().inner.network
        parts = kernel_for(network, Ode(), (), ()).program.phases[0]
        bodies = {loop.body.fingerprint: loop.body for part in parts for loop in part.loops}
        return sum(len(body.code) for body in bodies.values())

    assert size(32) < 1.5 * size(12)  # for 2.7 times the compartments, and 4 times the terms


@pytest.mark.parametrize(
    "options",
    [{"method": "tau-leap"}, {"method": "euler-multinomial", "step": 0.5}, {"method": "gillespie"}],
    ids=lambda options: options["method"],
)
def test_seeded_runs_do_not_depend_on_rolling_or_threads(options, monkeypatch):
    def runs(name, threads):
        keys = AgesByRegions(4, 4, first_cases=20).model().inner.keywords()
        model = epiuq.Model(
            **keys | {"flows": [f"{name} = {keys['flows'][0]}", *keys["flows"][1:]]}
        )
        asked = {"replicates": 40, "seed": 1, "outputs": {"new": name}, **options}
        return epiuq.simulate(model, [2, 4], threads=threads, **asked)["new"].values

    monkeypatch.setattr(tape, "ROLL_FROM", 100)
    rolled = runs("rolled", 2)
    monkeypatch.setattr(tape, "ROLL_FROM", 10**9)
    monkeypatch.setattr("epiuq.compiler.program.MAX_COMPILED", 0)
    np.testing.assert_array_equal(rolled, runs("flat", 1))
    assert rolled.std() > 0
