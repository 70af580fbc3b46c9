"""Recordings whose neurons are searched a sample at a time. Here the samples are small."""

import numpy as np
import pytest

from tests.helpers import ari
from tests.models.mixdpfa import cases
from torchclust import MixDPFA, Recording
from torchclust._dependence.cores import Cores
from torchclust.training._run import plain_trainer

SAMPLED = 36


@pytest.fixture(autouse=True)
def compared(monkeypatch):
    """The numbers of neurons for which all pairs were held."""
    monkeypatch.setattr("torchclust.models.mixdpfa._search.finishing.MOST_SEARCHED", 40)
    monkeypatch.setattr("torchclust._dependence.groups.MOST_COMPARED", SAMPLED)
    sizes, start = [], Cores.__init__
    monkeypatch.setattr(
        Cores, "__init__", lambda self, bands, rows: sizes.append(len(rows)) or start(self, bands, rows)
    )
    return sizes


def test_graded_separate_and_independent_neurons_find_their_places(compared):
    counts, truth = cases.side_by_side(
        cases.ring(0, 3, 24), cases.separate(0, (16, 14)), cases.loners(0, "wandering", 12)
    )
    fit = cases.fit(counts)
    assert ari(truth, cases.groups(fit)) > 0.95
    assert max(compared) <= SAMPLED
    assert fit.converged_
    assert (fit.membership_.argmax(1) == fit.labels_).all()
    assert sorted(fit.order_) == list(range(len(truth)))


def test_the_evidence_is_that_of_all_members_and_not_of_the_sample_alone(monkeypatch):
    counts, truth = cases.separate(0, (60, 50, 40), 600)
    sampled = cases.fit(counts)
    monkeypatch.undo()
    whole = cases.fit(counts)
    assert ari(truth, sampled.labels_) > 0.95 and ari(truth, whole.labels_) > 0.95
    ratios = sampled.evidence_[:3] / whole.evidence_[:3]
    assert ratios.min() > 0.7 and ratios.max() < 1.15


def test_a_small_population_is_not_lost_to_the_sample():
    counts, truth, _ = cases.assemblies(0, [range(5), range(5, 10)], 240, 3000)
    assert ari(truth, cases.groups(cases.fit(counts))) == 1


@pytest.mark.parametrize("kind", ["wandering", "bursting"])
def test_neurons_that_are_picked_for_their_correlations_are_no_population_for_that(kind):
    assert cases.fit(cases.loners(0, kind, 200, 800)[0]).n_populations_ == 0


def test_given_labels_and_a_given_number_hold_for_all_neurons():
    counts, truth = cases.separate(0, (40, 30, 3), 600)
    assert ari(truth, MixDPFA(seed=0).fit(Recording(counts, 0.05), labels=truth).labels_) == 1
    assert ari(truth[:70], cases.fit(counts[:70], n_clusters=2).labels_) == 1


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
@pytest.mark.parametrize(
    "options", [{"inference": "amortized"}, {"inference": "mcmc", "n_samples": 10, "mcmc": {"warm_up": 3}}]
)
@pytest.mark.long
def test_the_other_engines_start_from_it(options):
    counts, truth = cases.separate(0, (26, 22), 500)
    assert ari(truth, cases.groups(cases.fit(counts, **options))) == 1


@pytest.mark.filterwarnings("ignore:The fit stopped")
@pytest.mark.long
def test_it_resumes_from_any_step(tmp_path):
    rng = np.random.default_rng(0)
    recording = Recording(cases.separate(0, (26, 22), 500)[0], 0.05, covariates=rng.normal(size=(1, 500)))
    whole = MixDPFA(seed=0).fit(recording)
    for steps in range(1, len(whole.history_["bound"]), 2):
        trainer = plain_trainer(max_epochs=steps)
        assert not MixDPFA(seed=0).fit(recording, trainer).converged_
        trainer.save_checkpoint(tmp_path / "step.ckpt")
        assert MixDPFA(seed=0).fit(recording, resume=tmp_path / "step.ckpt").bound_ == pytest.approx(whole.bound_)
