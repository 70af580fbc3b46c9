"""DPnSSM: its likelihoods against quadrature, its sampler against enumeration, and what it finds."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

from tests.helpers import ari, pyro_elbo
from tests.mcmc.test_kernels import assert_matches_enumeration
from torchclust import DPnSSM, InputError, Recording, priors, simulate
from torchclust.models.dpnssm._laplace import at_latencies, laplace
from torchclust.models.dpnssm._particles import Filter
from torchclust.models.dpnssm._variational.engine import Tabulated
from torchclust.models.dpnssm._variational.table import CELLS, Table
from torchclust.models.dpnssm.sampler import ResponseSampler
from torchclust.models.dpnssm.state import Latencies, Series

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")


def series_of(chances, draws, start_variance=1e-10, seed=0):
    chances = np.atleast_2d(chances)
    counts, ones = np.random.default_rng(seed).binomial(draws, chances).astype(float), np.ones(len(chances))
    return Series(counts, np.full(counts.shape, float(draws)), -3.0 * ones, start_variance * ones)


def quadrature(series, jump, log_variance):
    """The forward algorithm on a fine grid of states, centred on the start."""
    offsets = np.linspace(-6, 6, 1201)
    states = series.baselines[0] + jump + offsets
    step = stats.norm.pdf(offsets[:, None] - offsets, scale=math.exp(log_variance / 2))
    belief, total = np.exp(-(offsets**2) / 2 / series.baseline_variance[0]), 0.0
    for count, draws in zip(series.counts[0], series.draws[0], strict=True):
        belief = belief / belief.sum() * stats.binom.pmf(count, draws, expit(states))
        total, belief = total + math.log(belief.sum()), step @ belief
    return total


def estimates(estimate, series, values, repeats):
    return estimate(series, np.zeros(repeats, np.int64), np.tile(values, (repeats, 1)), np.random.default_rng(0))


@pytest.mark.parametrize("estimate", [Filter(8, 2, False), Filter(8, 1, True), Filter(32, 0, False)])
@pytest.mark.parametrize("start_variance", [1e-10, 0.05])
def test_the_filters_are_unbiased(estimate, start_variance):
    series = series_of(np.linspace(0.1, 0.02, 12), 30, start_variance)
    ratios = np.exp(
        estimates(estimate, series, [0.5, -1.5], 4000) + series.log_constant[0] - quadrature(series, 0.5, -1.5)
    )
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 4000**0.5 < 0.1


def test_controlled_smc_beats_the_bootstrap_at_equal_cost():
    series = series_of(np.where(np.arange(300) < 50, 0.12, 0.047), 225)
    controlled, bootstrap = (
        estimates(estimate, series, [1.0, -8.0], 40).var() for estimate in (Filter(64, 3, False), Filter(256, 0, False))
    )
    assert controlled < bootstrap / 1000


@pytest.mark.parametrize(
    ("draws", "log_variance", "tolerance"),
    [(225, -10, 0.02), (225, -4, 0.1), (5, -8, 0.02), (5, -3, 0.2), (1, -4, 0.2)],
)
def test_the_fast_likelihood_matches_controlled_smc_at_low_counts_too(draws, log_variance, tolerance):
    series = series_of(np.where(np.arange(200) < 50, 0.1, 0.03), draws, 0.01)
    exact = (
        logsumexp(estimates(Filter(128, 2, True), series, [0.4, log_variance], 30))
        - math.log(30)
        + series.log_constant[0]
    )
    assert laplace(series, 0, 0.4, log_variance).log_likelihood == pytest.approx(exact, abs=tolerance)


def dense_posterior(series, latencies, jumps, log_variances):
    """(rows, latencies, jumps, log variances) log-likelihoods by Laplace's approximation, and the log prior."""
    rows = np.arange(len(series.counts))
    table = []
    for latency in latencies.steps:
        delayed, early = series.delayed(rows, np.full(len(rows), latency))
        fit = laplace(delayed, rows[:, None, None], jumps[:, None], log_variances).log_likelihood
        table.append(fit + (early + series.log_constant - delayed.log_constant)[:, None, None])
    cell = math.log((jumps[1] - jumps[0]) / len(log_variances))
    return np.stack(table, 1), latencies.log_prior[:, None, None] + stats.norm.logpdf(jumps, scale=2)[:, None] + cell


