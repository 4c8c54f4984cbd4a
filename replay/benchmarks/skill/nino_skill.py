"""The RMSE of forecasts of the Niño 3.4 index by lead, beside a linear inverse model, persistence and climatology.

All are scored on the same months, from the sixth year on. The rivals are refitted every twelve months, on the fields
up to the month in which the forecast is made.
"""

import argparse
import os
from collections import defaultdict
from pathlib import Path

import numpy as np

from replay.benchmarks.skill.baselines import LinearInverse
from streamst.archives import Sources, open_archive, read_regions
from streamst.engine.config import Config
from streamst.engine.state.log import StreamLog
from streamst.engine.state.runner import Runner
from streamst.errors import InputError
from streamst.fields.domain import relative_areas
from streamst.views.wording import table

ARCHIVE = "pacific_sst_anomaly_monthly.nc"
LEADS = np.array([1, 2, 3, 6, 9, 12])
WARM_UP = 60
MODES = 10


def _logged(source: Sources) -> StreamLog:
    """The fields in a journal with no config. Nothing is learned yet, so that one walk does all the work."""
    with open_archive(source) as archive:
        log = StreamLog(Config(), archive.schema)
        for field in archive.fields():
            log.add_field(field, archive.schema)
    length = log.last + 1 - log.first
    if log.schema.calendar.frequency != "monthly" or length <= WARM_UP or len(log.periods) < length:
        raise InputError(f"{archive.name}: give more than {WARM_UP} monthly fields, with none missing")
    return log


def errors(source: Sources, modes: int = MODES) -> dict[str, np.ndarray]:
    """Each forecaster's RMSE at LEADS, for the archive's first variable."""
    log = _logged(source)
    runner, domain = Runner(log), log.schema.domain
    fields = np.array([values[:, 0] for _, values in log.rows("log", log.first, log.last + 1)], float)
    sea = np.isfinite(fields).all(0)
    fields, box = fields[:, sea], read_regions("nino3.4", domain)["nino3.4"][sea]
    if not box.any():
        raise InputError("no site in the Niño 3.4 box has a value in every month; give another archive")
    box, areas, months = box / box.sum(), relative_areas(domain)[sea], (log.first + np.arange(len(fields))) % 12

    squares: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(len(LEADS)))
    for now, checkpoint in enumerate(runner.advance(runner.origin(), log.last - 1)):
        if now % 12 == 11:
            rivals = LinearInverse.fit(fields[: now + 1], months[: now + 1], areas, modes)
        if not len(due := np.flatnonzero((now + LEADS >= WARM_UP) & (now + LEADS < len(fields)))):
            continue
        model = runner.model(checkpoint.plan)
        stacked = model.forecast(checkpoint.state, model.request(checkpoint.state, LEADS[due]))
        for index, (column, lead) in enumerate(zip(due, LEADS[due], strict=True)):
            ours = stacked.marginal(index, 0).moments()[0][sea]
            for name, mean in {"streamst": ours, **rivals.forecasts(fields[now], months[now], lead)}.items():
                squares[name][column] += ((mean - fields[now + lead]) @ box) ** 2
    return {name: np.sqrt(sums / (len(fields) - WARM_UP)) for name, sums in squares.items()}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("archive", nargs="?", help=f"default: {ARCHIVE} in the folder STREAMST_REFERENCE_DATA")
    parser.add_argument("--modes", type=int, default=MODES, help=f"EOFs in the linear inverse model (default: {MODES})")
    options, folder = parser.parse_args(arguments), os.environ.get("STREAMST_REFERENCE_DATA")
    if not options.archive and not folder:
        parser.error(f"name an archive, or set STREAMST_REFERENCE_DATA to a folder that holds {ARCHIVE}")
    if options.modes < 1:
        parser.error("--modes must be at least 1")
    try:
        found = errors(options.archive or Path(folder or "") / ARCHIVE, options.modes)
    except InputError as error:
        parser.error(str(error))
    rows = [[name, *(f"{value:.3f}" for value in values)] for name, values in found.items()]
    print(*table([["RMSE at lead", *map(str, LEADS)], *rows]), sep="\n")


if __name__ == "__main__":
    main()
