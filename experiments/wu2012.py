"""Wu, Carlson et al. (2012): the focused prior against the HDP and the DP, and with --data the clipped spikes.

--data takes an .npz file with (spikes, 40, 4) waveforms, and labels that are 1 for the intracellularly recorded
neuron. The paper uses d533101 of the CRCNS hc-1 data (Henze, Harris et al., 2000), from crcns.org; the cut spikes are
in github.com/jovo/spike-sorting.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from common import save, setup, table
from sklearn.metrics import adjusted_rand_score

import torchclust as tc


def priors(waveforms: tc.Waveforms, truth: np.ndarray) -> Iterator[tuple[Any, ...]]:
    train, test = (tc.Waveforms(waveforms.array[k::2], waveforms.sessions[k::2]) for k in range(2))
    for prior in ("dp", "hdp", "focused"):
        fit = tc.FocusedMixture(prior=prior).fit(train)
        present = fit.session_counts_ > 0
        agreement = np.mean((fit.presence_ > 0.5) == present)
        yield prior, adjusted_rand_score(truth[::2], fit.labels_), agreement, f"{fit.score(test):.3f}"
    save(fit.plot(), "wu2012")


def main() -> None:
    config, data = setup(__file__, __doc__)
    header = "prior", "ARI", "presence agrees with the spikes", "held-out nats per spike"
    table("Units that come and go", header, priors(*tc.simulate.waveforms(**config["simulation"])))
    if data is not None:
        array, known, cut = np.load(data)["waveforms"], np.load(data)["labels"] == 1, config["clipped"]
        array[: cut["spikes"], : cut["first"]] = array[: cut["spikes"], -cut["last"] :] = np.nan
        labels = tc.FocusedMixture().fit(tc.Waveforms(array)).labels_
        hits = max(((labels == k) == known for k in np.unique(labels)), key=np.mean)
        rows = ("intact", 0.9411, hits[cut["spikes"] :].mean()), ("clipped", 0.9233, hits[: cut["spikes"]].mean())
        table("Accuracy on hc-1", ("spikes", "published", "ours"), rows)


if __name__ == "__main__":
    main()
