"""A message names an option as its reader would type it: a keyword in Python, and a flag at a shell."""

import ast
import re
from pathlib import Path

import pytest
import xarray as xr

import streamst
from streamst.archives import open_archive
from streamst.errors import InputError
from tests.cli.commands import assert_one_message, attempt, run, saved

PACKAGE = Path(streamst.__file__).parent
# The folders and modules, beneath the package, whose strings may not spell out a flag.
CHECKED = ("amortised", "archives", "batch", "engine", "fields", "inference", "online", "store", "views", "river.py")
FLAG = re.compile(r"(?<![\w-])--[a-z]")

MONTHS = streamst.simulate(sites=4, periods=3, variables=1)
DAYS = streamst.simulate(sites=4, periods=8, variables=1, frequency="daily")
HOURS = DAYS.assign_coords(time=xr.date_range("2000-01-01", periods=8, freq="6h"))
FLAGGED = MONTHS.assign(temp=MONTHS["temp"].assign_attrs(flag_meanings="good bad"))


def written(folder, content):
    if isinstance(content, xr.Dataset):
        return saved(content, folder / "a.nc")
    (folder / "a.csv").write_text(content)
    return folder / "a.csv"


@pytest.mark.parametrize(
    ("content", "in_python", "at_a_shell"),
    [
        (MONTHS.expand_dims(depth=[0, 10]), "with select={'depth': 0}", "with --select depth=0"),
        (MONTHS.expand_dims(run=["a b", "c"]), "with select={'run': 'a b'}", "with --select 'run=a b'"),
        (HOURS, "with aggregate='daily:mean'", "with --aggregate daily:mean"),
        (FLAGGED, "with variables=['temp']", "with --var temp"),
        ("date,t\n01/02/2003,1\n02/02/2003,2\n", "dates='dmy' or dates='mdy'", "--dates dmy or --dates mdy"),
        ("date;t\n2000-01;1.234\n2000-02;12\n", "decimal='.' or decimal=','", "--decimal . or --decimal ,"),
        ("date,station,lat,lon,t\n2000-01,A,1,1,5\n2000-01,B,,,5\n", "or with `sites`", "or with --sites"),
    ],
    ids=["level", "label", "aggregate", "variable", "dates", "decimal", "sites"],
)
def test_an_error_gives_its_cure_in_the_readers_words(tmp_path, content, in_python, at_a_shell):
    path = written(tmp_path, content)
    assert_one_message(attempt("inspect", path), at_a_shell)
    with pytest.raises(InputError, match=re.escape(in_python)) as raised:
        streamst.replay(path, store=tmp_path / "store")
    assert not FLAG.search(str(raised.value))


def test_a_note_names_an_option_in_the_readers_words(tmp_path):
    path = written(tmp_path, "date,north,south\n2000-01,1,2\n2000-02,3,4\n")
    assert "name their variable with --var" in " ".join(run("inspect", path).out.split())
    with open_archive(path) as archive:
        assert "name their variable with `variables`" in " ".join(archive.notes)


def test_an_error_names_a_command_only_at_a_shell(tmp_path):
    network, data = tmp_path / "network.npz", written(tmp_path, MONTHS)
    network.write_text("not a network")
    outcome = attempt("amortise", "forecast", data, "--network", network, "-o", tmp_path / "out.nc")
    assert_one_message(outcome, "make one with `streamst amortise train`")
    with pytest.raises(InputError, match=r"make one with `streamst\.amortise`"):
        streamst.open_network(network)


def flags_in(source):
    """The lines on which a string, other than a docstring, spells out a flag."""
    nodes = list(ast.walk(ast.parse(source)))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    texts = (node for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str))
    return sorted(node.lineno for node in texts if node not in docstrings and FLAG.search(node.value))


def test_a_flag_is_found_in_any_string_but_a_docstring():
    assert flags_in('"""Use --var."""\na = "give --var"\nb = f"{a} or --sites {a}"\nc = "a--b, -- c"') == [2, 3]


@pytest.mark.parametrize("name", CHECKED)
def test_no_message_spells_out_a_flag(name):
    paths = [PACKAGE / name] if name.endswith(".py") else sorted((PACKAGE / name).rglob("*.py"))
    assert paths
    found = [f"{path}:{line}" for path in paths for line in flags_in(path.read_text(encoding="utf-8"))]
    assert not found, "name the option with streamst.errors.option"
