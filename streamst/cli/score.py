"""`score`, which says how good the past forecasts were."""

import math
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from streamst.cli import options
from streamst.cli.terminal import progress_bar, say, say_json
from streamst.cli.wording import table, with_units

if TYPE_CHECKING:
    import xarray as xr

_SCORES = {"crps": ("CRPS", "{:#.4g}"), "rmse": ("RMSE", "{:#.4g}"), "log_score": ("log score", "{:.3f}")}
_STACK = _SCORES | {
    "coverage_50": ("in 50%", "{:.1%}"),
    "coverage_90": ("in 90%", "{:.1%}"),
    "skill_climatology": ("vs climatology", "{:+.1%}"),
    "skill_persistence": ("vs persistence", "{:+.1%}"),
    "count": ("values", "{:,}"),
}
_MEMBER = _SCORES | {"weight": ("weight", "{:.3f}")}


def score(
    store: options.Store,
    start: options.From = None,
    end: options.To = None,
    leads: Annotated[
        list[int] | None,
        Option("--lead", metavar="L", help="A lead to score; may be repeated. By default those that have weights."),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Score past forecasts against what came, and against baselines."""
    import streamst

    stream = streamst.open_stream(store)
    with progress_bar("Scoring") as progress:
        found = _document(stream.score(start, end, leads=leads or None, progress=progress))
    if as_json:
        say_json(found)
        return
    say(f"Forecasts of {found['first']} to {found['last']}.", *found["notes"])
    say("Lower scores are better. 'vs' is the share of a baseline's CRPS that is saved.")
    for name, units in found["units"].items():
        rows = [row for row in found["scores"] if row["variable"] == name]
        by_lead = {f"lead {row['lead']}": row for row in rows}
        say("", *_table(with_units(name, units), by_lead, _STACK))
        members = {"the stack": rows[0]["sample"], **rows[0]["members"]}
        say("", *_table(f"{name}, members at lead {rows[0]['lead']}", members, _MEMBER))


def _document(scores: "xr.Dataset") -> dict[str, Any]:
    rows = []
    for name in scores["variable"].values.tolist():
        for lead in scores["lead"].values.tolist():
            row: dict[str, Any] = {"variable": name, "lead": lead}
            sample, members = {}, {member: dict[str, Any]() for member in scores["member"].values.tolist()}
            for key, values in scores.sel(variable=name, lead=lead).data_vars.items():
                kind, _, rest = str(key).partition("_")
                if kind == "member":
                    for member, value in zip(members.values(), values.values.tolist(), strict=True):
                        member[rest] = _number(value)
                elif kind == "sample":
                    sample[rest] = _number(values.item())
                else:
                    row[str(key)] = _number(values.item())
            rows.append(row | {"sample": sample, "members": members})
    return {
        "first": scores.attrs["first"],
        "last": scores.attrs["last"],
        "notes": scores.attrs["comment"].splitlines(),
        "units": dict(zip(scores["variable"].values.tolist(), scores["units"].values.tolist(), strict=True)),
        "scores": rows,
    }


def _number(value: float) -> float | None:
    """JSON has no NaN."""
    return value if math.isfinite(value) else None


def _table(title: str, rows: dict[str, dict[str, Any]], columns: dict[str, tuple[str, str]]) -> list[str]:
    cells = [
        [f"  {name}", *("-" if row.get(key) is None else form.format(row[key]) for key, (_, form) in columns.items())]
        for name, row in rows.items()
    ]
    return table([[title, *(heading for heading, _ in columns.values())], *cells])
