import re

import numpy as np
import pytest
import xarray as xr
from scipy.stats import ttest_ind

import streamst
from replay.studies.harmonics import case_study as recipe
from replay.studies.harmonics.planted_shift import Scene, harmonics, recovery
from streamst import InputError
from streamst.batch.harmonics.cycle import Spans, extreme_angles, t_statistics
from streamst.batch.harmonics.job import prepare
from streamst.batch.protocol import Record, Request
from streamst.batch.settings import HarmonicsSettings
from streamst.fields import Calendar, Domain, Schema, Variable
from streamst.views.fits import draw

SHORT = {"chains": 1, "warmup": 10, "draws": 30}


def fit(data, harmonics=None, **options):
    return streamst.fit("harmonics", data, config={"mcmc": SHORT, "harmonics": harmonics or {}}, workers=1, **options)


def record(calendar="standard", start="2001-01-01", end="2004-12-30", noise=0.05):
    """A cycle with an amplitude of 10 that peaks 1% of a year before New Year; from 2003, 12 and 1% after."""
    time = xr.date_range(start, end, calendar=calendar, use_cftime=True)
    dates = xr.DataArray(time, dims="time").dt
    passed, late = ((dates.dayofyear - 1) / dates.days_in_year).values, dates.year.values >= 2003
    angle = 2 * np.pi * (passed - np.where(late, 0.01, -0.01))
    cycle = 280 + np.where(late, 12, 10) * np.cos(angle) + 2 * np.cos(2 * angle)
    values = cycle[:, None, None] + noise * np.random.default_rng(0).normal(size=(len(time), 2, 3))
    coords = {"time": time, "lat": [50.0, 51.0], "lon": [7.0, 8.0, 9.0]}
    return xr.Dataset({"t": (("time", "lat", "lon"), values, {"units": "K"})}, coords)


@pytest.mark.parametrize(("calendar", "days"), [("standard", 365.25), ("360_day", 360), ("all_leap", 366)])
def test_a_shift_across_new_year_is_short_in_any_calendar_with_partial_end_years(calendar, days):
    cycle = fit(record(calendar, "2000-11-20", "2005-02-10"))["cycle"].to_dataset()
    assert list(cycle["span"].values) == ["2001-2002", "2003-2004"]
    assert cycle["t_peak_shift_mean"].dims == ("lat", "lon")
    for key in ("peak_shift", "annual_shift"):
        np.testing.assert_allclose(cycle[f"t_{key}_mean"], 0.02 * days, atol=0.1)
    np.testing.assert_allclose(cycle["t_peak_shift_semiannual_mean"], 0, atol=0.1)
    np.testing.assert_allclose(cycle["t_amplitude_shift_mean"].sel(harmonic=1), 2, atol=0.02)
    year = cycle.sel(year=2002, lat=50, lon=7)
    np.testing.assert_allclose(year["t_peak_day_mean"], 1 + 0.99 * round(days), atol=0.1)
    np.testing.assert_allclose(year["t_phase_mean"], [0.02 * np.pi, 0.04 * np.pi], atol=0.01)
    np.testing.assert_allclose(year["t_semiannual_share_mean"], 4 / 104, atol=0.001)
    np.testing.assert_allclose(year["t_coefficient_mean"].sel(term="intercept"), 280, atol=0.02)


def test_gaps_of_a_season_or_a_year_are_filled_and_empty_or_constant_sites_stay_empty():
    whole = record(noise=1.0)
    data = whole.copy(deep=True)
    data["t"][365:500, 0, 0] = data["t"][1095:, 0, 1] = data["t"][:, 1, 1] = np.nan
    data["t"][:, 1, 2] = 271.35
    tree = fit(data, quantiles=[0.05, 0.95])
    assert tree["t_mean"][:, 1, 1:].isnull().all() and tree["cycle/t_peak_shift_mean"][1, 1:].isnull().all()
    assert "they never change: 1" in tree.attrs["notes"]
    (low, high), true = tree["t_quantile"].values, whole["t"].values
    for gap in (np.s_[365:500, 0, 0], np.s_[1095:, 0, 1]):
        assert 0.82 < np.mean((low[gap] < true[gap]) & (true[gap] < high[gap])) < 0.98
        assert np.sqrt(np.mean((tree["t_mean"].values[gap] - true[gap]) ** 2)) < 1.15


