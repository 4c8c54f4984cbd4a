"""How past forecasts fared at each lead: against the baselines, and against their own intervals."""

from typing import TYPE_CHECKING

from matplotlib.axes import Axes

from streamst.engine.queries.score import BASELINES
from streamst.errors import InputError
from streamst.views.figures import PALETTE
from streamst.views.report.charts import Caption, Subject, tidy
from streamst.views.report.findings import Findings

if TYPE_CHECKING:
    import xarray as xr


def scored(found: Findings, name: str) -> "xr.Dataset":
    """A variable's scores, at the leads that have any."""
    own = found.scores.sel(variable=name)
    if not own["count"].any():
        raise InputError(f"no forecast of {name} was put to the test from {own.attrs['first']} to {own.attrs['last']}")
    return own.isel(lead=own["count"].values > 0)


def skill(axes: Axes, found: Findings, subject: Subject) -> Caption:
    own = scored(found, subject.variable)
    if own["skill_climatology"].isnull().all():
        raise InputError(f"climatology has forecast {subject.variable} without error, so there is no skill to measure")
    axes.axhline(0, color="0.3", linewidth=0.8)
    for baseline, colour, style in zip(BASELINES, PALETTE, ("o-", "s--"), strict=False):
        axes.plot(own["lead"], own[f"skill_{baseline}"], style, color=colour, label=f"against {baseline}")
    low, high = axes.get_ylim()
    axes.set(ylim=(min(low, -0.02), max(high, 0.1)), ylabel="CRPS skill")
    _by_lead(axes, found, own)
    reading = "The share of each baseline's error (CRPS) that the forecast removes. Below zero, the baseline is better."
    return Caption(f"{subject.variable} skill, {own.attrs['first']} to {own.attrs['last']}", reading)


def calibration(axes: Axes, found: Findings, subject: Subject) -> Caption:
    name, own = subject.variable, scored(found, subject.variable)
    for share, colour, style in zip((90, 50), PALETTE, ("o-", "s--"), strict=False):
        axes.axhline(share / 100, color=colour, linewidth=0.9, linestyle=":")
        axes.plot(own["lead"], own[f"coverage_{share}"], style, color=colour, label=f"{share}% interval", clip_on=False)
    axes.set(ylim=(0, 1), yticks=[0, 0.25, 0.5, 0.75, 0.9, 1], ylabel="values inside")
    _by_lead(axes, found, own)
    reading = "The share of values that each interval held. Below its dotted line, the forecast was too sure."
    if any((values == 0).any() for values in found.observed(name, found.recent)) and found.is_amount(name):
        reading += " An interval that ends at zero holds every zero, which raises the share."
    return Caption(f"{name} calibration, {own.attrs['first']} to {own.attrs['last']}", reading)


def _by_lead(axes: Axes, found: Findings, own: "xr.Dataset") -> None:
    axes.set(xticks=own["lead"].values, xlim=(0.5, own["lead"].values[-1] + 0.5), xlabel=f"lead in {found.step}s")
    axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%".replace("-", "−"))
    tidy(axes)
