"""Buesing, Machado, Cunningham and Paninski (2014): Figure 1, on data with about 12% of bins non-empty.

--data takes any recording that torchclust.load reads with its own bin width, and prints its fit.
"""

from __future__ import annotations

import numpy as np
from common import k_means, misclassified, save, setup, spectral, table, timed
from scipy.stats import entropy
from sklearn.metrics.cluster import contingency_matrix

import torchclust as tc


def main() -> None:
    config, data = setup(__file__, __doc__)
    groups, errors, doubt, wrong = len(config["simulation"]["sizes"]), [], [], []
    for seed in range(config["models"]):
        recording, truth = tc.simulate.interacting(**config["simulation"], seed=seed)
        fit, seconds = timed(tc.MixPLDS(groups, seed=0).fit, recording)
        labellings = k_means(recording.counts, groups), spectral(recording.counts, groups), fit.labels_
        errors.append([*(misclassified(truth, labels) for labels in labellings), seconds])
        doubt.append(entropy(fit.membership_, axis=1))
        wrong.append(contingency_matrix(truth, fit.labels_).argmax(0)[fit.labels_] != truth)
    names = "k-means, misclassified", "spectral, misclassified", "mixPLDS, misclassified", "mixPLDS, seconds"
    rows = zip(names, np.mean(errors, 0), np.max(errors, 0), strict=True)
    table("Figure 1A; in the paper too, mixPLDS is best", ("figure", "mean", "largest"), rows)
    unsure, mistakes = np.concatenate(doubt) > 0.3, np.concatenate(wrong)
    calibration = [
        ("share of neurons with entropy above 0.3 nats", 0.05, unsure.mean()),
        ("misclassified among those", 0.4, mistakes[unsure].mean()),
        ("misclassified among the rest (published: the lowest bin)", 0.1, mistakes[~unsure].mean()),
    ]
    table("Figure 1B", ("figure", "published", "ours"), calibration)
    save(fit.plot(), "buesing2014")
    if data is not None:
        print(tc.MixPLDS(seed=0).fit(tc.load(data)).summary())


if __name__ == "__main__":
    main()
