"""Members from outside the package, as the manual's page describes them."""

import json
import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import streamst
from streamst.online.members import outside
from streamst.online.model import Model
from tests.archives_made import assert_same, stations, weather
from tests.cli.commands import run

PAGE = (Path(__file__).parents[1] / "docs/adding-a-member.md").read_text(encoding="utf-8")
CHEAP = ["climatology", "persistence"]
VALUES, POSITIONS = weather(90, 2, 12, rho=0.9, missing=0.05)
ARCHIVE = stations(VALUES, POSITIONS)


@pytest.fixture(autouse=True)
def registry(monkeypatch):
    monkeypatch.setattr(outside, "_registered", {})


class Last:
    """Nine tenths of the latest anomaly."""

    name, version = "last", 1

    def start(self, context):
        return {"latest": np.zeros((len(context.variables), len(context.positions)))}

    def step(self, state, observation):
        return {"latest": np.where(np.isnan(observation.anomaly), 0.9 * state["latest"], observation.anomaly)}

    def predict(self, state, request):
        return streamst.Prediction(0.9 ** request.leads[:, None, None] * state["latest"])


def variant(**parts):
    return type("Variant", (Last,), parts)()


def abstaining(where):
    def predict(self, state, request):
        mean = Last.predict(self, state, request).mean
        return streamst.Prediction(np.where(where(request, mean.shape), np.nan, mean))

    return variant(predict=predict)


def replay(member, others=("climatology",), store=None, archive=ARCHIVE, **config):
    streamst.register_member(member)
    return streamst.replay(archive, store, config={"members": [member.name, *others], **config})


def test_the_manuals_member_earns_its_weight_and_reopens_with_no_step_from_its_entry_point(tmp_path):
    member, script = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
    (tmp_path / "echo.py").write_text(member)

    def python(*words):
        return subprocess.run([sys.executable, *words], cwd=tmp_path, capture_output=True, text=True, check=False)

    done = python("-c", script)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(0.9, abs=0.1)

    status = [
        "-c",
        "from streamst.cli import main; from streamst.online.model import Model; del Model.step; exit(main())",
    ]
    status += ["status", "--store", "echo.store", "--json"]
    refused = python(*status)
    assert refused.returncode == 2
    assert re.fullmatch(
        r"error: .*echo.store cannot be used until .* the member 'echo' is not installed.*\n", refused.stderr
    )
    # What pip leaves for the page's pyproject.toml.
    (installed := tmp_path / "echo_member-1.0.dist-info").mkdir()
    (installed / "METADATA").write_text("Name: echo-member\nVersion: 1.0\n")
    group, entry = re.search(r'entry-points\."(.*)"\]\n(.*)', PAGE).groups()
    (installed / "entry_points.txt").write_text(f"[{group}]\n{entry.replace(chr(34), '')}\n")
    assert json.loads(python(*status).stdout)["weights"]["temp"]["echo"] == float(done.stdout)


@dataclass(frozen=True)
class Tally:
    latest: np.ndarray
    count: np.ndarray


class Counting(Last):
    def start(self, context):
        return Tally(super().start(context)["latest"], np.zeros(()))

    def step(self, state, observation):
        return Tally(super().step(vars(state), observation)["latest"], state.count.copy() + 1)

    def predict(self, state, request):
        return super().predict(vars(state), request)


@pytest.mark.parametrize("member", [Last(), Counting()], ids=["mapping", "dataclass"])
@pytest.mark.parametrize("config", [{}, {"stacking.sites": 10}, {"stacking.weights": "site"}], ids=str)
def test_a_restart_and_a_revision_give_the_numbers_of_one_run(member, config, tmp_path, monkeypatch):
    whole = replay(member, **config)
    assert whole.status()["weights"]["a"]["last"] > 0.7
    spoiled = ARCHIVE.isel(time=slice(70)).copy(deep=True)
    spoiled["a"][66] += 3
    replay(member, store=tmp_path, archive=spoiled, **config)
    streamst.replay(ARCHIVE, tmp_path)
    monkeypatch.delattr(Model, "step")
    assert_same(streamst.open_stream(tmp_path).forecast(4), whole.forecast(4))


def test_a_members_own_forecast_is_its_anomaly_on_the_seasonal_cycle():
    stream = replay(
        variant(predict=lambda _, state, request: streamst.Prediction(np.zeros((len(request.leads), 2, 12))))
    )
    assert_same(stream.forecast(3, member="last").a_mean, stream.forecast(3, member="climatology").a_mean)
    # The means of a transformed variable depend on the spread too, and these look positive for their first months.
    alone, among = (replay(Last(), others, **{"transforms.a": "none"}) for others in ((), CHEAP))
    assert_same(among.hindcast(2, member="last").a_mean, alone.hindcast(2).a_mean, 1e-6)
    with pytest.raises(streamst.InputError, match="no member 'lost'; choose among last"):
        alone.forecast(member="lost")


