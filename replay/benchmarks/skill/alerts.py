"""False alarms on quiet streams, and the delay to a lasting shift, for the default detector and river's.

Exit status 1 means that a target was missed.
"""

import argparse
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from replay.benchmarks.skill.alert_streams import Simulated, Weather, quiet, replayed
from replay.benchmarks.speed.timing import Figure, line
from streamst.online.alerts.monitor import DEFAULT_YEARS, Monitor
from streamst.online.events import Event, MonitorInput
from streamst.online.settings import AlertSettings

MONTHLY = (Weather(), Weather(persistence=0.0, range=200.0, dof=4.0), Weather(persistence=0.6, range=800.0, dof=8.0))
DAILY = Weather("daily", persistence=0.7)
# A shift that is not found in so many periods is missed.
PATIENCE = 36
# The years for each false alarm that each detector is asked for. KSWIN is slow, and sees a share of the streams.
BUDGETS = {"cusum": (2, 20, 200), "page-hinkley": (1, 20), "adwin": (0.01, 20), "kswin": (1,)}
KSWIN_SHARE = 0.25

Recorded = tuple[Simulated, list[MonitorInput]]


@dataclass(frozen=True)
class Sizes:
    quiet: int = 51
    years: int = 40
    daily: int = 4
    daily_years: int = 10
    shifted: int = 60
    compared: int = 9  # of the quiet streams


QUICK = Sizes(quiet=1, years=6, daily=1, daily_years=1, shifted=1, compared=1)


def events(stream: Recorded, settings: AlertSettings) -> Iterator[tuple[int, Event]]:
    """What a watch raises, and how many periods into the stream."""
    simulated, shown = stream
    watch = Monitor(settings, simulated.weather.calendar, simulated.positions, simulated.weather.variables)
    state = watch.start()
    for index, signs in enumerate(shown):
        state = watch.step(state, signs)
        yield from ((index, event) for event in state.events)


def detection(stream: Recorded, settings: AlertSettings) -> tuple[float, bool]:
    """The periods from the first shifted one to the alert, and whether the regions share half the smaller's sites."""
    simulated = stream[0]
    for index, event in events(stream, settings):
        if index >= simulated.onset and event.kind == "shift":
            shared = (event.sites & simulated.shifted).sum()
            smaller, larger = sorted([event.sites.sum(), simulated.shifted.sum()])
            return index - simulated.onset, bool(2 * shared >= smaller and larger <= 3 * smaller)
    return np.inf, False


def false_alarms(name: str, runs: list[tuple[Simulated, list[Any], list[MonitorInput]]]) -> Iterator[Figure]:
    calendar = runs[0][0].weather.calendar
    years = sum(len(shown) for _, _, shown in runs) / calendar.per_year
    count = sum(len(alerts) for _, alerts, _ in runs)
    yield Figure(f"{name}: false alerts in {years:,.0f} years", count, "")
    yield Figure(f"{name}: false alerts over the budget", count * DEFAULT_YEARS[calendar.frequency] / years, "", 1.5)


def comparison(calm: list[Recorded], shifted: list[Recorded]) -> Iterator[str]:
    yield f"{'detector':<14}{'asked years':>12}{'false in 100 years':>20}{'median delay':>14}{'found':>8}{'placed':>8}"
    for detector, budgets in BUDGETS.items():
        share = KSWIN_SHARE if detector == "kswin" else 1.0
        some_calm, some_shifted = (each[: max(round(share * len(each)), 1)] for each in (calm, shifted))
        for years in budgets:
            settings = AlertSettings(detector=detector, years_per_false_alarm=years)
            count = sum(1 for stream in some_calm for _ in events(stream, settings))
            rate = 1200 * count / sum(len(shown) for _, shown in some_calm)
            delays, placed = np.array([detection(stream, settings) for stream in some_shifted]).T
            found = np.isfinite(delays).mean()
            yield f"{detector:<14}{years:>12g}{rate:>20.1f}{np.median(delays):>14g}{found:>8.0%}{placed.mean():>8.0%}"


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to show that it runs; nothing is judged")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    sizes, rng = QUICK if options.quick else Sizes(), np.random.default_rng(options.seed)
    with threadpool_limits(1):
        streams = [quiet(MONTHLY[index % len(MONTHLY)], sizes.years, rng) for index in range(sizes.quiet)]
        monthly = [(each, *replayed(each)) for each in streams]
        daily = [(each, *replayed(each)) for each in (quiet(DAILY, sizes.daily_years, rng) for _ in range(sizes.daily))]
        shifted = []
        for index in range(sizes.shifted):
            onset = int(rng.integers(36, 48) if options.quick else rng.integers(120, 240))
            simulated = quiet(MONTHLY[index % len(MONTHLY)], (onset + PATIENCE) / 12, rng).with_shift(onset, rng)
            # With alerts off the model does not catch up, which would hide the shift from the slower detectors.
            shifted.append((simulated, replayed(simulated, "none")[1]))
        delays, placed = np.array([detection(stream, AlertSettings()) for stream in shifted]).T
        figures = [
            *false_alarms("monthly", monthly),
            *false_alarms("daily", daily),
            Figure(f"median delay to {len(shifted)} shifts", float(np.median(delays)), "months", 3),
            Figure("shifts missed or misplaced", 100 * (1 - placed.mean()), "%"),
        ]
        print(*(line(figure, judged=not options.quick) for figure in figures), "", sep="\n", flush=True)
        for row in comparison([(each, shown) for each, _, shown in monthly[: sizes.compared]], shifted):
            print(row, flush=True)
    return int(any(figure.missed for figure in figures) and not options.quick)


if __name__ == "__main__":
    sys.exit(main())
