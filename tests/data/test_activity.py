"""From optical activity to events."""

import numpy as np
import pytest
from scipy.optimize import nnls
from scipy.signal import lfilter

import torchclust as tc
from torchclust.data import _deconvolution as deconvolution
from torchclust.data import _tally as tally
from torchclust.data._counts import Counts
from torchclust.data._recording import events, store


def traces_of(seed, decay=0.85, shape=(12, 1500), noise=0.25):
    rng = np.random.default_rng(seed)
    spikes = rng.poisson(0.04, shape)
    return lfilter([1], [1, -decay], spikes) + rng.normal(0, noise, shape), spikes


@pytest.mark.parametrize("seed", range(5))
def test_pooling_solves_nonnegative_least_squares(seed):
    traces = traces_of(seed, shape=(1, 120))[0]
    response = lfilter([1], [1, -0.85], np.eye(120), axis=0)
    calcium = deconvolution.deconvolved(traces, np.arange(120) == 0, 0.85, smallest=0.0)[1]
    np.testing.assert_allclose(calcium[0], response @ nnls(response, traces[0])[0], atol=1e-8)


@pytest.mark.parametrize("decay", [0.6, 0.85, 0.94])
def test_the_spikes_and_the_decay_are_found_above_a_sagging_baseline(decay):
    traces, spikes = traces_of(0, decay)
    recording = tc.Recording.from_activity(traces + np.linspace(3, 0, 1500), 0.1)
    assert events(recording).decay_time == pytest.approx(-0.1 / np.log(decay), rel=0.3)
    assert np.corrcoef(recording.events[:, 1:].ravel(), spikes[:, 1:].ravel())[0, 1] > 0.75


@pytest.mark.parametrize("kind", ["dff", "raw", "deconvolved"])
def test_the_kind_is_told_and_the_unit_does_not_matter(kind):
    recording = tc.simulate.calcium((5, 5), 800, kind=kind, seed=0)[0]
    gain = np.random.default_rng(0).lognormal(0, 8, (10, 1))
    other = tc.Recording.from_activity(gain * (recording.counts.astype(np.float64) + 3), recording.bin_width)
    assert recording.kind == kind
    assert np.mean(np.isclose(store(recording).trials[0], store(other).trials[0], equal_nan=True)) > 0.999
    np.testing.assert_allclose(events(other).scale, gain[:, 0] * events(recording).scale, rtol=1e-4)


def test_gaps_and_trials_hold_no_events_from_before_them():
    traces = traces_of(0, shape=(4, 600))[0].reshape(4, 2, 300).swapaxes(0, 1).copy()
    observed = np.ones(traces.shape, bool)
    observed[0, 0, 100:150] = observed[:, 3] = False
    first, second = (tc.Recording.from_activity(np.where(observed, traces, x), 0.1, observed) for x in (np.nan, 1e9))
    np.testing.assert_array_equal(first.events, second.events)
    np.testing.assert_array_equal(first.observed, observed)
    expected = ~observed
    expected[:, :, 0] = expected[0, 0, 150] = True
    np.testing.assert_array_equal(np.isnan(first.events), expected)


@pytest.mark.parametrize("kind", ["dff", "deconvolved"])
def test_a_constant_cell_has_no_events(kind):
    traces = np.vstack([traces_of(0)[0], np.full(1500, 7.0), np.zeros(1500)])
    assert not np.nansum(tc.Recording.from_activity(traces, 0.1, kind=kind).events[-2:])


def test_the_tally_of_events_is_exact():
    data = Counts(tc.Recording.from_activity(traces_of(0)[0], 0.1))
    values, frequency = data.tally
    np.testing.assert_allclose(frequency @ values**2, data.read(slice(None), slice(0, 1500))[0].square().sum(1), 1e-5)
    fractions = np.random.default_rng(0).lognormal(0, 9, 1000)
    np.testing.assert_allclose(tally.rounded(fractions), fractions, rtol=1 / 31)


def test_refusals_name_the_remedy():
    with pytest.raises(tc.InputError, match="from_activity"):
        tc.Recording([[0.2, -0.1, 0.4]], 0.1)
    with pytest.raises(tc.InputError, match=r"values holds inf at row 0 .*bin 1"):
        tc.Recording.from_activity([[0.2, np.inf, 0.4]], 0.1)
    with pytest.raises(tc.InputError, match="'dff'"):
        tc.Recording.from_activity([[0.2, 0.1, 0.4]], 0.1, kind="dF")
