"""Every public function describes each of its arguments, and its example runs."""

import doctest
import inspect
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

import epiuq

CALLABLES = {
    **{
        name: getattr(epiuq, name)
        for name in epiuq.__all__
        if not name.startswith(("Epi", "plots"))
    },
    **{f"plots.{name}": getattr(epiuq.plots, name) for name in epiuq.plots.__all__},
    "Model.replace": epiuq.Model.replace,
}


@pytest.mark.parametrize("name", CALLABLES)
def test_each_argument_is_described_with_its_default(name):
    text = inspect.getdoc(CALLABLES[name])
    section = text.partition("Parameters\n----------\n")[2].partition("\n\n")[0]
    described = dict(re.findall(r"^\**(\w+)(.*)", section, re.MULTILINE))
    arguments = dict(inspect.signature(CALLABLES[name]).parameters)
    arguments.pop("self", None)
    assert list(described) == list(arguments)
    for key, argument in arguments.items():
        if argument.default is not argument.empty:
            assert eval(described[key].rpartition("default ")[2]) == argument.default, key


@pytest.mark.parametrize("name", CALLABLES)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"epiuq": epiuq, "np": np, "xr": xr, "Path": Path}
    example = doctest.DocTestParser().get_doctest(CALLABLES[name].__doc__, names, name, None, None)
    outcome = doctest.DocTestRunner(verbose=False).run(example)
    pyplot.close("all")
    assert outcome.attempted and not outcome.failed
