"""What retraining gains on simulated and real data, and what a fit costs the consumer that runs beside it."""

import argparse
import os
import tempfile
import time
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import streamst
from replay.benchmarks.kafka.harness import messages
from streamst.service.ingest.receiver import Receiver

# For each archive: the last period used, the model, the periods between fits, and the window.
REFERENCE = {
    "netemp_monthly": (None, "predictive-process", 48, 36),
    "colorado_monthly": ("1906-12", "predictive-process", 60, 36),
    "merra2_pinatubo_monthly": (None, "mv-stdm", 48, 84),
    "iberia_cru_monthly": (None, "mv-stdm", 120, 120),
    "pacific_sst_anomaly_monthly": ("1994-12", "mv-stdm", 96, 120),
    "germany_daily": ("1990-12", "harmonics", 1826, 3650),
}
SHORT = {"mcmc.chains": 2, "predictive_process.knots": 10}


def compare(name: str, archive: Any, entry: dict[str, Any], more: dict[str, Any], until: str | None = None) -> None:
    """The CRPS one period ahead, over the periods from the first fit on."""
    stream = streamst.replay(archive, until=until, config={"retrain": [entry], **more})
    status = stream.status()
    attempts = status["retraining"][entry["model"]]["attempts"]
    promoted, seconds = sum(each["effect"] is not None for each in attempts), sum(each["seconds"] for each in attempts)
    print(f"{name}, {entry['model']}: {promoted} of {len(attempts)} fits promoted, in {seconds:.0f} s")
    for each in attempts:
        print(f"  up to {each['last']}: {each['outcome']}; {each['detail'][:120]}")
    ours, plain = (
        each.score(attempts[0]["last"], leads=[1]) for each in (stream, streamst.replay(archive, until=until))
    )
    for variable, weights in status["weights"].items():
        with_, without = (each["crps"].sel(variable=variable).item() for each in (ours, plain))
        own = weights.pop(entry["model"])
        print(
            f"  {variable:8} CRPS {with_:.4g} with, {without:.4g} without: {with_ / without:.3f}; "
            f"last weight {own:.2f}, the next largest {max(weights.values()):.2f}",
            flush=True,
        )


def simulated(quick: bool) -> None:
    from replay.studies.mv_stdm.simulation import simulate

    if quick:
        # With two variables that drive each other hard, and little noise, one short fit converges and earns weight.
        archive = simulate((6, 10), 120, 2, 12, transition=np.array([[0.3, -0.7], [0.7, 0.3]]), sigma2=0.05)
        compare("simulated", archive, {"model": "mv-stdm", "every": 120, "window": 120}, SHORT | {"mcmc.draws": 400})
    else:
        compare("simulated", simulate((12, 24), 300), {"model": "mv-stdm", "every": 60, "window": 120}, SHORT)


def reference(names: list[str]) -> None:
    for name in names:
        until, model, every, window = REFERENCE[name]
        if (path := Path(os.environ.get("STREAMST_REFERENCE_DATA", "")) / f"{name}.nc").is_file():
            compare(name, path, {"model": model, "every": every, "window": window}, SHORT, until)
        else:
            print(f"{name}: skipped; set STREAMST_REFERENCE_DATA to a folder that holds it")


def step_times(archive: xr.Dataset, window: int, count: int) -> tuple[float, float]:
    """The median time on the clock of a field's turn, with no fit running and with one, in alternating runs."""
    config = {"retrain": [{"model": "predictive-process", "window": window}], "mcmc.draws": 10**6}
    queue, times = enumerate(value for _, value in messages("a", archive)), ([], [])

    def take(receiver: Receiver, fields: int, tending: bool) -> list[float]:
        found = []
        for _ in range(fields):
            started = time.perf_counter()
            receiver.receive("fields/0", *next(queue), 0.0)
            receiver.writer.advance(np.inf)
            if tending:
                receiver.writer.poll_fits()
            found.append(time.perf_counter() - started)
        receiver.commit()
        return found

    with tempfile.TemporaryDirectory() as store:
        for training in (False, *[False, True] * 3):
            with closing(Receiver(Path(store), config)) as receiver:
                take(receiver, 2 if receiver.writer.last else window + 1, False)
                if training:
                    receiver.writer.poll_fits()
                    time.sleep(count / 10)  # past its imports, and into its chains
                times[training].extend(take(receiver, count, training))
                assert receiver.writer.training == training
    return float(np.median(times[0][count:])), float(np.median(times[1]))


def steps(quick: bool) -> None:
    sites, count = (10, 2) if quick else (300, 60)
    alone, beside = step_times(streamst.simulate(sites=sites, periods=40 + 7 * (count + 2), variables=1), 24, count)
    print(
        f"a consumer's median step, {sites} sites: {1e3 * alone:.1f} ms alone, {1e3 * beside:.1f} ms beside a fit: "
        f"{beside / alone:.2f} times (at most 1.5)"
    )


def main(arguments: list[str] | None = None) -> None:
    parts = ["simulated", "steps", *REFERENCE]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(parts)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="small sizes and no real data, to show that it runs")
    options = parser.parse_args(arguments)
    if unknown := set(options.names) - set(parts):
        parser.error(f"there is no part {min(unknown)!r}")
    names = options.names or parts
    if "simulated" in names:
        simulated(options.quick)
    if "steps" in names:
        steps(options.quick)
    if not options.quick:
        reference([name for name in names if name in REFERENCE])


if __name__ == "__main__":
    main()
