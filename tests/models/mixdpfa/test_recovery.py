"""What mixDPFA finds in data whose truth is known."""

import numpy as np
import pytest

from tests.helpers import ari
from tests.models.mixdpfa.test_bound import PAPER, graded_recording
from torchclust import DataWarning, InputError, MixDPFA, Recording, simulate


@pytest.fixture(scope="module")
def easy():
    return simulate.populations((7, 6, 5), 1800, seed=0)


@pytest.mark.parametrize(
    "options", [{}, PAPER, {"init": "one"}, {"init": "singletons"}, {"prior": "dp"}, {"dynamics": "matern"}]
)
@pytest.mark.long
def test_populations_are_found_from_any_start(easy, options):
    fit = MixDPFA(seed=0, **options).fit(easy[0])
    assert ari(easy[1], fit.labels_) == 1
    assert fit.n_populations_ == 3


@pytest.mark.parametrize("n_clusters", [1, 2, 5])
@pytest.mark.long
def test_a_given_number_of_clusters_is_kept(easy, n_clusters):
    labels = MixDPFA(n_clusters, seed=0).fit(easy[0]).labels_
    assert labels.max() + 1 == n_clusters
    assert len(set(zip(labels, easy[1], strict=True))) == max(n_clusters, 3)  # it only joins or only divides


def test_factors_alone_tell_populations_apart_and_their_number_is_inferred():
    recording, truth = simulate.populations((14, 14, 14), 1600, population_sd=0, factor_sd=0.6, seed=1)
    fit = MixDPFA(seed=0).fit(recording)
    assert ari(truth, fit.labels_) > 0.9
    assert fit.latent_dims_[:3].tolist() == [2, 2, 2]


def test_populations_without_factors_get_none():
    assert MixDPFA(seed=0).fit(simulate.populations((8, 8), 600, latent_dim=0, seed=0)[0]).latent_dims_.tolist() == [
        0,
        0,
    ]


def test_overdispersion_is_chosen_only_where_it_is(easy):
    assert not MixDPFA(seed=0).fit(easy[0]).dispersion_.any()
    fit = MixDPFA(seed=0).fit(simulate.populations((7, 6, 5), 800, dispersion=0.5, seed=0)[0])
    assert fit.n_clusters_ == 3
    assert np.median(fit.dispersion_) == pytest.approx(0.5, abs=0.08)


@pytest.mark.long
def test_a_shared_drive_does_not_swallow_the_populations():
    recording, truth = simulate.populations((10,) * 5, 2000, population_sd=0.4, factor_sd=0.3, shared_sd=0.7, seed=0)
    fit = MixDPFA(seed=0).fit(recording)
    assert fit.n_shared_ == 1
    assert ari(truth, fit.labels_) > 0.9


