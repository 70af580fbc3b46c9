"""The closed-form fit against the Pyro model, and against slower ways to the same numbers."""

import numpy as np
import pyro
import pytest
import torch
from pyro.infer import SVI, Predictive, Trace_ELBO
from scipy import stats

from tests.helpers import canonical, partitions, pyro_elbo
from tests.models.mixdpfa import cases
from torchclust import MixDPFA, Recording, priors, simulate
from torchclust.data._counts import Counts
from torchclust.data._recording import store
from torchclust.dynamics._chains import Potentials, divergence, smooth
from torchclust.inference._partition import log_open, log_prior_with_independent
from torchclust.likelihoods import Poisson
from torchclust.models.mixdpfa._fit import Variational
from torchclust.models.mixdpfa._loops.mixture import relabel
from torchclust.models.mixdpfa._rates import log_rates
from torchclust.models.mixdpfa._search import score
from torchclust.models.mixdpfa._settings import Settings
from torchclust.models.mixdpfa._variational import ascent, updates
from torchclust.models.mixdpfa._variational.view import View

PAPER = {"latent_dim": 2, "n_shared": 0, "likelihood": "poisson", "alpha": 1}


def rich_recording():
    """Ragged trials, unobserved bins, a covariate and overdispersion."""
    rng = np.random.default_rng(0)
    counts = simulate.populations((7, 6), 330, shared_sd=0.5, dispersion=0.1, seed=0)[0].counts.astype(float)
    counts[rng.random(counts.shape) < 0.1] = np.nan
    return Recording(
        np.split(counts, [200, 329], axis=1), 0.05, covariates=np.split(rng.normal(size=(1, 330)), [200, 329], axis=1)
    )


def graded_recording():
    rng, paths = np.random.default_rng(0), simulate._curves(np.random.default_rng(1), 3, 400, 0.5)
    paths = 0.5 * 400**0.5 * np.linalg.qr(paths.T)[0].T
    angle = np.repeat([0, 2.1, 4.2], 12) + rng.normal(0, 0.25, 36)
    loadings = np.stack([np.cos(angle), np.sin(angle), rng.normal(0, 0.3, 36)], 1) * rng.uniform(0.6, 1.5, (36, 1))
    return Recording(rng.poisson(np.exp(loadings @ paths)), 0.05)


def overlapping_recording():
    """Two populations, and a neuron that follows both."""
    rng = np.random.default_rng(0)
    drive = 0.6 * cases.paths(rng, 2, 500, (2, 3))
    return Recording(rng.poisson(np.exp(np.vstack([drive.repeat(5, 0), drive.sum(0)]))), 0.05)


def bursting_recording():
    return Recording(cases.side_by_side(cases.separate(0, (6,), 400), cases.loners(0, "wandering", 4, 400))[0], 0.05)


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: simulate.populations((7, 6), 300, seed=0)[0], PAPER),
        (lambda: simulate.populations((7, 6), 300, seed=0)[0], {**PAPER, "dynamics": "matern", "prior": "dp"}),
        (
            rich_recording,
            {"n_shared": 1, "likelihood": "negative_binomial", "drift": True, "prior": "finite", "n_clusters": 2},
        ),
        (rich_recording, {"n_shared": 1, "likelihood": "poisson", "drift": True}),
        (graded_recording, {"n_shared": 3, "latent_dim": 0}),
        (overlapping_recording, {"likelihood": "poisson", "n_shared": 0}),
        (bursting_recording, {"likelihood": "poisson"}),
    ],
)
@pytest.mark.long
def test_pyros_elbo_matches_the_reported_bound(make, options):
    recording = make()
    fit = MixDPFA(seed=0, **options).fit(recording)
    elbo, error = pyro_elbo(fit.to_pyro(recording), 100)
    # Jensen's inequality leaves the bound below the negative binomial's ELBO by about variance * (alpha * rate)^2 / 2
    # per bin.
    slack = 0.004 * store(recording).exposure.sum() if fit.dispersion_.any() else 0
    assert -4 * error - 0.5 < elbo - fit.bound_ < 4 * error + 0.5 + slack
    assert error < 1.5


def test_a_neuron_that_follows_two_populations_is_a_member_of_both():
    overlapping = MixDPFA(seed=0, likelihood="poisson", n_shared=0).fit(overlapping_recording())
    assert overlapping.members_.sum(1).tolist() == [1] * 10 + [2]


def test_graded_populations_and_bursts_are_among_what_is_checked_against_pyro():
    assert "graded" in MixDPFA(seed=0, n_shared=3, latent_dim=0).fit(graded_recording()).summary()
    pair = MixDPFA(seed=0, likelihood="poisson").fit(recording := bursting_recording()).to_pyro(recording)
    assert {"independent_share", "bursts_1"} <= set(pyro.poutine.trace(pair.model).get_trace().nodes)


