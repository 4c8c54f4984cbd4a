"""The pictures of a survey: each variable's mean, gaps and anomalies, their correlations, and their variograms."""

from calendar import month_abbr
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from streamst.fields import Variable
from streamst.maths.arrays import Array
from streamst.maths.kernels import SMOOTHNESSES
from streamst.maths.variogram import Empirical, Fit, Suggestion, empirical, suggest
from streamst.views.explore.survey import Section, Survey
from streamst.views.figures import (
    BLUE,
    NO_DATA,
    PALETTE,
    centred,
    colour_bar,
    is_rain,
    label_place,
    label_time,
    overflow,
    panel,
    shown,
    suited_to,
)
from streamst.views.maps import SiteMap
from streamst.views.pages import Picture

_MOST_LAG = 12
_MOST_LINES = 6
_FEWEST_PAIRS = 8
_LAGS = (0, 1, 2, 4)
# A smoother kernel must leave at most this share of the misfit: it trusts a site's neighbours far more.
_CLEARLY_BETTER = 0.8


def maps(survey: Survey, sites: SiteMap, row: int) -> list[Picture]:
    variable, index = survey.variables[row], survey.drawn[row]
    counts = np.where(survey.tally.counts[:, index] > 0, survey.tally.counts[:, index], np.nan)
    mean, missing = survey.tally.totals[:, index] / counts, 100 * (1 - counts / len(survey.periods))
    scale = suited_to(mean)
    if is_rain(variable) and "vmin" not in scale:
        scale = {"cmap": "YlGnBu"}
    if not (varies := survey.tally.most[index] > survey.tally.least[index]):
        mean = np.where(counts > 0, survey.tally.most[index], np.nan)
    most, grey = np.nanmax(missing), "; grey sites have no data" * bool(np.isnan(counts).any())
    uneven = ", so a site with a short record may stand out" * bool(varies and most > 25)
    gaps = "Darker sites lack more of the record" if most else "The map is plain because no site with data has a gap"
    shares = {"cmap": "YlOrBr", "vmin": 0, "vmax": max(most, 10)}
    pictures = []
    for title, reading, values, units, colours in (
        ("Mean", f"Each site has the mean of the values that it holds{uneven}{grey}.", mean, variable.units, scale),
        ("Missing data", f"{gaps}{grey}.", missing, "% of periods missing", shares),
    ):
        figure, axes = panel(float(np.clip(4.2 * sites.proportion + 0.6, 1.9, 4.8)))
        sites.draw(axes, values, units=units, **colours)
        pictures.append(Picture.of(figure, f"{title}: {variable.name}", reading))
    return pictures


def series(survey: Survey, row: int) -> list[Picture]:
    """In place of maps, where there can be none."""
    variable, middles = survey.variables[row], (survey.edges[1:] + survey.edges[:-1]) / 2
    figure, axes = panel(2.6)
    axes.plot(middles, survey.level.means[:, 0, row], ".-", color=BLUE, linewidth=0.8, markersize=2)
    axes.set_ylabel(shown(variable.units))
    over_time(axes, survey)
    what = "the mean over the sites that report" if survey.schema.domain.size > 1 else "the series itself"
    return [Picture.of(figure, f"Values: {variable.name}", f"The line is {what}, and breaks at gaps{_means(survey)}.")]


def gaps(survey: Survey, row: int) -> list[Picture]:
    if not survey.missing[:, row].any():
        return []
    figure, axes = panel(2.6)
    axes.stairs(100 * survey.missing[:, row], survey.edges, fill=True, color=PALETTE[4], linewidth=0.8)
    axes.set(ylabel="% missing", ylim=(0, None))
    over_time(axes, survey)
    among = ", at the sites that ever report" * (survey.schema.domain.size > 1)
    reading = f"The height is the share of values that are missing{among}{_means(survey)}."
    return [Picture.of(figure, f"Missing over time: {survey.variables[row].name}", reading)]


