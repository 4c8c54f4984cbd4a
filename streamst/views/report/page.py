"""The report: its opening lines and tables, every picture that a stream can give, and why it cannot give others."""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from streamst.archives import check_page, write_page
from streamst.engine.config import notes_on
from streamst.engine.fitting import schedule
from streamst.engine.state.alert_records import Alert
from streamst.engine.state.runner import Progress
from streamst.engine.stream import Stream
from streamst.errors import InputError
from streamst.fields.domain import relative_areas
from streamst.maths.arrays import Array
from streamst.views.figures import shown
from streamst.views.findings import Findings, Subject, findings_of
from streamst.views.maps import CREDIT
from streamst.views.pages import Picture, render
from streamst.views.report.plots import draw
from streamst.views.wording import alert_count, apart, change, counted, fault

MOST_VARIABLES = 8
MOST_LISTED = 20
Table = list[tuple[str, ...]]


@dataclass
class Gallery:
    """Pictures, and why any others are absent."""

    found: Findings
    subject: Subject
    pictures: list[Picture] = field(default_factory=list)
    absent: list[str] = field(default_factory=list)

    def add(self, *kinds: str) -> "Gallery":
        """Each of these kinds. Of "anomaly|latest", the first that can be drawn."""
        for choices in kinds:
            for kind in choices.split("|"):
                try:
                    axes, caption = draw(self.found, kind, self.subject)
                except InputError as reason:
                    self.absent += [str(reason)] * (str(reason) not in self.absent)
                else:
                    self.pictures.append(Picture.of(axes.figure.figure, caption.title, caption.reading))
                    break
        return self


def report(
    stream: Stream,
    path: str | os.PathLike[str],
    *,
    variables: Sequence[str] | None = None,
    progress: Progress | None = None,
) -> None:
    """Write one HTML page that needs no network. It draws `variables`, or else eight that have recent values."""
    check_page(path)
    with findings_of(stream, progress) as found:
        asked = [variables] if isinstance(variables, str) else variables or _current(found)[:MOST_VARIABLES]
        write_page(_page(found, [found.checked(name) for name in dict.fromkeys(asked)]), path)


def _current(found: Findings) -> list[str]:
    """The variables in their order, with those that have fallen silent last."""

    def silent(name: str) -> bool:
        return not any(np.isfinite(values).any() for values in found.observed(name, found.recent))

    return sorted(found.known, key=silent)


def _page(found: Findings, names: list[str]) -> str:
    log, sections = found.log, []
    found.share_walk()
    for name in names:
        maps = Gallery(found, Subject(name)).add("anomaly|latest", "forecast-anomaly", "forecast", "uncertainty")
        charts = Gallery(found, Subject(name)).add("fan", "weights", "skill", "calibration")
        outlook = Gallery(found, Subject(name)).add(*("terciles", "skill-map", "reliability") * found.has_outlook)
        sections.append((name, found.variable(name).attrs.get("long_name", name), maps, charts, outlook))
    fits = schedule.summary(log)
    regional, stations = apart(log.alerts)
    return render(
        "report.html",
        title=f"Report on {log.commit.location.name if log.commit else ', '.join(names)}",
        extent=_extent(found),
        standings=[(name, _standing(found, name)) for name in names],
        warnings=_warnings(found),
        scoring=_scoring(found),
        notes=notes_on(log.config, log.schema),
        undrawn=len(found.spec.variables) - len(names),
        sections=sections,
        model_table=_model_table(found, names),
        alerts=Gallery(found, Subject(names[0])).add("alerts", "alert-map") if regional else None,
        alert_table=_alert_table(regional),
        alert_count=len(regional),
        station_table=_station_table(stations),
        station_count=len(stations),
        fits=[(model, each, _fit_table(each["attempts"])) for model, each in fits.items()],
        coast=CREDIT if found.domain.geographic and found.domain.size > 1 else "",
    )


def _model_table(found: Findings, names: list[str]) -> Table:
    """The CRPS of each outside model as it comes, once calibrated, and in the blend, at each lead that it has."""
    rows: Table = []
    with suppress(InputError):
        for name, model in product(names, found.scores["model"].values.tolist() if found.spec.sources.models else ()):
            own = found.scores.sel(variable=name, model=model)
            for lead, counts, crps in zip(
                own["lead"].values, own["model_count"].values, own["model_crps"].values, strict=True
            ):
                rows += [(name, model, str(lead), *(f"{each:.3g}" for each in crps), f"{counts[0]:,}")] * bool(
                    counts[0]
                )
    return rows


def _extent(found: Findings) -> str:
    log, calendar, sites = found.log, found.calendar, int(found.with_data.sum())
    span = " to ".join(dict.fromkeys(map(calendar.label, (log.first, log.last))))
    return f"{counted(len(log.periods), f'{calendar.frequency} field')}, {span}, at {counted(sites, 'site')}."


