"""The members that run in compiled loops, against their equations in plain NumPy."""

import numpy as np
import pytest
from scipy.stats import truncnorm

from streamst.archives import open_archive
from streamst.maths.kernels import patches
from streamst.online import blocks
from streamst.online.covariates import harmonics
from streamst.online.leads import Leads, PooledRidge
from streamst.online.member import ForecastRequest, Observation
from streamst.online.members import baselines, cross_site, modes, seasonal_lim
from streamst.online.plan import Specification
from streamst.online.planning.choose import first_plan
from streamst.online.settings import ModelSettings
from tests.archives_made import stations

LEADS = np.array([1, 3])


def specification(q, n, **stacking):
    schema = open_archive(stations(np.ones((3, q, n)), frequency="D")).schema
    settings = ModelSettings(stacking={"leads": LEADS.tolist(), **stacking})
    return Specification(settings, schema, first_plan(settings, schema, n))


def observations(count, q, n):
    """Persistent anomalies with gaps, a lost day, wild values and uneven weights. The first variable has a floor."""
    rng, values = np.random.default_rng(0), np.zeros((q, n))
    for period in range(1, count + 1):
        values = 0.7 * values + 0.5 * rng.normal(size=(q, n)) + 0.5 * rng.normal()
        seen = (rng.random((q, n)) > 0.2) & (period != 11)
        anomaly = np.where(seen, values + 9 * (rng.random((q, n)) < 0.01), np.nan)
        floor = np.where((anomaly < -0.5) & (np.arange(q)[:, None] == 0), -0.5, np.nan)
        weight, loss_weight = rng.uniform(0.3, 1, (2, q, n))
        yield Observation(period, anomaly, anomaly[:0], 1.1 * anomaly, weight * seen, floor, loss_weight)


def shares(weight):
    return weight / np.maximum((weight > 0).sum(-1, keepdims=True), 1)


def due(issued):
    """From a list of arrays that begin with the leads, what was issued a lead ago."""
    return np.array([issued[-lead][index] for index, lead in enumerate(LEADS)])


class Ridge:
    """The regression that the sites share, for each lead and variable."""

    def __init__(self, q, k, n, memory):
        self.features, self.forecasts = [np.zeros((2, q, k, n))] * 3, [np.zeros((2, q, n))] * 3
        self.gram, self.moment, self.forgetting = 0.0, 0.0, 1 - 1 / memory

    def step(self, target, weight, features, penalty):
        old = due(self.features)
        self.gram = self.forgetting * self.gram + old * weight[..., None, :] @ old.mT
        self.moment = self.forgetting * self.moment + old @ (weight * target)[..., None]
        ridge = (LEADS[:, None, None] ** 0.85 * penalty)[..., None] * np.eye(old.shape[2])
        self.features.append(np.broadcast_to(features, old.shape))
        self.forecasts.append((np.linalg.solve(self.gram + ridge, self.moment) * features).sum(2))
        return self.forecasts[-1]


def persistence(spec, given):
    anomalies, sums = [np.zeros(spec.shape)] * 3, 0.0
    for each in given:
        earlier = np.array([anomalies[-lead] for lead in LEADS])
        sums = (1 - 1 / spec.memory) * sums + each.weight * np.array([earlier * each.bounded_target, earlier**2])
        pooled = sums[0].sum(-1) / (sums[1].sum(-1) + 2 * np.maximum((sums[1] > 0).sum(-1), 1))
        damping = ((sums[0] + 60 * pooled[..., None]) / (sums[1] + 60)).clip(-0.5, 1)
        anomalies.append(np.where(np.isfinite(each.anomaly), each.anomaly, damping[0] * anomalies[-1]))
        yield (damping * anomalies[-1])[:, None]


def outcome(expected, variance, given):
    """The targets, squared errors and weights of forecasts."""
    sd, zero = np.sqrt(variance), np.isfinite(given.floor)
    bound = np.where(zero, (given.floor - expected) / sd, 0.0)
    mean = -truncnorm.pdf(bound, -np.inf, bound)
    target = np.where(zero, expected + sd * mean, np.where(given.weight > 0, given.target, expected))
    squares = np.where(zero, variance * (1 + bound * mean), (target - expected) ** 2)
    return target, squares, given.weight / np.sqrt(np.maximum(squares / (9 * variance), 1))


