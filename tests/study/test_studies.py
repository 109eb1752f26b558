import re
import shutil
import subprocess
import sys

import pytest
import xarray as xr
from click.testing import CliRunner
from scipy import stats

import epiuq
from epiuq.cli import main
from epiuq.model.loading import CATALOG
from epiuq.study.kinds import KINDS
from epiuq.study.reading import read_study
from epiuq.study.running import DEFAULT_STUDY
from tests.support import ROOT, quiet, refused

STUDIES = sorted((ROOT / "studies").glob("*.toml"))
EVERY_KIND = ROOT / "tests" / "format_1" / "study.toml"

LATER_KINDS = """
score = { model = "seir", scenario = "", samples = "calibrate", data = "later.csv" }
compare = { model = "sir", scenario = "", strategies = ["small"], outputs = ["R", "R > 9"] }
log_likelihood = { model = "seir", scenario = "" }
reconstruct = { model = "seir", scenario = "", samples = "calibrate" }
shapley = { output = "R0", n = 500 }
delta = { output = "R0", n = 1024 }
"""
SMALL = """
model = "sir"
title = "<script>alert(1)</script>"
[analyses.r0]
samples = 100
[analyses.runs]
kind = "simulate"
method = "gillespie"
replicates = 20
"""


def cli(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def study(tmp_path):
    (tmp_path / "study.toml").write_text(SMALL)
    return tmp_path / "study.toml"


def test_a_new_model_is_checked_and_gets_the_standard_study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("new", "mine").exit_code == 0 and "exists already" in cli("new", "mine").output
    assert (
        "R0 of flu: 2.997" in cli("check", "mine.toml").output
        and "oguntolu2025" in cli("models").output
    )
    done = cli("run", "mine.toml", "--out", "out")
    page = (tmp_path / "out" / "report.html").read_text()
    assert done.exit_code == 0 and "R0 of flu is 2.9" in done.output and "\r" not in done.output
    assert (
        len(list(tmp_path.glob("out/figures/*.svg")))
        == len(list(tmp_path.glob("out/*.nc")))
        == len(list(tmp_path.glob("out/tables/*.csv")))
        == 11
    )
    assert not re.search(r'(src|href)="(?!data:|#)', page)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ('flows = ["-> X : 2"]\ncompartments = { X = 0 }', "need [pathogens]"),
        (
            'flows = ["S -> I : S * I"]\ncompartments = { S = 0.9, I = 0.1 }\npathogens = { x '
            '= ["I"] }',
            "population fractions",
        ),
        (
            'flows = ["-> S : 1", "S -> I : S * I / 500", "I -> : I"]\ncompartments = { S = '
            '999, I = 1 }\npathogens = { x = ["I"] }',
            "initial state",
        ),
    ],
)
def test_a_bare_model_gets_what_it_allows(tmp_path, text, note):
    (tmp_path / "m.toml").write_text(text)
    done = cli("run", tmp_path / "m.toml", "--out", tmp_path)
    assert done.exit_code == 0 and note in done.output


def test_overrides_and_resuming(study, tmp_path):
    assert "already" not in cli("run", study, "--out", tmp_path).output
    assert cli("run", study, "--out", tmp_path, "--threads", 1).output.count("already done") == 2
    (tmp_path / "r0.nc").write_bytes(b"damaged")
    assert cli("run", study, "--out", tmp_path).output.count("already done") == 1
    assert "already" not in cli("run", study, "--out", tmp_path, "--seed", 1).output
    assert (
        "already"
        not in cli("run", study, "--out", tmp_path, "--seed", 1, "--set", "beta=0.5").output
    )
    r0 = xr.load_dataset(tmp_path / "r0.nc")
    assert abs(r0["R0"] * r0["gamma"] - 0.5).max() < 1e-12
    assert "Did you mean 'beta'" in cli("run", study, "--out", tmp_path, "--set", "bta=1").output


