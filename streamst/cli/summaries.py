"""`status`, `score`, `alerts` and `report`, which describe a stored stream to a reader."""

import math
from collections.abc import Collection, Mapping
from itertools import chain, product
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

import streamst
from streamst.cli import options, verification
from streamst.cli.results import check_destination
from streamst.cli.terminal import progress_bar, say, say_json
from streamst.errors import StoreError
from streamst.views.wording import alert_count, apart, change, counted, extent, fault, fit_outcome, table, with_units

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
_RAW = {
    "lead": ("lead", "{}"),
    "bias": ("bias", "{:.3g}"),
    "error_sd": ("error sd", "{:.3g}"),
    "weight": ("weight", "{:.3f}"),
}
_FORMS = {form: (form, "{:.4g}") for form in ("raw", "calibrated", "blend")} | {"count": ("values", "{:,}")}
_MEMBER = _SCORES | {"weight": ("weight", "{:.3f}")}
_MODES = {
    "hold": "flagged values are held out",
    "report": "values are flagged, but not held out",
    "off": "no value is checked; `rebuild --set quality.mode=hold` turns it on",
}


def status(
    store: options.Store,
    verify: Annotated[bool, Option("--verify", help="Also check every file against its checksum.")] = False,
    as_json: options.Json = False,
) -> None:
    """Show what a store holds, and what its model has learned."""
    if verify:
        _refuse_damage(store)
    facts = streamst.open_stream(store).status()
    if as_json:
        say_json(facts | ({"verified": True} if verify else {}))
        return
    variables = ", ".join(with_units(name, facts["units"].get(name)) for name in facts["variables"])
    size = f"{facts['store']['bytes'] / 1e6:,.1f} MB, format {facts['store']['format_version']}"
    say(
        f"store      {store} ({size}){', every checksum matches' if verify else ''}",
        f"holds      {extent(facts)}",
        f"calendar   {facts['calendar']}",
        f"variables  {variables}",
        f"filter     {_filter(facts)}",
        f"groups     {'; '.join(' + '.join(group) for group in facts['groups'])}",
        *([f"variogram  {_grid(facts['variogram'])}"] if "variogram" in facts else []),
        *_quality(facts["quality"], facts["units"].keys()),
        *(f"note       {note}" for note in facts["notes"]),
        "",
        *_by_variable(f"{facts['weighting']} weights, one period ahead", facts["weights"], "{:.3f}"),
    )
    if any(facts["estimates"].values()):
        say("", *_by_variable("weighted estimates (range in km)", facts["estimates"], "{:,.2f}"))
    for model, each in facts.get("models", {}).items():
        runs = f"{counted(each['runs'], 'run')} from {each['first']} to {each['last']}, to lead {each['leads']}"
        say("", f"{model}: {runs}", *_table("  as it comes, and its weight once calibrated", each["variables"], _RAW))
    for name, each in facts.get("predictors", {}).items():
        say("", f"predictors {name}: {each['series']} series, {each['first']} to {each['last']}")
    for model, each in facts["retraining"].items():
        say(
            "",
            f"{model}, next due after {each['next']}",
            f"  {fit_outcome(each['promoted']) if each['promoted'] else 'no fit yet'}",
        )
        if each["attempts"] and each["attempts"][-1] != each["promoted"]:
            say(f"  the latest try: {fit_outcome(each['attempts'][-1])}")


def _quality(quality: Mapping[str, Any], variables: Collection[str]) -> list[str]:
    lines = [f"quality    {quality['mode']}: {_MODES[quality['mode']]}"]
    for each in quality["retired"]:
        some = "" if len(each["variables"]) == len(variables) else f" ({', '.join(each['variables'])})"
        lines.append(f"retired    {each['site']}{some}, from {each['since']}")
    if quality["requests"]:
        lines.append(
            f"waiting    {counted(quality['requests'], 'edit')}, for a consumer or the next command that writes"
        )
    return lines


def _filter(facts: Mapping[str, Any]) -> str:
    if tiles := facts.get("tiles"):
        return f"tiles, approximate ({tiles['count']:,} of at most {tiles['most_sites']:,} sites)"
    return f"{' and '.join(facts['backend'])}, exact" if facts["backend"] else "none"


def _grid(found: Mapping[str, Any]) -> str:
    keys = [(key, unit) for key, unit in (("alpha", ""), ("range", " km")) if key in found]
    values = ", ".join(f"{key} {' and '.join(f'{each:g}' for each in found[key])}{unit}" for key, unit in keys)
    return f"{values}; " + (f"chosen at {found['chosen']}" if found["chosen"] else f"the default until {found['due']}")


def _refuse_damage(store: str) -> None:
    from streamst.store import Commit

    with Commit.open(store) as commit:
        findings = commit.verify()
    if findings:
        cure = "a snapshot is rebuilt from the log; restore any other file from a backup, or replay into a new store"
        raise StoreError("\n".join([f"{store} is damaged; {cure}", *(f"  {finding}" for finding in findings)]))


