"""The members for outside forecasts, predictors and covariates."""

import json
from contextlib import closing

import numpy as np
import pytest
import xarray as xr

import streamst
from streamst.engine.state.outside_inputs import logged_run
from streamst.fields import Calendar, Field
from streamst.maths.regression import learn_by_class
from streamst.online.covariates import harmonics
from streamst.online.members.runs.bias import ERROR, PRIORS, SeasonalBias
from streamst.online.model import Model
from streamst.service.ingest.receiver import Receiver
from streamst.service.messages.codec import encode_domain, encode_field, encode_run
from tests.archives_made import assert_same, stations, weather
from tests.cli.commands import run

CHEAP = {"members": ["climatology", "persistence"]}
VALUES, POSITIONS = weather(150, 1, 10, rho=0.3, seed=5)
OBSERVED = stations(VALUES, POSITIONS)
ERRORS = np.array([0.3, 0.5, 0.7, 0.9])


def runs(truth=OBSERVED, seed=0, errors=ERRORS, members=5):
    """An ensemble with a bias by site and season, whose mean misses by so much at each lead."""
    rng, leads = np.random.default_rng(seed), np.arange(1, len(errors) + 1)
    coming = xr.concat([truth.a.shift(time=-lead) for lead in leads], xr.Variable("lead", leads))
    bias = 3 + truth.x / 500 + np.sin(2 * np.pi * (truth.time.dt.month + coming["lead"]) / 12)
    mean = (coming + bias).transpose("time", "lead", "station")
    mean = mean + errors[:, None] * rng.normal(size=mean.shape)
    scatter = xr.DataArray(rng.normal(size=(members, *mean.shape)), dims=("member", *mean.dims))
    return (mean + 0.1 * (scatter - scatter.mean("member"))).rename(time="init").to_dataset(name="a")


def replay(forecasts, observed=OBSERVED, store=None, **config):
    return streamst.replay(observed, store, forecasts=forecasts, config=CHEAP | config)


def misses(stream, lead, observed=OBSERVED, start="2006-01", **options):
    found = stream.hindcast(lead, start=start, **options)
    error = found.a_mean - observed.a
    return float(np.sqrt(np.square(error).mean())), float((error / found.a_sd).std())


@pytest.mark.parametrize("config", [{}, {"stacking.sites": 10}], ids=str)
def test_the_blend_reaches_the_best_that_the_runs_allow_at_each_lead_with_honest_spreads(config):
    observed = stations(*weather(150, 1, 16, rho=0.0, seed=5))
    stream = replay({"model": runs(observed)}, observed, **config)
    for lead in (1, 4):
        best = (1 / ERRORS[lead - 1] ** 2 + 1 / 1.09) ** -0.5
        error, standardised = misses(stream, lead, observed)
        # Earlier runs know a little that the newest does not.
        assert best * 0.8 < error < best * 1.1
        assert standardised == pytest.approx(1, abs=0.12)
    assert stream.weights()["lead"].values.tolist() == [1, 2, 3, 4, 6, 12]


def test_runs_that_are_anomalies_serve_as_well():
    given = runs()
    anomalies = given.groupby("init.month") - given.groupby("init.month").mean(["init", "member"])
    assert misses(replay({"model": anomalies.drop_vars("month")}), 1)[0] < 1.2 * misses(replay({"model": given}), 1)[0]


def test_a_model_with_no_skill_does_no_harm():
    useless = runs(stations(weather(150, 1, 10, seed=6)[0], POSITIONS))
    assert misses(replay({"model": useless}), 1)[0] < 1.02 * misses(replay(None), 1)[0]


def test_two_models_do_better_than_either_and_one_that_stops_leaves_the_other():
    first, second = runs(seed=1), runs(seed=2)
    both, one = replay({"A": first, "B": second}), replay({"A": first})
    assert misses(both, 2)[0] < 0.85 * misses(one, 2)[0]
    stopped = replay({"A": first, "B": second.isel(init=slice(60))})
    assert misses(stopped, 2)[0] < 1.06 * misses(one, 2)[0]
    assert stopped.hindcast(start="2006-01", member="B").a_mean.isnull().all()


def test_an_older_run_serves_until_it_has_no_leads_left():
    stream = replay({"model": runs().isel(init=slice(None, None, 6))})
    reached = stream.hindcast(start="2010-02", end="2010-07", member="model").a_mean.notnull().all("station")
    assert reached.values.tolist() == [True, True, True, True, False, False]


