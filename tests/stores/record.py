"""Write small stores from generated data, with the answers that they gave: `python -m tests.stores.record NAME`.

Add a folder whenever the format changes, and never rewrite a store: they stand for those that users have. For a folder
that exists only the answers are recorded anew, which a corrected result may call for.
"""

import json
import sys
from contextlib import closing
from pathlib import Path

import streamst
from streamst.archives import open_archive
from streamst.service.ingest.receiver import Receiver
from streamst.service.messages.codec import encode_domain, encode_field


def stations(store):
    """The default stack with gaps, a shift, a promoted fit, a station that joins and a revised field."""
    archive = streamst.simulate(sites=9, periods=66, variables=1, missing=0.05, seed=1)
    name, dimension = next(iter(archive.data_vars)), next(each for each in archive.dims if each != "time")
    archive[name][58:] += 5 * archive[name].std()
    config = {
        "retrain": [{"model": "predictive-process", "every": 120, "window": 36}],
        "predictive_process.spatial": False,
        "mcmc": {"chains": 2, "warmup": 100, "draws": 1500},
    }
    stream = streamst.replay(archive.isel({"time": slice(44), dimension: slice(8)}), store, config=config)
    stream.update(archive.isel(time=slice(44, None)))
    stream.update(archive.isel(time=[50]) + 1)


def grid(store):
    """The paper's model on a daily grid, written by a consumer."""
    archive = streamst.simulate(sites=6, periods=12, frequency="daily", grid=True, seed=2)
    config = {"anomalies": "none", "dynbps": {"alpha": [0.7, 0.9], "range": [300.0], "covariates": ["intercept"]}}
    with open_archive(archive) as opened, closing(Receiver(store, config)) as receiver:
        fields = [message for field in opened.fields() for message in encode_field(opened.schema, field)]
        for offset, message in enumerate([encode_domain(opened.schema), *fields]):
            receiver.receive("fields/0", offset, message, float(offset))
        receiver.writer.advance(600)
        receiver.commit()


def answers(stream):
    status = stream.status()
    results = {
        "forecast": stream.forecast(3),
        "hindcast": stream.hindcast(start=status["last"]),
        "smooth": stream.smooth(status["last"]),
    }
    return {
        "status": {key: status[key] for key in ("first", "last", "steps", "sites")},
        "alerts": [alert["id"] for alert in stream.alerts()],
        "values": {f"{kind} {name}": each[name].values.tolist() for kind, each in results.items() for name in each},
    }


if __name__ == "__main__":
    folder = Path(__file__).parent / sys.argv[1]
    folder.mkdir(exist_ok=True)
    for write in (stations, grid):
        store = folder / write.__name__
        if not store.exists():
            write(store)
        for lock in store.glob("writer.*"):
            lock.unlink()
        store.with_suffix(".json").write_text(json.dumps(answers(streamst.open_stream(store))) + "\n")
