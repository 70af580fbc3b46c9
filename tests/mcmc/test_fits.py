"""The samplers of the population models, through the estimators."""

import subprocess
import sys

import numpy as np
import pytest

from tests.helpers import ari
from tests.models.mixdpfa import cases
from tests.models.mixdpfa.test_bound import PAPER, graded_recording, rich_recording
from torchclust import InputError, MixDPFA, MixPLDS, Recording, simulate

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore:The chains have not mixed")]


def short(**more):
    return {"inference": "mcmc", "seed": 0, "n_samples": 40, "mcmc": {"warm_up": 30, "chains": 1, **more}}


@pytest.mark.parametrize("init", ["one", "singletons"])
def test_the_chain_finds_the_populations_from_either_extreme(init):
    counts, truth = cases.separate(0, (5, 5, 5), 500, 0.0)
    fit = MixDPFA(init=init, **short()).fit(Recording(counts, 0.05))
    assert all(ari(truth, fit.point_estimate(method)) == 1 for method in ("pear", "dahl", "map"))
    assert fit.n_clusters_posterior_.argmax() == 3


def test_laplace_and_polya_gamma_agree_and_their_bands_cover():
    """Table 1 of Wei et al."""
    pytest.importorskip("polyagamma")
    recording, truth = simulate.populations((5,), 300, factor_sd=0.5, seed=0)
    fits = [
        MixDPFA(**PAPER, **short(latents=kind) | {"n_samples": 300}).fit(recording, labels=truth)
        for kind in ("laplace", "polya-gamma")
    ]
    first, second = (fit.latents_[0] for fit in fits)
    assert ((first * second).sum(1) / np.linalg.norm(first, axis=1) / np.linalg.norm(second, axis=1)).min() > 0.94
    lower, upper = fits[1].latent_bands()[0]
    assert np.mean((lower < first) & (first < upper)) > 0.98
    np.testing.assert_allclose(first.mean(1), 0, atol=1e-5)


@pytest.mark.parametrize(
    ("make", "options", "more"),
    [
        (
            rich_recording,
            {"n_shared": 1, "likelihood": "negative_binomial", "drift": True, "alpha": 1},
            {"noise": "full"},
        ),
        (graded_recording, {"n_shared": 3, "latent_dim": 0, "alpha": 1}, {}),
        (lambda: simulate.populations((6, 6), 300, seed=0)[0], {"dynamics": "matern", "prior": "dp", "alpha": 1}, {}),
        (
            lambda: simulate.populations((6, 6), 300, seed=0)[0],
            {"n_clusters": 2, **PAPER},
            {"marginal": "poisson-gamma"},
        ),
    ],
)
def test_the_sampler_takes_the_variational_fits_options_and_agrees_with_it(make, options, more):
    recording = make()
    sampled, fitted = MixDPFA(**options, **short(**more)).fit(recording), MixDPFA(**options, seed=0).fit(recording)
    assert ari(sampled.labels_, fitted.labels_) > 0.6
    assert np.corrcoef(*(np.log(np.hstack(fit.rates_)).ravel() for fit in (sampled, fitted)))[0, 1] > 0.97
    # A chain that stayed at its start would agree as well, but its bands would have no width.
    widths = [np.mean([sd[0].mean() for _, sd in fit._flat_latents()]) for fit in (sampled, fitted)]
    assert widths[0] > 0.6 * widths[1]


@pytest.mark.parametrize(
    ("prior", "more"), [("mfm", {}), ("dp", {"noise": "diagonal"}), ("mfm", {"dynamics": "matern"})]
)
def test_coupled_groups_are_found_from_one(prior, more):
    recording, truth = simulate.interacting((10, 10, 10), 400, 1, baseline=0.5, seed=0)
    assert ari(truth, MixPLDS(init="one", prior=prior, **short(**more)).fit(recording).labels_) > 0.8


def test_several_chains_diagnostics_and_export():
    recording, _truth = simulate.populations((5, 5), 200, seed=0)
    with pytest.warns(UserWarning, match="not mixed"):
        fit = MixDPFA(inference="mcmc", n_samples=12, mcmc={"chains": 3, "warm_up": 0}, alpha=1, seed=0).fit(recording)
    assert fit.label_samples_.shape == (3, 4, 10)
    assert fit.diagnostics_["log_density"]["ess"] < 40
    pytest.importorskip("arviz")
    assert dict(fit.to_arviz().posterior.labels.sizes) == {"chain": 3, "draw": 4, "unit": 10}


def test_no_more_paths_are_kept_however_many_samples():
    recording, truth = simulate.populations((3,), 40, seed=0)
    fit = MixDPFA(**PAPER, **short() | {"n_samples": 900}).fit(recording, labels=truth)
    assert fit.label_samples_.shape[1] == 900
    assert len(fit._own.posterior.latents[0]) <= 200


def test_unknown_sampler_options_are_refused():
    with pytest.raises(InputError, match="has no option burn"):
        MixDPFA(mcmc={"burn": 3})


def test_the_variational_path_needs_no_extras():
    program = (
        "import sys; sys.modules.update(dict.fromkeys(['polyagamma', 'arviz', 'pynwb', 'pynapple', 'neo', "
        "'spikeinterface']));"
        "import torchclust as tc; r = tc.simulate.populations((4, 4), 200, seed=0)[0]; tc.MixDPFA(seed=0).fit(r);"
        "tc.MixDPFA(inference='mcmc', mcmc={'latents': 'polya-gamma'}).fit(r)"
    )
    assert (
        "Install it: pip install polyagamma"
        in subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr
    )