def _standing(found: Findings, name: str) -> str:
    """Where a variable stands and is heading, and how far its forecasts can be trusted."""
    try:
        period, values = found.latest(name)
    except InputError:
        return "has no recent value."
    label, coming, written = found.calendar.label, found.log.last + 1, _writer(found, name)
    said = f"{'averaged' if found.domain.size > 1 else 'was'} {written(_mean(found, values))} {found.during(period)}"
    there = ""
    if (count := int(np.isfinite(values).sum())) < 0.9 * found.known[name].sum():
        said, there = f"{said} at the {counted(count, 'site')} with a value", " there"
    said += _from_normal(found, name, period, values, written)
    with suppress(InputError):
        # Over the same sites, or the two could differ only because some have closed.
        mean = np.where(np.isfinite(values), found.forecast(name, 1, np.array([0.5]))[0], np.nan)
        said += f". The forecast for {label(coming)}{there} is {written(_mean(found, mean))}"
        said += _from_normal(found, name, coming, mean, written)
    with suppress(InputError):
        own = found.scored(name).isel(lead=0)
        gain, held = float(own["skill_climatology"]), float(own["coverage_90"])
        if np.isfinite(gain):
            error = f"{abs(gain):.0%} {'below' if gain > 0 else 'above'}" if abs(gain) >= 0.005 else "level with"
            said += f". Forecasts {counted(int(own['lead']), found.step)} ahead have had errors {error} climatology's"
            said += f", and their 90% intervals held {held:.0%} of values"
    return f"{said}."


def _warnings(found: Findings) -> list[str]:
    """The latest alert, fits that failed, and a stream's youth."""
    log, lines = found.log, []
    regional, stations = apart(log.alerts)

    def when(alert: Alert) -> str:
        return found.during(found.calendar.parse(alert["period"]))

    if log.alerts:
        said = f"{alert_count(log.alerts)} so far."
        for last in regional[-1:]:
            what = f"{last['variable']}, {change(last)}, in {last['region']['name']}"
            said += f" The latest{' regional one' if stations else ''} came {when(last)}: {what}."
        for last in stations[-1:]:
            what = f"{last['variable']} at {last['region']['name']} {fault(last)}"
            said += f" The latest of a station came {when(last)}: {what}."
        lines.append(said)
    else:
        lines.append("Alerts are turned off." if log.config.alerts.detector == "none" else "No alerts so far.")
    if log.unfinished_note:
        lines.append(f"{log.unfinished_note.capitalize()}.")
    for model, each in schedule.summary(log).items():
        if each["attempts"] and (latest := each["attempts"][-1])["effect"] is None:
            lines.append(f"The latest fit of {model} was not promoted: {latest['outcome']}.")
    if log.last + 1 - log.first < 3 * found.calendar.per_year:
        lines.append("The stream is under three years old, so its seasonal cycle and its scores are rough.")
    return lines


def _scoring(found: Findings) -> str:
    """Which forecasts the scores are of."""
    with suppress(InputError):
        first, last = (found.scores.attrs[end] for end in ("first", "last"))
        count, known = len(found.scored_sites), int(found.with_data.sum())
        sites = f", at {count:,} of the {known:,} sites" if count < known else ""
        said = f"Scores are of the forecasts that stood before each {found.step} from {first} to {last}{sites}."
        if (drivers := found.spec.covariates) and not found.spec.settings.lag:
            said += f" They were given the coming values of {', '.join(drivers)}."
        return said
    return ""


def _alert_table(regional: list[Alert]) -> Table:
    sizes = {"shift": "{:+.2g} sd", "variance": "sd × {:.2g}", "outage": "{:.0%} lost"}
    rows: Table = [("number", "raised", "onset", "variable", "change", "size", "where")]
    for number, each in list(enumerate(regional, 1))[::-1][:MOST_LISTED]:
        what = (each["variable"], change(each), sizes[each["kind"]].format(each["size"]).replace("-", "−"))
        rows.append((str(number), each["period"], each["onset"], *what, each["region"]["name"]))
    return rows


def _station_table(stations: list[Alert]) -> Table:
    rows: Table = [("station", "raised", "onset", "variable", "fault")]
    for each in stations[::-1][:MOST_LISTED]:
        rows.append((", ".join(each["sites"]), each["period"], each["onset"], each["variable"], fault(each)))
    return rows


def _fit_table(attempts: list[dict[str, str]]) -> Table:
    rows: Table = [("fitted to", "outcome", "in effect from", "seconds")]
    for each in attempts[::-1][:MOST_LISTED]:
        span = f"{each['first']} to {each['last']}"
        rows.append((span, each["outcome"], each["effect"] or "–", f"{each['seconds']:,.0f}"))
    return rows


def _from_normal(found: Findings, name: str, period: int, values: Array, written: Callable[[float], str]) -> str:
    try:
        size = _mean(found, found.anomalies(name, period, values))
    except InputError:
        return ""
    amount = written(abs(size))
    return ", about normal" if amount == written(0) else f", {amount} {'above' if size > 0 else 'below'} normal"


def _mean(found: Findings, values: Array) -> float:
    present = np.isfinite(values)
    return float(np.average(values[present], weights=relative_areas(found.domain)[present] + 1e-12))


def _writer(found: Findings, name: str) -> Callable[[float], str]:
    """Writes a variable's values with their units, to some hundredths of a site's recent spread."""
    sampled = np.array([values[:: len(values) // 5000 + 1] for values in found.observed(name, found.recent)])
    sampled, units = sampled[:, np.isfinite(sampled).any(0)], shown(found.units(name))
    spread = (np.nanstd(sampled, 0).mean() or np.nanmax(np.abs(sampled)) / 100) if sampled.size else 0
    digits = 1 - int(np.floor(np.log10(spread / 3 or 1)))
    form = f"z,.{max(digits, 0)}f" if abs(digits) < 7 else "z.3g"
    return lambda value: f"{format(round(value, digits), form).replace('-', '−')}\N{NO-BREAK SPACE}{units}".rstrip()
