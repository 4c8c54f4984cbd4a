"""The Python interface."""

import os
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from copy import deepcopy
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

from streamst.archives import PlacesLike, ReadOptions, RegionsLike, Sources
from streamst.engine import display
from streamst.engine.config import Config, ConfigLike, given_keys
from streamst.engine.ingest.replay import Intake, Progress
from streamst.engine.queries import arguments, forecast, score, status
from streamst.engine.queries.arguments import QUANTILES
from streamst.engine.queries.smooth import PARTS, smooth
from streamst.engine.queries.targets import locate
from streamst.engine.session import Session
from streamst.engine.state.log import Checkpoint
from streamst.engine.state.runner import Runner
from streamst.inference.dynbps.smoothed_moments import SmoothingRequest

if TYPE_CHECKING:
    import xarray as xr


class Stream:
    """An ordered run of fields, and a model that has learned from all of them.

    Get one from `replay` or `open_stream`. A stored stream holds the store's lock only while it takes fields in,
    and answers each query from the latest commit, whoever made it.
    """

    def __init__(self, session: Session) -> None:
        if not isinstance(session, Session):
            raise TypeError("a Stream is not made directly; get one from streamst.replay or streamst.open_stream")
        self._session = session

    @property
    def config(self) -> Config:
        return self._current().log.config.model_copy(deep=True)

    @property
    def last_intake(self) -> Intake:
        """What this object's latest `replay` or `update` did."""
        return self._session.intake

    def update(
        self,
        fields: Sources,
        *,
        select: Mapping[str, object] | None = None,
        aggregate: str | None = None,
        sites: str | os.PathLike[str] | None = None,
        dates: str | None = None,
        decimal: str | None = None,
    ) -> Intake:
        """Learn from more fields, as a Dataset or as files. Those already logged are skipped."""
        self._session.take(fields, None, None, {}, None, ReadOptions.of(select, aggregate, sites, dates, decimal))
        return self.last_intake

    def forecast(
        self,
        horizon: int = 1,
        *,
        at: "PlacesLike | None" = None,
        region: "RegionsLike | None" = None,
        quantiles: Sequence[float] = QUANTILES,
        draws: int = 0,
        seed: int | None = None,
        future: "Sources | None" = None,
    ) -> "xr.Dataset":
        """What an instrument will read in each of the next `horizon` periods.

        `at` names other places, and `region` asks for area means. `draws` adds joint paths over sites, variables
        and leads. `future` holds the coming values of any variables that serve as covariates.
        """
        horizon = arguments.periods_ahead("horizon", horizon, self._current().log)
        asked = (arguments.levels(quantiles), arguments.whole_number("draws", draws, 0), arguments.generator(seed))
        with self._reading() as (runner, latest):
            elsewhere = at is not None or region is not None
            targets = locate(runner, latest, at, region, silent=False) if elsewhere else None
            return forecast.forecast(runner, latest, targets, horizon, *asked, future)

    def smooth(
        self,
        start: str | None = None,
        end: str | None = None,
        *,
        at: "PlacesLike | None" = None,
        region: "RegionsLike | None" = None,
        noise: bool = False,
        quantiles: Sequence[float] = QUANTILES,
        draws: int = 0,
        seed: int | None = None,
        candidate: Literal["path", "step"] = "path",
        include: Sequence[str] = (),
        progress: Progress | None = None,
    ) -> "xr.Dataset":
        """The signal in each period from `start` to `end`, gaps included, given all the fields so far.

        With `noise`, what an instrument would have read. Each joint draw keeps one candidate for its path, or takes
        a new one at each step as in the paper. `include` adds any of "coefficients", "latent" and "sigma".
        """
        include = [
            arguments.one_of("include", each, PARTS) for each in ([include] if isinstance(include, str) else include)
        ]
        each_step = arguments.one_of("candidate", candidate, ("path", "step")) == "step"
        levels, draws, rng = (
            arguments.levels(quantiles),
            arguments.whole_number("draws", draws, 0),
            arguments.generator(seed),
        )
        window = arguments.span(self._current().log, start, end)
        with self._reading() as (runner, latest):
            targets = locate(runner, latest, at, region, silent=True)
            request = SmoothingRequest(window, targets.places, noise, draws, rng)
            return smooth(runner, latest, targets, request, levels, each_step, include, progress)

    def hindcast(
        self,
        lead: int = 1,
        *,
        start: str | None = None,
        end: str | None = None,
        quantiles: Sequence[float] = QUANTILES,
        progress: Progress | None = None,
    ) -> "xr.Dataset":
        """For each period from `start` to `end`, the forecast that stood `lead` periods earlier."""
        with self._reading() as (runner, latest):
            lead = arguments.periods_ahead("lead", lead, runner.log)
            periods = arguments.span(runner.log, start, end, lead)
            return forecast.hindcast(runner, latest, lead, periods, arguments.levels(quantiles), progress)

    def score(
        self,
        start: str | None = None,
        end: str | None = None,
        *,
        leads: Sequence[int] = score.LEADS,
        progress: Progress | None = None,
    ) -> "xr.Dataset":
        """How the forecasts of the periods from `start` to `end` fared, by variable, lead and member.

        With no `start`, the first two years are left out if there are more than three.
        """
        with self._reading() as (runner, latest):
            return score.score(runner, latest, start, end, score.checked_leads(leads, runner.log), progress)

    def alerts(self) -> list[dict[str, Any]]:
        """What `streamst alerts --json` prints: every alert raised so far, oldest first."""
        return deepcopy(list(self._current().log.alerts))

    def retrain(self, model: str | None = None) -> list[dict[str, Any]]:
        """Refit one model of the config's `retrain` now, or each, and describe the attempts as `status` does.

        If another process holds the store, a request is left for its consumer, and the list is empty.
        """
        return self._session.retrain(model)

    def weights(self) -> "xr.Dataset":
        """The members' weights after each period, and the estimates of α, range and ρ that they give."""
        with self._reading() as (runner, latest):
            return status.weight_history(runner, latest)

    def status(self) -> dict[str, Any]:
        """What `streamst status --json` prints."""
        with self._reading() as (runner, latest):
            return status.status(runner, latest)

    def __repr__(self) -> str:
        return display.as_line(self._current().log)

    def _repr_html_(self) -> str:
        return display.as_table(self._current().log)

    def _current(self) -> Runner:
        return self._session.current()

    def _reading(self) -> AbstractContextManager[tuple[Runner, Checkpoint]]:
        return self._session.reading()


