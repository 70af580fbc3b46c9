"""Small recordings, to be saved as other programs save them."""

import numpy as np
import scipy.signal

RNG = np.random.default_rng(5)
TRAINS = [np.sort(RNG.uniform(0, 20, 40 + unit)).round(4) for unit in range(4)]
TIMES = np.concatenate(TRAINS)
OWNERS = np.repeat(np.arange(4), list(map(len, TRAINS)))
BINNED = [np.histogram(train, np.arange(21))[0].tolist() for train in TRAINS]
EVENTS = RNG.exponential(1, (8, 120)) * (RNG.random((8, 120)) < 0.08)
TRACES = (5 * scipy.signal.lfilter([1], [1, -0.8], EVENTS) + RNG.normal(0, 0.1, EVENTS.shape)).round(4)
COUNTS = RNG.poisson(0.4, (5, 203))


def cells(items):
    result = np.empty(len(items), object)
    for index, item in enumerate(items):
        result[index] = item
    return result


def told(recording):
    return " ".join(recording.notes)


def table(path, header, *columns, mark=","):
    path.write_text("\n".join([header, *(mark.join(map(str, row)) for row in zip(*columns, strict=True))]))
    return path
