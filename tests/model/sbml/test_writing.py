"""Models written as SBML, judged by libSBML's validator and by another simulator."""

import libsbml
import numpy as np
import pytest
from numpy.testing import assert_allclose

import epiuq
from epiuq.model.loading import built_in_models
from tests.support import quiet, run, warned

AWKWARD = quiet()(epiuq.Model)(
    name="<b>&",
    strata={"age": ["0-4", "5+"]},
    flows=[
        "new = S[age] -> I[age] : β * term * S[age] * sum(I) / N",
        "I[age] -> : half * I[age] * (I[age] > 1)",
        "S[age] -> V : doses",
        "2 V -> S['5+'] : 0.001 * V^2 * min(t, 20) / 20",
    ],
    compartments={"S[age]": [300, "2 * size"], "I[age]": 2, "V": 0},
    parameters={"β": 0.5, "gamma": 0.4, "half": "gamma / 2", "size": 400, "doses": 4},
    expressions={"N": "sum(S) + sum(I) + V", "same": "N", "reported": "0.5 * sum(new)"},
    tables={
        "term": {
            "times": np.arange(10, 30),
            "values": 1 + np.arange(20) % 3 / 4,
            "interpolation": "linear",
        }
    },
    events=[{"at": 20, "set": {"gamma": 0.8}}, {"when": "V > 40", "set": {"doses": "doses / 2"}}],
    times={"start": 10, "stop": 40, "step": 2},
)
MODELS = {name: epiuq.load(name) for name in built_in_models()} | {"awkward": AWKWARD}


@pytest.mark.parametrize("name", MODELS)
def test_an_exported_model_is_valid_and_has_the_same_ode(name, tmp_path):
    model = MODELS[name]
    with warned("SBML cannot hold all of"):
        epiuq.export_sbml(model, path := tmp_path / "model.xml")
    document = libsbml.readSBML(str(path))
    document.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)
    document.checkConsistency()
    problems = map(document.getError, range(document.getNumErrors()))
    assert [each.getMessage() for each in problems if not each.isWarning()] == []

    species = {each.getName(): each.getId() for each in document.getModel().getListOfSpecies()}
    centres = {noise.node.value: noise.centre for noise in model.inner.network.noises}
    with quiet():
        plain = model.replace(expressions=centres) if centres else model
    quoted = {
        f"x{k}": label.replace("[", "['").replace("]", "']") for k, label in enumerate(species)
    }
    ours = run(plain, outputs=quoted, rtol=1e-10).to_dataarray().values
    times = model.times - model.start
    back = run(epiuq.load(path), times, outputs=list(species.values()), rtol=1e-10)
    tolerances = {"rtol": 1e-5, "atol": 1e-8 * ours.max()}
    assert_allclose(back.to_dataarray(), ours, **tolerances)

    simulator = pytest.importorskip("roadrunner").RoadRunner(str(path))
    simulator.integrator.relative_tolerance = 1e-11
    theirs = simulator.simulate(times=times, selections=list(species.values()))
    assert_allclose(np.asarray(theirs).T, ours, **tolerances)


@pytest.mark.parametrize(
    "event", [{"when": "t == 25", "set": {"I": "0.5 * I"}}, {"at": 25, "set": {"S": 0, "I": 0}}]
)
def test_an_equality_in_time_fires_and_an_emptied_group_stays_empty(event, tmp_path):
    flows = ["S -> I : 0.3 * S * I / (S + I)", "I -> S : 0.2 * I"]
    model = epiuq.Model(flows=flows, compartments={"S": 990, "I": 10}, events=[event])
    epiuq.export_sbml(model, tmp_path / "model.xml")
    simulator = pytest.importorskip("roadrunner").RoadRunner(str(tmp_path / "model.xml"))
    theirs = np.asarray(simulator.simulate(0, 60, 7, ["I"]))[-1, 0]
    assert theirs == pytest.approx(run(model, [60])["I"].item(), rel=1e-3)


def test_what_is_left_out_is_named(tmp_path):
    with warned(r"priors.*observations.*noise \(drift is held"):
        epiuq.export_sbml(epiuq.load("influenza"), tmp_path / "model.xml")
    with warned(r"time 0 is t = 10.*reported"):
        epiuq.export_sbml(AWKWARD, tmp_path / "model.xml")
