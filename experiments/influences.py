"""How often MixPLDS reports an influence between two groups, where there is none and where there is. See figures.py."""

from __future__ import annotations

import numpy as np
from common import Rows

import torchclust as tc
from tests.models.mixplds import cases

HEADER = "the two groups", "first on second", "second on first", "right sign and lag"


def rows(seeds: range) -> Rows:
    for name, make in (cases.UNCOUPLED | cases.COMMON_INPUT | cases.COUPLED).items():
        found = []
        for seed in seeds:
            fit = tc.MixPLDS(seed=0).fit(make(np.random.default_rng(seed)), labels=cases.LABELS)
            sign, lag = fit.influence_sign_, fit.influence_lag_[1, 0] / cases.BIN_WIDTH
            is_right = sign[1, 0] == (-1 if "inhibit" in name else 1) and abs(lag - cases.LAG) <= 1
            found.append((sign[1, 0] != 0, sign[0, 1] != 0, is_right))
        forward, backward, right = np.mean(found, 0)
        yield name, forward, backward, right if name in cases.COUPLED else ""
