"""The five published models, against values worked out independently of this package."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import epiuq
from tests.support import METHODS, PUBLISHED, assert_mean, assert_share, quiet, run, warned
from validation import published

# HIV then HBV: at the defaults, and in the small scenario.
R0 = {
    "dotia2019": ("2.299022 0.223178", "2.299049 2.064279"),
    "endashaw2022": ("0.465036 1.592502", "0.4650 1.5925"),
    "oguntolu2025": ("1.297266 0.483864", "1.6485 1.5054"),
    "shah2021": ("0.925445 0.132039", "1.513218 1.582022"),
    "yusuf2020": ("0.401961 1.024590", "2.4510 2.0492"),
}
PATHS = [
    (
        "dotia2019",
        20,
        "H1I H2I H1C H2C H1R H2R C_B R_B",
        "0.9212 0.6195 54.809 96.518 133.139 358.657 2560.86 5029.60",
    ),
    (
        "endashaw2022",
        10,
        "P1 P2 P3 P4 P5 P6 P7 P8 P9 P10",
        "74161.6 18768.8 41159.9 127.0 1082.5 73316.9 2158.4 228.5 4534.9 10103.9",
    ),
    ("oguntolu2025", 16, "N/1e6", "327.6"),
    ("shah2021", 1, "S V_B", "129.503 157.160"),
    ("shah2021", 20, "S V_B", "144.386 349.565"),
    ("yusuf2020", 10, "S/1e8 I_B/1e7 I_H/1e6 I_C/1e5", "5.094369 1.799480 1.638435 1.391243"),
    ("yusuf2020", 50, "S/1e9 I_B/1e7 I_H/1e5 I_C/1e3", "1.543494 1.856324 1.330701 1.976195"),
]
EXTINCTION = [
    ("dotia2019", "hiv", "H1 H2", "0.385732 0.457885"),
    ("dotia2019", "hbv", "I_B C_B", "0.524724 0.482062"),
    ("endashaw2022", "all", "P3 P4 P5", "0.6279 1.0000 0.1616"),
    (
        "oguntolu2025",
        "all",
        "I_H A_H T_H I_AB I_CB I_HAB",
        "0.5231 0.7373 0.8416 0.8239 0.6457 0.6147",
    ),
    (
        "oguntolu2025",
        "hiv",
        "I_H A_H T_H I_AB I_CB I_HAB",
        "0.5231 0.7373 0.8416 1.0000 1.0000 0.6657",
    ),
    (
        "oguntolu2025",
        "hbv",
        "I_H A_H T_H I_AB I_CB I_HAB",
        "1.0000 1.0000 1.0000 0.8239 0.6457 0.9105",
    ),
    ("shah2021", "hiv", "P_f P_ma P_mna", "0.578531 0.724033 0.708898"),
    ("shah2021", "hbv", "B_fI B_maI B_mnaI", "0.736754 0.640641 0.533827"),
    ("yusuf2020", "all", "I_B I_H I_C", "0.4880 0.4080 0.4344"),
    ("yusuf2020", "hiv", "I_B I_H I_C", "1.0000 0.4080 0.5889"),
    ("yusuf2020", "hbv", "I_B I_H I_C", "0.4880 1.0000 0.6235"),
]
ELASTICITIES = [
    (
        "oguntolu2025",
        {},
        "hiv",
        "beta_H r z sigma1 e7 c2 alpha theta eta gamma eps1 pi c1 sigma2 delta_H phi1",
        "0.9248 -0.8537 -0.8537 -0.5529 0.5314 0.2262 -0.1821 -0.1760 -0.1461 0.1025 0.0752 0.0752 "
        "0.0471 -0.0424 -0.0030 -0.0003",
    ),
    (
        "oguntolu2025",
        {"e7": 1},
        "hiv",
        "beta_H r sigma1 sigma2 eta delta_H c1 c2 theta eps1 pi",
        "0.9582 -0.8845 -0.5468 -0.0439 -0.1424 -0.0031 0.0488 0.2343 -0.2638 0.0418 0.0418",
    ),
    (
        "oguntolu2025",
        {},
        "hbv",
        "beta_B r alpha gamma psi tau1 tau2 delta_B eps2 theta",
        "0.9773 -0.9021 -0.7540 0.4245 0.5279 -0.7218 -0.6094 -0.1108 0.0227 0.2436",
    ),
    ("yusuf2020", {}, "hbv", "gamma mu mu_B", "1.0000 -0.0984 -0.9016"),
    ("yusuf2020", {}, "hiv", "tau mu mu_H", "1.0000 -0.1176 -0.8824"),
    (
        "endashaw2022",
        {},
        "hbv",
        "tau1 h1 omega d1 eta d0 r2 d3 alpha1",
        "0.5127 0.4873 0.0278 -0.0052 -0.0306 -0.0484 -0.1546 -0.2062 -0.6186",
    ),
    (
        "endashaw2022",
        {},
        "hiv",
        "tau2 h2 d0 d2 alpha2 zeta d4",
        "0.8889 0.1111 -0.0172 -0.2222 -0.4092 -0.4092 -0.5735",
    ),
    (
        "shah2021",
        {},
        "hiv",
        "beta B beta_P beta_Pf beta_Pma beta_Pmna mu delta alpha_2",
        "0.000075 1.00 0.471 0.156 0.350 0.0225 -1.28 -0.395 -0.0186",
    ),
    ("shah2021", {}, "hbv", "beta B beta_P mu delta", "0.0000099 1.00 0.000 -0.379 -0.761"),
]
EQUILIBRIA = [
    ("dotia2019", {}, "hiv", "S V H1 H2", "3019.86 18000.79 9517.57 17033.80"),
    (
        "endashaw2022",
        {},
        "hbv",
        "P1 P2 P3 P6 P9 P10",
        "369693.3 27666.4 40315.6 503945.5 705523.7 14398.4",
    ),
    ("endashaw2022", {"tau2": 0.7}, "hiv", "P4", "8313"),
    (
        "endashaw2022",
        {"tau1": 0, "tau2": 0, "alpha3": 0, "h1": 0.5, "h2": 0.55},
        "hiv + hbv",
        "P1 P2 P3 P4 P5 P6 P7 P9 P10",
        "25659.8 17011.9 2726.7 4819.8 29932.5 34083.2 49790.3 112443.9 973.8",
    ),
    ("shah2021", {"beta_Pf": 0.002, "beta_B": 0.06}, "hbv", "S V_B R_B", "91.61 224.481 148.026"),
    (
        "yusuf2020",
        {"Pi": 12, "gamma": 0.25, "tau": 0.25},
        "hiv + hbv",
        "S I_B I_H I_C",
        "61.2 22.1 34.3 23.9",
    ),
    (
        "yusuf2020",
        {"Pi": 40.92, "mu_B": 0, "mu_H": 0},
        "hiv + hbv",
        "S I_B I_H I_C",
        "265.7143 732.3345 61.64571 2350.306",
    ),
    ("oguntolu2025", {"Lambda": 4.27}, "hiv", "I_H", "4.0126"),
]


def assert_digits(values, printed):
    """Equal to the last digit printed."""
    for value, text in zip(np.ravel(values), printed.split(), strict=True):
        assert value == pytest.approx(float(text), abs=0.51 * 10.0 ** -len(text.partition(".")[2]))


@pytest.mark.parametrize("name", PUBLISHED)
def test_r0(name):
    for scenario, printed in zip((None, "small"), R0[name]):
        assert_digits(epiuq.r0(epiuq.load(name, scenario=scenario)), printed)


@pytest.mark.parametrize(("name", "time", "outputs", "printed"), PATHS)
def test_trajectories(name, time, outputs, printed):
    assert_digits(
        run(epiuq.load(name), [time], outputs=outputs.split(), rtol=1e-9).to_dataarray(), printed
    )


@pytest.mark.parametrize(("name", "pathogen", "cases", "printed"), EXTINCTION)
def test_extinction_tables(name, pathogen, cases, printed):
    found = epiuq.introductions(epiuq.load(name, scenario="small"))["probability"]
    assert_digits(found.sel(pathogen=pathogen, case=cases.split()), printed)


@pytest.mark.parametrize(("name", "values", "pathogen", "parameters", "printed"), ELASTICITIES)
def test_elasticities(name, values, pathogen, parameters, printed):
    found = epiuq.elasticities(epiuq.load(name).replace(parameters=values))
    assert_digits(found.sel(pathogen=pathogen, parameter=parameters.split()), printed)


@pytest.mark.parametrize(("name", "values", "kind", "compartments", "printed"), EQUILIBRIA)
def test_equilibria(name, values, kind, compartments, printed):
    assert_digits(
        published.state(epiuq.load(name).replace(parameters=values), kind, *compartments.split()),
        printed,
    )


def test_thresholds_and_invasion():
    assert_digits(epiuq.threshold(epiuq.load("shah2021"), "beta_Pf")[0], "0.000463")
    assert_digits(epiuq.threshold(epiuq.load("oguntolu2025"), "beta_B")[1], "1.9693")
    assert_digits(
        [epiuq.threshold(epiuq.load("endashaw2022"), p)[k] for k, p in enumerate(("tau2", "tau1"))],
        "0.6883 0.1097",
    )
    assert_digits(
        epiuq.invasion(epiuq.load("shah2021", scenario="small")).sel(
            pathogen="hiv", resident="hbv"
        ),
        "0.956240",
    )


def test_the_backward_bifurcation_of_oguntolu2025():
    model = epiuq.load("oguntolu2025")
    bistable = model.replace(parameters={"e9": 0.6, "beta_B": 1.6, "beta_H": 0.1, "Lambda": 77.65})
    found = epiuq.equilibria(bistable)
    assert_digits(epiuq.r0(bistable), "0.2387 0.8145")
    assert found["stable"].values.tolist() == [True, False, True]
    assert_digits(
        [found["S"][1:], found["I_CB"][1:], found["eigenvalue_real"][1:, 0]],
        "1840.020 506.019 77.664 939.555 0.00491 -0.00869",
    )
    branches = epiuq.bifurcation(bistable, "beta_B", (1, 3))
    assert_digits(branches["value"][branches["fold"]], "1.3686")
    for values, around in (
        ({}, [0.25185, 0.25195]),
        ({"gamma": 0.05, "psi": 0.7}, [0.55065, 0.55075]),
    ):
        backward = epiuq.criticality(
            model.replace(parameters=values), "beta_B", samples={"e9": around}
        )["backward"]
        assert backward.sel(pathogen="hbv").values.tolist() == [0, 1]
    assert epiuq.criticality(model, "beta_H")["backward"].sel(pathogen="hiv") == 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", PUBLISHED)
def test_every_model_runs_under_every_solver(name, method):
    model = epiuq.load(name)
    if sum(model.compartments.values()) > 1e6 and method == "gillespie":
        model = model.replace(
            compartments={key: round(count / 1000) for key, count in model.compartments.items()}
        )
    with quiet():
        shares = run(model, [0.1], method, 64)["prevalence"].values.reshape(-1, 2)
    exact = run(model, [0.1], rtol=1e-10)["prevalence"].values[0]
    assert_mean(np.tile(shares, (2, 1)) if method == "ode" else shares, exact, bias=1e-3)


def test_tau_leap_serves_small_classes_beside_huge_ones():
    model = epiuq.load("oguntolu2025")
    runs, exact = run(model, [10], "tau-leap", 400), run(model, [10])
    for name in model.compartments:
        assert_mean(runs[name], exact[name].values, bias=0.001)


@pytest.mark.parametrize("name", PUBLISHED)
def test_every_corner_of_the_priors_is_valid_and_settles(name):
    for scenario in (None, "small"):
        model = epiuq.load(name, scenario=scenario)
        corners = np.array(
            list(
                itertools.product(*(prior.support for prior in model.inner.values.priors.values()))
            )
        )
        samples = dict(zip(model.priors, corners[:: 1 + 2 * (len(corners) > 2000)].T))
        assert np.isfinite(epiuq.evaluate(model, "endemic(prevalence)", samples=samples)).all()


def test_unbounded_growth_is_reported():
    with warned("grows without bound"):
        found = epiuq.equilibria(epiuq.load("endashaw2022", scenario="published"))
    assert found["kind"].values.tolist() == ["disease-free"] and found.attrs["unbounded"]


@pytest.mark.parametrize("name", PUBLISHED)
def test_a_submodel_is_the_model_without_those_cases(name):
    model = epiuq.load(name)
    alone = epiuq.submodel(model, "hiv")
    assert (
        list(alone.pathogens) == ["hbv"]
        and epiuq.Model(**alone.to_dict()).parameters.keys() < model.parameters.keys()
    )
    emptied = model.replace(compartments=dict.fromkeys(model.pathogens["hiv"], 0))
    assert_allclose(
        run(alone, [5])["prevalence"].item(), run(emptied, [5])["prevalence"][0, 1], rtol=1e-6
    )


def scaled(name, factor):
    """The small scenario with more people and the same R0."""
    model = epiuq.load(name, scenario="small")
    infected = {each for members in model.pathogens.values() for each in members}
    inflows = {
        "dotia2019": ["pi"],
        "endashaw2022": ["Lambda"],
        "oguntolu2025": ["Lambda"],
        "shah2021": ["B"],
        "yusuf2020": ["Pi"],
    }
    values = {key: model.parameters[key] * factor for key in inflows[name]}
    if name == "shah2021":  # mass action
        values |= {
            key: value / factor
            for key, value in model.parameters.items()
            if key.startswith("beta_")
        }
    return model.replace(
        parameters=values,
        compartments={k: v * factor for k, v in model.compartments.items() if k not in infected},
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLISHED)
def test_simulated_extinction_meets_the_theory_in_a_larger_population(name):
    for factor, method, runs in ((10, "gillespie", 5000), (1000, "tau-leap", 10_000)):
        model = scaled(name, factor)
        found = epiuq.extinction(model, method=method, replicates=runs, seed=1)
        assert_share(found["probability"], runs, epiuq.extinction(model)["probability"])


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_page_in_the_docs_is_current(name):
    assert published.refreshed(name) == (published.PAGES / f"{name}.md").read_text()
