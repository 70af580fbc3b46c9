"""How often the 95% bands of the rates and of the time courses hold the truth. Run it through figures.py."""

from __future__ import annotations

import itertools

import numpy as np
from common import Rows

import torchclust as tc
from tests.base.test_bands import KINDS, coverage

HEADER = "model", "simulation", "rates", "time courses"


def rows(seeds: range) -> Rows:
    for family, kind in itertools.product((tc.MixDPFA, tc.MixPLDS), KINDS):
        yield family.__name__, kind, *np.mean([coverage(family, kind, seed) for seed in seeds], 0)
