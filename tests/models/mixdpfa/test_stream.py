"""The causal filter."""

import numpy as np
import pytest

import torchclust as tc


@pytest.mark.parametrize("options", [{}, {"dynamics": "matern"}, {"n_shared": 2}])
def test_it_follows_the_smoothed_activity_and_can_be_reset(options):
    rng = np.random.default_rng(0)
    counts = tc.simulate.populations((10, 8), bins=1600, latent_dim=0, seed=1)[0].counts
    speed = rng.normal(size=(1, 1600))
    counts = counts + rng.poisson(0.2 * np.exp(speed), counts.shape)
    fit = tc.MixDPFA(seed=0, **options).fit(tc.Recording(counts[:, :1000], 0.05, covariates=speed[:, :1000]))
    smoothed = tc.findings.courses(fit, tc.Recording(counts[:, 1000:], 0.05, covariates=speed[:, 1000:]))
    stream = fit.stream()
    later = np.where(rng.random((18, 600)) < 0.1, np.nan, counts[:, 1000:])
    filtered = np.stack([stream.step(*each) for each in zip(later.T, speed.T[1000:], strict=True)], 1)
    assert stream.populations.tolist() == smoothed.populations.tolist() == [0, 1]
    assert (np.std(filtered - smoothed.values, 1) < 0.5 * smoothed.values.std(1)).all()
    assert np.abs(np.mean(filtered - smoothed.values, 1)).max() < 0.1
    stream.reset()
    np.testing.assert_array_equal(stream.step(later[:, 0], speed[:, 1000]), filtered[:, 0])
    assert np.isfinite(stream.step(np.full(18, 500), [0])).all()
    with pytest.raises(tc.InputError, match="1 covariates"):
        stream.step(later[:, 0])
    with pytest.raises(tc.InputError, match="18 counts"):
        stream.step(later[:5, 0], [0])
