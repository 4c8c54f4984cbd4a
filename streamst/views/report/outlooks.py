"""The pictures of a bulletin: the likeliest tercile, the chance of a threshold, a map of skill, and reliability."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter
from matplotlib.transforms import ScaledTranslation

from streamst.engine.queries.verify import TERCILE_EVENTS, Threshold
from streamst.errors import InputError, option
from streamst.views.bulletin import Bulletin
from streamst.views.figures import BLUE, is_rain, shown
from streamst.views.findings import Caption, Findings, Subject
from streamst.views.wording import counted

# The chances at which a tercile's colour deepens. Below the first, none is favoured.
STEPS = (0.4, 0.5, 0.6, 0.7)
# Of ColorBrewer's ramps.
BROWN, GREEN = ("#ecd29a", "#d0a052", "#a0641a", "#543005"), ("#bfe6b4", "#74c476", "#2a924a", "#00491d")
BLUES, REDS = ("#bdd7ee", "#6baed6", "#2b7bba", "#08306b"), ("#fcc5ab", "#fb8060", "#d92723", "#7a0510")
PURPLE = ("#dcd3ea", "#b8a6d6", "#8f72bc", "#5e3c99")
NO_FAVOURITE, NO_SKILL = "#ffffff", "#a6a6a6"
# A point of a reliability diagram needs so many forecasts.
FEWEST_FORECASTS = 10


def terciles(axes: Axes, found: Findings, subject: Subject) -> Caption:
    name, sites, bulletin = subject.variable, found.map, found.bulletin(subject)
    chances = np.array([bulletin.at_sites(each) for each in bulletin.forecast[f"{name}_tercile"].values])
    if np.isnan(chances).any(0).all():
        raise InputError(f"{name} has too few values in the years of the normal to have terciles")
    depth = np.digitize(chances.max(0), STEPS)
    classes = np.where(depth > 0, 1 + len(STEPS) * chances.argmax(0) + depth, 1.0)
    classes[~(bulletin.skill(name, None)[0] > 0)] = 0
    classes[np.isnan(chances).any(0)] = np.nan
    ramps = _ramps(found, name)
    colours = [NO_SKILL, NO_FAVOURITE, *(colour for ramp in ramps for colour in ramp)]
    sites.draw(axes, classes, cmap=ListedColormap(colours), vmin=-0.5, vmax=len(colours) - 0.5)

    if np.nanmax(classes) == 0:
        style: dict[str, Any] = {"ha": "center", "va": "center", "bbox": {"facecolor": "white", "edgecolor": "0.4"}}
        axes.text(0.5, 0.5, "No skill anywhere:\nexpect the usual climate", transform=axes.transAxes, **style)

    spans = [*(f"{100 * step:.0f}–{100 * step + 10:.0f}%" for step in STEPS[:-1]), f"{STEPS[-1]:.0%} or more"]
    entries = []
    for event, ramp in zip(TERCILE_EVENTS, ramps, strict=True):
        entries += [Patch(visible=False, label=event), *map(_swatch, ramp, spans)]
    entries += [Patch(visible=False), _swatch(NO_FAVOURITE, "each under 40%"), _swatch(NO_SKILL, "no skill")]
    entries += [_blank(axes), Patch(visible=False)]
    note = f"Normal: {bulletin.record.attrs['normal']}. Skill: {_scored(bulletin)}."
    legend = _key(axes, entries, 4, note)
    for text in legend.get_texts()[:: len(STEPS) + 1]:
        text.set_fontweight("bold")
    reading = (
        "The likeliest third of the climate, deeper with its chance. "
        "Grey: such forecasts have been no better there than climatology."
    )
    return Caption(f"Most likely tercile of {name}{_areas(bulletin)}, {bulletin.window}", reading)


def chance(axes: Axes, found: Findings, subject: Subject) -> Caption:
    name, sites, bulletin = subject.variable, found.map, found.bulletin(subject)
    if (threshold := _threshold(bulletin, subject)) is None:
        raise InputError(f"a map of a chance needs a threshold of {name}; give {option('above')} or {option('below')}")
    key = f"{name}_{threshold.side}"
    chances = bulletin.at_sites(bulletin.forecast[key].sel({f"{key}_threshold": threshold.level}).values)
    ramps = ("YlOrBr", "YlGn") if is_rain(found.variable(name)) else ("Blues", "Reds")
    colours = colormaps[ramps[threshold.side == "above"]].resampled(10)
    sites.draw(axes, 100 * chances, units="chance (%)", cmap=colours, vmin=0, vmax=100)
    _blank(axes)
    what = f"{bulletin.quantity(name)}{_areas(bulletin)} {_event(found, name, threshold)}"
    return Caption(f"Chance of {what}\n{bulletin.window}", "The forecast's chance of the event, deeper as it grows.")


def skill_map(axes: Axes, found: Findings, subject: Subject) -> Caption:
    name, sites, bulletin = subject.variable, found.map, found.bulletin(subject)
    skill, low = bulletin.skill(name, threshold := _threshold(bulletin, subject))
    if np.isnan(skill).all():
        raise InputError(f"no forecast of {name} could be compared with the climate; that needs a longer record")
    # A skill of a few percent must not look like a great one.
    reach = float(np.clip(np.ceil(10 * np.nanquantile(np.abs(skill), 0.95)) * 10, 20, 100))
    units = f"{'Brier' if threshold else 'ranked probability'} skill (%)"
    drawn = sites.draw(axes, 100 * skill, units=units, cmap=colormaps["PuOr"].resampled(8), vmin=-reach, vmax=reach)
    assert drawn.colorbar
    drawn.colorbar.set_ticks(np.linspace(-reach, reach, 5).tolist())
    sure, size = low > 0, float(np.clip(700 / len(low), 0.3, 5))
    style: dict[str, Any] = {"edgecolors": "black", "linewidths": size / 8, "zorder": 3}
    dots = axes.scatter(sites.x[sure], sites.y[sure], 2.5 * size, "white", label="significantly better", **style)
    entries = [_swatch("#8073ac", "better than climatology"), _swatch("#fdb863", "worse"), dots, _blank(axes)]
    _key(axes, entries, 4, f"{_scored(bulletin).capitalize()}.")
    reading = "The share of climatology's error that was saved. A dot: the whole 90% interval of that is above zero."
    return Caption(f"Skill for {_subject(found, bulletin, name, threshold)}", reading)


def reliability(axes: Axes, found: Findings, subject: Subject) -> Caption:
    name, bulletin = subject.variable, found.bulletin(subject)
    threshold, own = _threshold(bulletin, subject), bulletin.record.sel(variable=name)
    colours = dict(zip(TERCILE_EVENTS, (ramp[2] for ramp in _ramps(found, name)), strict=True))
    colours = {threshold.label: BLUE} if threshold else colours
    counts = own["reliability_count"].sel(event=list(colours))
    if not counts.any():
        raise InputError(f"no forecast of {name} was put to the test from {own.attrs['first']} to {own.attrs['last']}")
    axes.plot([0, 1], [0, 1], color="0.5", linewidth=0.8, linestyle="--", label="perfectly reliable")
    beside = axes.inset_axes((1.36, 0, 0.52, 1))
    for index, (event, colour) in enumerate(colours.items()):
        count = counts.sel(event=event)
        regions = [dim for dim in count.dims if dim != "bin"]
        total = count.sum(regions).values
        said, came = (
            (own[f"reliability_{each}"].sel(event=event) * count).sum(regions).values / np.maximum(total, 1)
            for each in ("forecast", "observed")
        )
        enough, width = total >= FEWEST_FORECASTS, 0.09 / len(colours)
        label = _event(found, name, threshold) if threshold else event
        axes.plot(said[enough], came[enough], marker="os^"[index], markersize=4, color=colour, label=label)
        beside.bar(own["bin"].values + (index - (len(colours) - 1) / 2) * width, total, width, color=colour)
    axes.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), xlabel="forecast chance", ylabel="how often it happened")
    axes.set_aspect(1)
    axes.set_anchor("W")
    axes.grid(color="0.92")
    beside.set(xlim=(0, 1), xticks=[0, 0.5, 1], xlabel="forecast chance", yscale="log", ylim=(0.8, None))
    beside.set_ylabel("number of forecasts", fontsize="small", labelpad=1)
    beside.yaxis.set_major_formatter("{x:,.0f}")
    beside.minorticks_off()
    for each in (axes, beside):
        each.spines[["top", "right"]].set_visible(False)
        each.tick_params(labelsize="small")
    for axis in (axes.xaxis, axes.yaxis, beside.xaxis):
        axis.set_major_formatter(PercentFormatter(1))
    _key(axes, axes.get_legend_handles_labels()[0], 4, f"{_scored(bulletin).capitalize()}.", middle=0.9)
    reading = "On the diagonal, events came as often as was forecast. A flatter line means too much confidence."
    return Caption(f"Reliability for {_subject(found, bulletin, name, threshold)}", reading)


def _threshold(bulletin: Bulletin, subject: Subject) -> Threshold | None:
    return next(iter(bulletin.thresholds(subject.variable)[subject.threshold :]), None)


def _ramps(found: Findings, name: str) -> tuple[tuple[str, ...], ...]:
    return (BROWN, PURPLE, GREEN) if is_rain(found.variable(name)) else (BLUES, PURPLE, REDS)


def _event(found: Findings, name: str, threshold: Threshold) -> str:
    return f"{threshold.label} {shown(found.units(name))}".strip()


def _areas(bulletin: Bulletin) -> str:
    return " by region" * bulletin.regional


def _subject(found: Findings, bulletin: Bulletin, name: str, threshold: Threshold | None) -> str:
    quantity = bulletin.quantity(name) + _areas(bulletin)
    what = f"{quantity} {_event(found, name, threshold)}" if threshold else f"terciles of {quantity}"
    return f"{what}, {counted(bulletin.lead, found.step)} ahead"


def _scored(bulletin: Bulletin) -> str:
    return "all seasons, {first} to {last}".format(**bulletin.record.attrs)


def _swatch(colour: str, label: str) -> Patch:
    return Patch(facecolor=colour, edgecolor="0.4", linewidth=0.5, label=label)


def _blank(axes: Axes) -> Any:
    """Hatch a grid's empty cells, since grey and white both mean something here, and give their entry in a legend."""
    if not axes.collections[0].get_rasterized():
        return axes.scatter([], [], 20, "0.7", marker="x", linewidths=0.6, label="no data")
    style: dict[str, Any] = {"facecolor": "white", "edgecolor": "0.82", "hatch": "////"}
    axes.patch.set(**style)
    return Patch(label="no data", **style)


def _key(axes: Axes, entries: list[Any], columns: int, note: str, middle: float = 0.5) -> Any:
    """A legend beneath the picture, under a note that must stay with it when it is printed by itself."""
    drop = ScaledTranslation(0, -0.48 if axes.get_xlabel() else -0.3, axes.figure.dpi_scale_trans)
    return axes.legend(
        entries,
        [each.get_label() or " " for each in entries],
        ncols=columns,
        title=note,
        loc="upper center",
        bbox_to_anchor=(middle, 0),
        bbox_transform=axes.transAxes + drop,
        frameon=False,
        borderaxespad=0,
        fontsize="small",
        title_fontsize="small",
        columnspacing=1.0,
        handlelength=1.4,
        handletextpad=0.5,
        labelspacing=0.3,
    )
