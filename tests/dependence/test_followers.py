"""Looking at the correlations first changes no answer."""

import numpy as np

from torchclust._dependence.bands import Band, surprise, whitened


def test_followers_are_those_whose_scores_pass():
    rng = np.random.default_rng(0)
    residuals = rng.normal(size=(80, 513)) + np.linspace(-0.4, 0.4, 80)[:, None] * rng.normal(size=513)
    band = Band(whitened(residuals.astype(np.float32), np.zeros(0, int)), 512)
    signs = np.sign(np.arange(80) - 40) * (np.arange(80) % 10 == 0)
    rows = np.arange(80)
    scores = band.scores(rows, signs[:, None])[:, 0]
    found = band.followers(rows, signs, 6.0)
    assert found.tolist() == (np.sign(scores) * (surprise(scores) > 6.0)).tolist() and 5 < np.count_nonzero(found) < 75