def test_nothing_that_came_later_changes_a_hindcast():
    given, observed = {"A": runs(), "B": runs(seed=1).isel(init=slice(101, None))}, OBSERVED.copy(deep=True)
    index = OBSERVED.a.isel(station=0, drop=True).to_dataset(name="index")
    before = streamst.replay(observed, forecasts=given, predictors=index, config=CHEAP).hindcast(3, end="2008-08")
    given = {"A": given["A"].copy(deep=True)}
    given["A"].a[101:] += 5
    observed.a[101:] *= -1
    index = index.where(index.time < observed.time[101], 7.0)
    after = streamst.replay(observed, forecasts=given, predictors=index, config=CHEAP)
    assert_same(after.hindcast(3, end="2008-08"), before, 0)


def test_late_and_revised_runs_and_restarts_give_the_numbers_of_one_replay(tmp_path, monkeypatch):
    given = runs()
    stream = replay(None, store=tmp_path)
    stream.update(forecasts={"model": given.isel(init=slice(70, None)) + 1})
    streamst.open_stream(tmp_path).update(forecasts={"model": given.isel(init=slice(0, None, 2))})
    streamst.open_stream(tmp_path).update(forecasts={"model": given.isel(init=slice(1, None, 2))})
    clean = replay({"model": given})
    assert_same(stream.hindcast(2), clean.hindcast(2))
    expected = clean.forecast(3)
    monkeypatch.delattr(Model, "step")
    assert_same(streamst.open_stream(tmp_path).forecast(3), expected)


def test_a_forecast_uses_a_run_from_after_the_last_field():
    stream = replay({"model": runs().isel(init=slice(140))}, OBSERVED.isel(time=slice(140)))
    before = stream.forecast(3).a_mean
    stream.update(forecasts={"model": runs().isel(init=[140]) + 4})
    moved = (stream.forecast(3).a_mean - before).mean("station").values
    assert moved[0] == 0 and (moved[1:] > 1.5).all()


def test_rain_is_censored_at_zero():
    latent = stations(VALUES - VALUES.mean(0), POSITIONS)
    observed, given = np.square(latent.clip(min=0)), np.square((runs(latent) - 3).clip(min=0))
    observed.a.attrs = given.a.attrs = {"units": "mm", "long_name": "rain"}
    stream = replay({"model": given}, observed)
    low, high = stream.hindcast(start="2006-01", quantiles=[0.1, 0.9]).a_quantile
    assert low.min() == 0 and 0.9 < (observed.a <= high).mean() < 0.97
    assert misses(stream, 1, observed)[0] < 0.6 * misses(replay(None, observed), 1, observed)[0]


def test_score_status_and_the_report_show_each_model_raw_calibrated_and_blended(tmp_path):
    given = {"A": runs(), "B": runs(seed=1).isel(init=slice(60, None))}
    stream = replay(given, store=tmp_path / "store")
    scores = stream.score("2007-01", leads=[2]).sel(variable="a", lead=2)
    raw = given["A"].a.mean("member").sel(lead=2).shift(init=2).rename(init="time") - OBSERVED.a
    own = scores.model_rmse.sel(model="A")
    assert own.sel(form="raw") == pytest.approx(float(np.sqrt(np.square(raw.sel(time=slice("2007-01", None))).mean())))
    assert own.sel(form="calibrated") == pytest.approx(misses(stream, 2, start="2007-01", member="A")[0])
    assert own.sel(form="blend") == pytest.approx(float(scores.rmse))
    status = stream.status()["models"]["A"]["variables"]["a"]
    assert (status["bias"], status["error_sd"]) == pytest.approx((3 + POSITIONS[:, 0].mean() / 500, 0.33), abs=0.1)
    assert "A, lead 4" in run("score", "--store", tmp_path / "store").out
    assert "B: 89 runs from 2005-01" in run("status", "--store", tmp_path / "store").out
    assert "blend" in json.loads(run("score", "--store", tmp_path / "store", "--json").out)["scores"][0]["models"]["B"]
    streamst.report(stream, tmp_path / "report.html")
    assert "Outside models" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("by_season", [False, True])
