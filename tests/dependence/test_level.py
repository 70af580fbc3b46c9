"""The test of dependence: its level, its statistic, and what it leaves out."""

import numpy as np
import pytest
from scipy import stats

from tests.dependence import nulls
from tests.helpers import ari
from tests.models.mixdpfa import cases
from torchclust import Recording
from torchclust._dependence.bands import Band, normal_scores, surprise
from torchclust._dependence.cores import combined
from torchclust._dependence.screen import Screen
from torchclust.data._counts import Counts


def finding(counts, alpha=0.05):
    return Screen(Counts(Recording(counts, 0.05))).finding(alpha)


@pytest.mark.long
def test_few_recordings_of_independent_neurons_show_any_group():
    """Of 240 draws, a level of 5% gives more than 22 alarms in 0.3% of the runs; one of 15% gives fewer in 0.5%."""
    alarms = np.array(
        [
            [finding(kind(np.random.default_rng([seed, number]))).dependence.group.max() >= 0 for seed in range(30)]
            for number, kind in enumerate(nulls.KINDS)
        ]
    )
    assert alarms.sum() <= 22
    assert alarms.sum(1).max() <= 7


@pytest.mark.parametrize("size", [16, 64, 1024])
def test_the_p_values_of_unrelated_gaussian_signals_are_not_too_small(size):
    band = Band(np.random.default_rng(0).normal(size=(120, size)).astype(np.float32), size)
    scores = normal_scores(band.products(band.signals(np.arange(120))), size)[np.triu_indices(120, 1)]
    p_values = np.exp(-surprise(scores))
    assert np.mean(p_values < 0.05) < 0.06 and np.mean(p_values < 0.005) < 0.007
    assert np.mean(p_values < 0.5) > 0.25


def test_p_values_are_combined_as_scipy_combines_them():
    p_values = np.array([0.3, 1e-4, 0.02, 0.9])
    assert combined(-np.log(p_values)) == pytest.approx(-np.log(stats.combine_pvalues(p_values).pvalue))


def test_a_member_is_scored_against_the_sum_of_the_others():
    spectrum = np.random.default_rng(0).normal(size=(5, 256)).astype(np.float32)
    band = Band(spectrum + spectrum[4], 256)
    members, others = np.array([[1, 1, -1, 1, 0]]).T, np.array([[0, 1, -1, 1, 0]]).T
    assert band.scores(np.array([0]), members) == pytest.approx(band.scores(np.array([0]), others), rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_blocks_are_found_in_any_order_of_the_rows(seed):
    counts, truth = cases.side_by_side(cases.separate(seed, (7, 6), smoothness=(2, 4)), cases.loners(seed, "bursting"))
    order = np.random.default_rng(seed).permutation(len(truth))
    found = finding(counts).dependence
    assert ari(truth, found.block) > 0.85
    np.testing.assert_array_equal(finding(counts[order]).dependence.group, found.group[order])


def test_a_constant_and_a_silent_neuron_depend_on_nothing():
    counts = np.vstack([cases.separate(0, (6,), smoothness=(2, 4))[0], np.zeros((1, 1200)), np.full((1, 1200), 3)])
    assert (finding(counts).dependence.block >= 0).tolist() == [True] * 6 + [False] * 2


def test_a_long_recording_gives_its_fast_bands_an_excerpt(monkeypatch):
    monkeypatch.setattr("torchclust._dependence.spectra._KEPT_CELLS", 1 << 14)
    slow = cases.separate(0, (6,), 16_000, -2.0, smoothness=(60, 80))
    counts, truth = cases.side_by_side(slow, cases.assemblies(0, [range(6)], 8, 16_000, chance=0.03)[:2])
    assert ari(truth, finding(counts).dependence.block) > 0.8
