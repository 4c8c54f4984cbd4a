"""The compiled loops of quality control, against plain NumPy."""

from dataclasses import replace

import numpy as np
import pytest

from streamst.engine.state.snapshots import pack
from streamst.fields import Calendar
from streamst.online.quality import spikes, stations
from streamst.online.quality.flags import Flag
from streamst.online.quality.median import SAMPLE, median
from streamst.online.quality.nearest import nearest_sites
from streamst.online.quality.neighbours import Neighbours
from streamst.online.quality.regression import OTHERS, RIDGE, Regression
from tests.archives_made import weather

MONTHLY = Calendar("monthly", "standard")
VALUES, POSITIONS = weather(60, 2, 40, nugget=0.1, seed=3)


def with_gaps(values, share=0.3):
    return np.where(np.random.default_rng(0).random(values.shape) < share, np.nan, values)


def plain_median(values):
    ordered = np.sort(values[:: 1 + len(values) // SAMPLE])
    return ordered[(~np.isnan(ordered)).sum() // 2]


def estimated(check, state, period, values):
    """The sites' own forecast, the flags and the estimate of one period."""
    own, flags = check.own_forecast(state, period), np.zeros(values.shape, np.uint8)
    found = check.check(state, own, values, flags, np.zeros(values.shape, bool), np.zeros(len(values)))
    return own, flags, found


def learned(check, fields, first=0):
    state = check.start()
    for period, values in enumerate(fields, first):
        own, flags, found = estimated(check, state, period, values)
        state = check.learn(state, own, found, values, flags, np.zeros(values.shape, bool))
    return state


def plain_estimate(state, own, passed, sites, weights):
    """The expected value and the sd of its miss, at sites that have neighbours with values."""
    near = (passed - own.normal)[:, sites]
    averaged = np.isfinite(near) & (np.isfinite(near).cumsum(-1) <= spikes.AVERAGED)
    shares = averaged * weights.astype(float)
    shared = np.average(np.nan_to_num(near), -1, shares)
    departures = np.nan_to_num(near - shared[..., None])
    roughness = np.average(departures**2, -1, shares)
    others = np.stack(np.broadcast_arrays(shared, *own.season[:3], state.miss))
    features = np.concatenate([departures.transpose(2, 0, 1)[: state.regression.regressors.shape[1]], others])
    expected = own.normal + shared + (state.regression.coefficients * features).sum(0)

    misses, squares = state.count[:, None] - 1.0, state.variances[:, :3]
    typical = np.apply_along_axis(plain_median, -1, np.where(misses > 0, squares, np.nan))[..., None]
    usual, latest, rough = (typical + misses / (misses + 5) * (squares - typical)).transpose(1, 0, 2)
    variance = usual**0.6 * latest**0.4 * (0.2 + 0.8 * roughness / rough) ** 0.3
    cases = np.isfinite(passed).sum(1)
    excess = np.apply_along_axis(plain_median, -1, (passed - expected) ** 2 / variance) / 0.455 - 1
    field = 1 + excess * (cases - 4) / (cases + 10)
    variance *= np.where(field > 1, field**0.8, field**0.4)[:, None]
    return expected, np.sqrt(variance * (1 + 3 / (misses[:, 0] + 1.5) + (misses[:, 0] < 12)))


@pytest.mark.parametrize("size", [1, 2, 53, SAMPLE - 1, SAMPLE, 3 * SAMPLE + 7])
def test_the_median_is_that_of_a_sort_with_gaps_and_ties(size):
    values = np.random.default_rng(size).normal(size=size)
    for row in (values, with_gaps(values), with_gaps(values.round()), np.full(size, np.nan), np.full(size, np.inf)):
        np.testing.assert_array_equal(median(row), plain_median(row))


def test_the_estimate_is_the_plain_one_from_the_values_that_pass_and_leaves_the_state_alone():
    check, fields = Neighbours(MONTHLY, POSITIONS, 2, placed=True, grid=False), with_gaps(VALUES)
    state, values = learned(check, fields[:18]), fields[18]
    before = {name: each.copy() for name, each in pack(state).arrays.items()}
    values[1, 7] = VALUES[18, 1, 7] + 20
    own, flags, found = estimated(check, state, 18, values)
    assert np.argwhere(flags).tolist() == [[1, 7]]
    expected, sd = plain_estimate(state, own, np.where(flags, np.nan, values), *nearest_sites(POSITIONS, 32, False))
    np.testing.assert_allclose(found.expected, expected, atol=1e-10)
    np.testing.assert_allclose(found.sd, sd, rtol=1e-6)
    check.learn(state, own, found, values, flags, np.zeros(values.shape, bool))
    np.testing.assert_equal(dict(pack(state).arrays), before)


def test_one_neighbour_has_no_roughness_however_it_is_rounded():
    check = Neighbours(MONTHLY, POSITIONS[:2], 2, placed=True, grid=False)
    assert not learned(check, VALUES[:, :, :2].copy()).variances[:, spikes.ROUGHNESS].any()


def test_a_lone_sites_cycle_is_the_dense_least_squares_fit():
    check = Neighbours(MONTHLY, POSITIONS[:1], 1, placed=True, grid=False, strictness=1e-9)
    state, angles = learned(check, VALUES[:, :1, :1].copy(), first=5), 2 * np.pi * np.arange(5, 65) / 12
    design = np.stack([np.ones(60), np.cos(angles), np.sin(angles), np.cos(2 * angles), np.sin(2 * angles)], 1)
    dense = np.linalg.solve(design.T @ design + np.diag([0, 0.05, 0.05, 0.5, 0.5]), design.T @ VALUES[:, 0, 0])
    np.testing.assert_allclose(state.cycle[0, 0], dense, atol=1e-7)


def regressed(features, targets, regressors, variance=1.0, keep=1.0, block=1):
    regression = Regression.empty(regressors, features.shape[1], targets.shape[1:])
    for case, target in zip(features, targets, strict=True):
        regression = regression.learn(case.copy(), target.copy(), np.full(target.shape, variance), keep, block)
    return regression


def test_each_case_takes_a_regression_one_gauss_seidel_sweep_further():
    rng = np.random.default_rng(0)
    features, targets = rng.normal(size=(30, 8, 2, 9)), with_gaps(rng.normal(size=(30, 2, 9)))
    found = regressed(features, targets, np.zeros((9, 3), int), variance=0.5, keep=0.9)
    ridge = np.diag(RIDGE * np.array([0.5, 0.5, 0.5, 0.5, 1, 1, 1, 0.5]))
    for variable, site in np.ndindex(2, 9):
        gram, moments, coefficients = np.zeros((8, 8)), np.zeros(8), np.zeros(8)
        for case, target in zip(features[..., variable, site], targets[:, variable, site], strict=True):
            if np.isfinite(target):
                gram, moments = 0.9 * gram + np.outer(case, case), 0.9 * moments + case * target
                coefficients = np.linalg.solve(np.tril(gram) + ridge, moments - np.triu(gram, 1) @ coefficients)
        np.testing.assert_allclose(found.coefficients[:, variable, site], coefficients, atol=1e-12)


def test_a_regression_has_the_same_sums_by_blocks():
    rng = np.random.default_rng(0)
    features, targets = rng.normal(size=(264, 8, 1, 3)), with_gaps(rng.normal(size=(264, 1, 3)))
    daily, blocked = (regressed(features, targets, np.zeros((3, 3), int), block=block) for block in (1, 8))
    np.testing.assert_allclose(blocked.gram, daily.gram)
    np.testing.assert_allclose(blocked.moments, daily.moments)
    np.testing.assert_allclose(blocked.coefficients, daily.coefficients, atol=0.01)


def test_the_sweeps_reach_the_dense_ridge_regression():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(400, 8)) + rng.normal(size=(400, 1))
    target = features @ rng.normal(size=8) + rng.normal(size=400)
    found = regressed(features[..., None, None], target[:, None, None], np.zeros((1, 3), int))
    dense = np.linalg.solve(features.T @ features + RIDGE * np.eye(8), features.T @ target)
    np.testing.assert_allclose(found.coefficients.ravel(), dense, atol=0.01)


def test_what_was_learned_of_a_neighbour_stays_with_it_when_a_nearer_one_joins():
    rng = np.random.default_rng(0)
    features, targets = rng.normal(size=(20, 2 + OTHERS, 1, 1)), rng.normal(size=(20, 1, 1))
    old = regressed(features, targets, np.array([[4, 6]]))
    found = old.rematched(Regression.empty(np.array([[9, 6, 4], [0, 4, 6]]), 3 + OTHERS, (1, 2)))
    reordered = np.concatenate([0 * features[:, :1], features[:, 1::-1], features[:, 2:]], 1)
    expected = regressed(reordered, targets, np.array([[9, 6, 4]]))
    np.testing.assert_allclose(found.gram[..., :1], expected.gram)
    np.testing.assert_allclose(found.moments[..., :1], expected.moments)
    np.testing.assert_array_equal(found.coefficients[1:3, 0, 0], old.coefficients[1::-1, 0, 0])
    assert not found.gram[..., 1].any()


def test_the_cusums_take_crosiers_step_where_a_miss_says_something():
    rng, shape = np.random.default_rng(0), (2, 40)
    check, values = stations.Stations(MONTHLY, shape, 1e9, alerting=True), with_gaps(3 * rng.normal(size=shape))
    cusum, restless = rng.uniform(-2, 2, shape).astype(np.float32), rng.uniform(0, 4, shape).astype(np.float32)
    flags = rng.choice(np.array([0, 0, Flag.SPIKE, Flag.WILD], np.uint8), shape) * np.isfinite(values)
    found = spikes.Estimate.unfilled(0, shape)._replace(
        expected=np.zeros(shape), sd=with_gaps(rng.uniform(0.3, 2, 80))[::-1].reshape(shape).copy()
    )
    found.support[:] = rng.integers(1, 8, shape)
    lasting, followed, state = rng.normal(size=shape), np.array([True, False]), check.start()
    given = (np.zeros(shape, bool), found, lasting, followed, np.ones(shape, np.float32), np.empty((40, 0), int))
    after, _, _ = check.step(replace(state, cusum=cusum, restless=restless), values, flags, *given)

    counts = (flags == Flag.SPIKE) | (followed[:, None] & (flags == 0) & (found.support >= 3))
    miss = np.where(counts, values + lasting, np.where(flags, np.nan, 0 * values))
    moved = cusum + np.clip(miss / found.sd, -stations.CLIP, stations.CLIP)
    sizing = np.apply_along_axis(plain_median, -1, found.sd)[:, None] / found.sd
    allowance = 1.75 * np.clip(sizing, 1 / 1.6, 1.6) + 0.3 * np.minimum(restless, 3)
    expected = np.where(np.isnan(moved), cusum, np.sign(moved) * np.maximum(abs(moved) - allowance, 0))
    np.testing.assert_allclose(after.cusum, expected, atol=1e-5)
    np.testing.assert_allclose(after.misses[-1], miss, atol=1e-5)


@pytest.mark.parametrize("drift", [False, True])
def test_a_change_is_the_least_squares_step_or_ramp(drift):
    ago = np.arange(24)[::-1]
    shapes = np.array([(ago < periods) * (1 - drift * ago / periods) for periods in range(1, 25)])
    misses = with_gaps(-6 * shapes[11] + 0.2 * np.random.default_rng(1).normal(size=24), 0.2)
    seen = np.isfinite(misses)
    fits = [np.linalg.lstsq(shape[seen, None], misses[seen]) for shape in shapes[2:]]
    best = np.argmin([fit[1][0] for fit in fits])
    assert stations._diagnosed(misses, -1.0) == (drift, best + 3, pytest.approx(fits[best][0][0]))


@pytest.mark.parametrize("grid", [False, True])
def test_a_site_is_not_its_own_neighbour_even_where_several_share_a_place(grid):
    sites, weights = nearest_sites(np.zeros((9, 2)), 4, grid)
    assert (sites != np.arange(9)[:, None]).all() and np.isfinite(weights).all()


def test_a_tree_that_is_asked_in_batches_finds_the_neighbours_that_a_sort_does(monkeypatch):
    monkeypatch.setattr("streamst.online.quality.nearest.BATCH", 16)
    for by_tree, by_sort in zip(nearest_sites(POSITIONS, 12, True), nearest_sites(POSITIONS, 12, False), strict=True):
        np.testing.assert_allclose(by_tree, by_sort, rtol=1e-6)
