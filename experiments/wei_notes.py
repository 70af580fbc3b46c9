"""Wei's notes on model-based clustering: the three-cluster simulation, with the chain started from one cluster.

The notes report that clusters drawn from the prior are never accepted, so their chain does not gain any.
"""

from __future__ import annotations

from common import setup, table, timed
from sklearn.metrics import adjusted_rand_score

import torchclust as tc


def main() -> None:
    config, _ = setup(__file__, __doc__)
    (recording, truth), rows = tc.simulate.interacting(**config["simulation"]), []
    for prior in config["priors"]:
        model = tc.MixPLDS(inference="mcmc", init="one", prior=prior, n_samples=config["n_samples"], seed=0)
        fit, seconds = timed(model.fit, recording)
        rows.append((prior, fit.n_clusters_, adjusted_rand_score(truth, fit.labels_), seconds))
    table("From one cluster; the truth has three", ("prior", "clusters", "ARI", "seconds"), rows)


if __name__ == "__main__":
    main()
