"""Clusters that are fitted in one batch, as on a GPU, against the compiled loops on each by itself."""

import math

import numpy as np
import pytest
import torch

from tests.models.mixdpfa import cases
from tests.models.mixdpfa.test_sweeps import assert_alike
from torchclust import Recording
from torchclust._utils import lockstep
from torchclust.data._counts import Counts
from torchclust.dynamics import AR1, Matern32
from torchclust.likelihoods import NegativeBinomial, Poisson, Tweedie
from torchclust.models.mixdpfa._variational import ascent, batch, building, bursts, own, whole
from torchclust.models.mixdpfa._variational.view import View


def clusters(likelihood, dynamics):
    """Of three sizes, with one or two factors, beside drift, on two trials with gaps. Some neurons have bursts."""
    counts = cases.side_by_side(cases.ring(0, 3, 4, bins=400), cases.loners(0, "bursting", 7, 400))[0]
    seen = np.random.default_rng(0).random(counts.shape) < 0.9
    data = Counts(Recording(np.split(counts, [80], 1), 0.05, np.split(seen, [80], 1)))
    state = whole.blank(data, likelihood, bursting=True)._replace(drift=own.new_drift(data))
    signals = whole.total_signal(data, state)
    found = []
    for rows, factors in ([0, 1, 2, 12, 15, 16], 1), ([3, 4, 5], 1), ([6, 7, 13, 14, 17, 18], 1), ([8, 9, 10, 11], 2):
        view = View(data, state, "clusters", torch.tensor(rows))
        piece = building.new_cluster(view, signals[rows], state.neurons.take(view.rows), factors, dynamics)
        found.append((view, bursts.renewed(view, ascent.settle(view, piece, 1, 0.0))))
    return found


def both_ways(function, tasks, monkeypatch):
    apart = [function(task) for task in tasks]
    monkeypatch.setenv("TORCHCLUST_SOLVER", "torch")
    return apart, lockstep.mapped(function, tasks, "clusters")


@pytest.mark.parametrize(
    ("likelihood", "dynamics"), [(NegativeBinomial(), AR1()), (Poisson(), Matern32()), (Tweedie(), AR1())]
)
def test_a_batch_takes_the_steps_that_each_cluster_takes_alone(likelihood, dynamics, monkeypatch):
    def work(task):
        (view, piece), sweeps = task
        piece = ascent.settle(view, ascent.measure(view, piece.term, piece.neurons), sweeps, 0.0)
        refitted = ascent.refitted(view, piece.term, piece.neurons, 1, learn_emission=True, learn_bursts=True)
        return piece, ascent.bounds_given_latents(view, *refitted), ascent.pooled(view, *refitted)

    sizes = []
    joined = batch.joined
    monkeypatch.setattr(batch, "joined", lambda terms: sizes.append(len(terms)) or joined(terms))
    tasks = list(zip(clusters(likelihood, dynamics), [2, 1, 2, 1], strict=True))
    for alone, together in zip(*both_ways(work, tasks, monkeypatch), strict=True):
        assert together[0].bound == pytest.approx(alone[0].bound, abs=0.05)
        assert_alike(together, alone)
    assert max(sizes) == 3


def test_each_cluster_of_a_batch_has_its_own_step_and_its_own_leaps(monkeypatch):
    def work(task):
        (view, piece), step, drop = task
        neurons = piece.neurons._replace(baseline=piece.neurons.baseline - drop)
        return ascent.settle(view, ascent.measure(view, piece.term, neurons)._replace(step=step), 1, 0.0)

    tasks = list(zip(clusters(Poisson(), AR1()), [0.3, 1.6, 1.0, 0.5], [0, 5, 4, 0], strict=True))
    assert sum(piece.neurons.has_bursts for (_, piece), _, _ in tasks[:3]) == 2
    assert_alike(*both_ways(work, tasks, monkeypatch))


@pytest.mark.parametrize("field", ["latents", "loadings"])
def test_a_cluster_that_overflows_leaves_the_rest_of_its_batch_alone(field, monkeypatch):
    def work(task):
        view, piece = task
        return ascent.settle(view, ascent.measure(view, piece.term, piece.neurons), 1, 0.0)

    (view, piece), *rest = clusters(NegativeBinomial(), AR1())
    term = piece.term._replace(loadings=piece.term.loadings * math.inf)
    if field == "latents":
        term = piece.term._replace(process=piece.term.process._replace(mean=piece.term.process.mean * math.inf))
    apart, together = both_ways(work, [(view, piece._replace(term=term)), *rest], monkeypatch)
    assert ascent.measure(view, term, piece.neurons).bound == -math.inf
    assert_alike(together[1:], apart[1:])
