"""Run each page's examples, in order, as a reader would."""

import inspect
import re
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner
from matplotlib import pyplot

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
    if BLOCK.search(page.read_text())
]


def command(line):
    done = CliRunner().invoke(main, shlex.split(line, comments=True)[1:], catch_exceptions=False)
    assert done.exit_code == 0, done.output


@pytest.mark.parametrize("page", WITH_EXAMPLES)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {}
    for block in BLOCK.finditer(text):
        language, code = block.groups()
        if language == "python":
            exec(code, names)
        elif language == "toml":
            Path(name := code.split()[1]).write_text(code)
            command(f"epiuq check {name}")
        elif language == "csv":
            Path(re.findall(r"`(\w+\.csv)`", text[: block.start()])[-1]).write_text(code)
        else:
            for line in re.findall(r"^epiuq .*", code, re.MULTILINE):
                command(line)
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_references_name_everything_and_only_real_arguments():
    api = (ROOT / "docs" / "api.md").read_text()
    assert [
        name
        for name in (*epiuq.__all__, *epiuq.plots.__all__)
        if not re.search(rf"[`.]{name}\b", api)
    ] == []
    for name, arguments in re.findall(
        r"^\| `(\w+)\(([^)]*)\)`", api.partition("## Plots")[0], re.MULTILINE
    ):
        assert (
            set(re.findall(r"\w+", arguments))
            <= inspect.signature(getattr(epiuq, name)).parameters.keys()
        ), name
    assert all(f"`{kind}`" in (ROOT / "docs" / "study-file.md").read_text() for kind in KINDS)