def test_users_text_stays_text(study, tmp_path):
    study.write_text(SMALL + '[pathogens]\n"=1+$\\\\x$<b>" = ["I"]\n')
    epiuq.run_study(study, tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "<script>" not in page and "<b>" not in page and "&lt;script&gt;" in page
    assert "\n'=1+" in (tmp_path / "tables" / "r0.csv").read_text()


@pytest.mark.parametrize(
    ("added", "message"),
    [
        ("[analyses.sobl]", "line 10.*Did you mean 'sobol'"),
        ("[analyses.sobol]", "needs the key 'output'"),
        ('[analyses.sobol]\noutput = "prevalnce"', "Did you mean 'prevalence'"),
        ('[analyses.sobol]\noutput = "R0"\nn = -1', "whole number"),
        ('[analyses.sobol]\noutput = "R0"\ntolerence = 1', "Did you mean 'tolerance'"),
        ('[analyses.forecast]\nsamples = "fit"', "unknown earlier calibrate"),
        ("[analyses.forecast]\ntimes = [2, 1]", "must increase"),
        ('[analyses.extinction]\nscenario = "smal"', "Did you mean 'small'"),
        ("[analyses.calibrate]", "needs data"),
        ('[analyses."../r0"]\nkind = "r0"', "names a file"),
        ('[data]\nfile = "absent.csv"', "cannot be read"),
    ],
)
def test_a_study_is_checked_in_full_before_it_runs(study, tmp_path, added, message):
    study.write_text(SMALL + added)
    with refused(message):
        epiuq.run_study(study, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_one_failed_analysis_spares_the_others(study, tmp_path):
    study.write_text(SMALL + "[analyses.final_size]")
    done = cli("run", study, "--out", tmp_path)
    assert done.exit_code == 1 and "Failed: final_size" in (tmp_path / "report.html").read_text()
    assert (tmp_path / "runs.nc").exists()


@pytest.mark.slow
def test_every_kind_of_analysis_reaches_the_report(tmp_path):
    folder = shutil.copytree(EVERY_KIND.parent, tmp_path / "study")
    (folder / "study.toml").write_text(EVERY_KIND.read_text() + LATER_KINDS)
    (folder / "later.csv").write_text("t,cases\n200,3\n207,1\n")
    with quiet():
        found = epiuq.run_study(folder / "study.toml", tmp_path)
    assert found.keys() == KINDS.keys()
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("<section") == len(KINDS) and "could not be shown" not in page


@pytest.mark.slow
def test_a_killed_study_resumes_to_identical_results(study, tmp_path):
    study.write_text(
        SMALL + '[analyses.large]\nkind = "simulate"\nmethod = "gillespie"\nreplicates = '
        '60000\nstore = "large.zarr"'
    )
    command = [sys.executable, "-m", "epiuq", "run", study, "--out", tmp_path / "killed"]
    with subprocess.Popen(command) as child:
        while not (tmp_path / "killed" / "large.zarr.partial" / "progress.json").exists():
            with pytest.raises(subprocess.TimeoutExpired):
                child.wait(0.02)
        child.kill()
    assert (
        subprocess.run(command, capture_output=True, text=True, check=True).stderr.count(
            "already done"
        )
        == 2
    )
    for name, result in epiuq.run_study(study, tmp_path / "whole").items():
        xr.testing.assert_identical(xr.load_dataset(tmp_path / "killed" / f"{name}.nc"), result)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["five_models", "sensitivity", "outbreak"])
def test_a_worked_study_runs_without_a_warning(name, tmp_path):
    done = cli("run", ROOT / "studies" / f"{name}.toml", "--out", tmp_path)
    assert done.exit_code == 0 and not re.search("undefined|warning", done.output)


@pytest.mark.slow
def test_the_us_backtest_is_calibrated_and_keeps_up_with_its_baseline():
    study = read_study(ROOT / "studies" / "us_forecast.toml")
    (analysis,) = (each for each in study.analyses if each.kind == "backtest")
    with quiet():
        scores = epiuq.backtest(analysis.model, analysis.data, seed=study.seed, **analysis.keys)
    # If the 90% bands were right, so few of the nine values would be inside once in 1,000 times.
    held = scores["coverage"].sel(forecaster="model", level=0.9).sum(["origin", "horizon"])
    assert (held >= stats.binom.ppf(0.001, 9, 0.9)).all()
    # The model is no worse than the baseline, within what nine paired scores can tell.
    excess = scores["wis"].sel(forecaster="model") - scores["wis"].sel(forecaster="baseline")
    for each in excess.transpose("series", ...).values:
        assert stats.ttest_1samp(each.ravel(), 0, alternative="greater").pvalue > 0.01


@pytest.mark.parametrize("path", [*STUDIES, DEFAULT_STUDY], ids=lambda path: path.stem)
def test_a_worked_study_is_valid(path):
    assert cli("check", path).output.endswith("is valid.\n")


def test_check_tells_of_a_column_that_the_fit_would_do_without(tmp_path):
    (tmp_path / "cases.csv").write_text("t,cases,deths\n1,2,0\n2,3,1\n")
    (tmp_path / "s.toml").write_text(
        'model = "seir"\ndata = "cases.csv"\nobservations.deaths = '
        '"poisson(I)"\n[analyses.calibrate]'
    )
    assert "Nothing uses deths" in cli("check", tmp_path / "s.toml").output


def test_two_model_files_of_one_name_are_told_apart(tmp_path):
    for name in ("first", "second"):
        shutil.copy(CATALOG / "sir.toml", tmp_path / f"{name}.toml")
    (tmp_path / "s.toml").write_text(
        'model = "first.toml"\n[analyses]\nr0 = {}\nother = { kind = "r0", model = "second.toml" }'
    )
    assert "In sir (second.toml), R0" in cli("run", tmp_path / "s.toml", "--out", tmp_path).output


def test_a_bad_backtest_origin_is_found_before_any_run(tmp_path):
    (tmp_path / "cases.csv").write_text("t,cases\n7,3\n14,9\n21,30\n28,70\n")
    study = 'model = "seir"\ndata = "cases.csv"\n[analyses.backtest]\norigins = [7]'
    (tmp_path / "study.toml").write_text(study)
    with pytest.raises(epiuq.EpiuqError, match="each origin needs 3 rows"):
        read_study(tmp_path / "study.toml")
