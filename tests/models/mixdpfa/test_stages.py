"""Single decisions of the screen and the search, on inputs that are made to need them."""

import numpy as np
import pytest
import torch

from tests.helpers import ari
from tests.models.mixdpfa import cases
from torchclust import Recording, priors
from torchclust.data._counts import Counts
from torchclust.likelihoods._counts import Poisson
from torchclust.models.mixdpfa._dependence import blocks
from torchclust.models.mixdpfa._dependence.evidence import LeftOut
from torchclust.models.mixdpfa._variational import gaps, screening, whole
from torchclust.models.mixdpfa._variational.engine import Variational
from torchclust.models.mixdpfa._variational.scope import Scope
from torchclust.models.mixdpfa._variational.search import Search
from torchclust.models.mixdpfa._variational.settings import Settings


def screened(sizes, evidence):
    """Blocks of these sizes, in which each neuron has its block's row of the (blocks, blocks) evidence."""
    labels = np.repeat(np.arange(len(sizes)), sizes)
    everyone = np.ones(len(labels), bool)
    return blocks.Blocks.of(labels, np.array(evidence, float)[labels], everyone, ~everyone)


def test_only_a_faint_block_that_depends_on_a_host_is_its_satellite():
    # After the host: faint and linked, faint and apart, firm and linked.
    found = screened((20, 2, 2, 6), [[9, -3, -3, -3], [3, 4, -3, -3], [-3, -3, 4, -3], [3, -3, -3, 9]])
    shown = LeftOut(found.evidence, np.full(30, 8.0), np.zeros(30), np.ones(30), 30)
    assert blocks.with_satellites([np.arange(20)], found, shown)[0].tolist() == list(range(22))


def test_small_blocks_do_not_blur_a_large_one():
    alike = [[5, 4], [4, 5]]
    assert screening.in_faint_set(screened((30, 30), alike)).all()
    assert screening.in_faint_set(screened((30, 4), alike)).tolist() == [False] * 30 + [True] * 4
    assert not screening.in_faint_set(screened((30, 30), [[9, -9], [-9, 9]])).any()


def test_a_pool_whose_rows_are_not_sorted_fits_each_neuron_by_itself(monkeypatch):
    plan = screening.plan

    def reversed_plan(*arguments):
        found = plan(*arguments)
        return found._replace(contested=tuple(rows[::-1].copy() for rows in found.contested))

    monkeypatch.setattr(screening, "plan", reversed_plan)
    data = Counts(Recording(cases.separate(0, (12,), 600)[0], 0.05))
    engine = Variational(data, Settings(priors.MFM(), 0))
    while engine.progress.pool is None or engine.progress.pool.alone is None:
        engine.step()
    pool = engine.progress.pool
    assert pool.rows.tolist() == list(range(12))[::-1]
    assert np.corrcoef(pool.alone.neurons.baseline, data.log_mean[pool.rows])[0, 1] > 0.95


def test_a_large_cluster_without_factors_can_still_be_split():
    counts, truth = cases.separate(0, (20, 20), 1500, -2.0)
    data = Counts(Recording(counts, 0.05))
    blank = whole.blank(data, Poisson())
    search, rows = Search(data, blank, Settings(priors.MFM(), 0), Scope.unlimited(40, "cpu")), torch.arange(40)
    search.pieces = [search.fitter.new(rows, search.fitter.first_look(rows, blank.neurons), blank.neurons, 0)]
    assert search.pieces[0].term.process.size == 1
    assert any(ari(truth, np.isin(np.arange(40), plan.added[0].rows)) > 0.7 for plan in search._splits())


@pytest.mark.parametrize("seed", range(3))
def test_many_groups_are_told_apart_beneath_the_signals_that_they_share(seed):
    rng, truth = np.random.default_rng(seed), np.arange(360) % 12
    own = np.eye(12)[truth] * rng.uniform(0.4, 0.6, (360, 1)) + rng.normal(0, 0.04, (360, 12))
    points = np.column_stack([own, rng.normal(0, 0.5, (360, 3))])
    assert ari(truth, gaps.many_apart(points)) > 0.98


@pytest.mark.parametrize("shape", [(60, 2), (60, 20), (600, 2), (600, 20)])
def test_a_continuum_has_no_such_groups(shape):
    points = np.random.default_rng(0).standard_t(3, shape)
    assert gaps.many_apart(points / np.linalg.norm(points, axis=1, keepdims=True)) is None