def test_the_members_means_and_weights_give_the_stacks():
    stream = streamst.replay(ARCHIVE)
    weights = stream.status()["weights"]["a"]
    blend = sum(weight * stream.forecast(member=name).a_mean for name, weight in weights.items())
    np.testing.assert_allclose(blend, stream.forecast().a_mean, atol=1e-5)
    candidates = {name: weight for name, weight in weights.items() if name.startswith("dynbps")}
    blend = sum(weight * stream.forecast(member=name).a_mean for name, weight in candidates.items())
    np.testing.assert_allclose(blend / sum(candidates.values()), stream.forecast(member="dynbps").a_mean, atol=1e-5)


@pytest.mark.parametrize("config", [{}, {"stacking.sites": 10}], ids=str)
def test_a_member_that_always_abstains_changes_nothing(config):
    stream = replay(abstaining(lambda *_: True), CHEAP, **config)
    assert_same(stream.forecast(7), streamst.replay(ARCHIVE, config={"members": CHEAP, **config}).forecast(7), 1e-6)
    assert stream.forecast(member="last").a_mean.isnull().all()


@pytest.mark.parametrize("config", [{}, {"stacking.sites": 10}, {"stacking.weights": "pooled"}], ids=str)
def test_where_a_member_abstains_the_others_answer_and_elsewhere_it_has_its_weight(config):
    stream = replay(abstaining(lambda request, _: (request.leads[:, None, None] > 2) | (np.arange(12) < 4)), **config)
    stack, own, plain = (stream.forecast(3, member=name).a_mean.values for name in (None, "last", "climatology"))
    silent = (np.arange(3)[:, None] == 2) | (np.arange(12) < 4)
    np.testing.assert_array_equal(np.isnan(own), silent)
    np.testing.assert_allclose(stack[silent], plain[silent], atol=1e-6)
    assert np.abs(stack - own)[~silent].mean() < 0.4 * np.abs(plain - own)[~silent].mean()
    assert np.isfinite(stream.forecast(3, at={"x": [3.0], "y": [4.0]}, draws=2).a_draws).all()
    assert stream.forecast(region="all", member="last").a_mean.isnull().all()
    counts = stream.score(leads=[1, 3]).member_count.sel(variable="a")
    assert (counts.sel(member="last") / counts.sel(member="climatology")).values == pytest.approx([2 / 3, 0], abs=0.03)


def test_a_member_that_comes_and_goes_is_calibrated_on_its_own_errors():
    archive = stations(*weather(300, 1, 12, rho=0.95, nugget=0.02))
    now_and_then = abstaining(lambda request, shape: np.random.default_rng(request.origin).random(shape[1:]) < 0.7)
    found = replay(now_and_then, archive=archive).hindcast(start="2015-01", member="last")
    errors = ((found.a_mean - archive.a) / found.a_sd).values
    assert np.nanstd(errors) == pytest.approx(1, abs=0.15)


def test_a_member_that_joins_late_has_no_weight_before_and_earns_it_after():
    joined = streamst.replay(ARCHIVE.isel(time=[0, 1]), config={"members": CHEAP})._session.log.first + 50
    weights = (
        replay(abstaining(lambda request, _: request.origin < joined)).weights().a_weight.sel(member="last", lead=1)
    )
    assert not weights[:51].any()
    assert weights[-1] > 0.7


def test_if_every_member_abstains_the_forecast_is_climatology():
    found = replay(abstaining(lambda *_: np.arange(12) == 0), others=()).forecast().isel(station=0)
    plain = streamst.replay(ARCHIVE, config={"members": ["climatology"]}).forecast().isel(station=0)
    assert_same(found.a_mean, plain.a_mean)
    assert 0.6 < (found.a_sd / plain.a_sd).item() < 1.6


def in_place(self, state, observation):
    state["latest"] += 1
    return state


def giving(mean, scale=None):
    return {"predict": lambda _, state, request: streamst.Prediction(*(
        each if each is None else np.full((len(request.leads), *state["latest"].shape), each) for each in (mean, scale)
    ))}  # fmt: skip


FAULTS = {
    r"failed in step, at 20.* with ZeroDivisionError.*test_outside_members.py, line": {"step": lambda *_: 1 / 0},
    "failed in start with KeyError": {"start": lambda *_: {}["x"]},
    "read-only.*make new arrays": {"step": in_place},
    r"mean of shape \(\d, \d+\); it must be": {
        "predict": lambda _, state, request: streamst.Prediction(state["latest"])
    },
    "gave a dict; predict must": {"predict": lambda _, state, request: state},
    "mean of inf": giving(np.inf),
    "not an array of numbers": giving("warm"),
    "scale of 0; it must be positive": giving(0.0, 0.0),
    r"state\['past'\] of type list": {"step": lambda _, state, observation: state | {"past": []}},
    "state of type Tally": {"step": lambda _, state, observation: Tally(state["latest"], np.zeros(()))},
}


