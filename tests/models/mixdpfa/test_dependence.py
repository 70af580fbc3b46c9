"""The test against shifts, checked against shifts that are carried out and against simulated chance."""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import logsumexp

from tests.helpers import ari, partitions
from tests.models.mixdpfa import cases
from torchclust import Recording, priors
from torchclust.data._counts import Counts
from torchclust.inference._partition import log_prior_with_independent
from torchclust.models.mixdpfa._dependence import blocks, shifts
from torchclust.models.mixdpfa._dependence.evidence import Evidence, closest_partners
from torchclust.models.mixdpfa._dependence.scales import as_complex
from torchclust.models.mixdpfa._variational import directions, screening
from torchclust.models.mixdpfa._variational.settings import Settings


def evidence(counts, observed=None):
    return Evidence(screening.spectra(Counts(Recording(counts, 0.05, observed)), Settings(priors.MFM(), 0)))


def signals(scale):
    return torch.fft.irfft(as_complex(scale.spectra(0)), scale.length).double().numpy()


def test_correlations_and_fits_are_those_of_shifts_that_are_carried_out():
    scale = evidence(cases.separate(0, (2, 2), 301)[0]).scales[0]
    rows, weights = signals(scale), torch.tensor([[0.0, 1.0, 0.5, 0.0]])
    np.testing.assert_allclose(shifts.compare(scale, None).correlation, np.corrcoef(rows), atol=1e-5)
    explicit = np.array([np.roll(rows[0], lag) @ (weights.numpy() @ rows)[0] for lag in range(301)]) ** 2
    fits = next(shifts.fits_by_shift(scale, weights, torch.tensor([0]), torch.tensor([0])))[0].numpy()
    np.testing.assert_allclose(fits / fits.sum(), explicit / explicit.sum(), atol=1e-6)


def test_a_small_correlation_is_measured_in_the_spread_of_its_shifts():
    scale = evidence(cases.loners(0, "wandering", 8, 3375)[0] + 3).scales[0]
    rows, found = signals(scale), shifts.compare(scale, None).chi_square.numpy()
    for other in range(1, 8):
        shifted = np.array([np.roll(rows[0], lag) @ rows[other] for lag in range(3375)])
        assert found[0, other] == pytest.approx(shifted[0] ** 2 / shifted.var(), rel=0.1, abs=0.01)


@pytest.mark.parametrize("kind", ["wandering", "bursting", "rhythmic"])
@pytest.mark.parametrize("masked", [False, True])
def test_chance_seldom_gives_much_evidence(kind, masked):
    counts = cases.loners(0, kind, 100)[0]
    observed = (np.arange(1200) < 400) | (np.arange(100)[:, None] % 2 == 0) if masked else None
    pairs = evidence(counts, observed).pairs[np.triu_indices(100, 1)]
    assert np.median(pairs) < 0
    assert all(np.mean(pairs > level) < np.exp(-level) for level in (2, 4, 6))  # Markov's bound for a Bayes factor


