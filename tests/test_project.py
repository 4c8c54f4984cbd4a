"""The project as it is shipped: its schemas, its manual, and its installs."""

import shutil
import subprocess
import sys
import sysconfig
import venv
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import typer.main
import xarray as xr

import streamst
from streamst.cli.app import app_for
from streamst.cli.schemas import write_schemas

ROOT = Path(__file__).parents[1]
# Where the build backend is installed, building needs no network.
OFFLINE = find_spec("hatchling") is not None


def call(*command, cwd):
    done = subprocess.run([str(each) for each in command], cwd=cwd, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def texts(folder):
    return {path.name: path.read_text(encoding="utf-8") for path in folder.glob("*.json")}


def test_the_schemas_are_current(tmp_path):
    write_schemas(tmp_path)
    assert texts(ROOT / "schemas") == texts(tmp_path), "run `make schemas`"


def test_the_manual_names_every_command_and_option():
    manual = (ROOT / "docs/cli.md").read_text(encoding="utf-8")
    commands = dict(typer.main.get_command(app_for()).commands)
    commands |= {f"amortise {name}": command for name, command in commands.pop("amortise").commands.items()}
    for name, command in commands.items():
        (usage,) = (line for line in manual.splitlines() if line.startswith(f"streamst {name} "))
        for option in command.params:
            assert option.param_type_name == "argument" or any(flag in usage for flag in option.opts), (name, option)


@pytest.fixture
def source(tmp_path):
    """A copy of the working tree, so that changes count before they are committed."""
    copy = tmp_path / "source"
    shutil.copytree(ROOT / "streamst", copy / "streamst", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    return copy


def as_wheel(source):
    call(sys.executable, "-m", "build", "--wheel", *(["--no-isolation"] if OFFLINE else []), cwd=source)
    return next((source / "dist").glob("*.whl"))


def as_git_url(source):
    if not shutil.which("git"):
        pytest.skip("needs git")
    call("git", "init", cwd=source)
    call("git", "add", ".", cwd=source)
    author = ("-c", "user.name=Test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false")
    call("git", *author, "commit", "-m", "Copy the working tree", cwd=source)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize(
    ("packed", "compiled"),
    [(as_wheel, False), (as_git_url, False), pytest.param(as_wheel, True, marks=pytest.mark.slow)],
)
def test_an_install_replays_and_forecasts_outside_the_checkout(source, tmp_path, monkeypatch, packed, compiled):
    # A new install compiles its loops afresh, which is slow and need be shown only once.
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "0" if compiled else "1")
    home = tmp_path / "venv"
    venv.create(home, symlinks=True)
    python, command = home / "bin/python", home / "bin/streamst"
    # A folder named in a .pth file lends its packages but not its own .pth files, so the checkout stays unseen.
    (next(home.glob("lib/*/site-packages")) / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    offline = ["--no-index", "--no-build-isolation"] if OFFLINE else []
    call(python, "-m", "pip", "install", *offline, "--no-deps", "--ignore-installed", packed(source), cwd=tmp_path)
    shutil.rmtree(source)

    imported = call(python, "-c", "import streamst; print(streamst.__file__)", cwd=tmp_path)
    assert Path(imported.strip()).is_relative_to(home)
    shipped = Path(imported.strip()).parent / (page := "views/dashboard/static")
    assert {each.name for each in shipped.iterdir()} == {each.name for each in (ROOT / "streamst" / page).iterdir()}
    streamst.simulate(sites=5, periods=14).to_netcdf(tmp_path / "fields.nc")
    # The alerts' loops divide by zero as compiled code does, without an error.
    alerts = [] if compiled else ["--set", "alerts.detector=none"]
    call(command, "replay", "fields.nc", "--store", "store", *alerts, cwd=tmp_path)
    call(command, "forecast", "--store", "store", "--horizon", 2, "-o", "forecast.nc", cwd=tmp_path)
    assert np.isfinite(xr.load_dataset(tmp_path / "forecast.nc")["temp_quantile"]).all()
