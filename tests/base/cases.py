"""One small problem per estimator and engine, for the contract that they all share."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torchclust as tc
from torchclust import simulate


class Case(NamedTuple):
    estimator: Callable
    simulation: Callable


def populations():
    return simulate.populations((7, 5), 300, seed=1)


def interacting():
    return simulate.interacting((9, 7), 150, 2, baseline=0.5, seed=1)


def responses():
    recording, truth = simulate.responses(3, 150, jump=1.5, seed=0)
    return tc.Recording(recording.counts.reshape(150, 15, 40, 10).sum(3), 0.05), truth


def waveforms():
    return simulate.waveforms(2, 2, 50, samples=16, channels=3, seed=0)


SHORT = {"n_samples": 30, "mcmc": {"warm_up": 5}}
CASES = {
    "mixdpfa": Case(lambda: tc.MixDPFA(seed=0), populations),
    "mixdpfa-amortized": Case(lambda: tc.MixDPFA(inference="amortized", seed=0), populations),
    "mixdpfa-mcmc": Case(lambda: tc.MixDPFA(inference="mcmc", seed=0, **SHORT), populations),
    "mixplds-mcmc": Case(lambda: tc.MixPLDS(2, inference="mcmc", seed=0, **SHORT), interacting),
    "dpnssm": Case(lambda: tc.DPnSSM(0.5, seed=0), responses),
    "dpnssm-mcmc": Case(
        lambda: tc.DPnSSM(0.5, inference="mcmc", seed=0, n_samples=24, mcmc={"warm_up": 2, "estimate": "pear"}),
        responses,
    ),
    "focused": Case(lambda: tc.FocusedMixture(seed=0), waveforms),
    "focused-mcmc": Case(lambda: tc.FocusedMixture("mcmc", seed=0, **SHORT), waveforms),
    "mixplds": Case(lambda: tc.MixPLDS(2, seed=0), interacting),
}


@cache
def fitted(name):
    data, truth = CASES[name].simulation()
    return CASES[name].estimator().fit(data), data, truth
