import logging

import numpy as np
import pytest

from streamst import InputError
from streamst.batch import chains
from streamst.batch.chains import Checkpoints, discard, run_chains
from streamst.batch.results import complaint, diagnose
from streamst.batch.settings import McmcSettings
from tests.batch.toy import Metropolis

SAMPLER = Metropolis(np.linspace(1, 5, 25))
SHORT = (McmcSettings(chains=2), (6, 10))


class Stop(Exception):
    pass


def interrupted(folder, after, fingerprint="a"):
    def progress(done, total):
        if done >= after:
            raise Stop

    saved = Checkpoints(folder, fingerprint)
    with pytest.raises(Stop):
        run_chains(SAMPLER, *SHORT, 1, saved, progress)
    saved.close()


def resumed(folder, fingerprint="a"):
    seen, saved = [], Checkpoints(folder, fingerprint)
    run = run_chains(SAMPLER, *SHORT, 1, saved, lambda done, total: seen.append(done))
    saved.close()
    return run, seen[0]


def assert_same(first, second):
    np.testing.assert_equal(vars(first), vars(second))


@pytest.fixture
def one_iteration_at_a_time(monkeypatch):
    monkeypatch.setattr(chains, "STRETCH_SECONDS", -1.0)


def test_chains_find_a_known_posterior():
    run = run_chains(SAMPLER, McmcSettings(), (300, 2000), 1)
    draws = run.parameters["mean"]
    assert draws.shape == (4, 2000)
    assert (draws.mean(), draws.std()) == pytest.approx((3.0, 0.2), abs=0.02)
    assert run.means["square"] == pytest.approx(np.square(draws).mean())
    assert not diagnose(draws).poor


def test_the_number_of_workers_changes_no_draw_and_the_seed_does():
    alone = run_chains(SAMPLER, *SHORT, 1)
    assert_same(run_chains(SAMPLER, *SHORT, 2), alone)
    other = run_chains(SAMPLER, McmcSettings(chains=2, seed=1), SHORT[1], 1)
    assert len({each.tobytes() for each in (*alone.parameters["mean"], *other.parameters["mean"])}) == 4


def test_large_draws_are_thinned_to_fit_and_keep_their_parameters(monkeypatch):
    monkeypatch.setattr(chains, "LATENT_BYTES", 200_000)
    monkeypatch.setattr(chains, "PARAMETER_BYTES", 4000)
    run = run_chains(Metropolis(SAMPLER.values, 1000), McmcSettings(), (0, 333), 1)
    assert 100_000 < run.latents["copies"].nbytes <= 200_000
    assert 2000 < run.parameters["mean"].nbytes <= 4000
    np.testing.assert_allclose(run.latents["copies"][:, 0], run.beside["mean"], rtol=1e-6)


@pytest.mark.parametrize("after", [3, 11, 20])
def test_an_interrupted_fit_carries_on_to_the_same_draws(tmp_path, one_iteration_at_a_time, after):
    interrupted(tmp_path, after)
    run, first = resumed(tmp_path)
    assert first == after + 1
    assert_same(run, run_chains(SAMPLER, *SHORT, 1))


@pytest.mark.parametrize(("fingerprint", "cut", "words"), [("b", False, "other data"), ("a", True, "damaged")])
def test_checkpoints_that_do_not_suit_are_not_used(tmp_path, one_iteration_at_a_time, caplog, fingerprint, cut, words):
    interrupted(tmp_path, 11)
    if cut:
        (tmp_path / "chain-0-2.npz").write_bytes((tmp_path / "chain-0-2.npz").read_bytes()[:100])
    with caplog.at_level(logging.WARNING, "streamst"):
        run, first = resumed(tmp_path, fingerprint)
    assert (first, words in caplog.text) == (1, True)
    assert_same(run, run_chains(SAMPLER, *SHORT, 1))


def test_a_second_fit_is_refused_and_clearing_up_spares_other_files(tmp_path, one_iteration_at_a_time):
    interrupted(tmp_path, 9)
    held = Checkpoints(tmp_path, "a")
    with pytest.raises(InputError, match="another fit"):
        Checkpoints(tmp_path, "a")
    held.close()
    (tmp_path / "notes.txt").touch()
    discard(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


def test_chains_that_disagree_drift_or_stick_are_named():
    good = np.random.default_rng(0).normal(size=(4, 400, 3))
    good[..., 0] = 1.0
    apart, stuck = good + np.arange(4)[:, None, None], good[:, :1].repeat(400, 1)
    cases = {"good": good, "apart": apart, "stuck": stuck, "drifting": good[:1] + np.linspace(0, 3, 400)[:, None]}
    said = complaint({name: diagnose(draws) for name, draws in cases.items()})
    assert [name in said for name in cases] == [False, True, True, True]
    assert complaint({"good": diagnose(good), "lone": diagnose(good[:1])}) is None