def test_the_cycle_of_a_part_year_or_a_nearly_empty_one_forgets_its_last_draw():
    rng, days = np.random.default_rng(0), np.arange(182, 4 * 365 + 182)
    weather = rng.normal(0, 1, (5, 4))[days // 365] * harmonics(2 * np.pi * days / 365)
    values = weather.sum(1)[:, None, None] + rng.normal(size=(len(days), 12, 1))
    values[days // 365 == 2] = np.nan
    domain = Domain.from_sites(dict(zip("xy", rng.uniform(0, 500, (2, 12)), strict=True)))
    schema = Schema(Calendar("daily", "noleap"), domain, (Variable("t"),))
    sampler = prepare(Record(schema, 182, values), HarmonicsSettings(), Request()).sampler
    state, means = sampler.start(rng), []
    for _ in range(100):
        state = sampler.step(state, rng)
        means.append(state.coefficients.mean(-1))
    away = means[20:] - np.mean(means[20:], 0)
    assert ((away[1:] * away[:-1]).mean(0) / away.var(0)).max() < 0.5


def test_the_units_of_a_variable_do_not_matter():
    data = record(noise=2.0)
    data["u"] = data["t"].copy(data=data["t"].values[:, ::-1])
    config = {"mcmc": SHORT | {"draws": 150}}
    plain, scaled = (streamst.fit("harmonics", data.assign(u=data["u"] * by), config=config) for by in (1, 1e-6))
    # Rounding sends the two chains different ways, so they agree only as two runs do.
    for name, by in (("t", 1), ("u", 1e-6)):
        mean, sd = (plain[f"cycle/{name}_amplitude_{each}"] for each in ("mean", "sd"))
        assert (abs(scaled[f"cycle/{name}_amplitude_mean"] / by - mean) < sd).all()
        np.testing.assert_allclose(scaled[f"cycle/{name}_amplitude_sd"].mean() / by, sd.mean(), rtol=0.1)


def test_planted_shifts_across_the_turn_of_the_year_lie_in_their_intervals():
    for inside, _ in recovery(Scene(peak=361), sites=30, years=9, records=3, draws=120).values():
        assert 0.88 <= inside <= 0.995


def test_peaks_and_troughs_are_those_of_a_fine_grid():
    coefficients = np.random.default_rng(0).normal(size=(500, 4))
    curves = harmonics(np.linspace(0, 2 * np.pi, 5000)) @ coefficients.T
    for angles, best in zip(extreme_angles(coefficients), (curves.max(0), curves.min(0)), strict=True):
        np.testing.assert_allclose((harmonics(angles) * coefficients).sum(1), best, atol=1e-5)


def test_the_t_statistics_are_welchs_with_phases_taken_round_the_circle():
    rng = np.random.default_rng(0)
    amplitude, phase = rng.uniform(5, 9, (12, 1)), rng.normal(np.pi, 0.2, (12, 1))
    estimates = np.stack([amplitude * np.cos(phase), -amplitude * np.sin(phase)] * 2, axis=-1)
    found = t_statistics(estimates, np.arange(12)[:, None] != 0, Spans(slice(0, 5), slice(6, 12)))
    for key, values in (("amplitude_t", amplitude), ("phase_t", phase)):
        np.testing.assert_allclose(found[key][0], ttest_ind(values[6:], values[1:5], equal_var=False).statistic)


@pytest.mark.parametrize(
    ("change", "settings", "options", "words"),
    [
        (lambda data: data.resample(time="MS").mean(), {}, {}, "needs daily values, and these are monthly"),
        (lambda data: data.where(data.time.dt.day == 1), {}, {}, "fewer than 30 days in every year"),
        (lambda data: data.isel(time=slice(500)), {}, {}, "at least two calendar years"),
        (lambda data: data * 0, {}, {}, "'t' is missing or constant"),
        (None, {"knots": 7}, {}, "7 knots, but there are only 6"),
        (None, {"knots": [[-50, 7]], "range": 10}, {}, "no knot is near a site"),
        (None, {"early": [1990, 2001]}, {}, "within 2001-2004"),
        (None, {"early": [2001, 2003]}, {}, "ends before the late one starts"),
        (None, {}, {"horizon": 1}, "only the sites and days of its input"),
    ],
)
def test_what_cannot_be_fitted_is_refused(change, settings, options, words):
    with pytest.raises(InputError, match=words):
        fit(change(record()) if change else record(), settings, **options)


def test_the_maps_show_the_shift_and_blank_what_is_not_clear():
    tree = fit(record(), {"priors": "paper"})
    tree["cycle/t_peak_shift_lower"].values[0, 0] = -1
    panels = {axes.get_title("left"): axes for axes in draw(tree).axes}
    expected = np.array([[0, 7.3, 7.3], [7.3, 7.3, 7.3]])
    np.testing.assert_allclose(panels["Shift of the peak"].collections[0].get_array(), expected, atol=0.1)


def test_the_recipe_agrees_with_least_squares_and_finds_the_planted_shifts(capsys, monkeypatch):
    monkeypatch.delenv("STREAMST_REFERENCE_DATA", raising=False)
    recipe.main(["--quick"])
    said = capsys.readouterr().out
    tmax, tmin = map(float, re.findall(r"standard errors: ([\d.]+)%", said))
    assert min(tmax, tmin) > 90
    # The first three scenes have the independent noise that the model assumes, and the last two do not.
    errors = np.array(re.findall(r"\(([\d.]+) days\)", said), float)
    assert errors[:3].max() < 3 < errors[3:].min()
    assert "an iteration" in said


def test_german_stations_agree_with_least_squares(reference_data):
    data = xr.load_dataset(reference_data / "germany_daily.nc")[["tmax", "tmin"]].sel(time=slice("1999", None))
    cycle = fit(data)["cycle"]
    estimates, errors, _ = recipe.least_squares(data["tmin"])
    apart = np.abs(cycle["tmin_coefficient_mean"].values - estimates) / errors
    assert np.mean(apart[np.isfinite(apart)] < 1.96) > 0.95