def _by_variable(title: str, columns: Mapping[str, Mapping[str, Any]], form: str) -> list[str]:
    rows = {name: {key: each.get(name) for key, each in columns.items()} for name in chain(*columns.values())}
    return _table(title, rows, {key: (key, form) for key in columns})


def score(
    store: options.Store,
    start: options.From = None,
    end: options.To = None,
    leads: Annotated[
        list[int] | None,
        Option("--lead", metavar="L", help="A lead to score; may be repeated. By default those that have weights."),
    ] = None,
    over: options.Over = None,
    terciles: options.Terciles = False,
    normal: options.Normal = None,
    above: options.Above = None,
    below: options.Below = None,
    regions: options.Regions = None,
    by: Annotated[Literal["site", "month"] | None, Option(help="Also verify each site, or each month.")] = None,
    output: options.OptionalOutput = None,
    as_json: options.Json = False,
) -> None:
    """Score past forecasts against what came, and against baselines.

    With the options of an outlook, or --by, verify it against the climate, by default at lead 1.
    """
    if output is not None:
        check_destination(output, *(path for spec in regions or [] for path in (spec, spec.partition("=")[2])))
    stream = streamst.open_stream(store)
    with progress_bar("Scoring") as progress:
        scores = stream.score(
            start,
            end,
            leads=leads or None,
            region=regions or None,
            over=over,
            terciles=terciles,
            normal=normal,
            above=above or None,
            below=below or None,
            by=by,
            progress=progress,
        )
    verified = "crpss" in scores
    if output is not None:
        from streamst.archives import write_dataset

        tabular = verified and output.lower().endswith(".csv")
        write_dataset(verification.for_table(scores, by) if tabular else scores, output)
    if as_json:
        say_json(verification.document(scores) if verified else _document(scores))
        return
    if verified:
        say(*verification.summary(scores))
    else:
        _say_scores(_document(scores))
    if output is not None:
        say("", f"Wrote {output}.")


def _say_scores(found: dict[str, Any]) -> None:
    say(f"Forecasts of {found['first']} to {found['last']}.", *found["notes"])
    say("Lower scores are better. 'vs' is the share of a baseline's CRPS that is saved.")
    for name, units in found["units"].items():
        rows = [row for row in found["scores"] if row["variable"] == name]
        by_lead = {f"lead {row['lead']}": row for row in rows}
        say("", *_table(with_units(name, units), by_lead, _STACK))
        members = {"the stack": rows[0]["sample"], **rows[0]["members"]}
        say("", *_table(f"{name}, members at lead {rows[0]['lead']}", members, _MEMBER))
        if "models" in rows[0]:
            say("  An outside model is scored only where it had a run; the next table compares like with like.")
        if models := {
            f"{model}, lead {row['lead']}": {form: own["crps"] for form, own in each.items()}
            | {"count": each["raw"]["count"]}
            for row in rows
            for model, each in row.get("models", {}).items()
        }:
            say("", *_table(f"{name}, CRPS of the outside models", models, _FORMS))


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
                elif kind == "model":
                    for model, form in product(values["model"].values.tolist(), values["form"].values.tolist()):
                        if scores["model_count"].sel(variable=name, lead=lead, model=model, form=form):
                            own = row.setdefault("models", {}).setdefault(model, {}).setdefault(form, {})
                            own[rest] = _number(values.sel(model=model, form=form).item())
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
    """`columns` has the heading and the format of each key of a row."""
    cells = [
        [f"  {name}", *("-" if row.get(key) is None else form.format(row[key]) for key, (_, form) in columns.items())]
        for name, row in rows.items()
    ]
    return table([[title, *(heading for heading, _ in columns.values())], *cells])


def alerts(store: options.Store, as_json: options.Json = False) -> None:
    """List the shifts, changes of variance, outages and faults of stations found."""
    from streamst.engine.stream import log_of

    raised = (stream := streamst.open_stream(store)).alerts()
    if as_json:
        say_json(raised)
        return
    regional, stations = apart(raised)
    # The regional ones come last, where a long list leaves them in sight.
    for alert in stations:
        say(
            f"{alert['period']}  {alert['variable']} at {alert['region']['name']} {fault(alert)}, "
            f"since {alert['onset']}  [{alert['id']}]"
        )
    if stations and regional:
        say("")
    for alert in regional:
        say(
            f"{alert['period']}  {alert['variable']} {change(alert)}, size {alert['size']:.3g}, "
            f"since {alert['onset']}, in {alert['region']['name']}  [{alert['id']}]"
        )
    among = " in the fields learned so far" if log_of(stream).unfinished_note else ""
    say(f"{alert_count(raised) if raised else 'No alerts'}{among}.")


def report(
    store: options.Store,
    output: options.Page,
    variables: Annotated[
        list[str] | None,
        Option("--var", metavar="NAME", help="A variable to draw; may be repeated. By default, up to eight."),
    ] = None,
) -> None:
    """Draw a stream on one page.

    The page has maps, a fan chart, skill, calibration, weights, alerts and fits, and needs no network.
    """
    with progress_bar("Scoring") as progress:
        streamst.report(streamst.open_stream(store), output, variables=variables, progress=progress)
    say(f"Wrote {output}; open it in a browser.")
