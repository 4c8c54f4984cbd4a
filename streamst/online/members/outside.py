"""Members from outside the package: how they are registered and found, and the checks on all that they give.

A store or a config holds only a member's name. Its code comes from `register_member`, or from an installed package's
entry point, and never from anything that a store or a message says.
"""

import re
import traceback
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass, replace
from numbers import Integral
from typing import Any, get_args

import numpy as np

from streamst.errors import InputError, MemberError
from streamst.maths.arrays import Array
from streamst.online.member import Context, ForecastRequest, Member, Observation, Prediction, Predictive
from streamst.online.settings import BUILT_IN_MEMBERS, BatchModel
from streamst.online.site_sample import at

ENTRY_POINTS = "streamst.members"
_RESERVED = (*BUILT_IN_MEMBERS, "local", *get_args(BatchModel))
# Anomalies are in sds. Far past this a forecast is a fault, and would overflow the single precision that it waits in.
_LARGEST = 1e6

_registered: dict[str, Member] = {}


class NotInstalled(InputError):
    """No member has this name."""


def register_member(member: Member) -> None:
    """Let `members` name this member, in this process. It replaces any that was registered under its name.

    For the command line, the consumer and the server, give it an entry point in the group "streamst.members".
    """
    check_protocol(member)
    _registered[member.name] = member


def check_protocol(member: Any) -> None:
    """Refuse an object that lacks a part of `Member`."""
    if isinstance(member, type):
        raise InputError(f"a member is an object, not a class; give {member.__name__}()")
    name, kind = getattr(member, "name", None), type(member).__name__
    if not (isinstance(name, str) and re.fullmatch(r"\w[\w.+ -]*", name)):
        raise InputError(f"the name of {kind} is {name!r}; give it one of letters, digits, spaces and . + - _")
    if name in _RESERVED:
        raise InputError(f"the name '{name}' belongs to a member of streamst's own; give {kind} another")
    if not isinstance(getattr(member, "version", None), Integral):
        raise InputError(f"the member '{name}' needs a version: a whole number, to be raised when its numbers change")
    if lacking := [method for method in ("start", "step", "predict") if not callable(getattr(member, method, None))]:
        raise InputError(f"the member '{name}' has no method {lacking[0]}; it needs start, step and predict")


def find(name: str) -> Member:
    """The member that is registered under a name, or else the one that an installed package offers."""
    if name not in _registered:
        from importlib.metadata import entry_points

        offered = entry_points(group=ENTRY_POINTS)
        if name not in offered.names:
            choices = ", ".join([*BUILT_IN_MEMBERS, *sorted({*_registered, *offered.names})])
            raise NotInstalled(
                f"the member '{name}' is not installed; install the package that provides it, or register it with "
                f"streamst.register_member. Those at hand are {choices}"
            )
        found = _guarded(name, f"the import of {offered[name].value}", offered[name].load)
        member = _guarded(name, "its constructor", found) if isinstance(found, type) else found
        check_protocol(member)
        if member.name != name:
            raise MemberError(f"the entry point '{name}' gives a member named '{member.name}'; give both one name")
        _registered[name] = member
    return _registered[name]


