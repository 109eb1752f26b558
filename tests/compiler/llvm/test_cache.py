"""Whatever state the cache is in, it only ever costs time."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

import epiuq
from epiuq.cli import main
from epiuq.compiler.llvm import cache

FIRST_RESULT = "import epiuq; assert abs(epiuq.simulate(epiuq.load('sir')).R[-1] - 9406) < 1"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("EPIUQ_CACHE", str(tmp_path / "cache"))
    cache.folders.cache_clear()
    yield tmp_path / "cache"
    cache.folders.cache_clear()


def test_an_entry_that_is_damaged_or_swapped_is_not_used(folder):
    cache.store(b"one", b"first")
    cache.store(b"two", b"second")
    assert cache.fetch(b"one") == b"first"
    one, two = (folder / cache._name(key) for key in (b"one", b"two"))
    two.write_bytes(one.read_bytes())
    one.write_bytes(one.read_bytes()[:-1])
    assert cache.fetch(b"one") is None and cache.fetch(b"two") is None


def test_every_file_that_numba_compiles_is_hashed():
    package = Path(epiuq.__file__).parent
    marks = re.compile(r"^@(helper|entry_point|intrinsic)\b", re.MULTILINE)
    compiled = {path for path in package.rglob("*.py") if marks.search(path.read_text("utf-8"))}
    assert len(compiled) >= 3
    assert compiled <= set(cache.compiled_sources())


def test_a_full_disk_leaves_nothing_behind(folder, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    cache.store(b"one", b"first")
    assert cache.fetch(b"one") is None and not list(folder.iterdir())


def test_a_read_only_cache_is_read_and_another_takes_new_entries(folder, tmp_path, monkeypatch):
    cache.store(b"old", b"first")
    usual = cache.tempfile.TemporaryFile

    def refusing(dir):
        if dir == folder:
            raise PermissionError
        return usual(dir=dir)

    monkeypatch.setattr(cache.tempfile, "TemporaryFile", refusing)
    for variable in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.setenv(variable, str(tmp_path / "home"))
    cache.folders.cache_clear()
    cache.store(b"new", b"second")
    assert (cache.fetch(b"old"), cache.fetch(b"new")) == (b"first", b"second")
    assert len(list(folder.iterdir())) == 1


def test_the_entries_unused_for_longest_go_first_and_other_files_stay(folder, monkeypatch):
    for age, key in enumerate((b"a", b"b", b"c")):
        cache.store(key, bytes(100))
        os.utime(folder / cache._name(key), (age, age))
    (folder / "notes.txt").write_bytes(bytes(999))
    cache.fetch(b"a")
    monkeypatch.setattr(cache, "MAX_BYTES", 300)
    cache._prune(folder)
    assert [cache.fetch(key) is not None for key in (b"a", b"b", b"c")] == [True, False, True]
    assert (folder / "notes.txt").exists()


@pytest.mark.parametrize(("setting", "name"), [("~/kernels", "kernels"), (" ", "epiuq")])
def test_the_setting_as_people_type_it(folder, tmp_path, monkeypatch, setting, name):
    for variable in ("HOME", "USERPROFILE", "XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.setenv(variable, str(tmp_path))
    monkeypatch.setenv("EPIUQ_CACHE", setting)
    assert cache.folders() == (tmp_path / name,)


def test_info_names_the_cache_and_the_versions(folder):
    cache.store(b"one", b"first")
    output = CliRunner().invoke(main, ["info"]).output
    assert f"{folder} (1 files" in output and cache.numba.__version__ in output


@pytest.mark.slow
def test_the_cache_survives_races_damage_upgrades_and_no_home(tmp_path):
    def start(code=FIRST_RESULT, **environment):
        return subprocess.Popen(
            [sys.executable, "-c", code],
            env=os.environ | {"EPIUQ_CACHE": str(tmp_path)} | environment,
        )

    def files():
        return {path: path.stat().st_ino for path in tmp_path.iterdir()}

    assert [each.wait() for each in (start(), start())] == [0, 0]
    before = files()
    assert start().wait() == 0 and files() == before
    for index, path in enumerate(before):
        data = path.read_bytes()
        path.write_bytes(data[: len(data) // 2] if index % 2 else data[:-99] + bytes(99) + b"x")
    assert start().wait() == 0 and files().keys() == before.keys()
    assert start("import llvmlite; llvmlite.__version__ = '99.0.0'; " + FIRST_RESULT).wait() == 0
    assert len(files()) == 2 * len(before)
    blocked = str(next(iter(before)) / "not a folder")
    assert (
        start(
            EPIUQ_CACHE=blocked, XDG_CACHE_HOME=blocked, HOME=blocked, TMPDIR=str(tmp_path)
        ).wait()
        == 0
    )
