"""Types that are time courses: their algebra against dense matrices, and what they tell apart."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

import torchclust as tc
from tests.helpers import ari
from torchclust.models.dpnssm._variational.courses import Courses
from torchclust.models.dpnssm.state import BREADTHS, DEVIATIONS, GAINS, SIZES, Series

TIME = np.arange(75) * 0.02 - 0.49


def step(start, stop, fold):
    return np.log(fold) * ((start < TIME) & (stop > TIME))


ON = step(0.06, 0.2, 3)
COURSES = {
    "excited, sustained": TIME.clip(0) * np.log(3),
    "inhibited, sustained": step(0.6, 1, 1 / 3),
    "excited, transient": ON,
    "excited, transient, then excited again": ON * 1.4 + step(0.6, 0.76, 3),
    "excited, transient, then inhibited": ON * 1.3 + step(0.2, 1, 0.45),
    "excited, sustained, after being inhibited": step(0, 0.1, 0.3) + step(0.1, 1, 4),
    "unresponsive": 0 * TIME,
}


def test_the_potentials_match_sampling_from_the_prior():
    rng = np.random.default_rng(0)
    counts = rng.binomial(400, expit(-3 + np.array([[0.3, 0.6, 0.2]]))).astype(float)
    series = Series(counts, np.full((1, 3), 400.0), np.array([-3.0]), np.array([0.02]))
    table, white, deviation = Courses(series), np.array([0.3, 0.1, -0.2]), 4
    own = np.sqrt(DEVIATIONS.values[deviation]) * rng.normal(size=(200_000, 3))
    baselines = stats.beta(*series.baseline_counts()).rvs((200_000, 1), rng)
    log_odds = np.log(baselines / (1 - baselines)) + (white + own) @ table.windows.root.T
    exact = logsumexp(stats.binom.logpmf(counts, 400, expit(log_odds)).sum(1)) - np.log(200_000)
    level, shift, precision = (part[deviation, 0] for part in (table.level, table.shift, table.precision))
    assert level + shift @ white - white @ precision.reshape(3, 3) @ white / 2 == pytest.approx(exact, abs=0.05)


def test_a_types_bound_lies_just_below_its_evidence_by_enumeration():
    counts = np.random.default_rng(0).binomial(300, expit(-3 + np.outer([1, 1.3], [0.3, 0.9, 0.5]))).astype(float)
    table = Courses(Series(counts, np.full((2, 3), 300.0), np.full(2, -3.0), np.full(2, 0.02)))
    course = table.posterior(np.ones(2))
    level, shift, precision = (part[course.deviation] for part in (table.level, table.shift, table.precision))
    pairs = np.stack(np.meshgrid(GAINS.values, GAINS.values), -1).reshape(-1, 2)
    terms = []
    for size, log_prior in zip(SIZES.values, logsumexp(SIZES.log_prior.T + BREADTHS.log_prior, 1), strict=True):
        total, pull = np.eye(3) + size * (pairs**2 @ precision).reshape(-1, 3, 3), pairs @ shift
        fit = size * (pull * np.linalg.solve(total, pull[..., None])[..., 0]).sum(1) - np.linalg.slogdet(total)[1]
        terms.append(log_prior + fit / 2 + np.add.outer(GAINS.log_prior, GAINS.log_prior).ravel())
    exact = logsumexp(terms) + level.sum() + DEVIATIONS.log_prior[course.deviation]
    assert exact - 1 < course.evidence < exact


@pytest.fixture(scope="module")
def shapes():
    rng, truth = np.random.default_rng(0), np.arange(8 * len(COURSES)) % len(COURSES)
    gains = np.geomspace(0.75, 1.35, len(truth))
    rates = 0.25 * np.exp(gains[:, None] * np.array(list(COURSES.values()))[truth])
    recording = tc.Recording(rng.poisson(rates, (120, *rates.shape)), 0.02)
    return tc.DPnSSM(0.5).fit(recording), recording, truth, gains


def test_types_are_shapes_whatever_the_gain_and_the_words_describe_them_whole(shapes):
    fit, _, truth, gains = shapes
    assert ari(truth, fit.labels_) == 1
    order = fit.labels_[: len(COURSES)]
    assert [fit.response_types_[k] for k in order] == list(COURSES)
    assert np.median(np.abs(fit.time_courses_[order] - np.array(list(COURSES.values()))[:, 25:]), 1).max() < 0.15
    assert fit.latency_[order[1]] == pytest.approx(0.6, abs=0.03)
    assert np.corrcoef(fit.to_pandas()["own_gain"][truth == 5], gains[truth == 5])[0, 1] > 0.9


def test_each_neuron_has_its_own_latency_and_jump(shapes):
    fit, _, truth, gains = shapes
    table = fit.to_pandas()
    late, jumps = table[truth == 1], -np.log(3) * gains[truth == 1]
    np.testing.assert_allclose(late["own_latency"], 0.6, atol=0.05)
    assert ((late["own_jump_low"] < jumps) & (jumps < late["own_jump_high"])).sum() >= 6
    assert table["own_latency"][truth == 6].isna().all()


def test_shorter_trials_can_be_scored(shapes):
    fit, recording, _, _ = shapes
    assert 0 < fit.score(tc.Recording(recording.counts[..., :50], 0.02)) != fit.score(recording)


def test_neurons_with_preferences_of_their_own_are_not_unresponsive():
    rng, objects = np.random.default_rng(0), np.arange(200) % 5
    tuning = 0.6 * rng.normal(size=(40, 5)) * (np.arange(40) >= 15)[:, None]
    counts = rng.poisson(0.2 * np.exp(tuning.T[objects][..., None] * (TIME > 0.1)))
    fit = tc.DPnSSM(0.5).fit(tc.Recording(counts, 0.02, conditions=objects))
    is_still = np.array(fit.response_types_)[fit.labels_] == "unresponsive"
    assert is_still[:15].sum() >= 14 and is_still[15:].sum() <= 1
    assert "own_jump_4" in fit.to_pandas()
    assert len(tc.plot.responses(fit, clusters=0).get_legend().get_texts()) == 5
    assert len(tc.plot.responses(fit, conditions=[1, 3]).lines) == 4 * fit.n_clusters_ + 1
    with pytest.raises(tc.InputError, match="0, 1, 2, 3, 4"):
        tc.plot.responses(fit, conditions="face")
    plt.close("all")


@pytest.mark.parametrize("kind", ["steady", "gains", "shared fluctuations"])
def test_without_a_response_none_is_reported(kind):
    reported = []
    for rng in map(np.random.default_rng, range(10)):
        rates = np.geomspace(0.01, 1, 20)[:, None] * np.ones((30, 1, 75))
        if kind == "gains":
            rates *= rng.gamma(3, 1 / 3, (30, 20, 1))
        elif kind == "shared fluctuations":
            rates *= rng.gamma(4, 1 / 4, (30, 1, 5)).repeat(15, 2)
        reported.append(set(tc.DPnSSM(0.5).fit(tc.Recording(rng.poisson(rates), 0.02)).response_types_))
    assert sum(each != {"unresponsive"} for each in reported) <= 1
