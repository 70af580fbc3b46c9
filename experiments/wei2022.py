"""Wei, Stevenson and Wang (2022): Figures 2E and 3, Table 1, and with --data Figure 4F.

--data takes spike times with brain areas, such as an NWB file. The paper uses session 719161530 of the Allen
Institute's Visual Coding Neuropixels data, which the AllenSDK downloads.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from common import PAPER_HEADER, Rows, save, setup, table, timed
from sklearn.metrics import adjusted_rand_score

import torchclust as tc
from torchclust import evaluation


def clustering(config: dict[str, Any], recording: tc.Recording, truth: np.ndarray) -> Rows:
    for init in ("one", "singletons"):
        fit = tc.MixDPFA(init=init, **config["model"]).fit(recording)
        yield (
            f"clusters and ARI, from {init}",
            "10, the true ones",
            (fit.n_clusters_, adjusted_rand_score(truth, fit.labels_)),
        )
    save(fit.plot(), "wei2022-figure3")


def held_out(config: dict[str, Any], recording: tc.Recording, truth: np.ndarray) -> Rows:
    visible, hidden = evaluation.hold_out(recording, "speckled", 0.5)
    single = config["model"] | {"latent_dim": config["single_population_factors"]}
    for name, published, options, labels in (
        ("known labels", "best", config["model"], truth),
        ("inferred labels", "similar", config["model"], None),
        ("one population", "substantially lower", single, 0 * truth),
    ):
        rates = tc.MixDPFA(**options).fit(visible, labels=labels).rates_
        yield f"held-out bits per spike, {name}", published, evaluation.bits_per_spike(recording, rates, hidden)


def samplers(config: dict[str, Any], recording: tc.Recording, truth: np.ndarray) -> Rows:
    first, means = tc.Recording(recording.counts[truth == 0], recording.bin_width), []
    for latents, published in (("laplace", 83.86), ("polya-gamma", 131.64)):
        mcmc = {"latents": latents, "chains": 1}
        model = tc.MixDPFA(inference="mcmc", n_samples=config["n_samples"], mcmc=mcmc, **config["model"])
        fit, seconds = timed(model.fit, first, labels=truth[truth == 0])
        means.append(fit.latents_[0] / np.linalg.norm(fit.latents_[0], axis=1, keepdims=True))
        yield f"seconds for 1,000 samples, {latents}; ours with start and warm-up", published, seconds
    yield "cosines between their mean latents", (0.9435, 0.9664, 0.9959), (means[0] * means[1]).sum(1)


def figures(config: dict[str, Any], data: Path | None) -> Rows:
    case = config, *tc.simulate.populations(**config["simulation"])
    for part in (clustering, held_out, samplers):
        yield from part(*case)
    if data is not None:
        recording = tc.load(data, bin_width=config["bin_width"])
        found = evaluation.compare_groupings(recording, recording.metadata.get("area"))
        yield f"Figure 4F, bits per spike: {', '.join(found.settings)}", "", found.scores.mean(1)


if __name__ == "__main__":
    table("Wei et al.", PAPER_HEADER, figures(*setup(__file__, __doc__)))