@pytest.mark.parametrize(
    "options", [{"latent_dim": 1, "likelihood": "poisson"}, {"n_shared": 1, "latent_dim": 1, "drift": False}]
)
def test_the_fixed_point_of_the_sweeps_is_where_autograd_finds_no_gradient(options):
    """The sweeps keep a step only if the bound rises, so a wrong update would merely stall, but elsewhere."""
    recording, truth = simulate.populations((6, 5), 200, dispersion=0.2, shared_sd=0.4, seed=2)
    rows, state = MixDPFA(seed=0, **options).fit(recording, labels=truth)._own.parts[0]
    data = Counts(recording).take(rows)
    view = View(data, state, "clusters", state.clusters[0].rows)
    piece = ascent.measure(view, state.clusters[0], state.neurons.take(view.rows))
    piece = ascent.settle(view, piece, 300, 1e-6)
    rest = log_rates(state, data.covariates, view.rows, ("baseline", "clusters"))(slice(None))

    def steepness(term):
        """The length of the gradient in the loadings, or in the latents' potentials."""
        leaves = [value.clone().requires_grad_() for value in (term.loadings, *term.process.potentials)]
        chain = smooth(term.process.kernel.chain(), Potentials(*leaves[1:]), data.first)
        loadings = torch.cat([term.loadings[:, :1], leaves[0][:, 1:]], 1)
        mean = piece.neurons.baseline[:, None] + loadings @ chain.mean[0].T + rest[0]
        variance = torch.einsum(
            "nij,tij->nt", term.covariance + loadings[..., None] * loadings[:, None], chain.covariance[0]
        )
        variance = variance + torch.einsum("nij,ti,tj->nt", term.covariance, chain.mean[0], chain.mean[0])
        variance = variance + piece.neurons.baseline_variance[:, None] + rest[1]
        fit = piece.neurons.emission.expect(view.whole().counts.double(), None, mean, variance).value.sum()
        bound = fit - divergence(Potentials(*leaves[1:]), chain).sum() - loadings[:, 1:].square().sum() / 2
        return max(float(gradient.norm()) for gradient in torch.autograd.grad(bound, leaves))

    assert piece.neurons.bursts is None or not piece.neurons.bursts.has.any()
    assert steepness(piece.term) < 0.02 * steepness(piece.term._replace(loadings=piece.term.loadings * 1.1))


def test_users_can_run_svi_and_predictive_on_the_pair():
    recording = rich_recording()
    pair = MixDPFA(seed=0, n_shared=1).fit(recording).to_pyro(recording)
    pyro.set_rng_seed(0)
    drawn = Predictive(pair.model, guide=pair.guide, num_samples=20)(observe=False)["counts"].reshape(20, 13, -1)
    np.testing.assert_allclose((drawn.mean(0) * pair.observed).sum(1), pair.counts.sum(1), rtol=0.15)
    with torch.no_grad():
        pair.variational.baseline.mean += 0.5
    before = pyro_elbo(pair, 5)[0]

    def guide():
        pyro.module("pair", pair)
        pair.guide()

    with pyro.get_param_store().scope():
        svi = SVI(pair.model, guide, pyro.optim.Adam({"lr": 0.01}), Trace_ELBO())
        for _ in range(30):
            svi.step()
    assert pyro_elbo(pair, 5)[0] > before + 100


def test_a_neurons_score_is_what_it_adds_to_its_clusters_bound():
    recording, truth = simulate.populations((8, 8), 300, seed=3)
    settings = Settings(
        priors.MFM(), 0, latent_dim=1, n_shared=0, likelihood=Poisson(), drift=False, start=truth, frozen=True
    )
    engine = Variational(Counts(recording), settings)
    while not engine.done:
        engine.step()
    (rows, state, *_), *_ = engine.progress.parts
    data, nobody = engine.full.take(rows), torch.zeros(16, dtype=torch.bool)
    whole, first = View(data, state, "clusters"), state.clusters[0]
    piece = ascent.measure(whole.take(first.rows), first, state.neurons.take(first.rows))
    table = score.log_evidence(data, state, state, nobody)

    compact = state.with_processes(lambda process, _: process.single())  # as a fit out of core keeps them
    rounded = score.log_evidence(data, compact, compact, nobody)
    torch.testing.assert_close(rounded, table, atol=0.05, rtol=0)

    def settled(which):
        view = whole.take(piece.term.rows[which])
        return ascent.settle(
            view, ascent.measure(view, piece.term.take(which), piece.neurons.take(which)), 30, 1e-3, learn=False
        ).bound

    for member in range(4):
        gain = settled(torch.arange(8)) - settled(torch.arange(8)[torch.arange(8) != member])
        assert float(table[piece.term.rows[member], 0]) == pytest.approx(gain, abs=0.5)


def test_chunks_give_the_same_bound_as_one_pass(monkeypatch):
    fit = MixDPFA(2, seed=0, n_shared=1, drift=True).fit(recording := rich_recording())
    monkeypatch.setattr("torchclust.data._counts.RESIDENT_CELLS", 0)
    monkeypatch.setattr("torchclust.data._counts._CHUNK_BINS", (80, 80))
    rows, state = fit._own.parts[0]
    data = Counts(recording).take(rows)
    expected = fit.bound_ - log_prior_with_independent(priors.MFM(), state.sizes, 0)
    assert updates.bound(data, state) == pytest.approx(expected, abs=0.02)
    assert len(list(data.spans(13))) == 5
    assert updates.bound(data, updates.sweep(data, state)) >= expected - 0.02


def test_the_loading_sampler_visits_partitions_as_enumeration_says():
    rng, prior = np.random.default_rng(0), priors.MFM(0.3)
    loadings, reach = rng.normal(0, 1.5, (5, 2)), np.array([3.0, 1.5])

    def log_posterior(labels):
        same = np.equal.outer(labels, labels)
        evidence = sum(
            stats.multivariate_normal(cov=np.eye(5) + r * same).logpdf(x)
            for r, x in zip(reach, loadings.T, strict=True)
        )
        return evidence + prior.log_prob(np.bincount(labels))

    exact = {labels: np.exp(log_posterior(labels)) for labels in partitions(5)}
    labels, opening, visits = np.zeros(5, np.int64), np.array([log_open(prior, 5, k) for k in range(5)]), []
    for _ in range(20_000):
        relabel(loadings, labels, reach, opening, float(prior.join_offset), int(rng.integers(2**62)))
        visits.append(canonical(labels))
    assert (
        sum(abs(visits.count(key) / len(visits) - value / sum(exact.values())) for key, value in exact.items()) < 0.06
    )
