"""How MixDPFA's answers change when one constant moves by a third. Run it through figures.py."""

from __future__ import annotations

from functools import partial
from unittest import mock

import known_answers
import numpy as np
from common import Rows, groups
from sklearn.metrics import adjusted_rand_score

import torchclust as tc
from tests.dependence import nulls
from tests.models.mixdpfa import cases
from torchclust._dependence import constants as of_test
from torchclust.models.mixdpfa import constants as of_model

HEADER = "constant", "value", "nulls with a population", "ARI", "right number of distinct groups"
_NULLS_PER_SEED = 5


def _paper(seed: int) -> tuple[np.ndarray, np.ndarray]:
    recording, truth = tc.simulate.populations(seed=seed)
    return recording.counts, truth


_POPULATIONS = [*list(known_answers.PLAIN.values())[3:], *known_answers.DOUBTFUL.values(), _paper]
_BORDERS = [(partial(cases.ring, count=60, size=1), 1), (partial(cases.ring, count=4, size=12), 4)]


def _pooled(seeds: range) -> tuple[float, float, float]:
    draws = [kind(np.random.default_rng(seed)) for kind in nulls.KINDS for seed in range(_NULLS_PER_SEED * len(seeds))]
    alarms = [cases.fit(counts).n_populations_ > 0 for counts in draws]
    simulated = [kind(seed) for kind in _POPULATIONS for seed in seeds]
    agreement = [adjusted_rand_score(truth, groups(cases.fit(counts))) for counts, truth in simulated]
    counted = [
        len(set(cases.fit(kind(seed)[0]).distinct_labels_) - {-1}) == number
        for kind, number in _BORDERS
        for seed in range(2 * len(seeds))
    ]
    return float(np.mean(alarms)), float(np.mean(agreement)), float(np.mean(counted))


def rows(seeds: range) -> Rows:
    yield "none moved", "", *_pooled(seeds)
    for module in of_test, of_model:
        for name in filter(str.isupper, vars(module)):
            value = getattr(module, name)
            for moved in 2 / 3 * value, 4 / 3 * value:
                moved = round(moved) if isinstance(value, int) else moved
                moved = min(moved, 0.99) if name == "CEILING" else moved  # of a squared correlation
                with mock.patch.object(module, name, moved):
                    yield f"`{name}`", moved, *_pooled(seeds)
