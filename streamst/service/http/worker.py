"""What runs in a worker process: a query of a stream, and its answer as the bytes of JSON or NetCDF."""

import logging
import tempfile
from collections import OrderedDict
from dataclasses import dataclass, field
from importlib import import_module
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pydantic_core

from streamst.archives import write_dataset
from streamst.errors import InputError, MemberError, StoreError, WriteError

if TYPE_CHECKING:
    import xarray as xr

    from streamst.engine.stream import Stream

OPEN_STREAMS = 8

logger = logging.getLogger("streamst")
_places_logger = logging.getLogger("streamst.places")


def to_json(document: Any) -> bytes:
    """JSON has no NaN and no infinity, so they become null."""
    return pydantic_core.to_json(document, inf_nan_mode="null", fallback=lambda value: np.asarray(value).tolist())


def dataset_to_json(dataset: "xr.Dataset") -> bytes:
    """The layout of `Dataset.to_dict`. Times become periods, since not every calendar's days are ISO dates."""
    import xarray as xr

    for name in (each for each in ("time", "time_bnds", "forecast_reference_time") if each in dataset.coords):
        times, daily = dataset[name], dataset.attrs["frequency"] == "daily"
        dates = xr.DataArray(times.values.ravel()).dt
        parts = zip(dates.year.values, dates.month.values, dates.day.values, strict=True)
        labels = [f"{year:04d}-{month:02d}" + f"-{day:02d}" * daily for year, month, day in parts]
        labelled = (times.dims, np.reshape(labels, times.shape), {"calendar": dates.calendar})
        dataset = dataset.assign_coords({name: labelled})
    return to_json(dataset.to_dict())


def dataset_to_netcdf(dataset: "xr.Dataset") -> bytes:
    # Through a file, so that it is just what the command line writes.
    with tempfile.TemporaryDirectory(prefix="streamst-") as folder:
        write_dataset(dataset, path := Path(folder) / "answer.nc")
        return path.read_bytes()


@dataclass(frozen=True)
class QueryJob:
    store: str
    method: str  # of Stream or of the dashboard's Answers, or "skill"
    arguments: dict[str, Any] = field(default_factory=dict)
    format: str = "json"  # or "netcdf", or "dashboard"


class QueryHandler:
    """Answers jobs, and keeps open the streams that were used last."""

    def __init__(self) -> None:
        self.streams: OrderedDict[str, Stream] = OrderedDict()

    def reply(self, job: QueryJob) -> tuple[int, bytes]:
        """An HTTP status, with the answer or else the reason."""
        try:
            return 200, self._answer(job)
        except InputError as error:
            status, reason = 422, str(error)
        except (StoreError, MemberError) as error:
            status, reason = 500, str(error)
        except MemoryError:
            status, reason = 503, "the server ran out of memory; ask for fewer periods, places or draws"
        except WriteError as error:
            logger.error("%s", error)
            status, reason = 503, "the server cannot write a temporary file; ask for JSON, or try again later"
        except Exception:
            logger.exception("%s of %s failed", job.method, job.store)
            status, reason = 500, "the query failed; the server's log has the cause"
        if status != 422:
            self.streams.pop(job.store, None)
        return status, reason.encode(errors="replace")

    def _answer(self, job: QueryJob) -> bytes:
        from streamst.engine.stream import open_stream, view_of

        stream = self.streams.get(job.store) or open_stream(job.store)
        if job.method == "skill":
            # A scrape visits every stream, and must not push out those that clients ask for.
            return to_json(stream.status()["skill"])
        self.streams[job.store] = stream
        self.streams.move_to_end(job.store)
        if len(self.streams) > OPEN_STREAMS:
            self.streams.popitem(last=False)
        if job.format == "dashboard":
            from streamst.views.dashboard.answers import Answers, pack

            with view_of(stream) as view:
                return pack(getattr(Answers(view), job.method)(**job.arguments))
        if job.method == "status":
            status = stream.status()
            del status["store"]["path"]
            return to_json(status)
        # Places that lie far away are the client's business. Other warnings name files, and go to the log.
        warnings = BufferingHandler(100)
        _places_logger.addHandler(warnings)
        try:
            dataset = getattr(stream, job.method)(**job.arguments)
        finally:
            _places_logger.removeHandler(warnings)
        if warnings.buffer:
            dataset.attrs["warning"] = "\n".join(record.getMessage() for record in warnings.buffer)
        return (dataset_to_netcdf if job.format == "netcdf" else dataset_to_json)(dataset)


_handler = QueryHandler()


def reply(job: QueryJob) -> tuple[int, bytes]:
    return _handler.reply(job)


def prepare() -> None:
    logging.basicConfig(format="%(message)s")
    # The first client should not have to wait for these.
    for name in ("xarray", "streamst.engine.stream"):
        import_module(name)
