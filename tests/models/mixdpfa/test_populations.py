"""With default settings, mixDPFA reports the populations that are there, and no others."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.cluster.hierarchy import fcluster, is_monotonic, is_valid_linkage
from scipy.stats import spearmanr

import torchclust as tc
from tests.helpers import ari, pyro_elbo
from tests.models.mixdpfa import cases
from tests.models.mixdpfa.cases import fit, groups

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")
ENGINES = [{}, {"inference": "amortized"}, {"inference": "mcmc", "n_samples": 20, "mcmc": {"warm_up": 5, "chains": 1}}]


@pytest.fixture(scope="module")
def mixed():
    """A graded block, two separate populations and independent neurons, in one recording."""
    parts = cases.ring(0, 3, 8), cases.separate(0, (7, 5)), cases.loners(0, "wandering", 10)
    counts, truth = cases.side_by_side(*parts)
    return fit(counts), counts, truth


@pytest.mark.parametrize("kind", ["wandering", "bursting", "rhythmic"])
@pytest.mark.parametrize("seed", [0, 1])
def test_independent_neurons_form_no_population(kind, seed):
    result = fit(cases.loners(seed, kind)[0])
    assert result.n_populations_ == 0
    assert result.independent_.all() and not result.labels_.any()


@pytest.mark.parametrize("options", ENGINES)
def test_no_populations_is_an_answer_that_every_result_gives(options, tmp_path):
    counts = cases.loners(2, "wandering", 12, 600)[0]
    recording = tc.Recording(counts, 0.05)
    fit(counts, **options).save(tmp_path / "fit.npz")
    result = tc.load_fit(tmp_path / "fit.npz")
    assert "Found no populations" in result.summary() and result.converged_
    assert result.to_pandas().independent.all()
    assert not result.members_.any() and not result.activity_.any() and not result.transform(recording)[0].any()
    np.testing.assert_array_equal(result.similarity_, np.eye(12))
    assert result.linkage_.shape == (0, 4) and not result.cut(2).any() and sorted(result.order_) == list(range(12))
    assert not result.predict(recording).any()
    assert np.corrcoef(result.rates_.ravel(), counts.ravel())[0, 1] > 0.5  # each neuron's own fluctuations are fitted
    figure = result.plot()
    assert "No populations" in [text.get_text() for ax in figure.axes for text in ax.texts]
    plt.close(figure)


def test_one_recording_holds_both_kinds_and_independent_neurons(mixed):
    result, _, truth = mixed
    assert ari(truth, groups(result)) > 0.93
    assert result.n_populations_ == 5 and result.n_clusters_ == 6
    assert result.independent_[truth < 0].mean() >= 0.9
    assert all(word in result.summary() for word in ("graded", "separate", "independent", "clear gaps"))
    assert not result.shared_loadings_[24:36].any()
    assert result.similarity_[np.ix_(truth < 0, truth < 0)][np.triu_indices(10, 1)].mean() < 0.05


def test_groups_on_a_ring_are_sure():
    counts, truth = cases.ring(1)
    result = fit(counts)
    assert ari(truth, result.labels_) > 0.93
    assert np.mean(result.membership_.max(1) > 0.9) > 0.85


def test_two_small_groups_in_antiphase_are_two_populations():
    counts, truth = cases.ring(0, 2, 6)
    assert ari(truth, groups(fit(counts))) == 1


@pytest.mark.parametrize("options", ENGINES[1:])
@pytest.mark.long
def test_the_other_engines_give_the_same_kind_of_answer(mixed, options):
    expected, counts, _ = mixed
    result = fit(counts, **options)
    assert ari(groups(expected), groups(result)) > 0.93
    assert result.n_populations_ == 5
    for label in np.unique(result.labels_[~result.independent_]):
        match = np.bincount(expected.labels_[result.labels_ == label]).argmax()
        assert np.corrcoef(result.activity_[label], expected.activity_[match])[0, 1] > 0.9
    assert np.corrcoef(np.log(result.rates_).ravel(), np.log(expected.rates_).ravel())[0, 1] > 0.95


def test_the_tree_parts_independent_blocks_at_its_top(mixed):
    result, _, truth = mixed
    placed, block = (truth >= 0) & ~result.independent_, np.maximum(truth - 2, 0)
    assert ari(block[placed], result.cut(3)[placed]) == 1
    np.testing.assert_array_equal(result.cut(5), result.labels_)
    np.testing.assert_array_equal(result.cut(50), result.labels_)
    assert is_valid_linkage(result.linkage_) and is_monotonic(result.linkage_)
    leaf = np.unique(result.labels_[placed], return_inverse=True)[1]
    assert ari(fcluster(result.linkage_, 1.0, "distance")[leaf], block[placed]) == 1
    with pytest.raises(tc.InputError, match="n=0"):
        result.cut(0)


def test_the_order_keeps_every_branch_together(mixed):
    result = mixed[0]
    assert sorted(result.order_) == list(range(46))
    for count in range(1, 6):
        assert np.count_nonzero(np.diff(result.cut(count)[result.order_])) == count
    assert result.independent_[result.order_][-1]


def test_the_order_shows_a_sequence():
    counts, place = cases.sequence(0)
    assert spearmanr(place[fit(counts).order_], np.arange(24))[0] > 0.9


def test_pyro_states_the_whole_fitted_model(mixed):
    result, counts, _ = mixed
    elbo, error = pyro_elbo(result.to_pyro(tc.Recording(counts, 0.05)), 40)
    slack = 0.004 * counts[result.dispersion_ > 0].size  # what Jensen's inequality costs the negative binomial
    assert -4 * error - 1 < elbo - result.bound_ < 4 * error + 1 + slack


def test_new_neurons_find_their_population_or_none(mixed):
    _, counts, truth = mixed
    left_out = np.unique(truth, return_index=True)[1]
    kept = np.setdiff1d(np.arange(46), left_out)
    result = fit(counts[kept])
    expected = [np.bincount(result.labels_[truth[kept] == label]).argmax() for label in truth[left_out]]
    assert result.predict(tc.Recording(counts[left_out], 0.05)).tolist() == expected


def test_a_population_beats_its_members_own_bursts():
    rng, truth = np.random.default_rng(0), np.arange(16) // 8
    counts = rng.poisson(np.exp(0.6 * cases.paths(rng, 2, 1200, (2, 5))[truth] + 0.6 * cases.paths(rng, 16, 1200)))
    result = fit(counts)
    assert ari(truth, groups(result)) == 1
    without = fit(counts, drift=False)  # which spends factors on single neurons
    assert 2 * result.latent_dims_.sum() <= without.latent_dims_.sum()
    assert result.bound_ > without.bound_


def test_brief_assemblies_are_found_and_followed_through_new_data():
    counts, truth, events = cases.assemblies(0, [range(6), range(6, 12)], 20, bins=6000)
    result = fit(counts[:, :4000])
    assert ari(truth, groups(result)) == 1
    later = result.transform(tc.Recording(counts[:, 4000:], 0.05), "activity")
    for activity, happened in ((result.activity_, events[:, :4000]), (later, events[:, 4000:])):
        for label, when in zip(result.labels_[[0, 6]], happened, strict=True):
            assert when[activity[label].argsort()[-when.sum() :]].mean() > 0.75


@pytest.mark.parametrize("members", [[range(8), range(6, 14), range(12, 20)], [range(6), range(5, 11)]])
def test_a_neuron_may_take_part_in_two_assemblies(members):
    counts = cases.assemblies(1, members, 26, chance=0.02)[0]
    result = fit(counts)
    found = [np.flatnonzero(column).tolist() for column in result.members_.T if column.any()]
    assert sorted(found) == [list(rows) for rows in members]
    np.testing.assert_array_equal(result.participation_ > 0, result.members_)
    assert "more than one population" in result.summary()


def test_a_rare_event_is_not_lost_to_the_excerpt(monkeypatch):
    monkeypatch.setattr("torchclust.models.mixdpfa._search.excerpt._BINS", (800, 800))
    counts, truth, events = cases.assemblies(0, [range(7)], 14, bins=30_000, chance=0.0007, spikes=3)
    result = fit(counts)
    assert ari(truth, groups(result)) == 1 and result.n_populations_ == 1
    assert events[0, result.activity_[result.labels_[0]].argsort()[-events.sum() :]].mean() > 0.8


def test_populations_of_very_different_time_scales_are_found_together():
    slow = cases.separate(0, (6,), 6000, -2.0, smoothness=(60, 80))
    brief = cases.assemblies(0, [range(6)], 8, 6000)[:2]
    counts, truth = cases.side_by_side(slow, brief)
    assert ari(truth, groups(fit(counts))) == 1


def test_the_number_of_populations_has_no_cap():
    counts, truth = cases.separate(0, (3,) * 105, 500, 1.0, smoothness=(1, 1.5))
    result = fit(counts, latent_dim=0, drift=False)
    assert result.n_populations_ > 100 and ari(truth, groups(result)) > 0.97


def test_following_one_covariate_is_no_population():
    rng = np.random.default_rng(0)
    speed = cases.paths(rng, 1, 1200)
    recording = tc.Recording(rng.poisson(np.exp(rng.uniform(0.3, 0.9, (16, 1)) * speed)), 0.05, covariates=speed)
    assert tc.MixDPFA(seed=0).fit(recording).n_populations_ == 0
    assert fit(recording.counts).n_populations_ == 1


def test_a_given_number_places_every_neuron_but_says_what_is_chance():
    result = fit(cases.loners(0, "wandering", 10, 600)[0], n_clusters=2)
    assert result.n_clusters_ == result.n_populations_ == 2 and not result.independent_.any()
    assert "no more than chance" in result.summary()


def test_the_resolution_sets_how_finely_a_continuum_is_cut():
    counts = cases.ring(0, 100, 1, scatter=0.02, bins=600)[0]
    coarse, fine = (fit(counts, resolution=resolution) for resolution in (0.6, 0.1))
    assert fine.n_populations_ > coarse.n_populations_ > 1
    assert "resolution=0.1" in fine.summary()


@pytest.mark.parametrize(
    "simulation",
    [
        lambda seed: cases.separate(seed, (30, 30, 30), 600, -3.0, smoothness=(3, 6)),
        lambda seed: cases.ring(seed, 4, 30, scatter=0.42, bins=600),
    ],
    ids=["separate", "graded"],
)
@pytest.mark.long
def test_memberships_are_calibrated(simulation):
    found = [cases.stated_and_right(fit(counts, alpha=1), truth) for counts, truth in map(simulation, range(4))]
    stated, right = (np.concatenate(part) for part in zip(*found, strict=True))
    doubtful = (stated > 0.6) & (stated < 0.95)
    assert doubtful.sum() > 30
    assert abs(right[doubtful].mean() - stated[doubtful].mean()) < 3 * 0.4 / doubtful.sum() ** 0.5
