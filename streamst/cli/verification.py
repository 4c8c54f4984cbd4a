"""An outlook's track record in words and tables, as `score` prints it, and as JSON and CSV."""

import calendar
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from streamst.views.wording import counted, table, with_units

if TYPE_CHECKING:
    import xarray as xr

_SKILLS = {"crpss": ("CRPS", "crps"), "rpss": ("terciles (RPS)", "rps"), "brier_skill": ("Brier", "brier")}
_ENDS = ("", "_low", "_high")
_GUIDE = (
    "Skill (CRPSS, RPSS or Brier skill) is the share of climatology's score that is saved. The verdict is 'better'",
    "only if its whole interval is above 0. An ROC area of 0.5 is guessing.",
)


def summary(scores: "xr.Dataset") -> Iterator[str]:
    """A table for each variable and lead, and then where the forecasts were no better than climatology."""
    attrs, step = scores.attrs, "month" if scores.attrs["frequency"] == "monthly" else "day"
    windows = f"{attrs['over']} {step}s, beginning " if attrs["over"] > 1 else ""
    against = f", against the climate of {attrs['normal']}" if "normal" in attrs else ""
    yield f"Forecasts of {windows}{attrs['first']} to {attrs['last']}{against}."
    yield from (*attrs["comment"].splitlines(), *_GUIDE)
    for name, units in zip(scores["variable"].values.tolist(), scores["units"].values.tolist(), strict=True):
        for lead in scores["lead"].values.tolist():
            own = scores.sel(variable=name, lead=lead)
            regions = own["region"].values.tolist() if "region" in own["count"].dims else [None]
            for region in regions:
                title = f"{with_units(name, units)}{f', {region}' if region else ''}, lead {lead}"
                yield from ("", *_one(title, own if region is None else own.sel(region=region)))


def _one(title: str, own: "xr.Dataset") -> Iterator[str]:
    if not own["count"]:
        yield f"{title}: no forecast was put to the test."
        return
    rows, remarks, failed = [(title, "score", "skill", "90% interval", "ROC area", "against climatology")], [], []
    for label, skill, each in _scores(own):
        value, low, high = (float(each[skill + end]) for end in _ENDS)
        roc = float(each["roc_area"]) if skill == "brier_skill" else float("nan")
        interval = f"{low:+.1%} to {high:+.1%}" if low == low else "-"
        score = _number(float(each[_SKILLS[skill][1]]), "#.4g")
        verdict = _verdict(value, low, high)
        rows.append((f"  {label}", score, _number(value, "+.1%"), interval, _number(roc, ".2f"), verdict))
        failed += [label] * (verdict in ("no better", "worse"))
        remarks += _breakdown(label, skill, each)
    yield from table(rows)
    yield f"  The 90% intervals held {float(own['coverage_90']):.0%} of {counted(int(own['count']), 'value')}."
    if failed:
        which = "by any score" if len(failed) == len(rows) - 1 else f"for {', '.join(failed)}"
        yield f"  No better than climatology {which}."
    yield from remarks
    if "month_count" in own:
        yield from _months(own)


def _scores(own: "xr.Dataset") -> Iterator[tuple[str, str, "xr.Dataset"]]:
    """Each score's label, the name of its skill, and the results that hold it."""
    for skill in ("crpss", "rpss"):
        if skill in own:
            yield _SKILLS[skill][0], skill, own
    for event in own["event"].values.tolist() if "event" in own.dims else ():
        if own["brier"].sel(event=event).notnull():
            yield f"{event} (Brier)", "brier_skill", own.sel(event=event)


def _verdict(skill: float, low: float, high: float) -> str:
    if skill != skill:
        return "-"
    if low != low and skill > 0:
        return "too few to say"
    return "better" if low > 0 else "worse" if high < 0 else "no better"


def _breakdown(label: str, skill: str, own: "xr.Dataset") -> list[str]:
    """At how many sites, or in which months, a score was no better. A single tercile is not gone into."""
    prefix = next((each for each in ("site_", "month_") if each + skill in own), None)
    if prefix is None or " normal (" in label:
        return []
    verdicts = list(map(_verdict, *(own[prefix + skill + end].values.ravel() for end in _ENDS)))
    poor = [at for at, each in enumerate(verdicts, 1) if each in ("no better", "worse")]
    better, unsure = verdicts.count("better"), verdicts.count("too few to say")
    if prefix == "site_":
        said = [
            f"better at {better:,} of {counted(better + unsure + len(poor), 'site')}",
            f"no better at {len(poor):,}",
        ]
    else:
        months = "any month" if len(poor) == 12 else ", ".join(calendar.month_abbr[at] for at in poor)
        said = [f"better in {counted(better, 'month')}"] * bool(better) + [f"no better in {months}"] * bool(poor)
    said += [f"too few cases to say for {counted(unsure, prefix[:-1])}"] * bool(unsure)
    return [f"  {label}: {'; '.join(said)}."] if better or unsure or poor else []


def _months(own: "xr.Dataset") -> list[str]:
    rows = [("  skill, by first month", *(f"{each} " for each in calendar.month_abbr[1:]))]
    for label, skill, each in _scores(own):
        pairs = zip(each[f"month_{skill}"].values, each[f"month_{skill}_low"].values, strict=True)
        rows.append((f"  {label}", *(_number(value, "+.0%") + ("*" if low > 0 else " ") for value, low in pairs)))
    return [*table(rows), "  * better than climatology"]


def _number(value: float, form: str) -> str:
    return format(value, form) if value == value else "-"


def document(scores: "xr.Dataset") -> dict[str, Any]:
    """The layout of `Dataset.to_dict`, as the server gives it. JSON has no NaN."""
    import pydantic_core

    found: dict[str, Any] = pydantic_core.from_json(pydantic_core.to_json(scores.to_dict(), inf_nan_mode="null"))
    return found


def for_table(scores: "xr.Dataset", by: str | None) -> "xr.Dataset":
    """What fits rows of CSV: the scores of the finest groups, without the histograms."""
    scores = scores.drop_dims("bin")
    if by is not None:
        names = {name: str(name).removeprefix(f"{by}_") for name in scores.data_vars if str(name).startswith(f"{by}_")}
        scores = scores[list(names)].rename(names)
    return scores.assign(count=scores["count"].where(scores["count"] > 0))
