import io
import os
import shutil
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from importlib.metadata import version
from pathlib import Path

import pytest

import streamst
from streamst.cli import main
from tests.cli.commands import assert_one_message, attempt, finish, run, saved, spawn


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def archive(tmp_path):
    fields = streamst.simulate(sites=4, periods=15)
    fields["temp"].attrs["units"] = "°C\x1b[2J"
    return saved(fields, tmp_path / "fields.nc")


@pytest.mark.parametrize("arguments", ["--help", "--version", "forecast --help"])
def test_help_needs_no_heavy_import(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "streamst", *arguments.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "xarray", "matplotlib"}


def test_one_more_field_needs_no_heavy_import(tmp_path):
    fields = streamst.simulate(sites=4, periods=15).drop_encoding()
    streamst.replay(fields.isel(time=slice(14)), tmp_path / "store")
    shutil.copytree(tmp_path / "store", tmp_path / "copy")
    latest = saved(fields.isel(time=[14]), tmp_path / "latest.nc")
    run("replay", latest, "--store", tmp_path / "copy")  # so that all is compiled

    listing = "import atexit; atexit.register(lambda: print(*sys.modules, file=sys.stderr))"
    outcome = finish(spawn("replay", latest, "--store", tmp_path / "store", prelude=listing))
    assert "1 new field" in outcome.out
    libraries = {
        "dask",
        "matplotlib",
        "numba.cpython.numbers",
        "pandas",
        "rich",
        "scipy.fft",
        "scipy.stats",
        "xarray",
        "zarr",
    }
    own = {f"streamst.{name}" for name in ("batch.chains", "cli.services", "engine.queries.forecast", "inference")}
    assert "netCDF4" in outcome.err.split()
    assert not (libraries | own) & set(outcome.err.split())


def test_the_version_is_the_installed_one():
    assert run("--version").out == f"streamst {version('streamst')}\n"


def test_a_terminal_gets_a_progress_bar_on_standard_error(archive, tmp_path, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(Terminal()) as err:
        assert main(["replay", str(archive), "--store", str(tmp_path / "store")]) == 0
    assert "15/15" in err.getvalue()
    assert "Replaying" not in out.getvalue()


def test_text_from_a_file_is_escaped_where_it_could_not_be_shown(archive):
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding="ascii")) as out:
        assert main(["inspect", str(archive)]) == 0
    assert rb"temp (\xb0C\x1b[2J)" in out.buffer.getvalue()


def test_a_closed_pipe_is_no_error():
    reader, writer = os.pipe()
    os.close(reader)
    outcome = finish(spawn("--version", stdout=writer))
    os.close(writer)
    assert (outcome.status, outcome.err) == (0, "")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_results_that_cannot_be_printed_are_an_error():
    with Path("/dev/full").open("w") as full:
        outcome = finish(spawn("--version", stdout=full))
    assert outcome.status == 1
    assert outcome.err.startswith("error: standard output")
    assert outcome.err.count("\n") == 1


def test_running_out_of_memory_ends_with_one_message(monkeypatch):
    def exhausted(store):
        raise MemoryError

    monkeypatch.setattr(streamst, "open_stream", exhausted)
    assert_one_message(attempt("status", "--store", "any"), "out of memory", status=1)


CTRL_C = """
import signal, streamst, time
signal.signal(signal.SIGINT, signal.default_int_handler)

def swallowed():
    try:
        signal.raise_signal(signal.SIGINT)
    except BaseException:
        pass

class in_a_finaliser:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)

def in_an_import():
    import library

def disguised():
    swallowed()
    raise ImportError("the extension failed to load")

def open_stream(store):
    try:
        {}()
        time.sleep(60)
        print("went on")
    finally:
        time.sleep(0.1)
        print("tidied")

streamst.open_stream = open_stream
"""


@pytest.mark.parametrize("where", ["swallowed", "in_a_finaliser", "in_an_import", "disguised"])
def test_ctrl_c_ends_a_command_tidily_wherever_it_lands(where, tmp_path):
    (tmp_path / "library.py").write_text("import signal; signal.raise_signal(signal.SIGINT); print('imported')")
    outcome = finish(spawn("alerts", "--store", "any", prelude=CTRL_C.format(where), cwd=tmp_path))
    assert (outcome.status, outcome.err.partition(";")[0], outcome.err.count("\n")) == (130, "interrupted", 1)
    assert "went on" not in outcome.out
    if where != "disguised":
        assert outcome.out.split() == ["imported"] * (where == "in_an_import") + ["tidied"]


def test_an_install_with_nowhere_to_keep_a_cache_still_compiles_and_draws(tmp_path):
    # Each folder that would hold a cache is a file, so that not even root can write beneath it.
    package = Path(streamst.__file__).parent
    shutil.copytree(package, tmp_path / "streamst", ignore=shutil.ignore_patterns("__pycache__"))
    for module in tmp_path.rglob("__init__.py"):
        module.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    settings = {key: value for key, value in os.environ.items() if not key.startswith(("NUMBA_", "XDG_", "MPL"))}
    settings |= {"HOME": str(tmp_path / "home"), "PYTHONPATH": str(tmp_path)}
    (tmp_path / "streamst/loops.py").write_text("def linked(x): return x + 1\ndef left_to_numba(x): return x + 2")
    prelude = """
from streamst import loops
from streamst.maths import compiled, machine_code
from streamst.views.pages import Figure
assert compiled.compiled(loops.linked)(1) == 2
machine_code.link = None
assert compiled.compiled(loops.left_to_numba)(1) == 3
Figure().text(0, 0, "drawn").figure.savefig("picture.png")
"""
    outcome = finish(spawn("--version", prelude=prelude, cwd=tmp_path, env=settings))
    assert outcome.status == 0, outcome.err
    assert outcome.err.count("set NUMBA_CACHE_DIR") == 1
    assert (tmp_path / "picture.png").exists()
