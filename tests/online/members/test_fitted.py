from dataclasses import replace
from typing import get_type_hints

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from streamst.batch.chains import run_chains
from streamst.batch.harmonics import job as harmonics
from streamst.batch.harmonics.cycle import forecast_cycle
from streamst.batch.harmonics.sufficient_statistics import SufficientStatistics, split_years
from streamst.batch.predictive_process import job as process
from streamst.batch.protocol import Record, Request
from streamst.batch.settings import HarmonicsSettings, McmcSettings, PredictiveProcessSettings
from streamst.engine.state.snapshots import pack, unpack
from streamst.fields import Calendar, Domain, Schema, Variable
from streamst.online.cycle import Cycle
from streamst.online.member import ForecastRequest, Observation
from streamst.online.members.fitted.harmonics import Harmonics
from streamst.online.members.fitted.predictive_process import PredictiveProcess

LEADS = np.array([1, 3])


def stations(sites, calendar=None, variables=1):
    x, y, elevation = np.random.default_rng(0).uniform(0, 500, (sites, 3)).T
    domain = Domain.from_sites({"x": x, "y": y}, {"elevation": elevation})
    return Schema(calendar or Calendar("monthly"), domain, tuple(Variable(f"v{i}") for i in range(variables)))


def learn(job, warmup=10, draws=15):
    return job.learned(run_chains(job.sampler, McmcSettings(chains=1), (warmup, draws), workers=1))


def parameters(schema, knots=10, tau2=0.1, sigma2=0.5):
    return {
        "knots": np.random.default_rng(1).uniform(0, 500, (knots, 2)),
        "design": np.array([[np.ones(schema.domain.size), schema.domain.covariates["elevation"]]]),
        "sigma_eta": np.array([[[0.3, -2e-4], [-2e-4, 1e-6]]]),
        **{name: np.array([value]) for name, value in {"tau2": tau2, "sigma2": sigma2, "phi": 1 / 300}.items()},
    }


def step_covariance(schema, learned):
    design, knots, phi = learned["design"][0], learned["knots"], learned["phi"][0]
    covariance = design.T @ learned["sigma_eta"][0] @ design
    if len(knots):
        between = np.exp(-phi * cdist(knots, schema.domain.positions))
        correlation = between.T @ np.linalg.solve(np.exp(-phi * cdist(knots, knots)), between)
        np.fill_diagonal(correlation, 1)
        covariance += learned["sigma2"][0] * correlation
    return covariance


def simulate(schema, learned, periods, gaps=0.2):
    rng, sites = np.random.default_rng(2), schema.domain.size
    steps = rng.multivariate_normal(np.zeros(sites), step_covariance(schema, learned), periods, method="eigh")
    values = steps.cumsum(0) + rng.normal(0, np.sqrt(learned["tau2"][0]), steps.shape)
    return np.where(rng.random(values.shape) < gaps, np.nan, values)


def observe(member, state, values):
    for period, row in enumerate(values[:, None]):
        state = member.step(state, Observation(period, row, row, np.isfinite(row) * 1.0, row[:0]))
    return state


def forecast(member, state):
    return member.predict(state, ForecastRequest(0, LEADS)).location


def errors_against_a_dense_filter(knots, tau2):
    """In sds of the exact forecast of the next reading."""
    schema = stations(120)
    learned, member = parameters(schema, knots, tau2), PredictiveProcess(schema, 120, 1)
    values, steps = simulate(schema, learned, 40), step_covariance(schema, learned)
    values[:, :5] = values[10:25, 5:20] = values[30] = np.nan
    state, mean, covariance, errors = member.promote(None, learned), np.zeros(120), steps / steps.diagonal().mean(), []
    for row in values:
        covariance, seen = covariance + steps, np.isfinite(row)
        gain = np.linalg.solve(covariance[seen][:, seen] + tau2 * np.eye(seen.sum()), covariance[seen]).T
        mean, covariance = mean + gain @ (row - mean)[seen], covariance - gain @ covariance[seen]
        state = observe(member, state, row[None])
        errors.append((forecast(member, state)[0, 0, 0] - mean) / np.sqrt((covariance + steps).diagonal() + tau2))
    return np.array(errors)


