"""Buesing, Machado, Cunningham and Paninski (2014): Figure 1, on data with about 12% of bins non-empty.

--data takes any recording that torchclust.load reads with its own bin width, and counts its groups.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from common import PAPER_HEADER, Rows, k_means, misclassified, save, setup, smoothed, spectral, table
from scipy.stats import entropy
from sklearn.metrics.cluster import contingency_matrix

import torchclust as tc


def figures(config: dict[str, Any], data: Path | None) -> Rows:
    groups, errors, doubt, wrong = len(config["simulation"]["sizes"]), [], [], []
    for seed in range(config["models"]):
        recording, truth = tc.simulate.interacting(**config["simulation"], seed=seed)
        fit = tc.MixPLDS(groups, seed=0).fit(recording)
        labellings = *(method(smoothed(recording.counts), groups) for method in (k_means, spectral)), fit.labels_
        errors.append([misclassified(truth, labels) for labels in labellings])
        doubt.append(entropy(fit.membership_, axis=1))
        wrong.append(contingency_matrix(truth, fit.labels_).argmax(0)[fit.labels_] != truth)
    yield "share misclassified: k-means, spectral, mixPLDS", "mixPLDS fewest", np.mean(errors, 0)
    unsure, mistakes = np.concatenate(doubt) > 0.3, np.concatenate(wrong)
    yield "share of neurons with entropy above 0.3 nats", 0.05, unsure.mean()
    yield (
        "misclassified among those, and among the rest",
        (0.4, "at most 0.1"),
        (mistakes[unsure].mean(), mistakes[~unsure].mean()),
    )
    save(fit.plot(), "buesing2014")
    if data is not None:
        yield "groups in the recording", "", tc.MixPLDS(seed=0).fit(tc.load(data)).n_populations_


if __name__ == "__main__":
    table("Buesing et al.", PAPER_HEADER, figures(*setup(__file__, __doc__)))
