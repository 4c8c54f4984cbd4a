"""Kill a consumer, restart its broker, give it a rival and a disordered topic; then compare it with a plain replay."""

import argparse
import random
import sys
import tempfile
import time
from pathlib import Path

from replay.benchmarks.kafka.broker import local_broker
from replay.benchmarks.kafka.harness import CRASHES, Trial, messages, shifted, until
from streamst.service.kafka.clients import quiet_clients


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    rng, began = random.Random(options.seed), time.monotonic()
    archives = {name: shifted(120, seed) for seed, name in enumerate(("north", "south", "east", "west"))}
    queues = [messages(name, archive, rng) for name, archive in archives.items()]
    count = options.kills + 4
    parts = [[m for q in queues for m in q[len(q) * i // count : len(q) * (i + 1) // count]] for i in range(count)]
    with tempfile.TemporaryDirectory() as folder, local_broker(Path(folder) / "broker") as broker, quiet_clients():
        trial = Trial(broker.bootstrap, Path(folder))

        def feed() -> None:
            before = trial.stored()
            trial.send(parts.pop(0))
            until(lambda: trial.stored() > before)

        trial.send([])
        with trial.consumer(group="pair") as first:
            feed()
            with trial.consumer(group="pair") as second:
                until(lambda: "info: reading" in second.said() and first.said().count("info: reading") > 1)
                feed()
                second.terminate()
                feed()
                second.join(120)
                assert second.exitcode == 0, second.said()
            broker.stop()
            until(lambda: "trying again" in first.said())
            broker.start()
            feed()
        print("came through a second consumer that joined and left, and a broker restart", flush=True)

        committed = sum(trial.kill_at_random(part, rng) for part in parts)
        print(f"{options.kills} SIGKILLs, {committed} of them after a commit", flush=True)
        archives["last"] = shifted()
        trial.send(messages("last", archives["last"], rng))
        trial.crash_at_each_point()
        print(f"crashed before each of: {', '.join(CRASHES)}", flush=True)
        alerts = trial.finish(archives)
    print(f"{len(archives)} streams and {alerts} alerts equal a replay's; {time.monotonic() - began:.0f} s")
    return 0


if __name__ == "__main__":
    sys.exit(main())
