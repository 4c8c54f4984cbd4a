import numpy as np
import pandas as pd
import pytest

import streamst
from replay.benchmarks.speed import __main__ as bench
from replay.benchmarks.speed import peer, replay
from replay.benchmarks.speed.timing import Cost, Figure, cost_of, reckoning
from tests.cli.commands import run


def test_a_quick_run_prints_each_figure_beside_its_target(monkeypatch, capsys):
    monkeypatch.delenv("STREAMST_REFERENCE_DATA", raising=False)
    assert bench.main(["--quick"]) == 0
    said = capsys.readouterr().out
    for words in ("Y = ", "at most 0.19", "dense step", "pacific: skipped", "germany: skipped", "at most 1.2"):
        assert words in said
    assert "hindcast: skipped" in said


def test_a_hindcast_is_measured_against_its_replay(tmp_path, monkeypatch):
    def in_this_process(*arguments):
        run(*arguments)
        return Cost({"replay": 2.0, "hindcast": 3.0}[arguments[0]], 0.0)

    for name, first, step in ((replay.PACIFIC, "1970-01", "MS"), (replay.GERMANY, "1979-01-28", "D")):
        times = pd.date_range(first, periods=5, freq=step)
        streamst.simulate(sites=4, periods=5).assign_coords(time=times).to_netcdf(tmp_path / name)
    monkeypatch.setenv("STREAMST_REFERENCE_DATA", str(tmp_path))
    monkeypatch.setattr(replay, "cost_of", in_this_process)
    monkeypatch.setattr(replay, "_compile", lambda: None)
    figures = list(bench.BENCHMARKS["hindcast"](0.5, False))
    assert [(each.value, each.target) for each in figures] == [(6.0, None), (1.5, 2)] * 2


@pytest.mark.parametrize(("value", "status", "word"), [(2.0, 0, "met"), (2.1, 1, "MISSED"), (np.nan, 1, "MISSED")])
def test_a_benchmark_chosen_by_name_fails_if_it_misses_its_target(monkeypatch, capsys, value, status, word):
    monkeypatch.setattr(bench, "yardstick", lambda: 0.25)
    monkeypatch.setitem(bench.BENCHMARKS, "filter", lambda unit, quick: [Figure("step", value, "Y", 2.0)])
    assert bench.main(["filter"]) == status
    _, line = capsys.readouterr().out.splitlines()
    assert line.endswith(word)


def test_a_command_is_not_charged_for_the_memory_of_the_benchmark_itself():
    ballast = np.ones(25_000_000)
    assert 5 < cost_of("--version").megabytes < ballast.nbytes / 2e6


@pytest.mark.parametrize(
    ("reckoned", "missed"), [(70.0, False), (149.0, False), (60.0, True), (151.0, True), (None, True)]
)
def test_a_reckoning_of_memory_misses_if_it_is_off_by_half_either_way(reckoned, missed):
    assert any(each.missed for each in reckoning(Cost(1.0, 100.0, reckoned))) == missed


def test_the_peer_is_shown_only_the_past_of_each_series():
    values = np.arange(12.0).reshape(4, 3)
    found = peer.refitted(lambda past: np.array([past.sum()]), values, 2)
    np.testing.assert_array_equal(found[..., 0], values.cumsum(0)[1:3])
