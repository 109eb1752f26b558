"""Run each page's examples, in order, as a reader would."""

import re
import shlex
from pathlib import Path

import nbformat
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from matplotlib import pyplot
from nbclient import NotebookClient

import epiuq
from epiuq.cli import main
from epiuq.study.kinds import KINDS
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"```(python|toml|csv|sh)\n(.*?)```", re.DOTALL)
# Those that write whole reports take a while.
WITH_EXAMPLES = [
    pytest.param(
        page, id=page.stem, marks=[pytest.mark.slow] * (page.stem in ("README", "tutorial"))
    )
    for page in PAGES
    if BLOCK.search(page.read_text(encoding="utf-8"))
]


def command(line):
    done = CliRunner().invoke(main, shlex.split(line, comments=True)[1:], catch_exceptions=False)
    assert done.exit_code == 0, done.output


def check_quoted_numbers(code, names):
    """A comment that opens with a number gives its line's value, to that many decimals."""
    for expression, quoted in re.findall(r"^(?:print)?(\S.*?) +# (\d+\.\d+)", code, re.MULTILINE):
        value = eval(expression, names)
        value = next(iter(value.values())) if isinstance(value, xr.Dataset) else value
        assert f"{np.asarray(value).item():.{len(quoted.partition('.')[2])}f}" == quoted, expression


@pytest.mark.parametrize("page", WITH_EXAMPLES)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for block in BLOCK.finditer(text):
        language, code = block.groups()
        if language == "python":
            exec(code, names)
            check_quoted_numbers(code, names)
        elif language == "toml":
            Path(name := code.split()[1]).write_text(code, encoding="utf-8")
            command(f"epiuq check {name}")
        elif language == "csv":
            Path(re.findall(r"`(\w+\.csv)`", text[: block.start()])[-1]).write_text(
                code, encoding="utf-8"
            )
        else:
            for line in re.findall(r"^epiuq .*", code, re.MULTILINE):
                command(line)
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_the_study_file_names_every_kind():
    assert all(
        f"`{kind}`" in (ROOT / "docs" / "study-file.md").read_text(encoding="utf-8")
        for kind in KINDS
    )


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    public = {*epiuq.__all__, *(f"plots.{name}" for name in epiuq.plots.__all__)} - {"plots"}
    assert set(re.findall(r"^::: epiuq\.(.*)", reference, re.MULTILINE)) == public


def test_the_citation_has_this_version():
    assert f"version: {epiuq.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_notebook_runs_on_a_real_kernel(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert "<svg" in cells[0].outputs[0].data["text/html"]
    for cell in cells[1:]:
        assert any("image/png" in each.get("data", {}) for each in cell.outputs), cell.source
        assert not any("Warning" in each.get("text", "") for each in cell.outputs), cell.outputs
