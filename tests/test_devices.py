"""The GPU's path: through the torch solver on the CPU, on tensors without data, and on a GPU if there is one."""

import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode

import torchclust as tc
from tests.base.cases import CASES, fitted
from tests.dynamics.test_solvers import problem
from tests.models.mixdpfa import cases
from tests.models.mixdpfa.test_bound import overlapping_recording
from torchclust._utils import trees
from torchclust.data._counts import Counts
from torchclust.dynamics._autoregression import AR1
from torchclust.dynamics._base import Kernel
from torchclust.dynamics._chains import GaussMarkov, compiled, divergence, smooth
from torchclust.inference._encoder import Bank, Readout, Window
from torchclust.inference._engine import finished
from torchclust.likelihoods._counts import NegativeBinomial
from torchclust.likelihoods._emission import Emission
from torchclust.models.mixdpfa._amortized.encoder import PoolingEncoder
from torchclust.models.mixdpfa._fit import Variational
from torchclust.models.mixdpfa._settings import Settings
from torchclust.models.mixdpfa.state import labels_of
from torchclust.training._run import plain_trainer

ON_DEVICE = ["mixdpfa", "mixdpfa-amortized", "mixplds", "focused"]


@pytest.mark.parametrize("name", ["mixdpfa", "mixplds"])
@pytest.mark.long
def test_whole_fits_through_the_torch_solver_match_the_compiled_ones(name, monkeypatch):
    fit, data, _ = fitted(name)
    monkeypatch.setenv("TORCHCLUST_SOLVER", "torch")
    monkeypatch.delattr(compiled, "smooth")
    other = CASES[name].estimator().fit(data)
    np.testing.assert_array_equal(other.labels_, fit.labels_)
    assert other.bound_ == pytest.approx(fit.bound_, abs=2)


def test_the_chains_and_the_encoder_stay_on_the_device_of_their_input():
    case, encoder = problem(2, (5, 3)), PoolingEncoder().to("meta")
    with FakeTensorMode():  # which refuses to mix devices
        dynamics, potentials, first = trees.mapped(
            case, lambda part: torch.empty(part.shape, dtype=part.dtype, device="meta")
        )
        moments, chains = smooth(dynamics, potentials, first), GaussMarkov(dynamics, first, potentials)
        results = [*moments, divergence(potentials, moments), chains.log_prob(chains.rsample()), chains.entropy()]
    counts, kernel = torch.empty(4, 8, device="meta"), torch.empty(2, 3, 2, dtype=torch.float64, device="meta")
    window = Window(counts, None, counts[:0].T, counts[0] > 0)
    bank = Bank(counts.new_empty(4, 3, 2), counts.new_empty(4, 3, 2, 2), Kernel.of(*kernel, AR1()))
    emissions = [(torch.arange(4), Emission.initial(NegativeBinomial(), 4, "meta"))]
    results += encoder(window, Readout(window, counts[:, :1], emissions, [bank]))[0]
    assert {result.device.type for result in results} == {"meta"}
    assert results[-1].shape == (3, 8, 2)


@pytest.mark.parametrize("name", ["mixdpfa", "mixplds", "focused"])
@pytest.mark.long
def test_no_step_makes_a_tensor_on_the_default_device(name):
    """With the default device set to meta, any tensor that does not follow the data's device fails."""
    fit, data, _ = fitted(name)
    engine = CASES[name].estimator().build(data)[0]._engine
    with torch.device("meta"):
        finished(engine)
    bound = engine.outcome().bound if name == "mixdpfa" else engine.progress.bound
    assert bound == pytest.approx(fit.bound_)


@pytest.mark.parametrize("solver", ["", "torch"])
@pytest.mark.long
def test_nor_does_a_step_with_graded_overlapping_and_independent_neurons(solver, monkeypatch):
    monkeypatch.setenv("TORCHCLUST_SOLVER", solver)
    overlapping = overlapping_recording().counts, np.arange(11) // 6
    parts = cases.ring(0, 3, 6, bins=500), overlapping, cases.loners(0, "wandering", 3, 500)
    engine = Variational(Counts(tc.Recording(cases.side_by_side(*parts)[0], 0.05)), Settings(tc.priors.MFM(), 0))
    with torch.device("meta"):
        parts = finished(engine).progress.parts
    assert parts[0].state.coupling is not None and (labels_of(parts) < 0).any()


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("name", ON_DEVICE)
def test_a_gpu_finds_what_the_cpu_finds(name, monkeypatch):
    fit, data, _ = fitted(name)
    monkeypatch.setenv("TORCHCLUST_SOLVER", "torch")  # or a recording this small would stay on the CPU
    other = CASES[name].estimator().fit(data, plain_trainer(accelerator="gpu"))
    np.testing.assert_array_equal(other.labels_, fit.labels_)
    assert other.bound_ == pytest.approx(fit.bound_, rel=2e-3)
    assert other.score(data) == pytest.approx(fit.score(data), rel=0.05)
