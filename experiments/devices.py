"""Whole fits of every engine on a device, against the CPU's: their agreement and their times. `make test-gpu` runs it.

With the device `cpu`, the second fit runs there what a GPU would run, which is slower.
"""

from __future__ import annotations

import argparse
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Any
from unittest import mock

import probes
import torch
from common import Rows, table, timed
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

import torchclust as tc
from torchclust.training._run import plain_trainer

LEAST_AGREEMENT = 0.95
LARGEST_DIFFERENCE = 5e-3  # between the bounds, relative


def cases() -> Iterator[tuple[str, Any, Any]]:
    small = tc.simulate.populations((8, 7), 400, seed=1)[0]
    sampling = {"inference": "mcmc", "n_samples": 40, "mcmc": {"warm_up": 20}, "seed": 0}
    interacting = tc.simulate.interacting((9, 7), 400, 1, baseline=-0.5, seed=1)[0]
    responses = tc.simulate.responses(seed=0)[0]
    waveforms = tc.simulate.waveforms(seed=0)[0]
    yield "MixDPFA, separate", tc.MixDPFA(seed=0), small
    yield "MixDPFA, graded", tc.MixDPFA(seed=0), tc.Recording(probes.session(240, 8000, 6)[0], 0.05)
    yield "MixDPFA, amortized", tc.MixDPFA(inference="amortized", seed=0), small
    yield "MixDPFA, MCMC", tc.MixDPFA(**sampling), small
    yield "MixPLDS", tc.MixPLDS(seed=0), interacting
    yield "MixPLDS, MCMC", tc.MixPLDS(**sampling), interacting
    yield "DPnSSM", tc.DPnSSM(0.5, seed=0), responses
    yield "DPnSSM, MCMC", tc.DPnSSM(0.5, **sampling | {"n_samples": 10, "mcmc": {"warm_up": 5}}), responses
    yield "FocusedMixture", tc.FocusedMixture(seed=0), waveforms
    yield "FocusedMixture, MCMC", tc.FocusedMixture(**sampling), waveforms


def rows(device: str, failed: list[str]) -> Rows:
    for name, model, data in cases():
        here, seconds = timed(clone(model).fit, data)
        # Otherwise a small recording would stay on the CPU.
        with mock.patch.dict(os.environ, TORCHCLUST_SOLVER="torch"):
            there, other = timed(clone(model).fit, data, plain_trainer(accelerator=device))
        agreement = adjusted_rand_score(here.labels_, there.labels_)
        difference = 0.0 if model.inference == "mcmc" else abs(there.bound_ / here.bound_ - 1)
        holds = agreement >= LEAST_AGREEMENT and difference <= LARGEST_DIFFERENCE
        failed += [name] * (not holds)
        yield name, seconds, other, agreement, "yes" if holds else f"NO; the bounds differ by {difference:.1%}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("device", choices=("gpu", "cpu"))
    device = parser.parse_args().device
    if device == "gpu" and not torch.cuda.is_available():
        sys.exit("This torch finds no GPU. Install a build for CUDA, or run `make test-gpu DEVICE=cpu`.")
    warnings.simplefilter("ignore")
    os.environ["TORCHCLUST_QUIET"] = "1"
    tc.MixDPFA(seed=0).fit(tc.simulate.populations((8, 8), 300, seed=0)[0])  # compiles
    card = torch.cuda.get_device_name() if device == "gpu" else "the CPU, by the GPU's path"
    failed: list[str] = []
    table(f"On {card}", ("engine", "CPU, s", "device, s", "ARI between the two", "agree"), rows(device, failed))
    sys.exit(f"These differ from the CPU's fits: {'; '.join(failed)}." if failed else 0)
