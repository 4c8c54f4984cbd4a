"""The checks that every member must pass."""

from dataclasses import replace
from types import SimpleNamespace
from typing import get_args

import numpy as np
import pytest

from streamst.archives import open_archive
from streamst.batch.chains import run_chains
from streamst.batch.record import Record, Request
from streamst.batch.settings import McmcSettings
from streamst.engine.config import Config
from streamst.engine.fitting.fit import prepare
from streamst.engine.state.snapshots import pack, unpack
from streamst.online.cycle import Cycle
from streamst.online.member import ForecastRequest, Observation
from streamst.online.members.dynbps.backends import BackendChoice
from streamst.online.members.fitted.pending import PendingMember
from streamst.online.model import Model
from streamst.online.plan import Plan
from streamst.online.settings import BatchModel, MemberName, ModelSettings
from tests.archives_made import stations

LEADS = np.array([1, 2, 5, 40])


@pytest.fixture(scope="module", params=[*get_args(MemberName), "tiles", *get_args(BatchModel)])
def member(request):
    if request.param == "tiles":
        schema, settings = open_archive(stations(np.zeros((2, 2, 9)))).schema, ModelSettings(members=["dynbps"])
        return Model(
            settings, schema, replace(Plan.first(settings, schema, 9), choice=BackendChoice("tiles", 7))
        ).members[0]
    if request.param in get_args(MemberName):
        schema = open_archive(stations(np.zeros((2, 2, 9)))).schema
        settings = ModelSettings(members=[request.param])
        return Model(settings, schema, Plan.first(settings, schema, 9)).members[0]
    # The fit has seen one station fewer than the member will.
    values = np.random.default_rng(1).normal(size=(731 if request.param == "harmonics" else 24, 2, 9))
    schema, fewer = (open_archive(stations(values, frequency="D").isel(station=slice(n))).schema for n in (9, 8))
    record = Record(fewer, fewer.calendar.parse("2000-01-01"), values[..., :8].swapaxes(1, 2))
    job = prepare(request.param, record, Config(mv_stdm={"standardise": False}), Request())
    learned = job.learned(run_chains(job.sampler, McmcSettings(chains=1), (2, 4), 1))
    slot = PendingMember.of(request.param, schema, 9, 2)
    return SimpleNamespace(
        names=slot.names, start=lambda: slot.member.promote(None, learned), step=slot.step, predict=slot.predict
    )


def observations(steps, seed=0):
    rng = np.random.default_rng(seed)
    for period in range(steps):
        values = np.where(rng.random((2, 9)) < (1.0 if period % 17 == 5 else 0.2), np.nan, rng.normal(size=(2, 9)))
        values[:, 8] = np.nan
        yield Observation(period, values, values, np.isfinite(values) * 1.0, np.empty((0, 9)))


def run(member, given, state=None):
    state = member.start() if state is None else state
    for observation in given:
        state = member.step(state, observation)
    return state


def predicted(member, state, period):
    found = member.predict(state, ForecastRequest(period, LEADS, cycle=Cycle(*np.ones((3, len(LEADS), 2, 9)))))
    return np.array([found.location, found.scale])


@pytest.mark.parametrize("steps", [0, 1, 6, 50])
def test_predictions_are_finite_through_gaps(member, steps):
    found = predicted(member, run(member, observations(steps)), steps - 1)
    assert found.shape == (2, len(LEADS), len(member.names), 2, 9)
    assert np.isfinite(found).all()
    assert (found[1] > 0).all()


def test_a_restored_snapshot_carries_on_as_the_original(member):
    given = list(observations(60))
    restored = unpack(pack(run(member, given[:31])))
    np.testing.assert_allclose(
        predicted(member, run(member, given[31:], restored), 59), predicted(member, run(member, given), 59), atol=1e-10
    )


def test_later_fields_leave_an_earlier_state_as_it_was(member):
    given = list(observations(60))
    state = run(member, given[:30])
    before = predicted(member, state, 29)
    run(member, given[30:], state)
    np.testing.assert_array_equal(predicted(member, state, 29), before)


def test_the_state_does_not_grow(member):
    sizes = [sum(each.size for each in pack(run(member, observations(steps))).arrays.values()) for steps in (41, 400)]
    assert sizes[1] <= 1.1 * sizes[0]