def anomalies(survey: Survey, row: int) -> tuple[list[Picture], list[Picture]]:
    """The mean anomaly over time, and the Hovmöller diagrams. A variable with no anomalies has neither."""
    variable, (whole, *sections) = survey.variables[row], survey.sections
    if not survey.has_anomalies(row):
        return [], []
    figure, axes = panel(2.6)
    mean = whole.means[:, 0, row]
    for side, colour in zip((np.minimum, np.maximum), _sides(variable)[1], strict=True):
        axes.stairs(side(mean, 0), survey.edges, fill=True, color=colour)
    axes.axhline(0, color="0.3", linewidth=0.6)
    axes.set_ylabel(_anomaly(variable))
    over_time(axes, survey)
    where = "the sites as a whole were" if survey.schema.domain.size > 1 else "the series was"
    usual = "usual for the time of year" if survey.seasonal else "the mean of the record"
    reading = f"Above the line, {where} higher than {usual}{_means(survey)}."
    scale = centred(np.concatenate([each.means[..., row].ravel() for each in sections or [whole]]))
    diagrams = [_hovmoller(survey, each, row, scale | {"cmap": _sides(variable)[0]}) for each in sections]
    return [Picture.of(figure, f"Anomaly over time: {variable.name}", reading)], diagrams


def over_time(axes: Axes, survey: Survey, periods: range | None = None) -> None:
    periods = periods or survey.periods
    margin = 0.01 * len(periods)  # or the frame would hide a gap at either end
    axes.set_xlim(periods.start - 0.5 - margin, periods.stop - 0.5 + margin)
    label_time(axes.xaxis, survey.schema.calendar, periods)
    axes.spines[["top", "right"]].set_visible(False)


def _hovmoller(survey: Survey, section: Section, row: int, scale: dict[str, Any]) -> Picture:
    """As is the custom, time runs across a diagram by latitude, and down one by longitude."""
    variable, domain, role = survey.variables[row], survey.schema.domain, section.role
    means: Array = section.means[..., row]
    edges = section.edges.clip(-90, 90) if role == "y" and domain.geographic else section.edges
    figure, axes = panel(4.4)
    axes.set_facecolor(NO_DATA)
    if role == "x":
        drawn = axes.pcolormesh(edges, survey.edges, means, **scale)
        axes.invert_yaxis()
    else:
        drawn = axes.pcolormesh(survey.edges, edges, means.T, **scale)
    time, place = (axes.yaxis, axes.xaxis) if role == "x" else (axes.xaxis, axes.yaxis)
    label_time(time, survey.schema.calendar, survey.periods, 8 if role == "x" else 5)
    if role == "site":
        place.set(major_locator=MaxNLocator(integer=True), label_text="site, in the order of the file")
    else:
        label_place(place, domain, role)
    colour_bar(axes, drawn, _anomaly(variable), overflow(means, scale))
    name = {"x": "longitude", "y": "latitude"}[role] if domain.geographic else role
    onward = "east" if domain.geographic else "towards greater x"
    reading = {
        "y": f"Time runs to the right, so an upright stripe is an anomaly at every {name} at once",
        "x": f"Time runs down, so a stripe that falls to the right is moving {onward}",
        "site": "Time runs to the right, so an upright stripe is an anomaly that the sites share",
    }[role]
    grey = "; grey has no data" * bool(np.isnan(means).any())
    return Picture.of(figure, f"Hovmöller diagram by {name}: {variable.name}", f"{reading}{_means(survey)}{grey}.")


def _anomaly(variable: Variable) -> str:
    return f"anomaly ({variable.units})" if shown(variable.units) else "anomaly"


def _sides(variable: Variable) -> tuple[str, tuple[str, str]]:
    """A colour map, and the colours of low and high. Red would read as dry."""
    return ("BrBG", ("#a6611a", "#018571")) if is_rain(variable) else ("RdBu_r", (BLUE, PALETTE[1]))


def _means(survey: Survey) -> str:
    unit = "day" if survey.schema.calendar.frequency == "daily" else "month"
    return f" (in {survey.step}-{unit} means)" * (survey.step > 1)


def correlation(first: Array, second: Array, groups: Array | None = None) -> Array:
    """Of anomalies (periods, sites) about zero, pooled over the sites and over each numbered group of periods."""
    sums = _sums(_terms(first), _terms(second))
    return _ratio(*(np.bincount(np.zeros(len(first), int) if groups is None else groups, row) for row in sums))