@pytest.mark.parametrize(("knots", "tau2"), [(25, 0.1), (25, 1.0), (5, 0.1), (5, 1.0)])
def test_the_filter_of_low_rank_stays_near_the_dense_one_through_gaps_and_outages(knots, tau2):
    errors = errors_against_a_dense_filter(knots, tau2)
    assert np.sqrt(np.mean(errors**2)) < 0.003
    assert np.abs(errors).max() < 0.03


def test_the_filter_of_the_non_spatial_model_is_exact():
    assert np.abs(errors_against_a_dense_filter(0, 0.5)).max() < 1e-9


@pytest.mark.parametrize("knots", [0, 10])
def test_a_new_fit_keeps_the_level_and_a_state_is_small_fixed_and_restorable(knots):
    schema = stations(60)
    learned, member = parameters(schema, knots), PredictiveProcess(schema, 60, 1)
    values, first = simulate(schema, learned, 12), member.promote(None, learned)
    before = {name: each.copy() for name, each in pack(first).arrays.items()}
    state = observe(member, first, values[:8])
    np.testing.assert_equal(dict(pack(first).arrays), before)
    assert [each.shape for each in pack(state).arrays.values()] == [each.shape for each in before.values()]
    other = member.promote(state, parameters(schema, 2 * knots, tau2=1.0))
    np.testing.assert_allclose(forecast(member, other), forecast(member, state), atol=1e-9)
    again = member.promote(unpack(pack(state), get_type_hints(member.promote)["return"]), learned)
    found, expected = (forecast(member, observe(member, each, values[8:])) for each in (again, state))
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_non_spatial_fit_leaves_only_the_regression_of_a_spatial_level():
    schema = stations(30)
    learned, member = parameters(schema), PredictiveProcess(schema, 30, 1)
    state = observe(member, member.promote(None, learned), simulate(schema, learned, 5))
    level, elevation = forecast(member, state)[0, 0, 0], schema.domain.covariates["elevation"]
    found = forecast(member, member.promote(state, parameters(schema, 0)))[0, 0, 0]
    np.testing.assert_allclose(found, np.polyval(np.polyfit(elevation, level, 1), elevation))


@pytest.mark.parametrize("spatial", [True, False])
def test_a_fit_learns_the_variances_and_its_filter_serves_stations_that_joined_later(spatial):
    schema = stations(70)
    truth = parameters(schema, 8 * spatial)
    values = simulate(schema, truth, 25)
    priors = {"phi": (1 / 600, 1 / 200)}  # so few sites say little of each period's range
    settings = PredictiveProcessSettings(spatial=spatial, knots=truth["knots"].tolist() or None, priors=priors)
    learned = learn(process.prepare(Record(stations(60), 0, values[:, :60, None]), settings, Request()))
    assert learned["tau2"] == pytest.approx(0.1, rel=0.3)
    assert learned["sigma2"] * learned["phi"] == pytest.approx(spatial * 0.5 / 300, rel=0.4)
    member = PredictiveProcess(schema, 70, 1)
    found = forecast(member, observe(member, member.promote(None, learned), values))
    assert found.shape == (2, 1, 1, 70)
    assert np.isfinite(found).all()
    assert np.sqrt(np.nanmean((found[1, 0, 0] - values[-1])[: 70 if spatial else 60] ** 2)) < 0.4


def starts(job):
    return [job.sampler.start(np.random.default_rng(seed)) for seed in range(12)]


def test_predictive_process_chains_start_apart_about_an_earlier_fit_that_suits():
    schema, settings = stations(20), PredictiveProcessSettings(knots=4)
    record = Record(schema, 0, simulate(schema, parameters(schema), 6)[..., None])
    warm = parameters(stations(15), tau2=40.0, sigma2=900.0)
    cold, job = (process.prepare(record, settings, Request(warm=each)) for each in (None, warm))
    for name in ("tau2", "sigma2"):
        logs = np.log([getattr(each[0].parameters, name)[-1] / warm[name][0] for each in starts(job)])
        assert abs(logs.mean()) < 0.7
        assert logs.std() > 0.3
    assert job.lengths[0] < cold.lengths[0]
    for other in (warm | {"sigma_eta": np.ones((1, 1, 1))}, warm | {"phi": np.zeros(1)}, {"cycle": np.ones(3)}):
        ignored = process.prepare(record, settings, Request(warm=other))
        np.testing.assert_array_equal(starts(ignored)[0][0].parameters.tau2, starts(cold)[0][0].parameters.tau2)
        assert ignored.lengths == cold.lengths


