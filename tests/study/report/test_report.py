"""The report's findings follow the results, and its figures can be read."""

import itertools
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.text import Text

from epiuq.model.glossary import Glossary
from epiuq.study.report import figures, tables
from epiuq.study.report.outline import MAX_FINDINGS
from epiuq.study.report.wording import during, figure, fine_percent, percent, when
from epiuq.study.running import carry_out
from tests.support import ROOT

MODEL = """
time_unit = "day"
start_date = 2025-01-04
flows = ["new = S -> I : beta * S * I / 1e6", "I -> R : gamma * I"]
compartments = { S = 1000000, I = "first", R = 0 }
pathogens = { flu = ["I"] }
observations = { cases = "poisson(new)" }
labels = { flu = "Influenza A", cases = "reported cases" }
scenarios.masks.parameters = { beta = "0.5 * beta" }

[parameters]
beta = { value = 0.5, about = "transmission", unit = "per day" }
gamma = { value = 0.25, about = "recovery", unit = "per day" }
first = 1
"""
GROWING = [5, 7, 8, 11, 13, 18, 22, 29, 37, 47]
FITTED = """
data = "cases.csv"
parameters = { first = 10 }
priors = { beta = "uniform(0.05, 1)" }
[analyses]
fit = { kind = "calibrate", ess = 200 }
"""


@pytest.fixture
def findings(tmp_path):
    def of(study, cases=GROWING, **values):
        (tmp_path / "model.toml").write_text(MODEL)
        (tmp_path / "study.toml").write_text(f'model = "model.toml"\n{study}')
        table = pd.DataFrame({"t": range(1, len(cases) + 1), "cases": cases})
        table.to_csv(tmp_path / "cases.csv", index=False)
        summary = carry_out(tmp_path / "study.toml", tmp_path, values, 1, {}, lambda _: None)
        assert not summary.failures
        return " ".join(summary.findings)

    return of


def test_r0_and_extinction(findings):
    study = "[analyses.r0]\n[analyses.extinction]"
    assert findings(study) == (
        "R0 of Influenza A is 2.00, which is above the epidemic threshold of 1. "
        "The probability that Influenza A dies out before a major outbreak is 50.0%."
    )
    assert re.search("is 0.800, which is not above .* is 100%", findings(study, beta=0.2))


def test_a_finding_names_its_instant_where_rates_change(findings):
    study = """
    events = [{ at = 10, set = { beta = 0.2 } }]
    [analyses]
    before = { kind = "r0" }
    after = { kind = "r0", time = 2025-01-20 }
    threshold = { parameter = "gamma", time = 12 }
    """
    found = findings(study)
    assert "R0 of Influenza A on 4 January 2025 is 2.00" in found
    assert "R0 of Influenza A on 20 January 2025 is 0.800" in found
    assert "at which R0 = 1 on 16 January 2025 is 0.200" in found


@pytest.mark.parametrize(
    ("kind", "phrase"), [("sobol", "comes mostly from {}, which"), ("shapley", "measure {} next")]
)
def test_the_wider_prior_is_named(findings, kind, phrase):
    for wide, narrow, name in (("beta", "gamma", "transmission"), ("gamma", "beta", "recovery")):
        priors = f'priors = {{ {wide} = "uniform(0.2, 0.6)", {narrow} = "uniform(0.3, 0.31)" }}'
        found = findings(f'{priors}\n[analyses.{kind}]\noutput = "R0"')
        assert phrase.format(f"{name} ({wide})") in found
        assert re.search(r"(99|100|over 99.5)% of the variance", found)


