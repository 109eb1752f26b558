"""Work that cannot finish is refused at once, and damage is noticed."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import epiuq
from epiuq import EpiuqError, memory
from epiuq.engine.running import workers
from tests.support import sir

MODEL = sir(
    priors={"beta": "uniform(1, 3)"},
    observations={"y": "poisson(incidence)"},
    times={"stop": 50, "step": 50},
)
DATA = xr.Dataset({"y": ("time", [3.0, 9])}, {"time": [25, 50]})


@pytest.mark.parametrize(
    "call",
    [
        lambda: epiuq.prcc(MODEL, "I", n=10**12),
        lambda: epiuq.r0_grid(MODEL, dict.fromkeys(("beta", "gamma"), np.ones(10**6))),
        lambda: epiuq.simulate(MODEL, range(10**12)),
        lambda: epiuq.simulate(MODEL, samples={"beta": range(10**12)}),
        lambda: epiuq.simulate(MODEL, method="gillespie", replicates=range(10**12)),
        lambda: epiuq.evaluate(MODEL, "I", method="gillespie", replicates=10**12),
        lambda: epiuq.calibrate(MODEL, DATA, ess=10**13),
        lambda: epiuq.backtest(MODEL, DATA, horizon=10**12),
    ],
)
def test_a_size_that_cannot_fit(call):
    with pytest.raises(EpiuqError, match=r"GB of memory|output times"):
        call()


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_the_limit_of_the_process_is_known():
    code = (
        "import resource; from epiuq import memory\n"
        "resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, resource.RLIM_INFINITY))\n"
        "memory.require_memory(19 * 10**8)"
    )
    assert b"GB is free" in subprocess.run([sys.executable, "-c", code], capture_output=True).stderr


def test_the_limits_of_a_batch_job_are_known(tmp_path):
    files = {
        "proc/self/cgroup": "0::/slurm/job/step\n4:memory:/old\n3:cpu:/other",
        "sys/fs/cgroup/slurm/job/step/memory.max": "max",
        "sys/fs/cgroup/slurm/job/memory.max": "4000\n",
        "sys/fs/cgroup/memory/old/memory.limit_in_bytes": "5000",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(memory._cgroup_limits(tmp_path)) == [4000, 5000]


def test_a_run_that_cannot_finish_is_refused_for_its_cause():
    tiny = {"method": "euler-multinomial", "step": 1e-9}
    for call in (epiuq.simulate, lambda *_, **o: epiuq.calibrate(MODEL, DATA, **o)):
        with pytest.raises(EpiuqError, match="step=1e-09 needs 50,000,000,000 steps"):
            call(MODEL, **tiny)
    noisy = MODEL.replace(
        flows=["S -> I : beta * exp(drift) * S * I / N", "I -> R : gamma * I"],
        noise={"drift": {"process": "random_walk(0.01)", "every": 1e-9}},
    )
    with pytest.raises(EpiuqError, match="every = 1e-09 of the noise drift"):
        epiuq.simulate(noisy)
    huge = MODEL.replace(compartments={"S": 10**9, "I": 100}, parameters={"N": 10**9})
    with pytest.raises(EpiuqError, match=r"about 1,59\d,\d+,\d+ events.*tau-leap"):
        epiuq.calibrate(huge, DATA, method="gillespie")


def test_a_table_is_refused_for_its_rows():
    table = {"times": list(range(100_001)), "values": [1] * 100_001}
    with pytest.raises(EpiuqError, match="over 100,000 rows"):
        MODEL.replace(tables={"season": table})


def test_long_work_says_in_a_log_how_long_it_will_take(monkeypatch, capsys):
    monkeypatch.setattr(workers, "FIRST_LINE_AFTER", 0)
    with workers.progress(4000, "runs") as advance:
        advance(1000)
    assert "1,000 of 4,000 runs, and about 0.0 min to go" in capsys.readouterr().err


def test_a_study_runs_a_damaged_result_again(tmp_path):
    (tmp_path / "study.toml").write_text('model = "seir"\n[analyses.r0]\nsamples = 1000')
    first = epiuq.run_study(tmp_path / "study.toml", tmp_path)["r0"]
    content = (tmp_path / "r0.nc").read_bytes()
    some = first["R0"].values.ravel()[:64].tobytes()
    assert some in content
    (tmp_path / "r0.nc").write_bytes(content.replace(some, bytes(len(some))))
    assert epiuq.run_study(tmp_path / "study.toml", tmp_path)["r0"].equals(first)


@pytest.mark.parametrize("store", ["../runs.zarr", "/runs.zarr", "a/../../b", "C:runs", "."])
def test_a_studys_store_stays_in_its_folder(store, tmp_path):
    (tmp_path / "study.toml").write_text(f'model = "sir"\n[analyses.simulate]\nstore = "{store}"')
    with pytest.raises(EpiuqError, match="inside the output folder"):
        epiuq.run_study(tmp_path / "study.toml", tmp_path / "out")
