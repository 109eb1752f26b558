"""A name or a spelling that a model accepts works later too, on any disk or console."""

import os
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import epiuq
from tests.support import function_of, run


def test_harmless_spellings():
    model = function_of("LN(a) + Log10(100) + ceil(0.2)", a="Uniform(1, 2)")
    assert run(model, [0], outputs="f")["f"].item() == pytest.approx(3)


def test_labels_with_a_slash_survive_saving_and_loading(tmp_path):
    model = epiuq.Model(
        strata={"season": ["2020/21", "A b"]},
        flows=["-> X[season] : k[season]"],
        compartments={"X[season]": 0},
        parameters={"k[season]": 1},
        priors={"k": "uniform(1, 2)"},
    )
    draws = epiuq.sample(model, 4, seed=1)
    epiuq.save(draws, tmp_path / "draws.nc")
    runs = run(model, [1], samples=xr.load_dataset(tmp_path / "draws.nc"))
    np.testing.assert_allclose(runs["X"].squeeze(), draws.to_dataarray().T)
    epiuq.save(runs, tmp_path / "runs.nc")
    assert xr.load_dataset(tmp_path / "runs.nc")["X"].values.tolist() == runs["X"].values.tolist()


def test_a_console_that_lacks_a_models_letters(tmp_path):
    text = 'flows = ["-> X : λ"]\ncompartments = { X = 0 }\nparameters = { "λ" = 2 }'
    (tmp_path / "m.toml").write_text(text, encoding="utf-8")
    command = [sys.executable, "-m", "epiuq", "check", tmp_path / "m.toml"]
    environment = os.environ | {"PYTHONIOENCODING": "cp437"}
    done = subprocess.run(command, env=environment, capture_output=True, check=True)
    assert b"is valid" in done.stdout
