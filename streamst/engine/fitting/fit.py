"""`fit`: a batch model on an archive, or on a store's log."""

import hashlib
import logging
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, nullcontext
from dataclasses import replace
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from streamst.archives import Codes, PlacesLike, ReadOptions, Sources, open_archive, read_places
from streamst.batch.chains import Checkpoints, run_chains
from streamst.batch.protocol import Job, Record, Request
from streamst.batch.results import results
from streamst.engine import arguments
from streamst.engine.config import Config, ConfigLike, given_keys, resolve
from streamst.engine.distributed import connect
from streamst.engine.resources import check_memory
from streamst.engine.state.log import StreamLog
from streamst.engine.state.runner import Runner
from streamst.errors import InputError, option
from streamst.fields import Field, Schema
from streamst.fields.calendar import PeriodLike
from streamst.fields.limits import check_periods
from streamst.maths.arrays import Array
from streamst.store import Commit, names_store

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

MODELS = ("predictive-process", "harmonics", "mv-stdm")
logger = logging.getLogger("streamst")


def fit(
    model: str,
    archives: Sources,
    *,
    variables: Sequence[str] | None = None,
    select: Mapping[str, object] | None = None,
    aggregate: str | None = None,
    sites: "str | os.PathLike[str] | pd.DataFrame | None" = None,
    dates: str | None = None,
    decimal: str | None = None,
    missing: Codes | None = None,
    columns: str | Sequence[str] | None = None,
    start: "PeriodLike | None" = None,
    until: "PeriodLike | None" = None,
    config: ConfigLike = None,
    at: "PlacesLike | None" = None,
    knots: "PlacesLike | None" = None,
    horizon: int = 0,
    quantiles: Sequence[float] = arguments.QUANTILES,
    workers: int | None = None,
    cluster: str | None = None,
    checkpoints: str | os.PathLike[str] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> "xr.DataTree":
    """Fit a batch model by MCMC to archives, a Dataset, or the log of a store.

    The root of the result holds the fitted values, and the group `posterior` the draws and their diagnostics. With a
    folder for `checkpoints`, the same call carries on after an interruption.
    """
    arguments.one_of("model", model, MODELS)
    given, levels = given_keys(config), arguments.levels(quantiles)
    workers = None if workers is None else arguments.whole_number("workers", workers, 1)
    chosen = [variables] if isinstance(variables, str) else variables
    options = ReadOptions.of(select, aggregate, sites, dates, decimal, missing, columns)
    record = _read(archives, chosen, start, until, resolve(given), options)
    domain, furthest = record.schema.domain, round(arguments.FURTHEST_YEARS * record.schema.calendar.per_year)
    if model != "harmonics" or domain.size > 1:
        domain.require_places(f"the model {model}")
    if knots is not None:
        domain.require_places(option("knots"))
        if model == "mv-stdm":
            raise InputError("mv-stdm takes no knots, since its nodes lie on a grid; set mv_stdm.nodes instead")
        given[f"{_key(model)}.knots"] = np.column_stack(list(read_places(knots, domain).axes.values())).tolist()
    settings = resolve(given)
    places = None if at is None else read_places(at, domain)
    request = Request(levels, places, arguments.whole_number("horizon", horizon, 0, furthest))
    answers = (len(record.values) + horizon) * (places or domain).size * len(record.schema.variables)
    check_memory(answers * (2 + len(levels)) / 2, "ask for fewer periods, places or quantiles")
    job = prepare(model, record, settings, request)
    saved = None
    if checkpoints is not None:
        saved = Checkpoints(Path(os.path.expanduser(checkpoints)), _fingerprint(model, record, settings, request))
    del record  # The job keeps what it needs, which for harmonics is far less.
    with closing(saved) if saved else nullcontext(), connect(cluster) if cluster else nullcontext() as client:
        where = client.get_executor(pure=False) if client else workers
        run = run_chains(job.sampler, settings.mcmc, job.lengths, where, saved, progress)
    tree = results(job, run, settings.mcmc.seed)
    if warning := tree["posterior"].attrs.get("warning"):
        logger.warning("%s", warning)
    return tree


def prepare(model: str, record: Record, config: Config, request: Request) -> Job:
    for name, values in zip(record.schema.names, np.moveaxis(record.values, 2, 0), strict=True):
        if np.isnan(values).all():
            raise InputError(f"'{name}' has no value in the periods to fit; leave it out with {option('variables')}")
    job: Job = import_module(f"streamst.batch.{_key(model)}.job").prepare(record, getattr(config, _key(model)), request)
    return job


def _key(model: str) -> str:
    return model.replace("-", "_")


def _read(
    sources: Sources,
    variables: Sequence[str] | None,
    start: "PeriodLike | None",
    until: "PeriodLike | None",
    config: Config,
    options: ReadOptions,
) -> Record:
    """The record to fit: from a store's log if that is the one source, and otherwise from archives."""
    only = sources[0] if isinstance(sources, list | tuple) and len(sources) == 1 else sources
    if isinstance(only, str | os.PathLike) and names_store(only):
        if options != ReadOptions():
            raise InputError(f"{only} is a store, whose log is read as it is; leave out the options for reading files")
        log = StreamLog.of(Commit.open(only))
        if log.recorded < log.last:
            Runner(log).at(log.last)  # In the middle of a rewind, the later flags have yet to be worked out.
        periods = _span(str(only), log.schema, np.array(sorted(log.periods)), start, until)
        schema, names = log.schema, list(dict.fromkeys(variables or log.schema.names))
        if unknown := [name for name in names if name not in schema.names]:
            raise InputError(f"the stream has no '{unknown[0]}'; choose among {', '.join(schema.names)}")
        columns = [schema.names.index(name) for name in names]
        given = enumerate(log.fields(periods.start, periods.stop), periods.start)
        fields = (Field(at, values[:, columns]) for at, values in given if values is not None)
        return Record.of(replace(schema, variables=tuple(schema.variables[each] for each in columns)), periods, fields)
    with open_archive(sources, variables, frequency=config.frequency, options=options) as archive:
        periods = _span(archive.name, archive.schema, archive.periods, start, until)
        return Record.of(archive.schema, periods, archive.fields(periods))


def _span(name: str, schema: Schema, periods: Array, start: "PeriodLike | None", until: "PeriodLike | None") -> range:
    calendar = schema.calendar
    first = periods[0] if start is None else calendar.parse(start)
    last = periods[-1] if until is None else calendar.parse(until, end=True)
    if not len(kept := periods[(periods >= first) & (periods <= last)]):
        held = f"{calendar.label(periods[0])} to {calendar.label(periods[-1])}"
        raise InputError(f"{name} covers {held}, and has no field in the periods asked for; choose others")
    check_periods(name, calendar, kept)
    span = range(int(kept[0]), int(kept[-1]) + 1)
    check_memory(len(span) * schema.domain.size * len(schema.variables), "fit fewer periods or variables")
    return span


def _fingerprint(model: str, record: Record, config: Config, request: Request) -> str:
    said = (version("streamst"), model, record.first, record.schema.calendar, record.values.shape, request.horizon)
    digest = hashlib.sha256(f"{said} {config.mcmc!r} {getattr(config, _key(model))!r}".encode())
    digest.update(np.ascontiguousarray(record.values).data)
    for domain in (record.schema.domain, request.at or record.schema.domain):
        for values in (domain.positions, *domain.covariates.values()):
            digest.update(values.tobytes())
    return digest.hexdigest()
