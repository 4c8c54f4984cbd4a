import numpy as np
import pytest
import xarray as xr

import streamst
from streamst.engine.queries import score

PAPER = {"anomalies": "none", "members": ["dynbps"]}


@pytest.fixture(scope="module")
def fields():
    return streamst.simulate(sites=8, periods=50, missing=0.05).drop_isel(time=40)


@pytest.fixture(scope="module")
def stream(fields):
    return streamst.replay(fields)


@pytest.fixture(scope="module")
def scored(stream):
    return stream.score(leads=[4, 1])


@pytest.mark.parametrize("lead", [1, 4])
def test_scores_are_those_of_the_hindcast(fields, stream, scored, lead):
    past = stream.hindcast(lead, start="2002-01", quantiles=np.arange(1, 200, 2) / 200)
    ends = stream.hindcast(lead, start="2002-01", quantiles=[0.05, 0.95])
    for name, values in fields.sel(time=slice("2002", None)).data_vars.items():
        found, miss = scored.sel(variable=name, lead=lead), values - past[f"{name}_quantile"]
        low, high = ends[f"{name}_quantile"]
        assert found["count"] == values.count()
        assert found["rmse"].item() == pytest.approx(((values - past[f"{name}_mean"]) ** 2).mean().item() ** 0.5)
        pinball = miss * (miss["quantile"] - (miss < 0))
        assert found["crps"].item() == pytest.approx(2 * pinball.mean().item(), rel=3e-3)
        assert found["coverage_90"].item() == pytest.approx(((low <= values) & (values <= high)).sum() / values.count())


def test_a_transformed_variable_is_scored_in_its_own_units(fields):
    amounts = np.square(fields[["temp"]] - fields["temp"].min() + 3)
    stream = streamst.replay(amounts, config={"transforms.temp": "sqrt"})
    miss = amounts["temp"] - stream.hindcast(start="2002-01")["temp_mean"]
    assert stream.score(leads=[1])["rmse"].item() == pytest.approx(np.square(miss).mean().item() ** 0.5)


def test_skill_compares_the_stack_with_the_members_of_that_name(scored):
    for name in ("climatology", "persistence"):
        np.testing.assert_allclose(scored[f"skill_{name}"], 1 - scored.crps / scored.member_crps.sel(member=name))
    np.testing.assert_allclose(scored.member_weight.sum("member"), 1)
    assert np.isfinite(scored.member_log_score).all()


def test_later_fields_change_no_score(fields, stream):
    earlier = streamst.replay(fields, until="2003-02")
    xr.testing.assert_allclose(earlier.score(leads=[3]), stream.score(end="2003-02", leads=[3]))


def test_two_years_are_left_out_unless_a_start_is_given_or_there_are_only_three(stream, scored):
    assert (scored.attrs["first"], scored.attrs["last"]) == ("2002-01", "2004-02")
    assert "first 2 years" in scored.attrs["comment"]
    for found in (stream.score("2000-01", "2000-06", leads=[1]), stream.score(end="2002-12", leads=[1])):
        assert (found.attrs["first"], found.attrs["comment"]) == ("2000-02", "")


def test_a_stack_without_the_baselines_is_compared_with_them_all_the_same(fields):
    paper = streamst.replay(fields, config=PAPER).score(leads=[2])
    plain = streamst.replay(fields, config={"members": ["climatology", "persistence"]}).score(leads=[2])
    for name in ("climatology", "persistence"):
        np.testing.assert_allclose(paper.crps / (1 - paper[f"skill_{name}"]), plain.member_crps.sel(member=name))


def test_a_covariate_is_not_scored_and_may_be_known_ahead(fields):
    driver, target = fields.data_vars
    config = PAPER | {"dynbps": {"covariates": [driver], "covariate_lag": 0}}
    stream = streamst.replay(fields.fillna(0), until="2002-08", config=config)
    found, mean = stream.score("2002-01", leads=[1, 2]), stream.hindcast(2, start="2002-01")[f"{target}_mean"]
    assert found["variable"].values.tolist() == [target]
    assert found.rmse[0, 1].item() == pytest.approx(((fields[target].fillna(0) - mean) ** 2).mean().item() ** 0.5)


def test_members_of_a_long_stream_are_scored_on_a_sample_and_the_stack_on_all(stream, scored, monkeypatch):
    monkeypatch.setattr(score, "MEMBER_ORIGINS", 7)
    found = stream.score(leads=[1, 4])
    xr.testing.assert_equal(found.skill_persistence, scored.skill_persistence)
    assert ((found.sample_count > 0) & (found.sample_count <= 7 * 8)).all()
    assert "7 of 29 periods" in found.attrs["comment"]


def test_a_variable_that_is_always_zero_has_no_log_score():
    fields = streamst.simulate(sites=5, periods=40, variables=1)
    fields["temp"][:] = 0.0
    found = streamst.replay(fields).score(leads=[1]).squeeze()
    assert (found["count"].item(), found["log_count"].item()) == (5 * 16, 0)
    assert found["crps"] < 1e-9


def test_the_sample_is_spread_over_the_years_and_the_seasons():
    chosen = np.array(sorted(score.spread_over(range(1440), 120)))
    assert (chosen // 12).tolist() == list(range(120))
    assert len(set(chosen % 12)) == 12


@pytest.mark.parametrize("leads", [[], [0], [1.5], "six", [500]])
def test_leads_that_cannot_be_scored_are_refused(stream, leads):
    with pytest.raises(streamst.InputError):
        stream.score(leads=leads)
