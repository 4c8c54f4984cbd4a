"""The page itself: what was understood, the pictures, and a config to paste."""

from pathlib import Path

import numpy as np

from streamst.maths.variogram import Suggestion
from streamst.views.explore import pictures
from streamst.views.explore.survey import Survey
from streamst.views.maps import CREDIT, SiteMap
from streamst.views.pages import Picture, render
from streamst.views.wording import counted

CONFIG_NAME = "streamst.toml"
_POOR_FIT = 0.25


def page(survey: Survey, command: str) -> str:
    """The HTML. `command` is the one that replays the archive with the config saved as CONFIG_NAME."""
    domain, label, sample = survey.schema.domain, survey.schema.calendar.label, survey.sample
    sites = SiteMap(domain) if domain.placed and domain.size > 1 else None
    suggestion, fitted = pictures.fit_variograms(survey)
    return render(
        "explore.html",
        title=f"A first look at {Path(survey.name).name}",
        survey=survey,
        domain=domain,
        span=f"{label(survey.periods[0])} to {label(survey.periods[-1])}",
        sample=f"{counted(len(sample.sites), 'site')}, {label(sample.periods[0])} to {label(sample.periods[-1])}",
        summary=_summary(survey),
        undrawn=int(survey.tally.counts.any(0).sum()) - len(survey.drawn),
        variables=[(each, _pictures(survey, sites, row)) for row, each in enumerate(survey.variables)],
        variograms=[pictures.variogram_picture(survey, each) for each in fitted],
        fits=_fits(survey, fitted),
        poor=[survey.variables[each.row].name for each in fitted if each.misfit > _POOR_FIT],
        correlations=pictures.correlation_pictures(survey),
        config=_config(suggestion),
        config_name=CONFIG_NAME,
        command=command,
        coast=CREDIT if sites and domain.geographic and survey.drawn else "",
    )


def _pictures(survey: Survey, sites: SiteMap | None, row: int) -> list[list[Picture]]:
    """In groups that each start a line."""
    (mean, diagrams), gaps = pictures.anomalies(survey, row), pictures.gaps(survey, row)
    if sites is None:
        return [pictures.series(survey, row) + mean + gaps + diagrams]
    groups = (pictures.maps(survey, sites, row), mean + gaps, diagrams)
    return [group for group in groups if group]


def _summary(survey: Survey) -> list[tuple[str, ...]]:
    tally = survey.tally
    rows: list[tuple[str, ...]] = [("variable", "units", "sites", "values", "missing", "least", "mean", "most")]
    for index, variable in enumerate(survey.schema.variables):
        count, sites = int(tally.counts[:, index].sum()), np.count_nonzero(tally.counts[:, index])
        figures = ["100%", "–", "–", "–"]
        if count:
            share = 1 - count / (sites * len(survey.periods))
            values = (tally.least[index], tally.totals[:, index].sum() / count, tally.most[index])
            figures = ["<0.1%" if 0 < share < 0.001 else f"{share:.1%}", *(f"{each:.5g}" for each in values)]
        rows.append((variable.name, variable.units or "–", f"{sites:,}", f"{count:,}", *figures))
    return rows


def _fits(survey: Survey, fitted: list[pictures.Variogram]) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [("variable", "α", "range (km)", "ρ", "smoothness", "misfit")]
    for each in fitted:
        fit, range_ = each.fit, float(f"{each.fit.range:.2g}")
        figures = (f"{fit.alpha:.3f}", f"{range_:,.10g}", f"{fit.rho:.2f}", str(fit.smoothness), f"{each.misfit:.0%}")
        rows.append((survey.variables[each.row].name, *figures))
    return rows


def _config(suggestion: Suggestion | None) -> str:
    """Only numbers go in, so nothing in a file can change what it says."""
    if suggestion is None:
        return "# There is no variogram to suggest candidates, so the defaults stand.\n"
    alpha, range_ = ([float(each) for each in values] for values in (suggestion.alpha, suggestion.range))
    return f"[dynbps]\nalpha = {alpha}\nrange = {range_}  # km\nsmoothness = {suggestion.fits[0].smoothness}\n"
