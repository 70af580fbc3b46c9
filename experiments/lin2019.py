"""Lin et al. (2019): Table 1, Figure 2, and the variances of the filters in Figure 7.

--data takes an .npz file with (trials, neurons, 400) counts in bins of 5 ms, and labels. The authors' own simulation
is made by github.com/ds2p/state-space-mixture; without it, a new one is drawn by the same recipe.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from common import PAPER_HEADER, Rows, save, setup, table

import torchclust as tc
from torchclust.models.dpnssm._particles import Filter

TABLE_1 = (0.96, -10.88), (-0.92, -12.32), (0.03, -10.04), (1.04, -5.55), (-0.89, -5.89)


def filters(config: dict[str, Any], fit: tc.DPnSSM, neuron: int) -> Rows:
    rows, rng = np.full(config["repeats"], neuron), np.random.default_rng(0)
    for log_variance in config["log_variances"]:
        values = np.tile([1.0, log_variance], (len(rows), 1))
        estimators = Filter(64, 3, False), Filter(256, 0, False)  # equally many particles in all
        yield log_variance, *(estimate(fit._own.series, rows, values, rng).var() for estimate in estimators)


def figures(config: dict[str, Any], data: Path | None) -> Rows:
    recording, truth = tc.simulate.responses(**config["simulation"])
    if data is not None:
        recording, truth = tc.Recording(np.load(data)["counts"], 0.005), np.load(data)["labels"]
    fit = tc.DPnSSM(config["onset"], max_latency=0, trial_variation=False, exact_baselines=True).fit(recording)
    clusters = [np.bincount(fit.labels_[truth == kind]).argmax() for kind in range(5)]
    jumps, log_variances = np.transpose(TABLE_1)
    yield "jumps, under the paper's model", jumps, fit.jump_[clusters]
    yield "log variances", log_variances, fit.log_variance_[clusters]
    ratios = [bootstrap / controlled for _, controlled, bootstrap in filters(config, fit, int(np.argmax(truth == 3)))]
    yield (
        "variance of the bootstrap filter over controlled SMC's: least, most",
        "far above 1",
        (min(ratios), max(ratios)),
    )
    save(fit.plot(), "lin2019-figure2")


if __name__ == "__main__":
    table("Lin et al.", PAPER_HEADER, figures(*setup(__file__, __doc__)))