def test_graded_populations_are_found_by_their_loadings():
    assert ari(np.arange(36) // 12, MixDPFA(seed=0, n_shared=3, latent_dim=0).fit(graded_recording()).labels_) > 0.9


@pytest.mark.parametrize(("rank", "finding"), [(0, "no populations"), (4, "1 distinct group; it is a continuum")])
def test_data_without_clusters_say_so(rank, finding):
    rng = np.random.default_rng(0)
    log_rate = rng.normal(0, 0.7, (50, 1)) + rng.normal(size=(50, rank)) @ simulate._curves(rng, rank, 2000, 0.3)
    fit = MixDPFA(seed=0).fit(Recording(rng.poisson(np.exp(log_rate)), 0.05))
    assert finding in fit.summary()


def test_too_few_spikes_are_named_in_the_summary():
    assert (
        "too few spikes" in MixDPFA(seed=0).fit(simulate.populations((6, 6), 300, baseline=-2.8, seed=0)[0]).summary()
    )


def test_a_covariate_is_regressed_out_before_clustering():
    rng, truth = np.random.default_rng(0), np.arange(20) % 2
    speed, weights = 10 + 4 * simulate._curves(rng, 1, 800, 1.0), np.repeat([0.2, -0.2], 10)
    log_rate = simulate._curves(rng, 2, 800, 0.4)[truth] + weights[:, None] * (speed - 10)
    fit = MixDPFA(seed=0).fit(Recording(rng.poisson(np.exp(log_rate)), 0.05, covariates=speed))
    assert ari(truth, fit.labels_) == 1
    np.testing.assert_allclose(fit.covariate_weights_[:, 0], weights, atol=0.06)


def test_latents_obey_the_constraints_rebuild_the_rates_and_cover_the_truth():
    rng = np.random.default_rng(0)
    baseline, factor = simulate._curves(rng, 2, 800, 0.5)
    loadings = np.linspace(-1.5, 1.5, 12)[:, None]
    fit = MixDPFA(1, 1, 0, "poisson", seed=0).fit(Recording(rng.poisson(np.exp(baseline + loadings * factor)), 0.05))
    latents, (lower, upper) = fit.latents_[0], fit.latent_bands(0.95)[0]
    np.testing.assert_allclose(latents.mean(1), 0, atol=1e-12)
    rebuilt = fit.baselines_[:, None] + latents[0] + fit.loadings_ @ latents[1:]
    assert np.abs(np.log(fit.rates_) - rebuilt).max() < 0.1  # the rest is half the posterior variance
    assert np.mean((lower[0] < baseline) & (baseline < upper[0])) > 0.9
    assert abs(np.corrcoef(latents[1], factor)[0, 1]) > 0.97


def test_memberships_are_calibrated_for_a_given_number():
    stated, right = [], []
    for seed in range(4):
        recording, truth = simulate.populations(
            (40, 40, 40), 400, baseline=-2.6, population_sd=0.6, latent_dim=0, seed=seed
        )
        fit = MixDPFA(3, 0, 0, "poisson", seed=0).fit(recording)
        names = np.array([np.bincount(truth[fit.labels_ == k]).argmax() for k in range(3)])
        stated.append(fit.membership_.max(1))
        right.append(names[fit.membership_.argmax(1)] == truth)
    stated, right = np.concatenate(stated), np.concatenate(right)
    doubtful = (stated > 0.6) & (stated < 0.95)
    assert doubtful.sum() > 40
    assert abs(right[doubtful].mean() - stated[doubtful].mean()) < 3 * 0.4 / doubtful.sum() ** 0.5


def test_rates_stay_tame_where_a_whole_population_is_hidden(easy):
    observed = np.ones((18, 1800), bool)
    observed[easy[1] == 0, 200:400] = False
    rates = MixDPFA(seed=0).fit(Recording(easy[0].counts, 0.05, observed)).rates_
    assert rates[~observed].max() < rates[observed].max()


def test_new_neurons_and_new_stretches(easy):
    counts, truth = easy[0].counts, easy[1]
    left_out = np.unique(truth, return_index=True)[1]
    kept = np.setdiff1d(np.arange(18), left_out)
    fit = MixDPFA(seed=0).fit(Recording(counts[kept], 0.05))
    assert ari(truth[np.r_[kept, left_out]], np.r_[fit.labels_, fit.predict(Recording(counts[left_out], 0.05))]) == 1
    for new, old in zip(fit.transform(Recording(counts[kept, 100:300], 0.05)), fit.latents_, strict=True):
        assert np.abs(new[0] - old[0, 100:300])[20:-20].max() < 0.1
    with pytest.raises(InputError, match="same time range"):
        fit.predict(Recording(counts[:2, :50], 0.05))


def test_new_neurons_of_graded_populations():
    counts = graded_recording().counts
    fit = MixDPFA(seed=0, n_shared=3, latent_dim=0, alpha=1).fit(Recording(counts[1:], 0.05))
    assert fit.predict(Recording(counts[:1], 0.05))[0] == fit.labels_[0]


def test_odd_neurons_keep_their_rows(easy):
    odd = np.zeros((5, 1800))
    odd[1, 7], odd[2], odd[3], odd[4, 300] = 1, 3, easy[0].counts[0], 500
    recording = Recording(np.vstack([odd, easy[0].counts]), 0.05, unit_ids=[f"u{i}" for i in range(23)])
    with pytest.warns(DataWarning, match="u0, u1\\.") as caught:
        fit = MixDPFA(seed=0).fit(recording)
    assert len(caught) == 1
    assert np.isfinite(fit.rates_).all() and np.isfinite(fit.bound_)
    assert ari(easy[1], fit.labels_[5:]) > 0.85
    assert fit.independent_[:3].all()


def test_fractional_activity_points_to_the_way_to_fit_it(easy):
    with pytest.raises(InputError, match=r"from_activity.*MixPLDS"):
        MixDPFA().fit(Recording(easy[0].counts / 2, 0.05))
