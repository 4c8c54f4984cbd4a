"""The main job on simulated data, one process for each command: replay, forecast, report, and one more field.

`make lowest` runs it with the lowest versions that pyproject.toml allows. It ends at the first command that fails.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

OUTLINE = '{"type": "Polygon", "coordinates": [[[-90, 0], [90, 0], [90, 80], [-90, 80], [-90, 0]]]}'
COMMANDS = (
    "simulate -o fields.nc --sites 12 --periods 48",
    "replay fields.nc --store main.store --until 2003-11",
    "forecast --store main.store --horizon 3 -o forecast.nc",
    "report --store main.store -o report.html",
    "replay fields.nc --store main.store",
    "forecast --store main.store -o forecast.zarr",
    "forecast --store main.store --region outline.geojson -o forecast.csv",
    "inspect forecast.zarr",
    "status --store main.store",
)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "outline.geojson").write_text(OUTLINE)
        for command in COMMANDS:
            print(f"\n$ streamst {command}", flush=True)
            if status := subprocess.call([sys.executable, "-m", "streamst", *command.split()], cwd=folder):
                sys.exit(status)


if __name__ == "__main__":
    main()