def test_moving_the_onset_is_integrating_over_the_baseline():
    """Against quadrature over one baseline, which holds up to the latency and from which the jump starts."""
    series = series_of(np.where(np.arange(20) < 8, 0.05, 0.12), 300, 0.005)
    offsets = np.linspace(-0.5, 0.5, 2001)
    chances = expit(-3 + offsets[:, None] + 0.9 * (np.arange(20) >= 8))
    joint = stats.binom.logpmf(series.counts, 300, chances).sum(1) + stats.norm.logpdf(offsets, scale=0.005**0.5)
    found = at_latencies(series, np.array([8]), np.array([0.9]), np.array([-15.0])).log_likelihood[0]
    assert found == pytest.approx(logsumexp(joint) + math.log(0.0005), abs=0.05)


@pytest.mark.parametrize(("draws", "jump", "tolerance"), [(5, 1.5, 0.3), (200, 1.0, 0.1), (20_000, 3.0, 0.1)])
def test_the_table_gives_the_posterior_of_a_dense_grid(draws, jump, tolerance):
    series = series_of(np.tile(expit(jump * (np.arange(30) >= 4) - 3), (3, 1)), draws, 0.002)
    latencies, jumps = Latencies.up_to(6, 30), jump + np.linspace(-1, 1, 81) * (2 if draws == 5 else 0.4)
    table, log_prior = dense_posterior(series, latencies, jumps, CELLS[2::5])
    log_density = table.sum(0) + log_prior
    weights = np.exp(log_density - logsumexp(log_density))
    belief = Table(series, latencies).posterior(np.ones(3))
    assert belief.evidence == pytest.approx(logsumexp(log_density), abs=tolerance)
    np.testing.assert_allclose(belief.weights[0].sum(1), weights.sum((1, 2)), atol=tolerance / 3)
    ends = np.interp([0.025, 0.975], weights.sum((0, 2)).cumsum(), jumps + (jumps[1] - jumps[0]) / 2)
    np.testing.assert_allclose(belief.interval()[0], ends, atol=0.07 * np.ptp(ends))


@pytest.mark.parametrize("chance", [0.0, 1.0])
def test_a_series_without_spikes_or_without_misses_has_a_finite_posterior(chance):
    belief = Table(series_of(np.full((2, 40), chance), 50, 0.01), Latencies.up_to(10, 40)).posterior(np.ones(2))
    assert np.isfinite(belief.evidence) and belief.unresponsive[0] < 1e-6
    assert (2 * chance - 1) * belief.means()[0, 0] > 2


def gaussian_plane(state, count, draws, step):
    return -0.5 * (count - state[0] - state[1] * math.cos(step)) ** 2 - 0.5 * math.log(2 * math.pi)


def test_a_plugged_in_density_with_two_dimensions_matches_dense_algebra():
    series, steps = series_of(np.full(10, 0.1), 10, 0.1), np.arange(10)
    walk, wave = 0.1 + 0.2 * np.minimum.outer(steps, steps), np.cos(steps)
    exact = stats.multivariate_normal(-3 + 3.5 + 0.3 * wave, walk * (1 + np.outer(wave, wave)) + np.eye(10)).logpdf(
        series.counts[0]
    )
    ratios = np.exp(estimates(Filter(32, 2, False, gaussian_plane), series, [3.5, 0.3, math.log(0.2)], 1000) - exact)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 1000**0.5 < 0.1
    recording = Recording(simulate.responses(1, 4, seed=0)[0].counts[..., 90:110], 0.005)
    assert (
        DPnSSM(0.05, inference="mcmc", density=gaussian_plane, state_dim=2, n_samples=4, mcmc={"warm_up": 0}, seed=0)
        .fit(recording)
        .jump_.shape[1]
        == 2
    )


