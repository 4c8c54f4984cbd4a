"""Checks for a member of your own."""

from collections.abc import Iterable, Iterator
from functools import partial, reduce
from typing import Any

import numpy as np

from streamst.engine.state.snapshots import pack, unpack
from streamst.errors import MemberError
from streamst.fields import Calendar
from streamst.maths.arrays import Array
from streamst.online.cycle import Cycle
from streamst.online.member import Context, ForecastRequest, Member, Observation, StackMember
from streamst.online.members.outside import OutsideMember, check_protocol
from streamst.store.bundles import decode_bundle, encode_bundle

__all__ = ["check_member"]

_LEADS = np.array([1, 2, 5, 40])
_FIRST_YEAR = 2000
# A state may fill a window, but must have stopped growing after so many periods.
_FULL = 800


class _Failed(MemberError, AssertionError):
    """A check that does not hold."""


def check_member(member: Member, *, covariates: int = 0) -> None:
    """Run a member on made-up monthly and daily anomalies, and raise an AssertionError that says what it does wrong.

    It must give forecasts of the right shape through gaps; recover from a gap; carry on from a saved state; leave old
    states as they were; give a lead the same forecast whatever else is asked; and keep a state that does not grow.
    `covariates` is the number of variables that it is given as covariates.
    """
    check_protocol(member)
    names = tuple(f"covariate {index}" for index in range(covariates))
    for frequency, variables, sites in (("monthly", ("a", "b"), 9), ("daily", ("a",), 3)):
        positions = np.random.default_rng(0).uniform(0, 500, (sites, 2))
        context = Context(Calendar("daily" if frequency == "daily" else "monthly"), positions, variables, names)
        try:
            _check(OutsideMember(member, context), context, _FULL)
        except _Failed:
            raise
        except MemberError as error:
            raise _Failed(str(error)) from error


def _check(member: StackMember, context: Context, full: int) -> None:
    """The checks, for a member in the form that the stack runs."""
    first = context.calendar.parse(f"{_FIRST_YEAR}-01")
    given = list(_observations(context, first, 2 * full))
    run, predicted = partial(_run, member), partial(_predicted, member, context)

    def require(holds: Any, fault: str) -> None:
        if not holds:
            raise _Failed(f"the member '{member.components[0]}' {fault}")

    for steps in (1, 6, 50):
        require(not np.isinf(predicted(run(given[:steps]), first + steps - 1)).any(), "gives an infinite forecast")

    early = run(given[:31])
    before = predicted(early, first + 30)
    late = predicted(run(given[31:60], early), first + 59)
    same = partial(np.allclose, rtol=1e-6, atol=1e-9, equal_nan=True)
    kept_outside = "; keep all that it learns in its state, and seed any random numbers from the period"
    require(same(predicted(early, first + 30), before), f"forecasts otherwise from an old state{kept_outside}")
    require(same(predicted(run(given[:60]), first + 59), late), f"gives other numbers when run again{kept_outside}")
    saved = decode_bundle(b"".join(encode_bundle(pack(early))))
    restored = run(given[31:60], unpack(saved, member.state_type))
    require(same(predicted(restored, first + 59), late), "does not carry on from a saved state as from the original")

    for index, lead in enumerate(_LEADS):
        alone = predicted(early, first + 30, np.array([lead]))
        require(
            same(alone[:, 0], before[:, index], atol=1e-6), f"forecasts lead {lead} otherwise when asked for it alone"
        )
    some = np.array([0, len(context.positions) - 2])
    require(same(predicted(early, first + 30, sites=some), before[..., some]), "forecasts otherwise at a few sites")

    whole = list(_observations(context, first, 100, gaps=False))
    with_gap = [given[5] if index == 5 else each for index, each in enumerate(whole)]
    lost = np.isnan(predicted(run(with_gap), first + 99)) & ~np.isnan(predicted(run(whole), first + 99))
    require(not lost.any(), "still abstains long after one gap; a NaN has probably got into its state")

    grown = run(given[:full])
    sizes = [pack(state).nbytes + len(str(pack(state).attrs)) for state in (grown, run(given[full:], grown))]
    require(sizes[1] <= 1.1 * sizes[0], f"has a state that keeps growing, from {sizes[0]:,} to {sizes[1]:,} bytes")


def _observations(context: Context, first: int, count: int, gaps: bool = True) -> Iterator[Observation]:
    """Noise with scattered gaps, lost periods from the sixth on, and a site that never reports."""
    rng, shape = np.random.default_rng(0), (len(context.variables), len(context.positions))
    for step in range(count):
        values, missing = rng.normal(size=shape), rng.random(shape) < (1.0 if step % 17 == 5 else 0.2)
        missing[:, -1] = True
        covariates = rng.normal(size=(len(context.covariates), shape[1]))
        yield Observation.plain(first + step, np.where(missing & gaps, np.nan, values), covariates)


def _run(member: StackMember, given: Iterable[Observation], state: Any = None) -> Any:
    return reduce(member.step, given, member.start() if state is None else state)


def _predicted(
    member: StackMember, context: Context, state: Any, origin: int, leads: Array = _LEADS, sites: Array | None = None
) -> Array:
    """The locations and scales, (2, leads, J, q, sites), with NaN where the member abstains."""
    shape = (len(leads), len(context.variables), len(context.positions if sites is None else sites))
    found = member.predict(state, ForecastRequest(origin, leads, cycle=Cycle(*np.ones((3, *shape))), sites=sites))
    return np.where(True if found.present is None else found.present, [found.location, found.scale], np.nan)
