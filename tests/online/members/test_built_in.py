"""The checks that every built-in member must pass. They are those of `check_member`."""

from dataclasses import replace
from typing import get_args

import numpy as np
import pytest

from streamst import testing
from streamst.archives import open_archive
from streamst.batch.chains import run_chains
from streamst.batch.protocol import Record, Request
from streamst.batch.settings import McmcSettings
from streamst.engine.config import Config
from streamst.engine.fitting.fit import prepare
from streamst.online.members import BUILT_IN, Members
from streamst.online.plan import BackendChoice, Specification
from streamst.online.planning.choose import first_plan
from streamst.online.settings import BUILT_IN_MEMBERS, BatchModel, ModelSettings
from tests.archives_made import stations


def built(name):
    values = np.random.default_rng(1).normal(size=(731 if name == "harmonics" else 24, 2, 9))
    archive = stations(values, frequency="MS" if name == "seasonal-lim" else "D")
    schema, fewer = (open_archive(archive.isel(station=slice(n))).schema for n in (9, 8))
    fitted = name in get_args(BatchModel)
    settings = ModelSettings(retrain=[{"model": name}] * fitted)
    plan = first_plan(settings, schema, 9)
    spec = Specification(settings, schema, replace(plan, choice=BackendChoice("tiles", 7)) if name == "tiles" else plan)
    member = Members(spec).named["dynbps" if name == "tiles" else name]
    if fitted:
        # The fit has seen one station fewer than the member will.
        record = Record(fewer, fewer.calendar.parse("2000-01-01"), values[..., :8].swapaxes(1, 2))
        job = prepare(name, record, Config(mv_stdm={"standardise": False}), Request())
        learned = job.learned(run_chains(job.sampler, McmcSettings(chains=1), (2, 4), 1))
        member.start = lambda: member.promote(None, learned)
    return member, spec.context


@pytest.mark.parametrize("name", [*(each for each in BUILT_IN if each != "covariates"), "tiles", *get_args(BatchModel)])
def test_a_built_in_member_passes_the_checks_and_never_abstains(name):
    member, context = built(name)
    testing._check(member, context, full=100)
    for steps in (0, 1, 6, 50):
        found = testing._predicted(
            member, context, testing._run(member, testing._observations(context, 0, steps)), steps - 1
        )
        assert found.shape == (2, 4, len(member.components), 2, 9)
        assert np.isfinite(found).all()
        assert (found[1] > 0).all()


def test_the_names_that_are_reserved_are_those_of_the_built_in_members():
    assert tuple(BUILT_IN) == BUILT_IN_MEMBERS
