"""Other processors, and other versions of numba, give the same results."""

import json
import os
import platform
import subprocess
import sys

import pytest
from numpy.testing import assert_allclose

from epiuq.compiler.llvm import cpu as target
from tests.compiler import portable
from tests.compiler.llvm.test_cache import FIRST_RESULT
from tests.support import ROOT, refused, warned

# Each stands for an upgrade that moves one of numba's private names. numba itself keeps working,
# since only epiuq's view of it is changed.
MISSING = """
import importlib, types
usual = importlib.import_module
def changed(name, package=None):
    module = usual(name, package)
    if name != {module!r} or "epiuq" not in __import__("sys")._getframe(1).f_globals["__name__"]:
        return module
    return types.SimpleNamespace(**{{k: v for k, v in vars(module).items() if k != {name!r}}})
importlib.import_module = changed
"""
UPGRADES = {
    name: MISSING.format(module=f"numba.core.{module}", name=name)
    for module, name in [
        ("cpu", "CPUTargetOptions"),
        ("runtime", "rtsys"),
        ("compiler", "CompileResult"),
        ("serialize", "dumps"),
        ("ccallback", "CFunc"),
    ]
} | {
    "_rebuild": "from numba.core.compiler import CompileResult; del CompileResult._rebuild",
    "_reduce": "from numba.core.compiler import CompileResult; del CompileResult._reduce",
    "_cache": """
import builtins, epiuq.compiler.llvm.numba_compat as internals
def changed(owner, name, *default):
    return None if name == "_cache" else builtins.getattr(owner, name, *default)
internals.getattr = changed
""",
}
LARGE_RESULT = """
import epiuq
from validation.dsmts import enlarged
model = enlarged(epiuq.Model(flows=["X -> Y : X"], compartments={"X": 7, "Y": 0}))
assert epiuq.simulate(model, [99], method="gillespie")["Y"].item() == 7
"""


def python(*arguments, **environment):
    command = [sys.executable, *arguments]
    done = subprocess.run(command, env=os.environ | environment, cwd=ROOT, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done


@pytest.mark.slow
@pytest.mark.parametrize("name", UPGRADES)
def test_a_private_name_that_changes_costs_only_time(name, tmp_path):
    code = f"{UPGRADES[name]}\n{FIRST_RESULT}\n{LARGE_RESULT}"
    said = python("-c", code, EPIUQ_CACHE=str(tmp_path)).stderr
    if b"has changed" not in said:  # a name that is needed only to load what was saved
        said = python("-c", code, EPIUQ_CACHE=str(tmp_path)).stderr
    assert b"has changed" in said


@pytest.mark.slow
@pytest.mark.parametrize(
    "setting", ["EPIUQ_CPU=avx2", "EPIUQ_CPU=generic", "NUMBA_CPU_NAME=generic"]
)
def test_a_seed_gives_the_same_counts_for_every_target(setting):
    if platform.machine().lower() not in ("x86_64", "amd64") and "avx2" in setting:
        pytest.skip("AVX2 is of x86-64")
    environment = dict([setting.split("=")])
    theirs = json.loads(python("-m", portable.__name__, **environment).stdout)
    for method, ours in portable.results().items():
        assert_allclose(theirs[method], ours, rtol=1e-9, err_msg=method)


@pytest.fixture
def processor(monkeypatch):
    monkeypatch.setattr(target, "host", lambda: ("haswell", "+sse2,+avx,+avx2,-avx512dq"))
    monkeypatch.setattr(target, "numba_settings", lambda: (None, None, True))
    monkeypatch.delenv("EPIUQ_CPU", raising=False)
    return target.processor.__wrapped__


def test_the_target_follows_our_setting_then_numbas_then_the_host(processor, monkeypatch):
    assert processor()[0] == "haswell"
    monkeypatch.setattr(target, "numba_settings", lambda: ("nehalem", None, True))
    assert processor()[0] == "nehalem"
    monkeypatch.setenv("EPIUQ_CPU", "AVX2")
    assert processor()[0] == "x86-64-v3"


def test_a_target_that_the_processor_lacks_is_set_aside(processor, monkeypatch):
    monkeypatch.setenv("EPIUQ_CPU", "avx512")
    with warned("lacks avx512dq"):
        assert processor()[0] == "haswell"
    monkeypatch.setenv("EPIUQ_CPU", "avx3")
    with refused("EPIUQ_CPU: unknown target"):
        processor()
