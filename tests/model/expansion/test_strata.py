import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import epiuq
from benchmarks.workloads import stratified
from tests.support import assert_mean, assert_share, refused, run

CONTACTS, SIZES = np.array([[10, 2], [4, 6]]), np.array([2000, 1000])
TEXT = """
flows = [
  "S[age] -> I[age] : beta * S[age] * sum(C[age, b] * I[b] / N[b] for b in age)",
  "cured = I[age] -> R[age] : 0.25 * I[age]",
]
strata = { age = ["child", "adult"] }
compartments = { "S[age]" = [1999, 1000], "I[age]" = [1, 0], "R[age]" = 0 }
parameters = { beta = 0.05, "C[age, age]" = { csv = "c.csv" } }
expressions = { "N[age]" = "S[age] + I[age] + R[age]" }
pathogens = { flu = ["I"] }
"""


def aged(tmp_path, matrix="10,2\n4,6\n"):
    (tmp_path / "c.csv").write_text(matrix)
    (tmp_path / "m.toml").write_text(TEXT)
    return epiuq.load(tmp_path / "m.toml")


@pytest.mark.parametrize(
    "matrix", ["10,2\n4,6", ",adult,child\nadult,6,4\nchild,2,10", "child;adult\n10,0;2\n4;6"]
)
def test_r0_with_a_contact_matrix(tmp_path, matrix):
    assert epiuq.r0(aged(tmp_path, matrix)).item() == pytest.approx(2.2928, abs=5e-5)
    assert aged(tmp_path, matrix).parameters["C[child,adult]"] == 2


@pytest.mark.parametrize("matrix", ["10,2", "x,young,old\nyoung,1,2\nold,3,4", "1,2\n3,four"])
def test_a_matrix_that_does_not_fit_is_refused(tmp_path, matrix):
    with refused("c.csv"):
        aged(tmp_path, matrix)


def test_outputs_keep_their_strata(tmp_path):
    model = aged(tmp_path)
    runs = run(
        model,
        [0, 20],
        outputs={
            "I": "I",
            "share": "I / N",
            "by age": "prevalence[age]",
            "new": "incidence[age]",
            "all": "incidence",
            "S": "S",
        },
    )
    assert runs["I"].dims == ("time", "age") and runs["new"].dims == ("time", "age", "pathogen")
    np.testing.assert_allclose(runs["share"], runs["by age"][..., 0])
    np.testing.assert_allclose(runs["new"][1, :, 0], runs["S"][0] - runs["S"][1])
    assert runs["all"][1].item() == pytest.approx(runs["new"][1].sum())


def test_priors_on_arrays_and_elements(tmp_path):
    model = aged(tmp_path)
    drawn = epiuq.sample(
        model,
        500,
        priors={"C": "uniform(0.9 * C, 1.1 * C)", "C[adult, adult]": "uniform(0, 1)"},
        seed=0,
    )
    assert list(drawn) == ["C[child,child]", "C[child,adult]", "C[adult,child]", "C[adult,adult]"]
    assert_mean(drawn.to_dataarray().T, [10, 2, 4, 0.5])
    matrices = drawn.to_dataarray().values.T.reshape(-1, 2, 2)
    np.testing.assert_allclose(
        epiuq.r0(model, samples=drawn)[:, 0], 0.2 * np.linalg.eigvals(matrices).real.max(axis=1)
    )


def test_extinction_by_stratum(tmp_path):
    model, q = aged(tmp_path), np.zeros(2)
    infects = 0.05 * CONTACTS * SIZES[:, None] / SIZES
    for _ in range(500):
        q = 0.25 / (0.25 + (1 - q) @ infects)
    np.testing.assert_allclose(epiuq.introductions(model)["probability"][:, 0], q)
    assert_share(
        epiuq.extinction(model, method="gillespie", replicates=10_000, seed=1)["probability"],
        10_000,
        q[0],
    )


def test_ageing_and_movement():
    model = epiuq.Model(
        strata={"age": ["0-4", "5+"], "patch": ["a", "b"]},
        compartments={"X[age, patch]": 0, "X['0-4', a]": 100},
        parameters={"M[patch, patch]": [[0, 0.3], [0.1, 0]]},
        flows=[
            "X[age, patch] -> X[age + 1, patch] : 0.2 * X[age, patch]",
            "X[age, patch] -> X[age, q] : M[patch, q] * X[age, patch] for q in patch",
        ],
    )
    generator = np.kron([[-0.2, 0], [0.2, 0]], np.eye(2)) + np.kron(
        np.eye(2), [[-0.3, 0.1], [0.3, -0.1]]
    )
    exact = (expm(3 * generator) @ [100, 0, 0, 0]).reshape(2, 2)
    np.testing.assert_allclose(run(model, [3])["X"][0], exact, rtol=1e-6)
    assert_mean(run(model, [3], "gillespie")["X"][:, 0], exact)


@pytest.mark.slow
def test_640_compartments_run_and_give_r0():
    model = stratified(10)
    assert len(model.compartments) == 640 and epiuq.r0(model).item() == pytest.approx(2)
    ode, leaps = (
        run(model, [5], method, 16, outputs=["sum(N)", "sum(E)"]) for method in ("ode", "tau-leap")
    )
    assert (leaps["sum(N)"] == 1_600_020).all()
    assert_mean(leaps["sum(E)"], ode["sum(E)"].values)


def test_labelled_values_are_matched_by_label(tmp_path):
    sizes, model = pd.Series({"adult": 1, "child": 2}), aged(tmp_path)
    matrix = pd.DataFrame(CONTACTS, ["child", "adult"], ["child", "adult"]).iloc[::-1, ::-1]
    changed = model.replace(compartments={"S": sizes}, parameters={"C": matrix})
    assert changed.compartments["S[child]"] == 2 and changed.parameters == model.parameters
    with refused("labels"):
        model.replace(compartments={"S": sizes.rename({"adult": "old"})})