def test_a_fit_its_past_and_its_forecast(findings, tmp_path):
    study = FITTED + (
        'reconstruct = { samples = "fit", outputs = ["Rt"] }\n'
        'forecast = { samples = "fit", times = [11, 12] }\n'
        'averted = { samples = "fit", times = [11, 12], intervention = "masks" }'
    )
    growing = findings(study)
    median = xr.load_dataset(tmp_path / "forecast.nc")["cases"].sel(bound="median")[0, -1].item()
    page = tmp_path / "report.html"
    assert "holds 10 of the 10 values of reported cases" in page.read_text(encoding="utf-8")
    assert "holds 10 of" not in growing
    assert "infects more than one other" in growing
    assert re.search(rf", and {median:.0f} \(95% band [^)]*\) on 16 January 2025", growing)
    assert re.search(r"“masks” averts .*, or 6\d%", growing)  # growth stops: 1 - 0.5 * 0.5 / 0.65
    findings(study, [1, 1, 0, 1, 0, 0, 1, 0, 0, 40])
    assert re.search(r"holds \d of the 10 values", page.read_text(encoding="utf-8"))
    assert "infects fewer than one other" in findings(study, [1, 1, 0, 1, 0, 0, 0, 0, 0, 0])


def test_a_report_says_what_was_fitted_and_what_was_not(findings, tmp_path):
    study = "events = [{ at = 20, set = { gamma = 0.3 } }]" + FITTED
    assert "does not use the fit" in findings(f"{study}r0 = {{}}")
    assert "does not use the fit" not in findings(f'{study}r0 = {{ samples = "fit" }}')
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "taking cases ~ poisson(new)" in page
    assert "at 20: gamma = 0.3" in page


@pytest.mark.parametrize(("method", "has_state"), [("ode", False), ("tau-leap", True)])
def test_the_unknown_state_is_named_among_the_sources(findings, tmp_path, method, has_state):
    findings(
        FITTED.replace("ess = 200", f'ess = 100, method = "{method}"')
        + 'forecast = { samples = "fit", times = [11], replicates = 2 }'
    )
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "The last variance of reported cases" in page
    assert ("with the state at the origin" in page) == has_state


def test_a_backtest_says_who_won(findings):
    study = FITTED.replace(
        'fit = { kind = "calibrate",', "backtest = { origins = [7], horizon = 3,"
    )
    assert re.search("model beat the naive .* held 3 of 3", findings(study))
    assert re.search("did not beat .* held 0 of 3", findings(study, GROWING[:7] + [14] * 3))


def test_a_fit_that_has_not_converged_says_so_first(findings):
    study = FITTED.replace("ess = 200", "steps = 10, particles = 2, method = 'gillespie'")
    assert findings(study, [5, 30, 2, 40, 1, 60]).startswith("The fit has not converged")


def test_many_analyses_open_with_a_few_findings_and_fold_the_rest(findings, tmp_path):
    study = "\n".join(f'[analyses.r{k}]\nkind = "r0"\ntime = {k}' for k in range(9))
    assert findings(study).count("R0 of") == MAX_FINDINGS
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert len(re.findall(r"<section [^>]*>\s*<details>", page)) == 9


def test_hostile_labels_stay_text_in_the_page_and_its_figures(findings, tmp_path):
    hostile = "</svg><script>$a_$"
    labels = f'labels = {{ flu = "{hostile}", I = "{hostile}", beta = "{hostile}" }}'
    findings(f'{labels}\npriors.beta = "uniform(0, 1)"\n[analyses.morris]\noutput = "R0"')
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script>" not in page and page.count("</svg>") == 1
    assert ElementTree.parse(tmp_path / "figures" / "morris.svg").getroot().tag.endswith("svg")


@pytest.mark.parametrize(
    ("word", "value", "text"),
    [
        (figure, 27_345.6, "27,300"),
        (figure, 999.7, "1,000"),
        (figure, 0.012345, "0.0123"),
        (figure, np.nan, "undefined"),
        (percent, -1e-9, "0%"),
        (percent, 0.999, "over 99.5%"),
        (fine_percent, 0.00361, "0.36%"),
        (fine_percent, 0.99999, "over 99.9%"),
    ],
)
def test_numbers_have_sensible_digits(word, value, text):
    assert word(value) == text