@pytest.mark.parametrize(("words", "parts"), FAULTS.items(), ids=FAULTS)
def test_a_fault_is_an_error_that_names_the_member_and_check_member_finds_it(words, parts, tmp_path):
    with pytest.raises(streamst.MemberError, match=f"the member 'last' .*{words}"):
        replay(variant(**parts), store=tmp_path / "store")
    assert not (tmp_path / "store").exists()
    with pytest.raises(AssertionError, match=words):
        streamst.testing.check_member(variant(**parts))


def test_a_member_that_fails_later_is_set_aside_with_one_warning_until_a_rebuild(tmp_path):
    store = tmp_path / "store"
    replay(Last(), store=store, archive=ARCHIVE.isel(time=slice(20)))
    ARCHIVE.to_netcdf(tmp_path / "more.nc")
    streamst.register_member(variant(step=lambda *_: 1 / 0))
    (warning,) = run("replay", tmp_path / "more.nc", "--store", store).err.splitlines()
    assert "the member 'last' failed in step, at 2001-09, with ZeroDivisionError" in warning and "set aside" in warning
    stream = streamst.open_stream(store)
    assert_same(stream.forecast().a_mean, stream.forecast(member="climatology").a_mean)
    assert stream.forecast(member="last").a_mean.isnull().all()
    streamst.register_member(Last())
    stream.rebuild()
    assert_same(stream.forecast(), replay(Last()).forecast())


def remembering(self, state, observation):
    self.seen = getattr(self, "seen", 0) + 1
    return Last.step(self, state, observation)


@pytest.mark.parametrize(
    ("words", "parts"),
    [
        ("still abstains", {"step": lambda _, state, new: {"latest": 0.5 * state["latest"] + new.anomaly}}),
        ("keeps growing", {"step": lambda _, state, new: state | {"all": np.r_[state.get("all", 0), new.period]}}),
        (
            "from an old state",
            {
                "step": remembering,
                "predict": lambda self, state, request: Last.predict(
                    self, {"latest": state["latest"] + self.seen}, request
                ),
            },
        ),
        (
            "asked for it alone",
            {
                "predict": lambda _, state, request: streamst.Prediction(
                    np.arange(len(request.leads))[:, None, None] * state["latest"]
                )
            },
        ),
    ],
)
def test_check_member_finds_what_would_go_wrong_in_silence(words, parts):
    with pytest.raises(AssertionError, match=words):
        streamst.testing.check_member(variant(**parts))


@pytest.mark.parametrize(
    ("member", "words"),
    [
        (Last, "not a class"),
        (variant(name="modes"), "streamst's own"),
        (variant(name="a/b"), "letters"),
        (variant(version="1"), "needs a version"),
        (variant(step=None), "no method step"),
    ],
)
def test_what_is_no_member_is_refused(member, words):
    with pytest.raises(streamst.InputError, match=words):
        streamst.register_member(member)


def test_an_unknown_name_is_refused_and_a_store_that_has_one_can_be_rebuilt_without_it(tmp_path):
    with pytest.raises(streamst.InputError, match=r"'os:system' is not installed.*climatology, persistence"):
        streamst.replay(ARCHIVE, config={"members": ["os:system"]})
    replay(Last(), CHEAP, tmp_path)
    outside._registered.clear()
    stream = streamst.open_stream(tmp_path)
    for query in (stream.forecast, lambda: stream.update(ARCHIVE)):
        with pytest.raises(streamst.StoreError, match="'last' is not installed"):
            query()
    stream.rebuild({"members": CHEAP})
    assert_same(stream.forecast(), streamst.replay(ARCHIVE, config={"members": CHEAP}).forecast())


def test_a_new_version_makes_stale_only_the_stores_that_have_the_member(tmp_path, caplog):
    replay(Last(), store=tmp_path / "with")
    streamst.replay(ARCHIVE, tmp_path / "without", config={"members": CHEAP})
    expected = replay(variant(version=2, **giving(1.0))).forecast()
    streamst.open_stream(tmp_path / "without").forecast()
    assert not caplog.records
    assert_same(streamst.open_stream(tmp_path / "with").forecast(), expected)
    (warning,) = caplog.messages
    assert re.search(r"the member 'last' \(1, and now 2\).*Stream.rebuild\(\)", warning)


def test_any_member_is_given_the_covariates():
    def step(self, state, observation):
        return {"latest": np.nan_to_num(observation.covariates)}

    values = VALUES.copy()
    values[1:, 0] = values[:-1, 1] = np.random.default_rng(0).normal(size=(89, 12))
    stream = replay(variant(step=step), archive=stations(values, POSITIONS), covariates=["b"])
    assert (stream.status()["variables"], stream.status()["covariates"]) == (["a"], ["b"])
    assert stream.score(leads=[1]).skill_climatology.item() > 0.5
