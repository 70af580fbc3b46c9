"""The focused mixture on spikes as they come: overlapping, among outliers, and in noise that the channels share."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from tests.helpers import ari
from torchclust import FocusedMixture, Waveforms, load_fit, simulate
from torchclust.models.focused import _artifacts as artifacts


def units(seed, spikes=300, **options):
    """Three units, without the artifact."""
    waveforms, truth = simulate.waveforms(3, 1, spikes, seed=seed, **options)
    return waveforms.array[truth < 3], truth[truth < 3]


def overlapping(seed):
    """A fifth of the spikes have another unit's in their window, and the last twelve are no spikes at all."""
    array, truth = units(seed, amplitude=10.0)
    rng = np.random.default_rng(seed)
    templates = np.pad([array[truth == k].mean(0) for k in range(3)], ((0, 0), (16, 16), (0, 0)))
    for row in np.flatnonzero(rng.random(len(truth)) < 0.2):
        array[row] += templates[(truth[row] + rng.integers(1, 3)) % 3, rng.choice([*range(13), *range(20, 33)]) :][:32]
    junk = 25 * gaussian_filter1d(rng.normal(size=(12, 32, 4)), 2, axis=1)
    return np.concatenate([array, junk]), np.append(truth, np.full(12, 3))


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
@pytest.mark.parametrize("options", [{}, {"inference": "mcmc", "n_samples": 10, "mcmc": {"warm_up": 5}, "seed": 0}])
def test_overlaps_go_to_their_units_and_outliers_to_one_cluster(options, tmp_path):
    array, truth = overlapping(0)
    FocusedMixture(**options).fit(Waveforms(array[::2], times=np.arange(len(array))[::2])).save(tmp_path / "fit.npz")
    fit = load_fit(tmp_path / "fit.npz")
    assert ari(truth[::2], fit.labels_) > 0.97 and fit.artifacts_.tolist() == [False, False, False, True]
    assert "Cluster 3 is probably no neuron: outliers" in fit.summary() and fit.to_recording(10).n_neurons == 3
    new = fit.predict(Waveforms(array[1::2]))
    assert ari(truth[1::2], new) > 0.97 and (new[-6:] == 3).all()


def test_noise_that_the_channels_share_neither_cuts_nor_hides_units():
    array, truth = units(0, 600, amplitude=4.0)
    common = gaussian_filter1d(np.random.default_rng(0).normal(size=array.shape[:2]), 1.5)
    waveforms = Waveforms(array + 1.5 * common[..., None] / common.std())
    fit, paper = (FocusedMixture(correlated_noise=joint).fit(waveforms) for joint in (True, False))
    assert ari(truth, fit.labels_) > 0.95 and fit.history_["clusters"][-1] == 3
    assert fit.score(waveforms) > paper.score(waveforms) + 5
    assert fit.templates_.shape == (3, 32, 4) and len(fit.dictionary_) == len(paper.dictionary_) == 32


def test_many_channels_need_no_matrix_of_all_their_samples():
    array, truth = units(0, 60, channels=20, samples=64, amplitude=10.0)
    assert ari(truth, FocusedMixture().fit(Waveforms(array)).labels_) == 1


@pytest.mark.parametrize("sign", ["", "one phase", "slow", "of varying size", "no refractory period"])
def test_likeness_across_wires_alone_makes_no_artifact(sign):
    time = np.arange(40.0)[:, None]

    def spike(width, rebound):
        return rebound * np.exp(-(((time - 30) / 3) ** 2)) - np.exp(-(((time - 12) / width) ** 2))

    alike = spike(7 if sign == "slow" else 2, 0 if sign == "one phase" else 0.3) * np.ones(4)
    templates = np.array([alike, spike(2, 0) * [1, 0.5, 0.2, 0.1]])
    sd = np.hypot(0.1, templates * (0.6 if sign == "of varying size" else 0.1))
    gaps = np.random.default_rng(0).exponential(0.05, 2000) + 0.003 * (sign != "no refractory period")
    assert artifacts.signs(templates, sd, [gaps, gaps]) == [sign and f"alike on all channels, {sign}", ""]