def test_a_response_to_an_index_with_opposite_signs_in_west_and_east_is_found(by_season):
    values, positions = weather(300, 1, 16, seed=7)
    index, sign = np.random.default_rng(0).normal(size=300), np.sign(positions[:, 0] - 500)
    strength = 1 + by_season * np.cos(2 * np.pi * np.arange(299) / 12)
    values[1:, 0] += (strength * index[:-1])[:, None] * sign
    observed = stations(values, positions)
    predictors = xr.Dataset({"index": ("time", 26 + index), "noise": ("time", index[::-1])}, {"time": observed.time})
    stream = streamst.replay(observed, predictors=predictors, config=CHEAP)
    error, standardised = misses(stream, 1, observed, "2015-01")
    assert error < 0.8 * misses(replay(None, observed), 1, observed, "2015-01")[0]
    assert standardised == pytest.approx(1, abs=0.12)
    assert misses(stream, 3, observed, "2015-01")[0] < 1.02 * misses(replay(None, observed), 3, observed, "2015-01")[0]


@pytest.mark.parametrize(("lag", "leads"), [(0, [1, 3]), (1, [1])])
def test_a_covariate_that_is_nearly_the_truth_makes_the_forecast_so(lag, leads):
    observed = OBSERVED.assign(b=(OBSERVED.a + 0.1 * np.random.default_rng(0).normal(size=OBSERVED.a.shape)))
    observed["b"] = observed.b.shift(time=-lag)
    stream = streamst.replay(observed, config={"covariates": ["b"], "covariate_lag": lag})
    for lead in leads:
        error, standardised = misses(stream, lead, observed)
        assert error < (0.3 if lag else 0.15)
        assert 0.6 < standardised < 1.25


def test_the_bias_filter_is_the_dense_bayesian_regression():
    calendar, periods = Calendar("monthly", "standard"), np.arange(3, 9)
    bias, errors = SeasonalBias(calendar, (1, 1, 1)), np.random.default_rng(0).normal(size=6) + 4
    state, zero = bias.start(), np.zeros((1, 1))
    for period, error in zip(periods, errors, strict=True):
        state = bias.learn(state, period, {0: zero}, zero + error, zero)
    design = np.c_[np.ones(6), harmonics(calendar, periods, 2)]
    dense = np.linalg.solve(design.T @ design + np.diag(1 / np.array(PRIORS["monthly"])), design.T @ errors)
    np.testing.assert_allclose(state.coefficients[0, 0, 0, ERROR], dense, atol=2e-3)


def test_the_regressions_by_class_are_the_dense_ones():
    rng = np.random.default_rng(0)
    features, (target, weight) = rng.normal(size=(1, 1, 1, 4, 50)), rng.random((2, 1, 1, 1, 50))
    second, prior = rng.random(target.shape) < 0.4, rng.uniform(0.2, 1, (4, 2))
    gram, coefficients = np.zeros((2, 1, 1, 2, 4, 5)), np.zeros((2, 1, 1, 2, 4))
    learn_by_class(gram, coefficients, np.array([1]), features, target, weight, second, prior)
    for which in (0, 1):
        x, w = features[0, 0, 0], (weight * (second == which)).ravel()
        dense = np.linalg.solve(
            x * w @ x.T + np.diag(prior[:, 1] ** -2), x @ (w * target.ravel()) + prior[:, 0] / prior[:, 1] ** 2
        )
        np.testing.assert_allclose(coefficients[1, 0, 0, which], dense)
    assert not coefficients[0].any()


def test_draws_take_the_dependence_of_the_newest_ensemble_from_a_file_or_from_messages(tmp_path):
    given = runs(members=40).isel(init=slice(140))
    centre, signs = given.a.mean("member"), xr.DataArray(np.resize([1, -1], 10), dims="station")
    given["a"] = centre + 3 * (given.a - centre)
    # In the last run alone, each member has the sites err by one amount, with alternating signs.
    given.a[-1] = centre[-1] + signs * (given.a - centre).isel(init=-1, station=0, drop=True)
    stream = replay({"model": given}, OBSERVED.isel(time=slice(140)))
    draws = stream.forecast(draws=1000, seed=0).a_draws[:, 0]
    assert (np.corrcoef(draws.T)[0] * signs.values).min() > 0.5

    log = stream._session.log
    logged = logged_run(log, "model", log.last)
    with closing(Receiver(tmp_path / "store", CHEAP)) as receiver:
        messages = [encode_domain(log.schema), *encode_field(log.schema, Field(log.last, VALUES[139].T))]
        for form in ("binary", "json"):
            messages += encode_run(log.schema, logged, form, max_bytes=3000)[::-1]
        for offset, message in enumerate(messages):
            receiver.receive("topic/0", offset, message, 0.0)
        assert logged.paths is not None and logged.same_as(logged_run(receiver.writer.log, "model", log.last))
