"""Measure speed and memory on one thread, each beside its target. Exit status 1 means that a target was missed.

Times are CPU times in Y, that of one 2000 × 2000 float64 product in the same run, so that machines can be compared.
"""

import argparse
import sys

from threadpoolctl import threadpool_limits

from replay.benchmarks.speed import (
    archives,
    everyday,
    explore,
    filter_step,
    large_domains,
    mv_stdm,
    outside_runs,
    peer,
    predictive_process,
    replay,
    report,
    smoothing,
)
from replay.benchmarks.speed.timing import line, yardstick

BENCHMARKS = {
    "filter": filter_step.measure,
    "morning": everyday.morning,
    "germany": everyday.germany,
    "colorado": everyday.colorado,
    "network": everyday.network,
    "report": everyday.report,
    "peer": peer.measure,
    "pacific": replay.pacific,
    "hindcast": replay.hindcast,
    "length": replay.length,
    "rows": archives.rows,
    "files": archives.files,
    "beyond-memory": archives.beyond_memory,
    "explore": explore.measure,
    "large-reports": report.measure,
    "runs": outside_runs.measure,
    "study": smoothing.study,
    "queries": smoothing.queries,
    "window": smoothing.window,
    "globe": large_domains.globe,
    "land": large_domains.land,
    "stations": large_domains.stations,
    "quarter": large_domains.quarter,
    "quarter-3": large_domains.quarter_of_three,
    "scaling": large_domains.scaling,
    "cluster": large_domains.spread,
    "predictive-process": predictive_process.iteration,
    "mv-stdm": mv_stdm.measure,
}


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="small sizes, to show that it runs; nothing is judged")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.names if name not in BENCHMARKS]:
        parser.error(f"there is no benchmark {unknown[0]!r}; choose among {', '.join(BENCHMARKS)}")

    missed = False
    with threadpool_limits(1):
        # The time of a product grows with the cube of its size.
        unit = 64 * yardstick(500) if options.quick else yardstick()
        print(f"Y = {unit:.3f} s{', roughly: a quick run is not judged' if options.quick else ''}", flush=True)
        for name in options.names or BENCHMARKS:
            try:
                for figure in BENCHMARKS[name](unit, options.quick):
                    print(line(figure, judged=not options.quick), flush=True)
                    missed |= figure.missed
            except replay.Unavailable as reason:
                print(f"{name}: skipped; {reason}", flush=True)
    return int(missed and not options.quick)


if __name__ == "__main__":
    sys.exit(main())
