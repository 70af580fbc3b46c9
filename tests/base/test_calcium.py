"""Fits of optical activity, with default settings."""

import numpy as np
import pytest

import torchclust as tc
from tests.helpers import ari
from torchclust._cli.main import run


@pytest.mark.parametrize(("kind", "words"), [("dff", "dF/F"), ("raw", "raw fluo"), ("deconvolved", "deconvolved act")])
def test_mixdpfa_finds_the_populations_in_each_kind(kind, words):
    recording, truth = tc.simulate.calcium((9, 8), 2000, kind=kind, independent=6, seed=1)
    fit = tc.MixDPFA(seed=0).fit(recording)
    assert ari(truth, fit.labels_) > 0.85 and f"taken for {words}" in fit.summary()
    np.testing.assert_allclose(fit.rates_.mean(1), np.nanmean(recording.events, 1), rtol=0.2)


@pytest.mark.parametrize("kind", ["dff", "deconvolved"])
def test_bleaching_is_no_population(kind):
    recording = tc.simulate.calcium((1,), 3000, kind=kind, independent=40, bleaching=0.6, seed=0)[0]
    assert tc.MixDPFA(seed=0).fit(recording).n_populations_ == 0


@pytest.fixture(scope="module")
def deconvolved():
    recording, truth = tc.simulate.interacting((8, 8), 400, 1, baseline=-0.5, seed=1)
    return recording.counts[0] * np.random.default_rng(0).uniform(0.8, 1.2, (16, 400)), truth


def test_mixplds_gives_one_answer_in_any_unit(deconvolved, tmp_path):
    values = deconvolved[0]
    one, other = (tc.MixPLDS(2, seed=0).fit(tc.Recording.from_activity(gain * values, 0.1)) for gain in (1, 100))
    other.save(tmp_path / "fit.npz")
    assert ari(one.labels_, other.labels_) == 1
    np.testing.assert_allclose(tc.load_fit(tmp_path / "fit.npz").rates_, 100 * one.rates_, rtol=1e-3)
    with pytest.raises(tc.InputError, match="same kind"):
        one.transform(tc.Recording(np.rint(values), 0.1))


def test_fractions_at_face_value_draw_a_warning_unless_they_are_like_counts(deconvolved):
    with pytest.warns(tc.DataWarning, match="from_activity"):
        tc.MixPLDS(1).build(tc.Recording(100 * deconvolved[0], 0.1))
    plain = tc.Recording(deconvolved[0], 0.1)
    fit = tc.MixPLDS(1, latent_dim=1, seed=0).fit(plain)
    assert fit.score(tc.Recording.from_activity(deconvolved[0], 0.1)) == fit.score(plain)
    with pytest.raises(tc.InputError, match="MixDPFA and MixPLDS"):
        tc.DPnSSM(onset=1.0).fit(tc.Recording.from_activity(deconvolved[0], 0.1))


def test_held_out_scores_do_not_depend_on_the_unit():
    recording = tc.simulate.calcium((10,), 1200, seed=0)[0]
    scores = []
    for gain in (1, 1024):
        whole = tc.Recording.from_activity(gain * recording.counts, recording.bin_width)
        visible, hidden = tc.evaluation.hold_out(whole)
        scores.append(tc.evaluation.bits_per_spike(whole, tc.MixDPFA(seed=0).fit(visible).rates_, hidden))
    assert scores[0] > 0.1 and scores[1] == pytest.approx(scores[0], rel=1e-3)


def test_the_report_has_a_map(tmp_path):
    recording = tc.simulate.calcium((6, 6), 1000, seed=0)[0]
    position = np.column_stack([recording.metadata["x"], recording.metadata["y"]])
    np.savez(tmp_path / "cells.npz", dff=recording.counts, position=position)
    assert run(["fit", str(tmp_path / "cells.npz"), "--sample-rate", "15", "--out", str(tmp_path / "out")]) == 0
    assert "Positions played no part" in (tmp_path / "out" / "report.html").read_text()
    drawn = tc.plot.positions(tc.load_fit(tmp_path / "out" / "fit.npz")).collections
    np.testing.assert_array_equal(np.sort(np.vstack([c.get_offsets() for c in drawn]), 0), np.sort(position, 0))


@pytest.mark.parametrize(("seed", "bleaching"), [(12, 0.0), (16, 0.5), (18, 0.5)])
def test_bystanders_form_no_population_around_a_few_real_members(seed, bleaching):
    recording, truth = tc.simulate.calcium((12, 12), kind="deconvolved", independent=24, bleaching=bleaching, seed=seed)
    independent = tc.MixDPFA(seed=0).fit(recording).independent_
    assert independent[truth < 0].mean() >= 0.75 and independent[truth >= 0].mean() <= 0.1