def by_lag(first: Array, second: Array, lags: Array) -> Array:
    """At a positive lag, the first leads the second."""
    a, b, end = _terms(first), _terms(second), len(first)
    sums = [_sums(a[:, max(-k, 0) : end - max(k, 0)], b[:, max(k, 0) : end - max(-k, 0)]).sum(1) for k in lags]
    return _ratio(*np.transpose(sums))


def _terms(values: Array) -> Array:
    """The powers 0, 1 and 2 of each value, all zero at a gap."""
    present = np.isfinite(values)
    filled = np.where(present, values, 0.0)
    return np.array([present, filled, filled**2])


def _sums(a: Array, b: Array) -> Array:
    """For each period, over the sites that have both: their number, and the sums of ab, a² and b²."""
    return np.array([np.vecdot(a[i], b[j]) for i, j in ((0, 0), (1, 1), (2, 0), (0, 2))])


def _ratio(count: Array, ab: Array, aa: Array, bb: Array) -> Array:
    return ab / np.sqrt(np.where((count >= _FEWEST_PAIRS) & (aa * bb > 0), aa * bb, np.nan))


def correlation_pictures(survey: Survey) -> list[Picture]:
    periods, calendar = survey.sample.periods, survey.schema.calendar
    every = zip(survey.variables, survey.sample.anomalies.swapaxes(0, 1), strict=True)
    series = [(_short(variable.name), values) for variable, values in every if np.isfinite(values).any()]
    if not series or len(periods) < _FEWEST_PAIRS:
        return []
    unit, reach = "days" if calendar.frequency == "daily" else "months", min(_MOST_LAG, len(periods) // 4)
    lags = np.arange(reach + 1)
    figure, axes = _curves([name for name, _ in series], lags, [by_lag(each, each, lags) for _, each in series], 8)
    axes.set_xlabel(f"lag ({unit})")
    reading = "The slower a curve falls to zero, the longer an anomaly lasts, and the further ahead it can be forecast."
    own = Picture.of(figure, "Correlation with its own past", reading)

    pairs = {(i, j): (series[i][1], series[j][1]) for i, j in combinations(range(len(series)), 2)}
    pairs = {key: pair for key, pair in pairs.items() if np.isfinite(correlation(*pair)[0])}
    if not pairs:
        return [own]
    names, year = [f"{series[i][0]} & {series[j][0]}" for i, j in pairs], round(calendar.per_year)
    # Whole years, so that the seasons do not pass for change; a few sites need several.
    years = max(-(-len(periods) // (60 * year)), -(-48 // (year * min(len(survey.sample.sites), 4))))
    step = years * year if len(periods) >= 8 * years * year else max(len(periods) // 16, min(len(periods) // 2, 12))
    runs = np.minimum(np.arange(len(periods)) // step, len(periods) // step - 1)
    middles = np.bincount(runs, periods) / np.bincount(runs)
    figure, axes = _curves(names, middles, [correlation(*pair, runs) for pair in pairs.values()])
    over_time(axes, survey, periods)
    span = f"{step // year}-year" if step % year == 0 else f"{step}-{unit[:-1]}"
    reading = f"Near 1 two variables rise and fall together, and near −1 one rises as the other falls ({span} spans)."
    drawn = [Picture.of(figure, "Cross-correlation over time", reading)]

    if len(periods) >= 4 * year:
        months = calendar.month(np.array(periods))
        figure, axes = _curves(names, np.arange(12), [correlation(*pair, months) for pair in pairs.values()])
        axes.set_xticks(range(12), month_abbr[1:])
        reading = "A correlation that changes from month to month is a link that depends on the season."
        drawn.append(Picture.of(figure, "Cross-correlation through the year", reading))

    lags = np.arange(-reach, reach + 1)
    figure, axes = _curves(names, lags, [by_lag(*pair, lags) for pair in pairs.values()])
    axes.set_xlabel(f"lag ({unit})")
    reading = "A strong correlation to the right of zero means that the first variable of the pair leads the second."
    return [*drawn, Picture.of(figure, "Cross-correlation by lag", reading), own]


def _curves(names: list[str], along: Array, rows: list[Array], most: int = _MOST_LINES) -> tuple[Figure, Axes]:
    """A line for each name, or, past `most` of them, a row of colours."""
    figure, axes = panel(max(3.8, 0.9 + 0.17 * len(names)))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 3, 6, 10]))
    if len(names) > most:
        axes.set_facecolor(NO_DATA)
        drawn = axes.pcolormesh(along, range(len(names)), rows, cmap="RdBu_r", vmin=-1, vmax=1, shading="nearest")
        axes.set_yticks(range(len(names)), names, fontsize="small")
        axes.invert_yaxis()
        colour_bar(axes, drawn, "correlation")
        return figure, axes
    axes.axhline(0, color="0.6", linewidth=0.8)
    styles = zip(rows, PALETTE, "os^Dv<>P", strict=False)
    lines = [axes.plot(along, row, color=colour, marker=mark, ms=3, linewidth=1.2)[0] for row, colour, mark in styles]
    axes.set(ylabel="correlation", ylim=(-1.05 if (np.array(rows) < -0.3).any() else -0.35, 1.05))
    axes.spines[["top", "right"]].set_visible(False)
    columns = int(np.clip(60 // (max(map(len, names)) + 6), 1, 4))
    figure.legend(lines, names, loc="outside upper center", ncols=columns, frameon=False, fontsize="small")
    return figure, axes


def _short(name: str) -> str:
    """Both ends are kept, since names often differ only at one. A legend would drop a name that starts with _."""
    name = " ".join(name.split()).lstrip("_")
    return name if len(name) <= 17 else f"{name[:8]}…{name[-8:]}"


@dataclass(frozen=True)
class Variogram:
    """One variable's empirical variogram, and the model that was fitted to it."""

    row: int  # among the variables drawn
    found: Empirical
    fit: Fit

    @property
    def misfit(self) -> float:
        """The root mean square of the fit's errors, over that of the variogram."""
        fitted = np.array([self.fit.semivariance(np.nan_to_num(self.found.distances), lag) for lag in _LAGS])
        return float(
            np.sqrt(np.nansum((fitted - self.found.semivariance) ** 2) / np.nansum(self.found.semivariance**2))
        )


def fit_variograms(survey: Survey) -> tuple[Suggestion | None, list[Variogram]]:
    """With the kernel that fits best. There are none without places, and enough sites and periods that vary."""
    sample, domain = survey.sample, survey.schema.domain
    if not domain.placed or len(sample.sites) < 2:
        return None, []
    positions = domain.positions[sample.sites]
    found = [empirical(each, positions, _LAGS) for each in sample.anomalies.swapaxes(0, 1)]
    best: tuple[Suggestion | None, list[Variogram]] = (None, [])
    least = np.inf
    for smoothness in sorted(SMOOTHNESSES):
        suggestion = suggest(sample.anomalies, positions, smoothness)
        variograms = [Variogram(row, found[row], fit) for row, fit in enumerate(suggestion.fits) if fit.errors]
        if not variograms or (misfit := float(np.mean([each.misfit for each in variograms]))) > _CLEARLY_BETTER * least:
            break
        best, least = (suggestion, variograms), misfit
    return best


def variogram_picture(survey: Survey, variogram: Variogram) -> Picture:
    found, unit = variogram.found, "day" if survey.schema.calendar.frequency == "daily" else "month"
    distances = np.linspace(0, 1.03 * np.nanmax(found.distances), 200)
    figure, axes = panel()
    colours = colormaps["viridis"](np.linspace(0, 0.8, len(_LAGS)))
    for lag, semivariance, colour, marker in zip(_LAGS, found.semivariance, colours, "os^D", strict=True):
        label = f"{lag} {unit}{'s' * (lag > 1)} apart" if lag else f"same {unit}"
        axes.plot(found.distances, semivariance, marker, color=colour, markersize=4, label=label)
        axes.plot(distances, variogram.fit.semivariance(distances, lag), color=colour, linewidth=1.2)
    axes.set(xlabel="distance (km)", ylabel="semivariance", xlim=(0, distances[-1]))
    axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=4, frameon=False, handletextpad=0, columnspacing=0.8)
    reading = "Dots show how much two anomalies differ, from 0 if alike to about 1 if unrelated, and lines are the fit."
    return Picture.of(figure, f"Variogram: {survey.variables[variogram.row].name}", reading)
