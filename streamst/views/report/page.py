"""The report: every picture that a stream can give, and the reason for each that it cannot."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from streamst.archives import check_page, write_page
from streamst.engine.config import notes_on
from streamst.engine.fitting import schedule
from streamst.engine.state.runner import Progress
from streamst.engine.stream import Stream
from streamst.errors import InputError
from streamst.views.maps import CREDIT
from streamst.views.pages import Picture, render
from streamst.views.report import summary
from streamst.views.report.charts import Subject
from streamst.views.report.findings import Findings, findings_of
from streamst.views.report.plots import draw

MOST_VARIABLES = 8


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
    for name in names:
        maps = Gallery(found, Subject(name)).add("anomaly|latest", "forecast-anomaly", "forecast", "uncertainty")
        charts = Gallery(found, Subject(name)).add("fan", "weights", "skill", "calibration")
        sections.append((name, found.variable(name).attrs.get("long_name", name), maps, charts))
    fits = schedule.summary(log)
    return render(
        "report.html",
        title=f"Report on {log.commit.path.name if log.commit else ', '.join(names)}",
        extent=summary.extent(found),
        standings=[(name, summary.standing(found, name)) for name in names],
        warnings=summary.warnings(found),
        scoring=summary.scoring(found),
        notes=notes_on(log.config, log.schema),
        undrawn=len(found.spec.variables) - len(names),
        sections=sections,
        alerts=Gallery(found, Subject(names[0])).add("alerts", "alert-map") if log.alerts else None,
        alert_table=summary.alert_table(found),
        alert_count=len(log.alerts),
        fits=[(model, each, summary.fit_table(each["attempts"])) for model, each in fits.items()],
        coast=CREDIT if found.domain.geographic and found.domain.size > 1 else "",
    )