@pytest.mark.parametrize(
    ("unit", "start", "end", "moment", "period"),
    [
        ("year", "2023-12-31", "2024-12-31", "the end of 2024", "in 2024"),
        ("day", "2024-12-28", "2025-01-04", "4 January 2025", "in the 7 days to 4 January 2025"),
        ("days", 4.0, 5.0, "day 5", "on day 5"),
        ("week", 4.0, 5.0, "week 5", "in the week to week 5"),
    ],
)
def test_times_and_periods_in_words(unit, start, end, moment, period):
    start, end = np.array([start, end], "datetime64[s]" if isinstance(end, str) else float)
    coords = {"time": [end], "period_start": ("time", [start])}
    result = xr.Dataset(coords=coords, attrs={"time_unit": unit})
    assert (when(result), during(result)) == (moment, period)


def labels_of(canvas):
    """Each text that is drawn. An axis keeps labels for ticks beyond its ends, and hides them."""
    drawn = []
    with pytest.MonkeyPatch.context() as patch:
        canvas.draw_without_rendering()
        patch.setattr(Text, "draw", lambda text, _: drawn.append(text))
        canvas.draw_without_rendering()
    return [text for text in dict.fromkeys(drawn) if text.get_visible() and text.get_text()]


@pytest.mark.slow
@pytest.mark.parametrize("study", [None, "boarding_school", "extinction", "influenza"])
def test_no_label_of_a_worked_study_is_cut_or_covered(study, tmp_path, monkeypatch):
    faults = []

    def checked(panel, draw=figures.drawn):
        canvas = draw(panel)
        labels = [(text, text.get_window_extent().padded(-1)) for text in labels_of(canvas)]
        faults.extend(text for text, box in labels if canvas.bbox.count_contains(box.corners()) < 4)
        upright = [each for each in labels if each[0].get_rotation() % 90 == 0]
        pairs = itertools.combinations(upright, 2)
        faults.extend((a, b) for (a, first), (b, second) in pairs if first.overlaps(second))
        return canvas

    monkeypatch.setattr(figures, "drawn", checked)
    path = study and ROOT / "studies" / f"{study}.toml"
    summary = carry_out(path, tmp_path, None, None, {}, lambda _: None)
    assert not summary.failures and not faults
    if study is None:
        outputs = ("r0", "prevalence")
        names = [f"{kind}_{each}" for kind in ("morris", "sobol", "pce") for each in outputs]
        for name in ["r0", "elasticities", "extinction", "bands", *names]:
            for file in (f"{name}.nc", f"figures/{name}.svg", f"tables/{name}.csv"):
                assert (tmp_path / file).exists()
        assert summary.results["bands"]["prevalence"].max() < 0.01 and not summary.warnings
    if study == "influenza":
        hub = pd.read_csv(tmp_path / summary.results["forecast"].attrs["hub_file"], dtype=str)
        assert len(hub) == 6 * 4 * 23 and "06" in set(hub["location"])


def test_a_wide_table_is_split_and_repeats_its_labels():
    table = pd.DataFrame({"kind": ["a", "b"], **{f"x{k}": [0.5, 1.5] for k in range(28)}})
    blocks = tables.shown(table, [], Glossary({}))["blocks"]
    assert all(block[0] == 0 and len(block) <= 12 for block in blocks)
    assert [at for block in blocks for at in block[1:]] == list(range(1, 29))


def test_a_count_is_rounded_once(tmp_path):
    (tmp_path / "m.toml").write_text('flows = ["new = -> X : 1954.6"]\ncompartments = { X = 0 }')
    (tmp_path / "s.toml").write_text(
        'model = "m.toml"\n[analyses.simulate]\ntimes = [1]\noutputs = ["new"]'
    )
    summary = carry_out(tmp_path / "s.toml", tmp_path, {}, 1, {}, lambda _: None)
    assert "is 1,950 " in summary.findings[0]
