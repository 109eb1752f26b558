import errno
import os
import threading
import time

import numpy as np
import pytest
import xarray as xr

import epiuq
from epiuq.simulation import runs as simulation
from tests.support import refused, run, sir

ASKED = {"method": "gillespie", "replicates": 50, "samples": {"beta": [1.5, 2, 2.5]}, "seed": 3}


def test_a_result_reads_back_whole_and_can_be_repeated_from_its_file(tmp_path):
    model = epiuq.load("seir_age", scenario="closure").replace(start_date="2020-01-01")
    runs = run(
        model, ["2020-01-05", "2020-03-01"], "tau-leap", 3, None, samples=epiuq.sample(model, 2)
    )
    epiuq.save(runs, tmp_path / "runs.nc")
    read = xr.load_dataset(tmp_path / "runs.nc")
    xr.testing.assert_identical(read, runs)
    samples = {name: read[name].values for name in model.priors}
    assert run(
        epiuq.load(tmp_path / "runs.nc"),
        read["time"],
        "tau-leap",
        3,
        read.attrs["seed"],
        samples=samples,
    ).equals(runs)


def test_a_failed_write_leaves_the_earlier_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    epiuq.save(first := epiuq.r0(sir()), path := tmp_path / "r0.nc")
    with refused("cannot be saved"):
        epiuq.save(first.assign_attrs(bad={}), path)
    monkeypatch.setattr(os, "fsync", full)
    with refused("No space left"):
        epiuq.save(2 * first, path)
    assert xr.load_dataset(path)["R0"].equals(first) and list(tmp_path.iterdir()) == [path]


@pytest.fixture
def parts_run(monkeypatch):
    """Makes the parts small, counts them, and can stop a run after some."""
    done, compute = [], simulation.Simulation.dataset

    def counted(self):
        if len(done) == getattr(counted, "stop_at", None):
            raise KeyboardInterrupt
        done.append(self)
        return compute(self)

    monkeypatch.setattr(simulation, "PART_BYTES", 20 * 8 * 5 * 4)
    monkeypatch.setattr(simulation.Simulation, "dataset", counted)
    return done, counted


def test_a_store_resumes_to_identical_results_but_never_from_stale_parts(tmp_path, parts_run):
    (done, counted), store, times = parts_run, tmp_path / "runs.zarr", [1, 2, 3, 4]
    expected = epiuq.simulate(sir(), times, **ASKED)
    counted.stop_at = 5
    with pytest.raises(KeyboardInterrupt):
        epiuq.simulate(sir(), times, store=store, **ASKED)
    counted.stop_at = None
    stored = epiuq.simulate(sir(), times, store=store, **ASKED)
    assert len(done) == 1 + 9 and stored["I"].chunks and stored.compute().equals(expected)
    assert epiuq.bands(stored).equals(epiuq.bands(expected))
    counted.stop_at = len(done) + 3
    with pytest.raises(KeyboardInterrupt):
        epiuq.simulate(sir(cases=9), times, store=store, **ASKED)
    assert xr.open_zarr(store).compute().equals(expected)
    counted.stop_at = None
    assert (
        epiuq.simulate(sir(cases=5), times, store=store, **ASKED)
        .compute()
        .equals(epiuq.simulate(sir(cases=5), times, **ASKED))
    )


def test_somebody_elses_folder_is_left_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    with refused("not a store of ours"):
        epiuq.simulate(sir(), store=tmp_path)


@pytest.mark.slow
def test_a_cluster_gives_the_same_arrays_even_when_a_worker_is_killed():
    import distributed

    model = sir(100_000, cases=10)
    long_run = {"times": [5, 30], "method": "gillespie", "replicates": 12_000, "seed": 1}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        cluster.get_client() as client,
    ):
        for analysis, options in (
            (epiuq.extinction, {"method": "gillespie"}),
            (
                epiuq.sobol,
                {
                    "output": "I",
                    "times": [2],
                    "priors": {"beta": "uniform(1, 2)", "gamma": "uniform(1, 2)"},
                },
            ),
        ):
            assert analysis(model, seed=1, client=client, **options).identical(
                analysis(model, seed=1, **options)
            )
        with refused("sample 1 .*has the rate -"):
            epiuq.simulate(model, samples={"beta": [1, -1]}, client=client)
        victim, killed_at = next(iter(client.run(os.getpid).values())), []
        killer = threading.Timer(
            0.5, lambda: (os.kill(victim, 9), killed_at.append(time.monotonic()))
        )
        killer.start()
        runs = epiuq.simulate(model, client=client, **long_run)
        assert killed_at, "the run ended before the worker was killed"
    np.testing.assert_array_equal(runs["I"], epiuq.simulate(model, **long_run)["I"])


def test_a_stored_result_is_saved_without_the_scheduler_in_force(tmp_path):
    """An open client makes itself the scheduler, and could not be sent the open file."""
    dask = pytest.importorskip("dask")
    runs = epiuq.simulate(
        epiuq.load("sir"), [0, 20], method="gillespie", replicates=8, store=tmp_path / "runs.zarr"
    )
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("it was sent away")):
        epiuq.save(runs, tmp_path / "runs.nc")
    assert xr.load_dataset(tmp_path / "runs.nc")["I"].equals(runs["I"].compute())
