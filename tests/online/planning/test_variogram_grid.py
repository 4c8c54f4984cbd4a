"""A grid from the variogram: chosen once, from the first periods, whichever way the fields came."""

import numpy as np
import pytest

import streamst
from replay.studies.dynbps import variogram
from tests.archives_made import assert_same, stations, weather

GRID = {"dynbps.alpha": "variogram", "dynbps.range": "variogram"}
PLAIN = {"anomalies": "none"}


def written_out(stream):
    return {f"dynbps.{key}": stream.status()["variogram"][key] for key in ("alpha", "range")}


@pytest.mark.parametrize(("config", "age", "label"), [(PLAIN, 24, "2001-12"), ({}, 48, "2003-12")])
def test_a_stream_is_the_default_one_until_the_choice_and_that_of_its_grid_after(config, age, label):
    data = stations(*weather(age + 3, missing=0.05))
    stream = streamst.replay(data, config=config | GRID)
    assert stream.status()["variogram"]["chosen"] == label
    before, after = streamst.replay(data, config=config), streamst.replay(data, config=config | written_out(stream))
    assert before.status()["members"] != after.status()["members"]
    assert_same(stream.forecast(2), after.forecast(2))
    assert_same(stream.smooth(label), after.smooth(label))
    stood = stream.hindcast()
    assert_same(stood.sel(time=slice(label)), before.hindcast().sel(time=slice(label)))
    assert_same(stood.isel(time=slice(-3, None)), after.hindcast().isel(time=slice(-3, None)))
    for other, times in ((before, slice(age - 1)), (after, slice(age - 1, None))):
        expected = other.weights().isel(time=times)
        assert_same(stream.weights().isel(time=times).sel(member=expected.member), expected, 1e-6)
    np.testing.assert_allclose(stream.weights().a_weight.sum("member"), 1, atol=1e-6)


def test_parts_restarts_and_a_revision_of_the_first_periods_agree_with_one_replay(tmp_path):
    data = stations(*weather(30))
    whole, wrong = streamst.replay(data, config=PLAIN | GRID), data.copy(deep=True)
    wrong.a[20] += np.resize([9, -9], 12)
    early = streamst.replay(wrong.isel(time=slice(23)), tmp_path, config=PLAIN | GRID).status()["variogram"]
    assert (early["alpha"], early["chosen"], early["due"]) == ([0.6, 0.97], None, "2001-12")
    chosen = written_out(streamst.replay(wrong.isel(time=slice(24)), tmp_path))
    assert written_out(streamst.replay(wrong, tmp_path)) == chosen != written_out(whole)
    streamst.replay(data, tmp_path)
    assert_same(streamst.open_stream(tmp_path).forecast(2), whole.forecast(2))
    assert_same(streamst.open_stream(tmp_path).weights(), whole.weights(), 1e-6)


def test_members_are_scored_on_the_forecasts_that_they_made():
    data = stations(*weather(27, q=1))
    stream = streamst.replay(data, config=PLAIN | GRID)
    before, after = streamst.replay(data, config=PLAIN), streamst.replay(data, config=PLAIN | written_out(stream))
    assert_same(stream.score(end="2001-12", leads=[1]), before.score(end="2001-12", leads=[1]))
    assert_same(stream.score(leads=[1]).member_crps, after.score("2002-01", leads=[1]).member_crps)


def test_values_that_say_nothing_put_the_choice_off_and_a_key_that_is_given_stays():
    values, positions = weather(48)
    values[1:24] = np.nan
    status = streamst.replay(stations(values, positions), config=PLAIN | GRID | {"dynbps.alpha": 0.7}).status()
    assert status["variogram"]["chosen"] == "2003-12" and "alpha" not in status["variogram"]
    assert [name[:17] for name in status["members"]] == ["dynbps(alpha=0.7,"] * 2


def test_what_covariates_explain_does_not_move_the_grid():
    values, positions = weather(24, n=30)
    rng = np.random.default_rng(1)
    height, config = rng.normal(size=30), PLAIN | GRID | {"dynbps.covariates": ["intercept", "height"]}
    effects = 10 * rng.normal(size=(24, 2, 2)) @ [np.ones(30), height]
    streams = (
        streamst.replay(stations(each, positions, height=height), config=config) for each in (values, values + effects)
    )
    assert written_out(next(streams)) == written_out(next(streams))


@pytest.mark.parametrize("value", ["variograms", ["variogram", 0.5]])
def test_another_word_is_refused(value):
    with pytest.raises(streamst.InputError, match=r"'dynbps\.alpha' is .* or \"variogram\" by itself$"):
        streamst.replay(stations(*weather(3)), config={"dynbps.alpha": value})


def test_the_grid_brackets_simulated_truths_and_is_narrower_than_the_default():
    found = variogram.bracketing("values", 40, seed=0)
    assert found["both"] >= 0.9 and found["alpha_width"] < 0.37 / 2 and found["range_ratio"] < 7.5 / 2


def test_the_recipe_runs(capsys):
    variogram.main(["simulated", "--quick"])
    assert capsys.readouterr().out.count("  both") == len(variogram.STUDIES)


def test_periods_that_never_came_count_towards_the_age_at_which_the_grid_is_due():
    silent = stations(*weather(26)).isel(time=[0, 1, 25]) * np.nan
    assert streamst.replay(silent, config=PLAIN | GRID).status()["variogram"]["due"] == "2003-12"
