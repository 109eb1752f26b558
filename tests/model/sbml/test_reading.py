import libsbml
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import epiuq
from tests.support import SHARED, needs_shared, refused, run
from validation import dsmts

CASES = dsmts.cases(SHARED / "dsmts") or [pytest.param(None, marks=needs_shared)]


def add(create, math=None, **attributes):
    element = create()
    for name, value in attributes.items():
        getattr(element, "set" + name[0].upper() + name[1:])(value)
    if math:
        element.setMath(libsbml.parseL3Formula(math))
    return element


def document(level=(3, 1), law="decay(k, X) * cell"):
    """X decays as a concentration in a compartment of size 2."""
    doc = libsbml.SBMLDocument(*level)
    model = doc.createModel()
    add(model.createFunctionDefinition, "lambda(a, b, a * b)", id="decay")
    add(model.createCompartment, id="cell", size=2, constant=True)
    common = {"compartment": "cell", "hasOnlySubstanceUnits": False, "constant": False}
    add(model.createSpecies, id="X", initialConcentration=50, boundaryCondition=False, **common)
    add(model.createSpecies, id="level", initialAmount=7, boundaryCondition=True, **common)
    add(model.createParameter, id="k", value=99, constant=False)
    reaction = add(model.createReaction, id="loss", reversible=False, fast=False)
    add(reaction.createReactant, species="X", stoichiometry=1, constant=True)
    add(reaction.createProduct, species="level", stoichiometry=1, constant=True)
    kinetics = add(reaction.createKineticLaw, law)
    add(
        kinetics.createLocalParameter if level[0] == 3 else kinetics.createParameter,
        id="k",
        value=0.5,
    )
    return doc, model


def loaded(tmp_path, doc):
    (tmp_path / "m.xml").write_text(libsbml.writeSBMLToString(doc))
    return epiuq.load(tmp_path / "m.xml")


def event(model, when, delay=None, **sets):
    made = add(model.createEvent, id="reset", useValuesFromTriggerTime=True)
    add(made.createTrigger, when, initialValue=True, persistent=True)
    for name, formula in sets.items():
        add(made.createEventAssignment, formula, variable=name)
    return add(made.createDelay, delay) if delay else made


@pytest.mark.parametrize("level", [(2, 4), (3, 1), (3, 2)])
def test_functions_local_parameters_sizes_rules_and_events(tmp_path, level):
    doc, model = document(level)
    add(model.createParameter, id="twice", constant=False)
    add(model.createAssignmentRule, "2 * X", variable="twice")
    add(model.createParameter, id="start", constant=True)
    add(model.createInitialAssignment, "twice + k", symbol="start")
    event(model, "time >= 2", delay="0", X="start")
    runs = run(loaded(tmp_path, doc), [1, 2, 3])
    np.testing.assert_allclose(runs["X"], [100 * np.exp(-0.5), 398, 398 * np.exp(-0.5)], rtol=1e-6)
    assert (runs["twice"] == runs["X"]).all() and (runs["level_"] == 7).all()


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("piecewise(1, time < 0.5, 3)", 2),
        (
            "piecewise(" + ", ".join(f"{k}, time < {(k + 1) / 100}" for k in range(100)) + ", 0)",
            49.5,
        ),
        (" + ".join(["0.01"] * 300), 3),
        ("log(2, 8) + ln(exponentiale) + root(3, 8) + log10(100)", 8),
        ("ceil(1.2) + (-2)^2 - -1 + 8 / (4 / 2) - (3 - 1)", 9),
        ("tanh(0.3) + cosh(0.2) + tan(0.1)", np.tanh(0.3) + np.cosh(0.2) + np.tan(0.1)),
        (
            "factorial(4) + arcsinh(2) + arcsech(0.5) + cot(1)",
            24 + np.arcsinh(2) + np.arccosh(2) + 1 / np.tan(1),
        ),
    ],
    ids=range(7),
)
def test_mathematics(tmp_path, formula, value):
    assert 100 - run(loaded(tmp_path, document(law=formula)[0]), [1])["X"].item() == pytest.approx(
        value
    )


def test_an_imported_model_takes_pathogens_and_priors(tmp_path):
    doc, model = document()
    reaction = add(model.createReaction, id="spread", reversible=True, fast=False)
    add(reaction.createProduct, species="X", stoichiometry=1, constant=True)
    add(reaction.createKineticLaw, "cell * (k * X - X)")
    extended = loaded(tmp_path, doc).replace(pathogens={"x": ["X"]}, priors={"k": "uniform(3, 6)"})
    drawn = epiuq.sample(extended, 5, seed=0)
    np.testing.assert_allclose(epiuq.r0(extended, samples=drawn)[:, 0], drawn["k"] / 1.5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: add(m.createAlgebraicRule, "k - 1"), "algebraic rule"),
        (lambda m: event(m, "time > 1", delay="2", k="1"), "delay of event 'reset'"),
        (lambda m: add(event(m, "time > 1", k="1").createPriority, "k"), "priority"),
        (lambda m: m.getReaction(0).setFast(True), "fast reaction"),
        (
            lambda m: (
                m.getReaction(0).getKineticLaw().setMath(libsbml.parseL3Formula("delay(X, 1)"))
            ),
            "reaction 'loss'.*'delay'",
        ),
        (lambda m: m.getParameter(0).unsetValue(), "'k' has no value"),
    ],
)
def test_what_is_unsupported_is_refused_by_name(tmp_path, change, message):
    doc, model = document()
    change(model)
    with refused(message):
        loaded(tmp_path, doc)


