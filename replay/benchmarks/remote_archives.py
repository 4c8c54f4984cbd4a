"""The requests and bytes that commands take from an archive on a web server, against the archive's size.

Run `python -m replay.benchmarks.remote_archives ARCHIVE.nc`. It is saved in each format, in chunks of 12 periods.
"""

import io
import sys
import tempfile
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path

import xarray as xr

from replay.benchmarks.web_server import serving
from streamst import cli
from streamst.archives import open_archive

CHUNK_PERIODS = 12


def run(*words: object) -> None:
    with redirect_stdout(io.StringIO()):
        if status := cli.main([str(each) for each in words]):
            sys.exit(status)


def save_each_way(dataset: xr.Dataset, folder: Path, stem: str) -> None:
    sizes = dict(dataset.sizes) | {"time": min(CHUNK_PERIODS, dataset.sizes["time"])}
    chunks = {name: tuple(sizes[dim] for dim in each.dims) for name, each in dataset.items()}
    dataset.to_netcdf(
        folder / f"{stem}.nc", encoding={name: {"chunksizes": chunks[name], "zlib": True} for name in chunks}
    )
    dataset.to_netcdf(folder / f"{stem}.classic.nc", format="NETCDF3_64BIT")
    dataset.to_netcdf(folder / f"{stem}.records.nc", format="NETCDF3_64BIT", unlimited_dims="time")
    dataset.to_zarr(folder / f"{stem}.zarr", encoding={name: {"chunks": chunks[name]} for name in chunks})


def read_last_period(url: str) -> None:
    with open_archive(url) as archive:
        next(archive.fields(archive.periods[-1:]))


def main(path: str, folder: Path) -> None:
    dataset = xr.load_dataset(path).drop_encoding()
    save_each_way(dataset, folder, "whole")
    save_each_way(dataset.isel(time=[-1]), folder, "last")
    store, last = folder / "stream.store", str(dataset.indexes["time"][-1])[: len("1991-06")]
    run("replay", path, "--store", store)
    jobs: dict[str, Callable[[str], object]] = {
        "inspect": lambda url: run("inspect", url),
        "read the last period": read_last_period,
        "add it from the whole": lambda url: run("replay", url, "--store", store),
        "add it from its own file": lambda url: run("replay", url.replace("whole", "last"), "--store", store),
    }
    with serving(folder) as web:
        for archive in sorted(folder.glob("whole.*")):
            size = sum(each.stat().st_size for each in [*archive.rglob("*")] or [archive] if each.is_file())
            print(f"{archive.name}: {size:,} bytes")
            for name, job in jobs.items():
                if name.startswith("add"):
                    run("drop", "--store", store, "--from", last)
                web.sent.clear()
                job(f"{web.url}/{archive.name}")
                print(f"  {name}: {len(web.sent)} requests, {sum(web.sent):,} bytes ({sum(web.sent) / size:.1%})")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1], Path(scratch))
