"""Wei's notes on model-based clustering: the three-cluster simulation, with the chain started from one cluster.

The notes report that clusters drawn from the prior are never accepted, so their chain does not gain any.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

from common import PAPER_HEADER, Rows, setup, table
from sklearn.metrics import adjusted_rand_score

import torchclust as tc


def figures(config: dict[str, Any], data: Path | None) -> Rows:
    recording, truth = tc.simulate.interacting(**config["simulation"])
    for prior in config["priors"]:
        fit = tc.MixPLDS(inference="mcmc", init="one", prior=prior, n_samples=config["n_samples"], seed=0).fit(
            recording
        )
        found = fit.n_clusters_, adjusted_rand_score(truth, fit.labels_)
        yield (
            f"clusters and ARI from one, under the {prior.upper()}; the truth has three",
            "no new one is accepted",
            found,
        )


if __name__ == "__main__":
    table("Wei's notes", PAPER_HEADER, figures(*setup(__file__, __doc__)))