def replay(
    archives: Sources,
    store: str | os.PathLike[str] | None = None,
    *,
    variables: Sequence[str] | None = None,
    select: Mapping[str, object] | None = None,
    aggregate: str | None = None,
    sites: str | os.PathLike[str] | None = None,
    dates: str | None = None,
    decimal: str | None = None,
    until: str | None = None,
    config: ConfigLike = None,
    cluster: str | None = None,
    progress: Progress | None = None,
) -> Stream:
    """Run an archive's fields through a stream, which is made if it does not exist.

    `archives` is one or more files, folders or globs, or an xarray Dataset. `select`, `aggregate`, `sites`, `dates`
    and `decimal` settle what the files leave in doubt, as the options of those names do. With no `store` the stream
    lives in memory.
    `config` is a mapping with nested or dotted keys, a TOML file, or a `Config`. `progress` is called
    with the steps done and the steps in all. `cluster` is "local" or a Dask scheduler's address, for the tiles of a
    large domain.
    """
    session, options = Session(store), ReadOptions.of(select, aggregate, sites, dates, decimal)
    chosen = [variables] if isinstance(variables, str) else variables
    taking = partial(session.take, archives, chosen, until, given_keys(config), progress, options)
    if cluster is None:
        taking()
    else:
        session.take_on(cluster, taking)
    return Stream(session)


def open_stream(store: str | os.PathLike[str]) -> Stream:
    """A stream that was stored before."""
    session = Session(os.fspath(store))
    session.current()
    return Stream(session)