def test_a_neuron_is_no_evidence_for_its_own_group():
    found = evidence(cases.loners(1, "wandering", 60)[0]).left_out(list(np.arange(60).reshape(6, 10)))
    assert found.evidence[np.arange(60), np.arange(60) // 10].mean() < 0
    assert np.mean(found.surprise > -np.log(0.02)) < 0.02 * 7 + 0.1  # each is the best of seven scales


@pytest.mark.parametrize("kept", [1, 1 << 27])
def test_segments_find_the_blocks_that_one_piece_finds(kept, monkeypatch):
    counts, truth = cases.side_by_side(cases.separate(0, (6, 5), 4000), cases.assemblies(0, [range(6)], 9)[:2])
    monkeypatch.setattr("torchclust.data._counts.RESIDENT_CELLS", 20 * 300)
    monkeypatch.setattr("torchclust.models.mixdpfa._dependence.scales._MOST_KEPT_CELLS", kept)
    found = evidence(counts)
    assert found.scales[0].n_segments > (3 if kept == 1 else 10)
    assert ari(truth, blocks.find(found, priors.MFM()).clear) == 1


def test_a_constant_and_a_silent_neuron_depend_on_nothing():
    counts = np.vstack([cases.separate(0, (5,))[0], np.full((2, 1200), 2), np.zeros((2, 1200), int)])
    found = evidence(counts)
    assert (found.pairs[5:] < 0).all()
    assert (blocks.find(found, priors.MFM()).clear[5:] == -1).all()


def test_the_prior_with_independent_neurons_sums_to_nearly_one():
    """Label 0 of a partition with one more item stands for independence."""
    prior = priors.DirichletProcess()
    sizes = [np.bincount(labels) for labels in partitions(6)]
    total = sum(np.exp(log_prior_with_independent(prior, size[1:], size[0] - 1)) for size in sizes)
    assert total == pytest.approx(1 - 1 / 12)  # the uniform share's own chance of leaving none out is not counted


def test_a_neuron_is_placed_as_dense_integration_says():
    rng = np.random.default_rng(0)
    root, centres, spread = rng.normal(size=(2, 2)), np.array([[1.0, 0.2], [0.3, 0.9]]), np.array([0.3, 0.2])
    precision, peak = 12 * (root @ root.T + np.eye(2)), np.array([0.7, 0.6])
    found = directions.Loadings(
        precision[None], (precision @ peak)[None], peak[None], np.linalg.inv(precision)[None], np.eye(2), np.ones(2)
    )
    placed = directions.Placement(found, centres[None], np.ones((1, 2)), spread, (0.0, 0.3))
    gains = np.exp(0.3 * stats.norm.ppf((np.arange(400) + 0.5) / 400))
    scale = peak @ precision @ peak / 2 + np.log(2 * np.pi) - np.linalg.slogdet(precision)[1] / 2
    for label, centre in enumerate(centres):
        covariances = [np.linalg.inv(precision) + np.diag(gain * spread) ** 2 for gain in gains]
        terms = [stats.multivariate_normal(g * centre, c).logpdf(peak) for g, c in zip(gains, covariances, strict=True)]
        assert placed.log_evidence[0, label] == pytest.approx(scale + logsumexp(terms) - np.log(400), abs=0.02)


def test_tiles_find_the_partners_and_the_members_that_the_whole_table_finds():
    counts = cases.side_by_side(cases.separate(0, (8,)), cases.loners(0, "wandering", 12))[0]
    whole, ours, theirs = evidence(counts), evidence(counts[::2]), evidence(counts[1::2])
    left, right = closest_partners(ours.scales, theirs.scales)
    across = whole.pairs[::2, 1::2]
    # The best of seven scales against their mean.
    assert (left[:4] - across.max(1)[:4] > -0.01).all() and (left - across.max(1) < np.log(7) + 0.01).all()
    assert right[:4].min() > 10 > right[4:].max()
    found = ours.of_others([np.arange(4)], [theirs.scales])[:, 0]
    assert found[:4].min() > 10 > found[4:].max()


def test_the_moments_of_a_placed_loading_are_those_of_the_product_of_two_gaussians():
    precision, peak = np.array([[9.0, 2.0], [2.0, 5.0]]), np.array([0.7, 0.6])
    centre, spread = np.array([1.0, 0.2]), np.array([0.3, 0.2])
    found = directions.Loadings(
        precision[None], (precision @ peak)[None], peak[None], np.linalg.inv(precision)[None], np.eye(2), np.ones(2)
    )
    placed = directions.Placement(found, centre[None, None], np.ones((1, 1)), spread, (0.0, 0.0))
    covariance = np.linalg.inv(precision + np.diag(spread**-2))
    mean = covariance @ precision @ (peak - centre)
    first, second = placed.deviations(np.zeros(1, int), np.zeros(1, int))
    np.testing.assert_allclose([first[0], second[0]], [mean, mean**2 + np.diag(covariance)], rtol=1e-5)
