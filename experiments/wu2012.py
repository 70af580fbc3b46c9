"""Wu, Carlson et al. (2012): the focused prior against the HDP and the DP, and with --data the clipped spikes.

--data takes an .npz file with (spikes, 40, 4) waveforms, and labels that are 1 for the intracellularly recorded
neuron. The paper uses d533101 of the CRCNS hc-1 data (Henze, Harris et al., 2000), from crcns.org; the cut spikes are
in github.com/jovo/spike-sorting.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from common import PAPER_HEADER, Rows, save, setup, table

import torchclust as tc


def figures(config: dict[str, Any], data: Path | None) -> Rows:
    waveforms = tc.simulate.waveforms(**config["simulation"])[0]
    train, test = (tc.Waveforms(waveforms.array[k::2], waveforms.sessions[k::2]) for k in range(2))
    fits = [tc.FocusedMixture(prior=prior).fit(train) for prior in ("dp", "hdp", "focused")]
    yield "held-out nats per simulated spike: DP, HDP, focused", "", [f"{fit.score(test):.2f}" for fit in fits]
    save(fits[-1].plot(), "wu2012")
    if data is not None:
        array, known, cut = np.load(data)["waveforms"], np.load(data)["labels"] == 1, config["clipped"]
        array[: cut["spikes"], : cut["first"]] = array[: cut["spikes"], -cut["last"] :] = np.nan
        labels = tc.FocusedMixture().fit(tc.Waveforms(array)).labels_
        hits = max(((labels == k) == known for k in np.unique(labels)), key=np.mean)
        yield (
            "accuracy on hc-1: intact, clipped",
            (0.941, 0.923),
            (hits[cut["spikes"] :].mean(), hits[: cut["spikes"]].mean()),
        )


if __name__ == "__main__":
    table("Wu et al.", PAPER_HEADER, figures(*setup(__file__, __doc__)))