def seasons(day, length, amplitude=8.0):
    angle = 2 * np.pi * day / length
    return 10 - amplitude * np.cos(angle - 0.3) + np.sin(2 * angle)


def daily_record():
    """Four years and 40 warm days. The cycle grows in the third year. Site 0 is silent, and 1 has only summers."""
    days = np.arange(4 * 365 + 40)
    values = seasons(days, 365, np.where(days < 730, 6, 8)) + 3 * (days >= 4 * 365)
    values = values[:, None, None] + np.random.default_rng(3).normal(0, 0.5, (len(days), 8, 1))
    values[:, 0] = values[abs(days % 365 - 180) > 45, 1] = np.nan
    return Record(stations(8, Calendar("daily", "noleap")), 0, values)


def test_the_coming_cycle_is_the_whole_years_mean_at_the_usual_level_and_zero_where_unknown():
    record, leads = daily_record(), np.arange(1, 366, 7)
    learned = learn(harmonics.prepare(record, HarmonicsSettings(), Request()))
    member = Harmonics(stations(10, record.schema.calendar), 10, 1)
    mean, sd = np.full((2, len(leads), 1, 10), 2.0)
    mean[..., 2], sd[..., 3] = np.nan, 0
    state = observe(
        member, unpack(pack(member.promote(None, learned)), get_type_hints(member.promote)["return"]), np.ones((1, 10))
    )
    found = member.predict(state, ForecastRequest(1499, leads, cycle=Cycle(mean, sd, sd))).location
    assert found.shape == (len(leads), 1, 1, 10)
    assert not found[..., [0, 1, 2, 3, 8, 9]].any()
    assert np.abs(2 + 2 * found[:, 0, 0, 4:8].T - seasons(1499 + leads, 365, amplitude=7)).max() < 0.3


def test_the_coming_cycle_forgets_all_but_ten_well_covered_years_and_makes_do_with_part_years():
    days, numbers = np.arange(13 * 365 + 40), np.arange(14.0)
    values = np.ones((len(days), 3, 1))
    values[days // 365 == 12, 1] = values[(days < 200) | (days >= 365 + 165), 2] = np.nan
    sums = SufficientStatistics.of(
        values, split_years(Calendar("daily", "noleap"), range(len(days))), np.ones((3, 1), bool)
    )
    found = forecast_cycle(sums, np.broadcast_to(numbers[:, None, None, None], (14, 1, 4, 3)))
    np.testing.assert_allclose(found[1:, 0], [[numbers[3:13].mean(), numbers[2:12].mean(), 0.5]] * 4)


def test_the_cycle_follows_the_days_of_a_leap_year_into_the_next():
    schema, ones = stations(1, Calendar("daily")), np.ones((2, 1, 1))
    member, request = Harmonics(schema, 1, 1), ForecastRequest(schema.calendar.parse("2024-12-30"), LEADS)
    state = member.promote(None, {"cycle": np.array([0, 0, 1.0, 0, 0]).reshape(5, 1, 1)})
    found = member.predict(state, replace(request, cycle=Cycle(0 * ones, ones, ones))).location
    np.testing.assert_allclose(found.ravel(), np.sin(2 * np.pi * np.array([365 / 366, 1 / 365])))


def test_harmonics_chains_start_apart_about_an_earlier_fit_that_suits():
    warm = {"spatial_variance": np.full(4, 50.0), "step_covariance": 7 * np.eye(4) + 1}
    cold, job, ignored = (
        harmonics.prepare(daily_record(), HarmonicsSettings(), Request(warm=each))
        for each in (None, warm, warm | {"step_covariance": np.eye(8)})
    )
    for name, centre in warm.items():
        logs = np.log([getattr(each, name) / centre for each in starts(job)])
        assert abs(logs.mean()) < 0.3
        assert logs.std(0).min() > 0.1
    np.testing.assert_array_equal(starts(ignored)[0].step_covariance, starts(cold)[0].step_covariance)
    assert job.lengths[0] < cold.lengths[0] == ignored.lengths[0]