class OutsideMember:
    """A `Member` as a `StackMember`. All that it is shown is read-only, and each fault is an error that names it."""

    def __init__(self, member: Member, context: Context) -> None:
        self.member, self.version, self.components = member, int(member.version), (member.name,)
        self._shape = (len(context.variables), len(context.positions))
        self._context = replace(context, positions=_read_only(context.positions))
        self._records: set[type] = set()
        self._first = self._checked(_guarded(member.name, "start", member.start, self._context), "start")
        self.state_type = tuple(self._records)

    def start(self) -> Any:
        return self._first

    def step(self, state: Any, observation: Observation) -> Any:
        shown = Observation(*(_read_only(getattr(observation, each.name)) for each in fields(observation)[:-1]))
        where = f"step, at {self._context.calendar.label(observation.period)},"
        return self._checked(_guarded(self.member.name, where, self.member.step, self._checked(state), shown), "step")

    def predict(self, state: Any, request: ForecastRequest) -> Predictive:
        name, shape = self.member.name, (len(request.leads), *self._shape)
        asked = ForecastRequest(request.origin, _read_only(request.leads), _read_only(request.covariates))
        where = f"predict, from {self._context.calendar.label(request.origin)},"
        found = _guarded(name, where, self.member.predict, self._checked(state), asked)
        if not isinstance(found, Prediction):
            raise MemberError(f"the member '{name}' gave a {type(found).__name__}; predict must give a Prediction")
        mean = self._numbers(found.mean, "mean", shape)
        scale = np.ones(shape) if found.scale is None else self._numbers(found.scale, "scale", shape)
        present = ~np.isnan(mean + scale)
        if (scale[present] <= 0).any():
            raise MemberError(f"the member '{name}' gave a scale of {scale[present].min():g}; it must be positive")
        scale = np.maximum(scale, 1 / _LARGEST)
        parts = np.where(present, mean, 0.0), np.where(present, scale, 1.0), present
        location, scale, present = (at(part, request.sites)[:, None] for part in parts)
        return Predictive(location, scale, present=None if present.all() else present)

    def _numbers(self, given: Any, part: str, shape: tuple[int, ...]) -> Array:
        fault = f"the member '{self.member.name}' gave a {part}"
        try:
            values = np.ma.filled(np.asanyarray(given, float), np.nan)
        except (TypeError, ValueError):
            raise MemberError(f"{fault} that is not an array of numbers") from None
        if values.shape != shape:
            raise MemberError(f"{fault} of shape {values.shape}; it must be (lead, variable, site), here {shape}")
        if (wild := np.abs(values) > _LARGEST).any():
            raise MemberError(f"{fault} of {values[wild][0]:g}; anomalies are in sds, and NaN is the way to abstain")
        return values

    def _checked(self, value: Any, method: str = "", path: str = "state") -> Any:
        """A state as it would come back from a snapshot, with read-only arrays. One that could not be saved is refused.

        A snapshot names no class, so it can restore only the dataclasses that the first state holds.
        """
        if type(value) in (np.ndarray, float) or isinstance(value, np.generic):
            if (array := np.asarray(value)).dtype.kind in "biuf":
                return _read_only(array)
        elif value is None or isinstance(value, int | str):
            return value
        elif type(value) is tuple:
            return tuple(self._checked(each, method, f"{path}[{index}]") for index, each in enumerate(value))
        elif isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
            return {key: self._checked(each, method, f"{path}[{key!r}]") for key, each in value.items()}
        elif is_dataclass(value) and (method == "start" or type(value) in self._records):
            kind: Any = type(value)
            self._records.add(kind)
            parts = {f.name: self._checked(getattr(value, f.name), method, f"{path}.{f.name}") for f in fields(value)}
            return _guarded(self.member.name, f"the constructor of {kind.__name__}", lambda: kind(**parts))
        raise MemberError(
            f"the member '{self.member.name}' gave from {method} a {path} of type {type(value).__name__}, which cannot "
            "be saved; a state is a mapping of names to arrays of numbers, or a frozen dataclass of them, as start gave"
        )


def _read_only(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    return value


def _guarded(name: str, where: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """The result of a call into a member's code. Its exception stays as the cause of the error."""
    try:
        return function(*arguments)
    except MemoryError:
        raise
    except Exception as error:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename != __file__]
        line = f" ({frames[0].filename}, line {frames[0].lineno})" if frames else ""
        advice = "; make new arrays, and leave those given as they are" * ("read-only" in str(error))
        raise MemberError(
            f"the member '{name}' failed in {where} with {type(error).__name__}: {error}{line}{advice}"
        ) from error
