"""The forecasts that stood in the past: of single periods at the sites, or of windows and regions."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from streamst.engine.queries import walk
from streamst.engine.queries.chances import Outlook
from streamst.engine.queries.product import Product
from streamst.engine.queries.targets import Targets
from streamst.engine.resources import check_memory
from streamst.engine.state.runner import Progress, StreamView
from streamst.errors import option
from streamst.inference.outlooks.past_errors import PastErrors
from streamst.inference.outlooks.windows import Windows, with_moments
from streamst.maths.arrays import Array, Generator
from streamst.maths.mixture import Marginal, Padded, within

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Stood:
    """The forecast that stood for the window that begins in a period."""

    period: int
    marginals: list[Marginal]  # for each variable, over all the targets, and within its bounds
    uniforms: Callable[[int, Generator], Array]  # gives so many joint draws, (count, 1, q, k); it holds until the next


def stood(
    view: StreamView,
    targets: Targets,
    product: Product,
    lead: int,
    periods: range,
    member: str | None = None,
    joint: bool = False,
    progress: Progress | None = None,
) -> Iterator[Stood]:
    """The forecasts made `lead` periods before each of some. Each is calibrated on the errors known by then."""
    log, q, size = view.log, len(view.spec.variables), targets.schema.domain.size
    walk.chosen(view.model, member)
    windows = Windows(np.array([0]), np.array([product.length]), product.totals, targets.regions)
    summed, leads = product.length > 1 or targets.regions is not None, lead + np.arange(product.length)
    past, memory = (
        PastErrors(windows, lead, log.schema.calendar, log.first, (q, size)),
        walk.memory(view) * (summed or joint),
    )
    origins = range(max(log.first, periods.start - lead - max(memory - 1, 0)), periods.stop - lead)
    waiting: deque[tuple[int, Array]] = deque()
    sites = targets.places.sites if memory else targets.places.sites[:0]
    for each in walk.past_forecasts(view, sites, origins, leads, member, progress):
        if memory:
            while waiting and waiting[0][0] + leads[-1] <= each.origin:
                past.add(*waiting.popleft())
            past.forget_before(each.origin + 1 - memory)
            mean, sd = each.moments()
            waiting.append((each.origin, windows.errors(mean, sd, each.came)))
        if each.origin + lead not in periods:
            continue
        if summed:
            centre, as_one = windows.of_forecast(mean, sd)
            found = list(map(with_moments, centre[0], (past.factor() * as_one)[0], each.stacked.roots))
        else:
            found = [each.stacked.marginal(0, variable) for variable in range(q)]
        bounds = [None] * q if each.bounds is None else each.bounds * windows.factors[0]
        marginals: list[Marginal] = [Padded(within(*pair), size) for pair in zip(found, bounds, strict=True)]
        yield Stood(each.origin + lead, marginals, partial(past.uniforms, each.origin, None))


def hindcast(
    view: StreamView,
    targets: Targets,
    product: Product,
    lead: int,
    periods: range,
    levels: Array,
    draws: int,
    rng: Generator,
    member: str | None,
    progress: Progress | None,
) -> "xr.Dataset":
    """The forecasts that stood `lead` periods before each of some periods, as a Dataset."""
    shape = (len(periods), len(view.spec.variables), targets.schema.domain.size)
    advice = f"ask for fewer periods with {option('start')} and {option('end')}, or fewer quantiles or draws"
    check_memory(1.3 * np.prod(shape) * (len(levels) + 2 + draws + 16 * product.has_chances), advice)
    results = Outlook(view, targets, product, periods, levels)
    results.bounds, results.draws = None, np.full((draws, *shape), np.nan) if draws else None
    for each in stood(view, targets, product, lead, periods, member, bool(draws), progress):
        results.put_all(each.period, each.marginals, each.uniforms(draws, rng)[:, 0] if draws else None)
    title = f"Forecasts made{f' by {member}' if member else ''} {lead} period{'s' * (lead > 1)} earlier"
    return results.dataset(title, np.array(periods) - lead).assign_attrs(lead=lead)
