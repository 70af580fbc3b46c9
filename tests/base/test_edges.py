"""Unusual but legitimate options and masks."""

import numpy as np
import pytest

import torchclust as tc
from tests.base.cases import fitted
from torchclust import simulate
from torchclust._utils import summaries

pytestmark = pytest.mark.filterwarnings("ignore::torchclust.ConvergenceWarning")


@pytest.mark.parametrize("sizes", [(480, 20), (22, 1), (30,)])
def test_the_consensus_of_identical_samples_keeps_even_a_tiny_cluster(sizes):
    labels = np.repeat(np.arange(len(sizes)), sizes)
    np.testing.assert_array_equal(summaries.consensus(np.tile(labels, (5, 1))), labels)


def test_mixplds_goes_on_from_one_group_to_find_their_number():
    recording, _ = simulate.interacting((10, 10), trials=2, baseline=-1, seed=0)
    assert tc.MixPLDS(init="one", seed=0).fit(recording).n_populations_ == 2


def test_sampled_rates_stay_bounded_through_a_long_unobserved_stretch():
    recording, truth = simulate.populations((4, 4), bins=1000, seed=1)
    observed = (truth[:, None] != 0) | (np.arange(1000) < 100)
    masked = tc.Recording(recording.counts * observed, recording.bin_width, observed)
    fit = tc.MixDPFA(n_shared=np.int64(0), inference="mcmc", n_samples=np.int64(260), seed=0).fit(masked, labels=truth)
    assert fit.rates_.max() < 3 * recording.counts.max()


def test_a_bounded_prior_bounds_the_clusters_and_the_start():
    recording, _ = simulate.populations((5,) * 4, bins=300, seed=1)
    fit = tc.MixDPFA(prior=tc.priors.FiniteDirichlet(3), n_shared=0, drift=np.False_, alpha=1, seed=0).fit(recording)
    assert fit.n_clusters_ == 3
    assert np.isfinite(fit.history_["bound"]).all()
    with pytest.raises(tc.InputError, match="more than the prior allows"):
        tc.MixDPFA(prior=tc.priors.FiniteDirichlet(2), init="singletons").fit(recording)


def test_a_neuron_unobserved_before_the_onset_gets_a_plausible_baseline():
    fit, recording, _ = fitted("dpnssm")
    observed = np.ones(recording.counts.shape, bool)
    observed[:, 0, :10] = False
    masked = tc.DPnSSM(0.5).fit(tc.Recording(recording.counts * observed, recording.bin_width, observed))
    assert abs(masked.baselines_[0] - fit.baselines_[0]) < 2


def test_a_reversed_recording_is_not_taken_for_the_fitted_one():
    fit, recording, _ = fitted("mixdpfa")
    reversed_fit = fit._on(tc.Recording(recording.counts[:, ::-1], recording.bin_width))
    assert fit._covering(recording) is fit._own
    assert np.corrcoef(reversed_fit.latents_[0][0][::-1], fit.latents_[0][0])[0, 1] > 0.99
