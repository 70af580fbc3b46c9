"""Each family's Pyro model, before a fit and after one."""

import numpy as np
import pyro
import pytest
import torch
from pyro.infer import Predictive, Trace_ELBO

import torchclust as tc
from tests.base.cases import CASES, fitted
from tests.helpers import ari
from tests.models.mixdpfa.test_bound import graded_recording, rich_recording

FAMILIES = ["mixdpfa", "mixplds", "dpnssm", "focused"]


def unfitted(name):
    options = {"mixplds": {"n_clusters": None, "latent_dim": 1}, "focused": {}}.get(name, {})
    return CASES[name].estimator().set_params(prior="dp", **options).to_pyro(CASES[name].simulation()[0])


def data_site(name):
    return "waveforms" if name == "focused" else "counts"


@pytest.mark.parametrize("name", FAMILIES)
def test_the_prior_draws_partitions_and_data_before_any_fit(name):
    pair = unfitted(name)
    pyro.set_rng_seed(0)
    drawn = Predictive(pair.model, num_samples=120)(observe=False)
    labels, values = drawn["labels"], drawn[data_site(name)]
    assert values.shape[:2] == labels.shape and values.isfinite().all()
    # Under this Dirichlet process, two items are together half of the time.
    independent = labels.max() if name == "mixdpfa" else -1
    pairs = [(row[:, None] == row)[np.triu_indices(len(row), 1)] for row in (z[z != independent] for z in labels)]
    assert np.mean([together.double().mean() for together in pairs if len(together)]) == pytest.approx(0.5, abs=0.09)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("is_fitted", [False, True])
def test_labels_are_latent_and_plated_and_the_elbo_has_gradients(name, is_fitted):
    fit, data, _ = fitted(name)
    pair = fit.to_pyro(data) if is_fitted else unfitted(name)
    sites = pyro.poutine.trace(pair.model).get_trace().nodes
    assert not sites["labels"]["is_observed"] and sites[data_site(name)]["is_observed"]
    assert sites["labels"]["cond_indep_stack"] == sites[data_site(name)]["cond_indep_stack"] != ()
    loss = Trace_ELBO().differentiable_loss(pair.model, pair.guide)
    loss.backward()
    gradients = [value.grad for value in pair.parameters() if value.grad is not None]
    assert loss.isfinite() and gradients and all(gradient.isfinite().all() for gradient in gradients)


@pytest.mark.parametrize("name", FAMILIES)
def test_after_a_fit_the_guide_draws_its_labels_and_data_like_the_real_ones(name):
    fit, data, _ = fitted(name)
    pair = fit.to_pyro(data)
    pyro.set_rng_seed(0)
    drawn = Predictive(pair.model, guide=pair.guide, num_samples=10)(observe=False)
    real = pyro.poutine.trace(pair.model).get_trace().nodes[data_site(name)]["value"]
    assert drawn[data_site(name)].shape == (10, *real.shape)
    assert np.corrcoef(drawn[data_site(name)].mean(0).flatten(), real.flatten())[0, 1] > 0.5
    if name != "focused":  # whose pair has its own order of the spikes
        assert (drawn["labels"].numpy() == fit.labels_).mean() > 0.95


def other_pair(name):
    if name == "rich":
        return tc.MixDPFA(2, 1, 1, "negative_binomial", drift=True, dynamics="matern").to_pyro(rich_recording())
    if name == "graded":
        return tc.MixDPFA(n_shared=3, latent_dim=0, alpha=1, seed=0).fit(graded_recording()).to_pyro(graded_recording())
    if name == "jumps":
        return CASES["dpnssm"].estimator().set_params(time_courses=False).to_pyro(CASES["dpnssm"].simulation()[0])
    fit, data, _ = fitted(name.removeprefix("unfitted "))
    return unfitted(name.removeprefix("unfitted ")) if name.startswith("unfitted") else fit.to_pyro(data)


@pytest.mark.parametrize("name", [*FAMILIES, *(f"unfitted {name}" for name in FAMILIES), "rich", "graded", "jumps"])
def test_particles_in_parallel_have_the_densities_that_they_have_one_by_one(name):
    pair = other_pair(name)
    pyro.set_rng_seed(0)
    with pyro.plate("particles", 3, dim=-2):
        guide = pyro.poutine.trace(pair.guide).get_trace()
        model = pyro.poutine.trace(pyro.poutine.replay(pair.model, guide)).get_trace()
    drawn = {
        site: guide.nodes[site]["value"] for site in pyro.poutine.util.prune_subsample_sites(guide).stochastic_nodes
    }
    for program, trace in ((pair.guide, guide), (pair.model, model)):
        trace.compute_log_prob()
        together = sum(site["log_prob"].sum(-1) for site in trace.nodes.values() if site.get("cond_indep_stack"))
        alone = pyro.poutine.trace(pyro.condition(program, {site: value[2] for site, value in drawn.items()}))
        assert float(together[2]) == pytest.approx(float(alone.get_trace().log_prob_sum()), rel=1e-9)
    assert np.isfinite(Trace_ELBO(2, vectorize_particles=True).loss(pair.model, pair.guide))
    site = data_site(name.removeprefix("unfitted "))
    for given in (None, pair.guide):
        found = Predictive(pair.model, guide=given, num_samples=2, parallel=True)(observe=False)
        assert found[site].shape == (2, *model.nodes[site]["value"].shape)


def test_the_fit_recovers_a_partition_that_its_own_prior_has_drawn():
    shape = tc.Recording(np.ones((18, 1500)), 0.05)
    pair = tc.MixDPFA(3, 0, 0, "poisson").to_pyro(shape)
    truth = torch.arange(18) % 3
    pyro.set_rng_seed(0)
    counts = pyro.condition(pair.model, {"labels": truth, "baseline": torch.zeros(18).double()})(observe=False)
    assert ari(truth, tc.MixDPFA(seed=0).fit(tc.Recording(counts, 0.05)).labels_) == 1


def test_the_options_shape_the_prior():
    recording = rich_recording()
    pair = tc.MixDPFA(2, 3, 1, "negative_binomial", drift=True, dynamics="matern").to_pyro(recording)
    sites = pyro.poutine.trace(pair.model).get_trace(observe=False).nodes
    shapes = {name: tuple(sites[name]["value"].shape) for name in ("cluster_latents", "loadings", "shared_loadings")}
    assert shapes == {"cluster_latents": (2, 330, 8), "loadings": (13, 3), "shared_loadings": (13, 2)}
    assert "drift_0" in sites and sites["labels"]["value"].max() < 2


def test_a_guide_of_ones_own_gets_a_gradient_where_no_neuron_is_independent():
    fit, data, _ = fitted("mixdpfa")
    share = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    pair = fit.to_pyro(data)
    given = {"any_independent": 0 * share.detach(), "independent_share": share}
    model = pyro.condition(pair.model, given)
    pyro.poutine.trace(model).get_trace().nodes["labels"]["fn"].log_prob(torch.tensor(0)).sum().backward()
    assert share.grad == 0