def three_stages(spec, given):
    (q, n), forgetting = spec.shape, 1 - 1 / spec.memory
    weights = patches(spec.positions, max(40 // q, 10))
    k = 2 * q * len(weights)
    local, shrinkage = Ridge(q, 11 + q, n, spec.memory), Ridge(q, 2, n, spec.memory)
    latest, slow, lagged, errors = np.zeros((q, n)), 0.0, 0.0, np.ones((2, 2, q, 1))
    wide, gram, moment, inverses = [np.zeros(k)] * 3, 0.0, 0.0, np.zeros((2, k, k))
    for each in given:
        first, variance, seen = due(local.forecasts), errors[0] / errors[1], np.isfinite(each.anomaly)
        expected = first + due(shrinkage.forecasts)
        target, squares, weight = outcome(expected, variance, each)
        share = shares(weight * each.loss_weight)
        added = np.sum([share * np.minimum(squares, 100 * variance), share], -1, keepdims=True)
        errors = (1 - 3 / spec.memory) * errors + added

        bound = np.maximum(np.fmax.reduce(np.abs(each.anomaly), 1, keepdims=True, initial=2), 0.9 * np.abs(latest))
        before, latest = latest, np.where(seen, each.anomaly, expected[0].clip(-bound, bound))
        slow = slow + (latest - slow) / np.array([4, 16, 80])[:, None, None]
        lagged = forgetting * lagged + weight[0] * np.array([target[0] * before, (target[0] ** 2 + before**2) / 2])
        typical = lagged[0].sum(1, keepdims=True) / (lagged[1].sum(1, keepdims=True) + 1)
        excess = 4 * (lagged[0] - typical * lagged[1]) / (lagged[1] + 40)
        means = np.array([latest, before, slow[1]]) * (seen + 1e-3) @ weights.T / ((seen + 1e-3) @ weights.T)
        cos, sin = harmonics(spec.schema.calendar, np.array([each.period]), 1)[0]
        rows = [latest, before, *slow, *means @ (weights / weights.sum(0)), cos * latest, sin * latest]
        rows += [excess * latest, excess * slow[0], *(np.roll(latest, -shift, 0) for shift in range(1, q))]
        own = local.step(target, share, np.stack(rows, 1), 25 * variance * np.r_[0.05, np.ones(10 + q)])

        gram = forgetting * gram + each.weight.max() * np.outer(wide[-1], wide[-1])
        cases = np.array([wide[-lead] for lead in LEADS])
        moment = forgetting * moment + np.einsum("lk,lqn->lqkn", cases, weight * (target - first))
        wide.append(means[:2].ravel())
        inverses = np.linalg.inv([gram + ridge * k * np.eye(k) for ridge in (0.3, 10)])
        yield np.stack([own, own + shrinkage.step(target - first, share, inverses @ wide[-1] @ moment, variance)], 1)


def across_sites(spec, given):
    (q, n), weights = spec.shape, patches(spec.positions, 40 // spec.shape[0])
    to_shapes, blend = cross_site._mean_and_gradients(spec.positions), Ridge(q, 8, n, 1000)
    latest = slow = bias = expected = np.zeros((q, n))
    features, gram, moment, coefficients = None, 0.0, 0.0, None
    for each in given:
        seen, target, weight = np.isfinite(each.anomaly), each.bounded_target, each.weight
        anomaly, bound = np.where(seen, each.anomaly.clip(-6, 6), 0), 0.9 * np.abs(latest).max(1, keepdims=True)
        totals = np.array([anomaly, seen]) @ weights.T
        around, support = totals / (totals[1] + 0.05) @ (weights / weights.sum(0))
        fill = around + (1 - support) * blend.forecasts[-1][0].clip(-bound, bound)
        before, latest, error = latest, np.where(seen, anomaly, fill), weight * (target - expected)
        slow, bias = slow + (latest - slow) / 10, bias + (error - bias) / 25
        if features is not None:
            gram = gram + weight.max() * np.outer(features, features)
            moment = moment + np.outer(features, weight * target + (weight.max() - weight) * around)
        if each.period == 56:
            coefficients = np.linalg.solve(gram + 1200 * np.eye(len(gram)), moment)

        cos, sin = harmonics(spec.schema.calendar, np.array([each.period]), 1)[0]
        now, earlier, lasting = np.array([latest, before, slow]) @ weights.T / weights.sum(1)
        shapes = np.tanh(to_shapes @ latest.T).ravel()
        products = np.outer(shapes, shapes)[np.triu_indices(len(shapes))]
        changes = np.outer(shapes, np.tanh((latest - before).mean(1)))
        derived = np.concatenate([earlier, lasting, cos * now, sin * now, products, cos * products, changes], axis=None)
        features = np.r_[latest.ravel(), 2 * derived]
        # In the first two blocks only the heavy ridge has been solved.
        heavy = np.zeros((q, n)) if coefficients is None else (features @ coefficients).reshape(q, n)
        expected = heavy / 2
        rows = np.broadcast_arrays(0.0, heavy, expected.mean(1, keepdims=True), latest, before, slow, error, bias)
        yield blend.step(target, shares(weight * each.loss_weight), np.stack(rows, 1), 1.0)[:, None]


@pytest.mark.parametrize(
    ("kind", "plain"),
    [(baselines.Persistence, persistence), (modes.Modes, three_stages), (cross_site.CrossSite, across_sites)],
)
def test_a_member_follows_its_equations(kind, plain):
    spec, given = specification(3, 17), list(observations(70, 3, 17))
    member = kind(spec)
    state = member.start()
    for observation, expected in zip(given, plain(spec, given), strict=True):
        state = member.step(state, observation)
        found = member.predict(state, ForecastRequest(observation.period, LEADS))
        np.testing.assert_allclose(found.location, expected, atol=2e-6)
    assert expected.std() > 0.1


def test_blocks_of_days_teach_what_the_days_do_one_by_one(monkeypatch):
    monkeypatch.setattr(blocks, "RECORD_PER_BLOCK", 2)
    rng, leads = np.random.default_rng(0), Leads([1, 3])
    for kinds in (1, 2):
        daily, blocked = (PooledRidge(leads, (2, 3, 9), np.inf, block) for block in (1, 8))
        one, other, penalty = daily.start(), blocked.start(), np.ones((2, 3))
        for _ in range(32):
            given = rng.normal(size=(2, 2, 9)), rng.random((2, 2, 9)), rng.normal(size=(kinds, 2, 3, 9)), penalty
            before, one, other = other, daily.step(one, *given), blocked.step(other, *given)
        assert not np.allclose(before.coefficients, other.coefficients)
        np.testing.assert_allclose(other.forecasts[-1], one.forecasts[-1], atol=1e-12)


def test_the_second_stage_of_modes_has_the_same_sums_by_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "RECORD_PER_BLOCK", 2)
    found = []
    for days in (1, 16):
        monkeypatch.setattr(modes, "BLOCK_DAYS", days)
        member = modes.Modes(specification(2, 9))
        stage, rng = member.start().second, np.random.default_rng(0)
        for age in range(1, 65):
            means, residual = rng.normal(size=(1, len(stage.gram))), rng.normal(size=(2, 2, 9)).astype(np.float32)
            stage = member._second_stage(stage, age, means, residual, rng.random())
        found.append(stage)
    # Nothing is forgotten within a block.
    np.testing.assert_allclose(found[1].gram, found[0].gram, atol=0.05)
    np.testing.assert_allclose(found[1].moment, found[0].moment, atol=0.05)
    assert found[0].moment.std() > 1


def test_beyond_the_sample_a_site_has_one_forecast_whichever_others_are_asked_for(monkeypatch):
    member = modes.Modes(specification(2, 40, sites=20))
    state = member.start()
    for observation in observations(20, 2, 40):
        state = member.step(state, observation)
    everywhere, sites = member.predict(state, ForecastRequest(20, LEADS)).location, np.arange(1, 40, 2)
    monkeypatch.setattr(modes, "_SITES_AT_ONCE", 7)
    found = member.predict(state, ForecastRequest(20, LEADS, sites=sites)).location
    np.testing.assert_allclose(found, everywhere[..., sites], atol=1e-12)


def test_a_series_climate_and_its_frame_follow_their_equations():
    rng, climate, plain = np.random.default_rng(1), seasonal_lim.Climate(*np.zeros((5, 2, 6))), np.zeros((5, 2, 6))
    count, level, log_sd, swing, doubt = plain
    for each in observations(30, 2, 6):
        mean, sd = rng.normal(size=(2, 6)) * np.arange(6), rng.lognormal(size=(2, 6))
        weight = each.weight * (np.arange(6) != 3)
        climate, seen = climate.learned(each.anomaly, weight, mean, sd, 0.9), weight > 0
        count[:] = 0.9 * count + weight
        share = weight[seen] / count[seen]
        level[seen] += share * (mean + sd * each.anomaly - level)[seen]
        log_sd[seen] += share * (np.log(sd) - log_sd)[seen]
        swing[seen] += share * ((mean - level) ** 2 - swing)[seen]
        doubt[seen] += share * (sd[seen] ** 2 * np.minimum(1 / weight[seen] - 1, 1) - doubt[seen])
    belief = np.maximum(1 - 2 * doubt / (swing + 1e-300), 0)
    offset, ratio = climate.frame(mean[None], sd[None])
    np.testing.assert_allclose(offset[0], np.where(count, (1 - belief) * (level - mean) / sd, 0).clip(-0.5, 0.5))
    np.testing.assert_allclose(ratio[0], np.where(count, sd / np.exp(log_sd), 1).clip(1 / 3, 3))
