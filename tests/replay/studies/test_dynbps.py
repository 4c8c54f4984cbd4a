import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import streamst
from replay.studies.dynbps import case_study, m_closed_open, simulation, weights
from replay.studies.dynbps import holdout as dynbps_holdout


def test_the_simulated_steps_and_noise_have_the_papers_covariances():
    truth = simulation.simulate(3, 20_000, np.random.default_rng(0))
    sigma = np.array([[1, -0.3, 0.6], [-0.3, 1.2, 0.4], [0.6, 0.4, 1]])
    noise = truth.values - truth.predictors @ truth.coefficients - truth.latent
    for terms, rows in (
        (np.diff(truth.latent, axis=0), np.exp(-4 * cdist(truth.places, truth.places))),
        (np.diff(truth.coefficients, axis=0), np.eye(2)),
        (noise, np.eye(3) / 4),
    ):
        found = np.cov(terms.reshape(len(terms), -1).T)
        np.testing.assert_allclose(found, np.kron(rows, sigma), atol=0.04 * rows.max())


def test_closed_intervals_hold_their_share_at_new_sites_where_equation_10_does_not():
    results = m_closed_open.study(replicates=3, sites=20, new=60, periods=10)
    assert 0.93 <= np.mean(results["M-closed"]["new sites, past"]["in 95%"]) <= 0.97
    true = results["true model"]
    assert np.mean(true["the same by equation 10"]["in 95%"]) < 0.75
    # Half the rows' worth of evidence widens a posterior by √2.
    widening = np.mean(true["Σ, its weights and halved update"]["sd"]) / np.mean(true["Σ"]["sd"])
    assert widening == pytest.approx(2**0.5, rel=0.1)


def test_the_study_of_model_classes_prints_its_figures_beside_the_papers(capsys):
    m_closed_open.main(["--quick"])
    said = capsys.readouterr().out
    assert "the paper about 90%" in said
    assert "nan" not in said


def test_the_consensus_weights_are_the_shares_of_the_map(tmp_path, capsys):
    found = weights.study(20, 8)
    np.testing.assert_allclose(
        np.bincount(found.preferred, minlength=9) / 20, found.histories["consensus"][-1], atol=1e-6
    )
    weights.main(["--quick", "--picture", str(tmp_path / "weights.png")])
    assert "preferred by most sites" in capsys.readouterr().out
    assert (tmp_path / "weights.png").read_bytes().startswith(b"\x89PNG")


def test_the_case_study_runs_on_any_archive_with_a_variable_as_covariate(tmp_path, capsys):
    streamst.simulate(sites=30, periods=30, variables=2, missing=0.03).to_netcdf(archive := tmp_path / "fields.nc")
    case_study.main([str(archive), "--quick", "--covariate", "dewpoint", "--picture", str(tmp_path / "case.png")])
    said = capsys.readouterr().out
    assert "20 sites and 4 held; 24 months from 2000-04 and 3 held; q = 1" in said
    assert "nan" not in said
    assert (tmp_path / "case.png").read_bytes().startswith(b"\x89PNG")


def test_no_answer_of_the_case_study_depends_on_what_is_held_out():
    fields = streamst.simulate(sites=12, periods=26, variables=1)
    holdout = dynbps_holdout.cut(fields, [], 10, 24, 2, 0)
    before = case_study.study(holdout, ["lat"])
    fields["temp"].values[:, holdout.held] += 50
    fields["temp"].values[-1] += 50
    after = case_study.study(dynbps_holdout.cut(fields, [], 10, 24, 2, 0), ["lat"])
    for model, answers in before.items():
        for task, expected in answers.tasks.items():
            np.testing.assert_allclose(after[model].tasks[task], expected, equal_nan=False)


def test_days_become_months_and_the_climatology_is_each_calendar_months_mean():
    fields = streamst.simulate(sites=12, periods=790, variables=1, frequency="daily")
    holdout = dynbps_holdout.cut(fields, [], 10, 24, 2, 0)
    months = fields["temp"].resample(time="MS").mean()
    np.testing.assert_allclose(holdout.values[0], months, atol=1e-4)
    expected = months.sel(time=pd.to_datetime(["2000-02", "2001-02"])).mean("time")[~holdout.held]
    np.testing.assert_allclose(dynbps_holdout.climatology(holdout, 0.95)[0, 0, -1, ~holdout.held], expected, atol=1e-4)


def test_an_archive_too_short_for_the_case_study_is_refused(tmp_path, capsys):
    streamst.simulate(sites=12, periods=30).to_netcdf(tmp_path / "short.nc")
    with pytest.raises(SystemExit, match="2"):
        case_study.main([str(tmp_path / "short.nc")])
    assert "short.nc spans 30 months; give at least 48" in capsys.readouterr().err
