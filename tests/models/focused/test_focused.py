"""The focused mixture: its algebra against dense Gaussians, its sampler against the prior, and what it finds."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import stats

from tests.helpers import ari, pyro_elbo
from tests.mcmc.test_kernels import assert_same_law
from torchclust import FocusedMixture, InputError, MixDPFA, Recording, Waveforms, simulate
from torchclust.models.focused._variational import valleys
from torchclust.models.focused.sampler import FocusedSampler, Hyperparameters, tables
from torchclust.models.focused.state import Batch, Dictionary, Gaussians, NormalWishart, Scores


@pytest.fixture(scope="module")
def days():
    waveforms, truth = simulate.waveforms(4, 5, 80, seed=1)
    return FocusedMixture().fit(waveforms), waveforms, truth


def clipped(waveforms, count):
    array = waveforms.array.copy()
    array[:count, :8] = array[:count, -10:] = array[count : count + 5, 15, 1] = np.nan
    return Waveforms(array, waveforms.sessions)


def test_scores_and_missing_samples_are_integrated_out_as_dense_algebra_says():
    rng = np.random.default_rng(0)
    elements, noise, mean, root = (
        rng.normal(size=(6, 2)),
        rng.uniform(0.5, 2, 6),
        rng.normal(size=(3, 2, 2)),
        rng.normal(size=(3, 2, 2, 4)),
    )
    values, present, precision = rng.normal(size=(5, 2, 6)), rng.random((5, 2, 6)) > 0.15, torch.tensor(root @ root.mT)
    batch = Batch(torch.tensor(values * present), torch.tensor(present), torch.zeros(5).long())
    scores = Scores(
        batch,
        Dictionary(torch.tensor(elements), torch.tensor(noise)),
        Gaussians(torch.tensor(mean), precision, precision.logdet()),
    )
    for spike, label in np.ndindex(5, 3):
        total = 0
        for channel, seen in enumerate(present[spike]):
            spread, centre = np.linalg.inv(precision[label, channel].numpy()), elements[seen] @ mean[label, channel]
            covariance = elements[seen] @ spread @ elements[seen].T + np.diag(noise[seen])
            total += stats.multivariate_normal(centre, covariance).logpdf(values[spike, channel, seen])
            expected = mean[label, channel] + spread @ elements[seen].T @ np.linalg.solve(
                covariance, values[spike, channel, seen] - centre
            )
            np.testing.assert_allclose(scores.given(torch.full((5,), label))[spike, channel], expected)
        assert float(scores.log_likelihood[spike, label]) == pytest.approx(total)


@pytest.mark.parametrize(("prior", "joint"), [("focused", True), ("focused", False), ("hdp", True), ("dp", True)])
@pytest.mark.long
def test_pyros_elbo_matches_the_reported_bound(prior, joint):
    waveforms = clipped(simulate.waveforms(2, 3, 30, channels=2, seed=2)[0], 10)
    fit = FocusedMixture(prior=prior, correlated_noise=joint).fit(waveforms)
    elbo, error = pyro_elbo(fit.to_pyro(waveforms), 200)
    assert abs(elbo - fit.bound_) < 4 * error + 0.3 < 3


@pytest.mark.parametrize("prior", ["focused", "hdp", "dp"])
def test_no_pass_lowers_the_bound(prior):
    """The engine keeps a state only if it is better, so this takes the passes by themselves."""
    waveforms, truth = simulate.waveforms(2, 3, 30, channels=2, seed=2)
    engine = FocusedMixture(prior=prior).build(clipped(waveforms, 10), truth)[0]._engine
    state, bounds = engine.progress.state, []
    for _ in range(12):
        state, bound = engine.iterate(state)
        bounds.append(bound)
    assert np.diff(bounds).min() > -1e-6 and bounds[-1] > bounds[1] + 1


def test_table_counts_have_the_mean_of_the_lemma():
    drawn = tables(np.full(4000, 30), 2.5, np.random.default_rng(0))
    assert drawn.mean() == pytest.approx(sum(2.5 / (2.5 + i) for i in range(30)), abs=4 * drawn.std() / 4000**0.5)


@pytest.mark.long
def test_the_sampler_passes_the_joint_distribution_test():
    """Two sessions, two components, two elements, three samples with some missing; the spike counts are random too."""
    rng, ends, sampler = np.random.default_rng(0), [], FocusedSampler.__new__(FocusedSampler)
    torch.nn.Module.__init__(sampler)
    sampler.hyper = Hyperparameters((6.0, 3.0), (8.0, 2.0), (8.0, 2.0), (6.0, 6.0), (2.0, 4.0))
    sampler.base = NormalWishart(*(torch.tensor(part, dtype=torch.float64) for part in ([0, 0], 1, 4 * np.eye(2), 7)))
    sampler.kind, sampler.fixed_noise, sampler.frozen, sampler.units = "focused", False, False, np.arange(2)

    def from_prior():
        s = SimpleNamespace(
            shape_prior=rng.gamma(8, 0.5),
            buffet=rng.gamma(8, 0.5),
            unused=rng.beta(2, 4),
            slab_precision=rng.gamma(6, 1 / 3),
        )
        s.shapes, s.popularity, s.odds = (
            rng.gamma(s.shape_prior, 1, 2),
            rng.beta(s.buffet / 2, 1, 2),
            rng.gamma(6, 1, 2) / rng.gamma(6, 1, 2),
        )
        s.present = rng.random((2, 2)) < s.popularity
        s.rates, s.noise, s.directions = (
            s.present * rng.gamma(s.shapes, s.odds[:, None]),
            1 / rng.gamma(6, 1 / 3, 3),
            rng.normal(0, 3**-0.5, (3, 2)),
        )
        s.lengths = (rng.random(2) > s.unused) * np.abs(rng.normal(0, s.slab_precision**-0.5, 2))
        s.precisions = stats.wishart.rvs(7, np.eye(2) / 4, size=2, random_state=rng)[:, None]
        s.means = np.array([[rng.multivariate_normal([0, 0], np.linalg.inv(p[0]))] for p in s.precisions])
        return s

    def spikes(s):
        sessions, labels = np.divmod(np.repeat(np.arange(4), rng.poisson(s.rates).ravel()), 2)
        scores = (
            s.means[labels]
            + (np.linalg.cholesky(np.linalg.inv(s.precisions))[labels] @ rng.standard_normal((len(labels), 1, 2, 1)))[
                ..., 0
            ]
        )
        values = scores @ (s.directions * s.lengths).T + rng.standard_normal((len(labels), 1, 3)) * s.noise**0.5
        present = rng.random(values.shape) > 0.2
        return [Batch(torch.tensor(values * present), torch.tensor(present), torch.tensor(sessions))]

    def statistics(s):
        sizes = [
            s.shape_prior,
            s.buffet,
            s.slab_precision,
            s.shapes[0],
            s.odds[0],
            s.noise[0],
            1 + s.rates.sum(),
            s.precisions[0, 0, 0, 0],
            (s.means**2).sum(),
        ]
        return [
            *np.log(sizes),
            s.present.mean(),
            s.popularity[0],
            s.unused,
            (s.lengths > 0).mean(),
            s.lengths.mean(),
            (s.directions**2).mean(),
        ]

    for _ in range(1200):
        s = from_prior()
        before = statistics(s)
        for _ in range(3):
            sampler.batches = spikes(s).copy
            sampler.sweep(s, rng, 0.0)
        ends.append([before, statistics(s)])
    assert_same_law(*np.swapaxes(ends, 0, 1))


def test_units_their_days_and_the_artifact_are_recovered(days):
    fit, waveforms, truth = days
    assert ari(truth, fit.labels_) > 0.99
    found = [np.bincount(fit.labels_[truth == unit]).argmax() for unit in range(5)]
    there = np.array([[(truth[waveforms.sessions == day] == unit).any() for unit in range(5)] for day in range(5)])
    assert not there.all()
    np.testing.assert_array_equal(fit.presence_[:, found] > 0.5, there)
    assert np.flatnonzero(fit.artifacts_).tolist() == [found[4]]
    np.testing.assert_allclose(fit.templates_[found[0]], waveforms.array[truth == 0].mean(0), atol=0.4)
    assert np.median(fit.template_sd_) == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(fit.session_rates_, fit.session_counts_ / 60, rtol=0.05)
    assert fit.refractory_violations_.max() < 0.005


def test_order_duplicates_and_the_unit_of_voltage_change_nothing(days):
    fit, waveforms, _ = days
    rows = np.random.default_rng(0).permutation(np.r_[np.arange(len(fit.labels_)), np.zeros(300, int), np.arange(200)])
    other = FocusedMixture().fit(Waveforms(waveforms.array[rows].astype(float) * 2.0**-20, waveforms.sessions[rows]))
    assert ari(other.labels_, fit.labels_[rows]) == 1
    assert other.bound_ == pytest.approx(fit.bound_)


def test_clipped_spikes_are_sorted_and_imputed_with_honest_error_bars(days):
    _, waveforms, truth = days
    damaged = clipped(waveforms, 150)
    fit = FocusedMixture().fit(damaged)
    assert ari(truth[:150], fit.labels_[:150]) > 0.97
    (values, sd), missing = fit.impute(damaged), np.isnan(damaged.array)
    assert ((values - waveforms.array)[missing] / sd[missing]).std() == pytest.approx(1, abs=0.07)
    np.testing.assert_array_equal(values[~missing], waveforms.array[~missing])
    assert not sd[~missing].any()


def test_new_spikes_are_sorted_and_the_focused_prior_predicts_them_no_worse_than_the_hdp(days):
    _, waveforms, truth = days
    train, test = (Waveforms(waveforms.array[start::2], waveforms.sessions[start::2]) for start in (0, 1))
    focused, hdp, dp = (FocusedMixture(prior=prior).fit(train) for prior in ("focused", "hdp", "dp"))
    assert ari(truth[1::2], focused.predict(test)) > 0.98
    assert ari(truth[1::2], focused.predict(Waveforms(test.array, np.full(len(test.array), "later")))) > 0.98
    assert focused.score(test) > hdp.score(test) - 0.01
    assert focused.score(test) > dp.score(test) + 0.1


def test_a_lower_noise_precision_gives_coarser_clusters(days):
    counts = [FocusedMixture(noise_precision=precision).fit(days[1]).n_clusters_ for precision in (1e-4, 1.0)]
    assert counts[0] < counts[1] == 5


def test_a_rare_unit_survives_and_minibatches_cover_spikes_beyond_the_search(monkeypatch):
    monkeypatch.setattr("torchclust.models.focused._variational.engine._SEARCH_SPIKES", 1500)
    monkeypatch.setattr("torchclust.models.focused._variational.spikes._BATCH_VALUES", 1 << 16)
    waveforms, truth = simulate.waveforms(3, 1, 1000, seed=0)
    rows = np.flatnonzero((truth != 1) | (np.cumsum(truth == 1) <= 40))
    fit = FocusedMixture().fit(Waveforms(waveforms.array[rows]))
    assert len(rows) > 2000
    assert ari(truth[rows], fit.labels_) > 0.99
    assert np.bincount(fit.labels_)[-1] == 40


def test_pieces_of_one_cloud_are_joined_and_separate_clouds_are_not():
    points = np.random.default_rng(0).standard_normal((900, 5)) + np.outer(np.arange(900) >= 600, [0, 6, 0, 0, 0])
    assert valleys.units(points, np.where(np.arange(900) >= 600, 2, points[:, 0] > 0), 3).tolist() == [0, 0, 1]


def test_the_sampler_gives_posteriors_of_both_numbers(days):
    with pytest.warns(UserWarning, match="not mixed"):
        fit = FocusedMixture("mcmc", seed=0, n_samples=20, mcmc={"warm_up": 10}).fit(days[1])
    assert fit.n_clusters_posterior_.argmax() == 5
    assert abs(fit.n_elements_posterior_.argmax() - days[0].dictionary_.shape[1]) <= 1
    np.testing.assert_array_equal(fit.presence_ > 0.5, days[0].presence_ > 0.5)


def test_waveforms_go_to_units_and_units_to_populations(days):
    fit = days[0]
    recording = fit.to_recording(0.5)
    assert (recording.n_neurons, recording.n_trials) == (4, 5)
    np.testing.assert_array_equal([trial.sum(1) for trial in recording.counts], fit.session_counts_[:, ~fit.artifacts_])
    # Within a day the simulated rates are constant. Over a few days they can rise and fall together by chance.
    fullest = max(recording.counts, key=lambda day: day.any(1).sum())
    assert MixDPFA(seed=0).fit(Recording(fullest[fullest.any(1)], 0.5)).n_clusters_ == 1
    pytest.importorskip("spikeinterface")
    sorting = fit.to_sorting(30_000)
    assert [len(sorting.get_unit_spike_train(0, segment_index=day)) for day in range(5)] == fit.session_counts_[
        :, 0
    ].tolist()
    with pytest.raises(InputError, match="times"):
        FocusedMixture().fit(Waveforms(days[1].array[:50])).to_recording(0.5)
