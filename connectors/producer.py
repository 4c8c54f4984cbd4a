"""Send station readings from two CSV files to streamst. It needs kafka-python, and nothing of streamst.

STATIONS has the columns id, lat, lon and any numeric covariates. READINGS has period (1991-06 or 1991-06-15), id, and
a column for each variable. A period that is sent again is replaced whole, so give all of its rows.
"""

import argparse
import csv
import hashlib
import json
import math
import re
import sys
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from kafka import KafkaProducer
from kafka.errors import KafkaError

# A number takes at most 25 bytes of JSON, so a shard stays under a broker's default limit of 1 MiB.
SHARD_VALUES = 30_000

Row = dict[str, str]


def read(path: Path, needed: set[str]) -> list[Row]:
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    if not rows or not needed <= set(rows[0]):
        raise ValueError(f"{path} needs at least one row, and the columns {', '.join(sorted(needed))}")
    if any(None in row or None in row.values() for row in rows):
        raise ValueError(f"{path} has a row with more or fewer cells than its header")
    return rows


def number(cell: str) -> float | None:
    value = float(cell.strip() or "nan")
    return value if math.isfinite(value) else None


def domain(stations: list[Row], readings: list[Row], units: dict[str, str]) -> dict[str, Any]:
    names = [name for name in readings[0] if name not in ("period", "id")]
    if not names or not set(units) <= set(names):
        raise ValueError(f"the readings need a column for {', '.join(units) or 'at least one variable'}")
    body = {
        "frequency": "daily" if readings[0]["period"].count("-") == 2 else "monthly",
        "variables": [{"name": name, "units": units.get(name)} for name in names],
        "stations": {key: [row[key] if key == "id" else number(row[key]) for row in stations] for key in stations[0]},
    }
    # With a hash as its id, a changed list of stations can never be taken for the old one.
    return {"type": "domain", "version": 1, "id": hashlib.sha256(json.dumps(body).encode()).hexdigest()[:20], **body}


def shards(declared: dict[str, Any], readings: list[Row]) -> Iterator[dict[str, Any]]:
    ids, names = declared["stations"]["id"], [each["name"] for each in declared["variables"]]
    if unknown := {row["id"] for row in readings} - set(ids):
        raise ValueError(f"the readings name the station '{min(unknown)}', which is not among the stations")
    periods: dict[str, dict[str, Row]] = {}
    for row in readings:
        if not re.fullmatch(r"[0-9]{4}-[0-9]{2}(-[0-9]{2})?", row["period"]):
            raise ValueError(f"'{row['period']}' is not a period; write 1991-06 or 1991-06-15")
        if periods.setdefault(row["period"], {}).setdefault(row["id"], row) != row:
            raise ValueError(f"two readings of '{row['id']}' in {row['period']} differ; keep one of them")
    length = SHARD_VALUES // len(names)
    for period, rows in sorted(periods.items()):
        for start in range(0, len(ids), length):
            run = ids[start : start + length]
            values = {name: [number(rows[each][name]) if each in rows else None for each in run] for name in names}
            head = {"type": "shard", "version": 1, "domain": declared["id"]}
            yield {**head, "period": period, "start": start, "values": values}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stations", type=Path, metavar="STATIONS")
    parser.add_argument("readings", type=Path, metavar="READINGS")
    parser.add_argument("--bootstrap", required=True, metavar="HOST:PORT")
    parser.add_argument("--topic", required=True)
    parser.add_argument("--stream", default="default")
    parser.add_argument("--units", action="append", default=[], metavar="VARIABLE=UNITS")
    options = parser.parse_args()
    try:
        stations, readings = read(options.stations, {"id", "lat", "lon"}), read(options.readings, {"period", "id"})
        declared = domain(stations, readings, dict(each.partition("=")[::2] for each in options.units))
        # All are made before the first is sent, since a message cannot be taken back.
        # The domain also goes last, so that it outlives its shards as retention deletes the oldest messages.
        documents = (declared, *shards(declared, readings), declared)
        messages = [json.dumps(each, separators=(",", ":")) for each in documents]
    except (OSError, ValueError, csv.Error) as error:
        parser.exit(2, f"error: {error}\n")
    try:
        with closing(KafkaProducer(bootstrap_servers=options.bootstrap, acks="all")) as producer:
            for sent in [producer.send(options.topic, each.encode(), options.stream.encode()) for each in messages]:
                sent.get()
    except KafkaError as error:
        sys.exit(f"error: sending to {options.bootstrap} failed ({error}); it is safe to send everything again")
    print(f"Sent {len(messages):,} messages. Any that streamst refuses go to its dead-letter topic.")


if __name__ == "__main__":
    main()