@pytest.mark.parametrize(
    "text", ["<sbml>", "<a>" * 5000, "<!DOCTYPE a [<!ENTITY b 'c'>]><a/>", "<html/>"], ids=range(4)
)
def test_other_xml_is_refused(tmp_path, text):
    (tmp_path / "m.xml").write_text(text)
    with refused("m.xml"):
        epiuq.load(tmp_path / "m.xml")


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: case and case.name)
def test_the_discrete_stochastic_suite(case):
    assert dsmts.exact_verdicts(case)[-1].passes
    assert dsmts.exact_verdicts(case, is_large=True)[-1].passes
    leap = dsmts.judge(case, "tau-leap", 1)
    assert max(leap.mean_excess, leap.sd_excess) < 0.02


SEMANTIC = sorted((SHARED / "sbml-semantic").glob("0*")) or [pytest.param(None, marks=needs_shared)]


@pytest.mark.parametrize("case", SEMANTIC, ids=lambda case: case and case.name)
def test_the_semantic_suite(case):
    lines = (case / f"{case.name}-settings.txt").read_text().splitlines()
    settings = {key: rest.strip() for key, _, rest in (line.partition(":") for line in lines)}
    expected = pd.read_csv(case / f"{case.name}-results.csv", index_col=0).rename(columns=str.strip)
    path = case / f"{case.name}-sbml-l3v2.xml"
    doc = libsbml.readSBML(str(path))
    outputs = {name: name for name in expected}
    for name in filter(None, settings["concentration"].replace(" ", "").split(",")):
        outputs[name] += f" / {doc.getModel().getSpecies(name).getCompartment()}"
    found = epiuq.simulate(epiuq.load(path), expected.index, outputs=outputs).to_dataarray().T
    assert_allclose(found, expected, float(settings["relative"]), float(settings["absolute"]))


def equations(tmp_path, slopes, **values):
    """A model written wholly as rate rules on parameters."""
    doc = libsbml.SBMLDocument(3, 2)
    model = doc.createModel()
    for name, value in values.items():
        add(model.createParameter, id=name, value=value, constant=name not in slopes)
    for name, slope in slopes.items():
        add(model.createRateRule, slope, variable=name)
    return loaded(tmp_path, doc)


def test_rate_rules_become_flows_that_give_r0(tmp_path):
    slopes = {
        "S": "m * 1000 - b * S * (I + A / 2) / 1000 - m * S",
        "E": "b * S * I / 1000 + b * S * (A / 2) / 1000 - (s + m) * E",
        "I": "p * s * E - (g + m) * I",
        "A": "(1 - p) * s * E - g * A - m * A",
    }
    rates = {"b": 0.9, "s": 0.3, "g": 0.25, "m": 0.01, "p": 0.6}
    model = equations(tmp_path, slopes, S=999, E=1, I=0, A=0, **rates)
    model = model.replace(pathogens={"x": ["E", "I", "A"]})
    assert epiuq.r0(model).item() == pytest.approx(0.9 * 0.3 / 0.31 * (0.6 + 0.4 / 2) / 0.26)
    for analysis in (lambda: run(model, method="gillespie"), lambda: epiuq.extinction(model)):
        with refused("rate rule.*ode_only=None"):
            analysis()
    assert run(model.replace(ode_only=None), [5], "gillespie", 3)["S"].min() > 900


@pytest.mark.parametrize("fast", [1, 1e7], ids=["mild", "stiff"])
def test_a_variable_may_fall_below_zero(tmp_path, fast):
    slopes = {"x": "y", "y": "-x", "z": "k * (x - z)", "w": "piecewise(1, x < 0, 0)"}
    runs = run(equations(tmp_path, slopes, x=1, y=0, z=1, w=0, k=fast), [3, 4])
    assert_allclose(runs["x"], np.cos([3, 4]), rtol=1e-5)
    assert_allclose(runs["w"], np.array([3, 4]) - np.pi / 2, rtol=1e-5)
    assert (runs["z"][-1] < 0).all()


def test_a_net_rate_that_turns_negative_runs_backwards(tmp_path):
    doc, model = document(law="0 * X")
    reaction = add(model.createReaction, id="growth", reversible=False, fast=False)
    add(reaction.createProduct, species="X", stoichiometry=1, constant=True)
    add(reaction.createKineticLaw, "cell * X * (1 - X / 10)")
    model = loaded(tmp_path, doc)
    assert run(model, [1])["X"].item() == pytest.approx(20 / (1 - 0.8 / np.e))
    assert (run(model, [30], "gillespie", 20)["X"] == 20).all()


def test_a_fractional_stoichiometry(tmp_path):
    doc, model = document()
    model.getReaction(0).getReactant(0).setStoichiometry(0.3)
    model = loaded(tmp_path, doc)
    assert run(model, [2])["X"].item() == pytest.approx(100 * np.exp(-0.3))
    with refused("stoichiometry of reaction 'loss'"):
        run(model, [2], "tau-leap")


def test_faults_in_annotations_change_nothing(tmp_path):
    text = libsbml.writeSBMLToString(document()[0])
    faulty = "<notes>no XHTML</notes><annotation><a/><a/></annotation><annotation/><listOfFunc"
    (tmp_path / "m.xml").write_text(text.replace("<listOfFunc", faulty, 1))
    assert run(epiuq.load(tmp_path / "m.xml"), [2])["X"].item() == pytest.approx(100 / np.e)
