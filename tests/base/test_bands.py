"""The bands of rates and time courses against the truth, and the sampled parameters."""

import numpy as np
import pytest
from pyro.infer.inspect import get_model_relations
from scipy.ndimage import gaussian_filter1d

import torchclust as tc
from tests.models.mixplds.cases import wander

LABELS = np.repeat([0, 1], [12, 10])


def smooth(rng):
    paths = gaussian_filter1d(rng.normal(size=(2, 1500)), 5)
    return paths / paths.std()


KINDS = {  # the signals, and the counts per bin
    "AR(1)": (lambda rng: wander(rng, 2, 1500), 0.7),
    "AR(1), few spikes": (lambda rng: wander(rng, 2, 1500), 0.15),
    "smooth": (smooth, 0.7),
    "brief events": (lambda rng: 3.0 * (rng.random((2, 1500)) < 0.04), 0.4),
}


def coverage(family, kind, seed):
    """A time course is a typical member's log rate around its mean."""
    rng = np.random.default_rng(seed)
    signals, gains = KINDS[kind][0](rng), rng.uniform(0.6, 0.8, len(LABELS))
    rates = KINDS[kind][1] * np.exp(gains[:, None] * signals[LABELS])
    fit = family(seed=0).fit(tc.Recording(rng.poisson(rates), 0.05), labels=LABELS)
    typical = np.array([[np.median(gains[k == LABELS])] for k in (0, 1)]) * (signals - signals.mean(1, keepdims=True))
    pairs = (fit.rate_bands(), rates), (fit.activity_bands(), typical)
    return [np.mean((lower < truth) & (truth < upper)) for (lower, upper), truth in pairs]


@pytest.mark.parametrize("family", [tc.MixDPFA, tc.MixPLDS])
def test_the_bands_cover_where_the_model_is_right(family):
    assert coverage(family, "AR(1)", 0) == pytest.approx([0.95, 0.95], abs=0.04)


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
@pytest.mark.parametrize(
    ("family", "options"), [(tc.MixDPFA, {"dynamics": "matern"}), (tc.MixDPFA, {}), (tc.MixPLDS, {})]
)
def test_sampled_parameters_reach_arviz(family, options, tmp_path):
    rng = np.random.default_rng(0)
    rates = 2 * np.exp(0.7 * wander(rng, 1, 600)) * rng.gamma(2, 0.5, (10, 600))
    fit = family(
        inference="mcmc", likelihood="negative_binomial", n_samples=30, mcmc={"warm_up": 20}, seed=0, **options
    )
    fit.fit(tc.Recording(rng.poisson(rates), 0.05), labels=np.zeros(10)).save(tmp_path / "fit.npz")
    posterior = tc.load_fit(tmp_path / "fit.npz").to_arviz().posterior
    assert posterior["dispersion"].dims == ("chain", "draw", "unit") and posterior["dispersion"].std("draw").max() > 0
    assert float(posterior["dispersion"].mean()) == pytest.approx(0.5, abs=0.1)
    assert float(posterior["dynamics_decay"].mean()) == pytest.approx(0.87, abs=0.1)


@pytest.mark.parametrize("family", [tc.MixDPFA, tc.MixPLDS])
def test_the_models_graph_has_no_false_edges(family):
    pair = family(latent_dim=1).to_pyro(tc.simulate.populations((3, 3), bins=60, seed=0)[0])
    parents = get_model_relations(pair.model)["sample_sample"]
    assert not any(parents.get(site) for site in ("baseline", "any_independent", "independent_share", "structure"))
    assert {"labels", "baseline", "loadings"} < set(parents["counts"])