@pytest.mark.parametrize(("prior", "conditions"), [(priors.DirichletProcess(), 1), (priors.MFM(0.4), 2)])
@pytest.mark.long
def test_the_sampler_visits_partitions_as_enumeration_says_despite_noisy_estimates(prior, conditions):
    chances = np.array([[0.03], [0.06], [0.15], [0.3]]).repeat(conditions, 0) * np.ones(3)
    series = series_of(chances, 12 // conditions, 0.05)._replace(n_conditions=conditions)
    latencies, rng = Latencies.up_to(1, 3), np.random.default_rng(0)
    table, log_base = dense_posterior(series, latencies, np.linspace(-8, 8, 161), CELLS[2::5])
    table = table.reshape(4, conditions, *table.shape[1:])
    fit = Tabulated(series, latencies, prior, None, False)
    sampler, visits = ResponseSampler(fit, Filter(4, 0, False), 3, np.zeros(4, int), 1, rng), []
    for _ in range(1800):
        sampler(rng)
        visits.append(sampler.labels.numpy().copy())
    assert_matches_enumeration(
        visits, prior, lambda rows: logsumexp(table[rows].sum(0) + log_base, (1, 2, 3)).sum(), 0.06
    )


@pytest.fixture(scope="module")
def five_types():
    recording, truth = simulate.responses(seed=1)
    return DPnSSM(0.5).fit(recording), recording, truth


def test_the_five_types_are_found_and_named(five_types):
    fit, _, truth = five_types
    assert ari(truth, fit.labels_) == 1
    found = [fit.labels_[truth == kind][0] for kind in range(5)]
    assert [fit.response_types_[k] for k in found] == [
        "excited, sustained",
        "inhibited, sustained",
        "unresponsive",
        "excited, transient",
        "inhibited, transient",
    ]
    np.testing.assert_allclose(fit.jump_[found], [1, -1, 0, 1, -1], atol=0.25)
    assert fit.log_variance_[found[3:]].min() > fit.log_variance_[found[:3]].max() + 2
    low, high = fit.fold_change_interval_[found[0]]
    assert low < math.e < high < 1.2 * low


def test_rates_follow_the_counts(five_types):
    fit, recording, _ = five_types
    for part in (slice(100), slice(100, 150), slice(150, 400)):
        np.testing.assert_allclose(
            fit.rates_[..., part].mean((0, 2)), recording.counts[..., part].mean((0, 2)), rtol=0.1, atol=0.01
        )


def test_pyros_elbo_matches_the_reported_bound(five_types):
    elbo, error = pyro_elbo(five_types[0].to_pyro(five_types[1]), 40)
    assert (
        abs(elbo - five_types[0].bound_) < 4 * error + 0.5
    )  # the guide's states are Gaussian; the table corrects for that


def test_changes_over_trials_are_found():
    rng, truth = np.random.default_rng(0), np.arange(12) % 3
    change = np.array([0, 0.7, -0.7])[truth, None] * (np.arange(40) >= 15)[:, None, None]
    fit = DPnSSM(0.1, over="trials", first_trial=15).fit(Recording(rng.poisson(np.exp(change) * np.ones(30)), 0.05))
    assert ari(truth, fit.labels_) == 1
    np.testing.assert_allclose(fit.jump_[fit.labels_[:3]], [0, 0.7, -0.7], atol=0.12)
    assert fit.rates_[15:, 1].mean() == pytest.approx(2, rel=0.06)


def test_a_neuron_that_is_silent_before_the_onset_stays_finite(five_types):
    counts = five_types[1].counts[:, :6].copy()
    counts[:, 0, :100] = 0
    fit = DPnSSM(0.5).fit(Recording(counts, 0.005))
    assert np.isfinite([*fit.baselines_, fit.bound_]).all()
    assert fit.jump_[fit.labels_[0]] > 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"onset": 2.0}, "outside the trial"),
        ({"onset": 0.0}, "no bin before"),
        ({"onset": 0.5, "max_latency": -1}, "positive number"),
        ({"onset": 0.5, "over": "trials", "first_trial": 9, "max_latency": 1}, "no latency"),
        ({"onset": 0.5, "over": "trials"}, "first_trial"),
        ({"onset": 0.5, "over": "trials", "first_trial": 45}, "only 45 trials"),
    ],
)
def test_impossible_designs_are_refused(five_types, options, message):
    with pytest.raises(InputError, match=message):
        DPnSSM(**options).fit(five_types[1])


def test_a_response_beyond_the_longest_latency_is_pointed_out():
    time = np.arange(150) * 0.01 - 0.5
    rate = 0.1 * np.exp((time >= 0) * (0.3 + 2 * np.exp(-0.5 * ((time - 0.2) / 0.06) ** 2)))
    recording = Recording(np.random.default_rng(0).binomial(10, rate / 10, (200, 8, 150)), 0.01)
    fit = DPnSSM(0.5, max_latency=0).fit(recording)
    assert fit.response_types_ == ["excited, transient"] and fit.latency_.tolist() == [0]
    assert "peaks 0.2 s after the onset" in fit.summary()
