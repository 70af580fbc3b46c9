"""Chains start apart, and those that do not move fail."""

import itertools

import numpy as np
import pytest

import torchclust as tc
from tests.base.cases import CASES, fitted
from torchclust.base._result import Draws
from torchclust.base._sampling import unmixed
from torchclust.mcmc._diagnostics import disagreement
from torchclust.mcmc._starts import scattered

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")


class Still(tc.mcmc.Sampler):
    def __init__(self, noise=0.0):
        super().__init__()
        self.noise = noise

    def start(self, data, fit, rng):
        return {"labels": fit.labels_}

    def sweep(self, state, rng, adapt):
        return {"log_density": self.noise * rng.normal()}


@pytest.mark.parametrize(
    ("noise", "failing"), [(0.0, "log_density, clusters, partition"), (1.0, "clusters, partition")]
)
def test_a_sampler_that_never_moves_fails(noise, failing):
    with pytest.warns(tc.ConvergenceWarning, match=f"in {failing} "):
        fit = tc.MixDPFA(inference="mcmc", sampler=Still(noise), seed=0).fit(CASES["mixdpfa"].simulation()[0])
    assert not fit.converged_ and fit.diagnostics_["partition"]["r_hat"] == np.inf


def test_chains_in_different_partitions_fail_although_their_figures_agree():
    first, second, start = np.array([[0, 0, 1, 1], [0, 1, 0, 1], [0, 0, 0, 0]])
    traces = {"log_density": np.random.default_rng(0).normal(size=(2, 200)), "clusters": np.full((2, 200), 2.0)}

    def failing(*ends):
        return unmixed(Draws(np.array(ends)[:, None].repeat(200, 1), traces, np.array([first, start])))

    assert failing(first, second) == ["partition"]
    assert failing(first, 1 - first) == []  # the names of the clusters do not count


def test_the_disagreement_counts_pairs():
    first, second = np.random.default_rng(0).integers(4, size=(2, 30))
    pairs = itertools.combinations(range(30), 2)
    assert disagreement(first, second) == sum((first[a] == first[b]) != (second[a] == second[b]) for a, b in pairs)


@pytest.mark.parametrize("sizes", [(1, 1), (2, 1), (5,), (6, 6), (9, 4, 4, 1)])
def test_a_scattered_start_keeps_a_fixed_number_and_the_priors_limit(sizes):
    labels = np.repeat(np.arange(len(sizes)), sizes)
    for rng in map(np.random.default_rng, range(20)):
        assert len(np.unique(scattered(labels, rng, fixed_number=True))) == len(sizes)
        assert scattered(labels, rng, tc.priors.FiniteDirichlet(len(sizes))).max() < len(sizes)
        assert disagreement(labels, scattered(labels, rng)) > 0


@pytest.mark.parametrize("name", [name for name in CASES if "mcmc" in name])
def test_every_familys_chains_start_apart_and_meet(name):
    draws = fitted(name)[0]._draws
    assert disagreement(*draws.starts) > 2 * disagreement(*draws.labels[:, -1])
