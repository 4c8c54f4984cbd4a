"""Compiled code across processes. Each test has a small program of its own, and its own folder for the results."""

import os
import pickle
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest

from streamst.maths import code_cache
from streamst.maths.compiled import compiled
from streamst.maths.machine_code import SEPARABLE_RELEASES

ROOT = Path(__file__).parents[2]
CALLEE = """
from typing import NamedTuple
from streamst.maths.compiled import compiled
STEP = 1.0

class Pair(NamedTuple):
    values: object
    count: int

@compiled(inline=True)
def raised(value):
    return value + STEP
"""
PROGRAM = """
import sys
import numpy as np
from callee import Pair, raised
from streamst.maths import machine_code
from streamst.maths.compiled import compiled

@compiled
def all_raised(values):
    if not len(values):
        raise ValueError("none")
    result = np.empty(len(values))
    for index in range(len(values)):
        result[index] = raised(values[index])
    return Pair(result, len(values))

exec(sys.argv[1])
pair = all_raised(np.arange(2.0))
try:
    all_raised(np.empty(0))
except ValueError as error:
    print(pair.values.tolist(), pair.count, error)
print("started" if "numba.np.arraymath" in sys.modules else "imported" if "numba" in sys.modules else "unused")
"""
ANSWER = "[1.0, 2.0] 2 none"


@pytest.fixture
def run(tmp_path):
    """Gives the program's answer, how far it went with numba, and its stderr."""
    (tmp_path / "callee.py").write_text(CALLEE)
    (tmp_path / "program.py").write_text(PROGRAM)
    settings = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(ROOT), "PYTHONDONTWRITEBYTECODE": "1"}

    def run(before="", **more):
        command = [sys.executable, "program.py", before]
        done = subprocess.run(command, cwd=tmp_path, env=os.environ | settings | more, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return *done.stdout.splitlines(), done.stderr

    return run


def test_only_the_first_run_compiles_and_says_so_until_the_code_is_damaged_or_a_callee_changes(run, tmp_path):
    answer, numba, said = run()
    assert (answer, numba, said.count("compiling")) == (ANSWER, "started", 1)
    assert run() == (ANSWER, "unused" if version("numba").startswith(SEPARABLE_RELEASES) else "imported", "")
    assert run("machine_code.SEPARABLE_RELEASES = ()") == (ANSWER, "imported", "")

    (kept,) = tmp_path.glob("cache/*/all_raised-*")
    kept.write_bytes(kept.read_bytes()[:-100] + bytes(100))
    assert run() == (ANSWER, "started", "")
    (tmp_path / "callee.py").write_text(CALLEE.replace("1.0", "5.0"))
    assert run() == ("[5.0, 6.0] 2 none", "started", "")


@pytest.mark.parametrize("part", ["fingerprinter", "link"])
def test_a_numba_of_another_build_uses_its_own_cache(run, tmp_path, part):
    assert run(f"machine_code.{part} = None")[0] == ANSWER
    assert list(tmp_path.glob("cache/**/*.nbi"))


def test_an_install_with_nowhere_to_write_compiles_each_time_and_names_the_cure(run, tmp_path):
    answer, _, said = run(NUMBA_CACHE_DIR=str(tmp_path / "callee.py" / "beneath a file"))
    assert answer == ANSWER
    assert "set NUMBA_CACHE_DIR" in said


def test_a_package_that_cannot_be_written_keeps_its_code_in_the_users_cache(tmp_path, monkeypatch):
    (tmp_path / "__pycache__").write_text("a file, so that not even root can write beneath it")
    monkeypatch.setattr(code_cache, "__file__", str(tmp_path / "code_cache.py"))
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    assert code_cache.write("name", [1])
    assert code_cache.read("name") == [1]
    assert (tmp_path / "home/streamst/name").exists()


@compiled
def total(values, scale=2):
    result = 0.0
    for value in values:
        result += scale * value
    return result


def test_each_type_and_layout_of_argument_gets_code_of_its_own():
    values = np.arange(6.0)
    assert [total(values), total(values[::2]), total(values.astype(np.int32), scale=0.5)] == [30, 12, 7.5]


def test_a_compiled_function_is_pickled_by_its_name():
    from streamst.maths import student

    own = [each for each in vars(student).values() if hasattr(each, "py_func")]
    assert own and all(pickle.loads(pickle.dumps(each)) is each for each in own)
