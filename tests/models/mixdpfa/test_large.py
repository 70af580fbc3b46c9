"""Amortized inference, work out of core, and several processes."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from tests.helpers import ari
from torchclust import InputError, MixDPFA, Recording, priors, simulate
from torchclust.data._counts import Counts
from torchclust.models.mixdpfa._amortized import engine as amortized
from torchclust.models.mixdpfa._amortized.guide import AmortizedPair
from torchclust.training._run import plain_trainer


@pytest.fixture(scope="module")
def trained():
    recording, truth = simulate.populations((8, 7), 900, seed=0)
    return (
        MixDPFA(inference="amortized", seed=0).fit(Recording(recording.counts[:, :600], 0.05)),
        recording.counts,
        truth,
    )


def test_one_pass_gives_the_latents_that_iteration_gives(trained):
    fit, counts, _ = trained
    later = Recording(counts[:, 600:], 0.05)
    one_pass, weights = fit.transform(later), fit._details.encoder
    fit._details = fit._details._replace(encoder=None)
    iterated, best = fit.transform(later), fit.score(later)
    fit._details = fit._details._replace(encoder=weights)
    assert all(np.abs(a[0] - b[0]).mean() < 0.03 for a, b in zip(one_pass, iterated, strict=True))
    assert fit.score(later) > 0.97 * best > 0


def test_the_encoder_ignores_the_order_of_neurons_and_those_that_are_unobserved(trained):
    fit, counts, _ = trained
    pair, window = (
        AmortizedPair(fit._own.parts, priors.MFM()),
        amortized.read_window(Counts(Recording(counts, 0.05)), [slice(0, 80)]),
    )
    bank, offset = pair.parts["0"].terms["clusters"].bank(), pair.parts["0"].baseline.mean.detach().float()[:, None]

    def encoded(rows, observed=None):
        part = window._replace(counts=window.counts[rows] * (1 if observed is None else observed), observed=observed)
        return pair.encoder(
            part, offset[rows], None, [bank._replace(loadings=bank.loadings[rows], squares=bank.squares[rows])]
        )[0]

    torch.testing.assert_close(encoded(torch.randperm(15)), encoded(torch.arange(15)), atol=1e-3, rtol=1e-3)
    torch.testing.assert_close(
        encoded(torch.arange(15), (torch.arange(15) < 9).float()[:, None].expand(-1, 80)),
        encoded(torch.arange(9)),
        atol=1e-3,
        rtol=1e-3,
    )


def test_windows_shorter_than_the_time_scale_do_not_bias_the_dynamics(monkeypatch):
    monkeypatch.setattr(amortized, "WINDOW_BINS", 16)
    monkeypatch.setattr("torchclust.models.mixdpfa._amortized.module.WINDOWS", 24)
    monkeypatch.setattr("torchclust.models.mixdpfa._amortized.module._RATES", (0.03, 0.03))
    rng = np.random.default_rng(0)
    path = lfilter([0.6 * (1 - 0.95**2) ** 0.5], [1, -0.95], rng.standard_normal(6000))
    fit = MixDPFA(1, 0, 0, "poisson", inference="amortized", seed=0).fit(
        Recording(rng.poisson(np.exp(path), (10, 6000)), 0.05)
    )
    decay, variance = (float(part) for part in fit._own.parts[0].state.clusters[0].process.kernel)
    assert 1 - decay == pytest.approx(0.05, rel=0.2)
    assert variance == pytest.approx(path.var(), rel=0.2)


@pytest.mark.parametrize("inference", ["variational", "amortized"])
@pytest.mark.parametrize("source", ["map", "spikes"])
def test_out_of_core_fits_never_hold_the_whole_matrix(inference, source, tmp_path, monkeypatch):
    recording, truth = simulate.populations((10, 10), 8000, baseline=-1, seed=0)
    reference = MixDPFA(seed=0, n_shared=0).fit(recording, labels=truth) if inference == "variational" else None
    for name, value in {
        "data._counts.RESIDENT_CELLS": 30_000,
        "data._counts._CHUNK_CELLS": 20_000,
        "data._recording._CELLS_PER_READ": 20_000,
    }.items():
        monkeypatch.setattr(f"torchclust.{name}", value)
    monkeypatch.setattr("torchclust.models.mixdpfa._variational.excerpt._BINS", (1200, 1200))
    if source == "map":
        np.save(tmp_path / "counts.npy", recording.counts)
        data = Recording(np.load(tmp_path / "counts.npy", mmap_mode="r"), 0.05)
    else:
        units, bins = (np.repeat(index.ravel(), recording.counts.ravel()) for index in np.indices((20, 8000)))
        data = Recording.from_spike_times((bins + 0.5) * 0.05, units, 0.05, stop=400)
    sizes, read = [], Recording._read
    monkeypatch.setattr(
        Recording, "_read", lambda *arguments: sizes.append((result := read(*arguments))[0].size) or result
    )
    fit = MixDPFA(inference=inference, n_shared=0, seed=0).fit(data)
    assert ari(truth, fit.labels_) == 1
    assert max(sizes) < 45_000
    assert fit.latents_[0].shape[1] == 8000
    assert np.corrcoef(fit.rates_.sum(0), recording.counts.sum(0))[0, 1] > 0.75
    if reference is not None:
        assert fit.bound_ == pytest.approx(reference.bound_, rel=1e-3)


def test_latents_of_new_data_are_found_where_rates_leap(trained):
    rng = np.random.default_rng(0)
    path = 2.0 * simulate._curves(rng, 1, 1200, 1.0)[0].clip(-2, 2)
    counts = rng.poisson(np.exp(path), (12, 1200))
    fit = MixDPFA(1, 0, 0, "poisson", seed=0).fit(Recording(counts[:, :600], 0.05))
    assert np.corrcoef(fit.transform(Recording(counts[:, 600:], 0.05))[0][0], path[600:])[0, 1] > 0.98


def test_work_that_cannot_fit_in_memory_is_refused_at_once(trained, monkeypatch):
    monkeypatch.setattr("torchclust._utils.memory.available", lambda: 1000)
    tracemalloc.start()
    with pytest.raises(InputError, match=r"needs about .* GiB.*Widen the bins"):
        MixDPFA().fit(Recording(trained[1], 0.05))
    assert tracemalloc.get_traced_memory()[1] < 5e6
    tracemalloc.stop()


def test_an_engine_that_cannot_be_distributed_refuses(trained):
    with pytest.raises(InputError, match="several devices"):
        MixDPFA().fit(Recording(trained[1], 0.05), plain_trainer(devices=2, strategy="ddp"))


PROGRAM = """
import sys
import numpy as np, pytorch_lightning as pl, torch, torchclust as tc

class Dump(pl.Callback):
    def on_train_end(self, trainer, module):
        torch.save(dict(module.pair.state_dict()), f"rank{trainer.global_rank}.pt")

if __name__ == "__main__":
    recording = tc.Recording(np.load("counts.npy"), 0.05)
    quiet = dict(logger=False, enable_checkpointing=False, enable_progress_bar=False)
    trainer = pl.Trainer(accelerator="cpu", devices=2, strategy=sys.argv[1], max_epochs=-1, callbacks=[Dump()], **quiet)
    fit = tc.MixDPFA(inference="amortized", seed=0).fit(recording, trainer)
    if trainer.is_global_zero:
        fit.save("fit.npz")
"""


@pytest.mark.parametrize("strategy", ["ddp", "ddp_spawn"])
def test_two_processes_end_with_equal_parameters_and_one_processs_clusters(trained, strategy, tmp_path, monkeypatch):
    from torchclust import load_fit

    alone, counts, _ = trained
    for name, value in {
        "MASTER_ADDR": "127.0.0.1",
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    }.items():
        monkeypatch.setenv(name, value)
    np.save(tmp_path / "counts.npy", counts[:, :600])
    (tmp_path / "program.py").write_text(PROGRAM)
    done = subprocess.run(
        [sys.executable, "program.py", strategy], cwd=tmp_path, capture_output=True, text=True, timeout=400
    )
    assert done.returncode == 0, done.stderr[-3000:]
    first, second = (torch.load(tmp_path / f"rank{rank}.pt") for rank in range(2))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    together = load_fit(tmp_path / "fit.npz")
    np.testing.assert_array_equal(together.labels_, alone.labels_)
    torch.testing.assert_close(together._own.encoder["own"], first["encoder.own"])
    assert not torch.equal(first["encoder.own"], alone._own.encoder["own"])  # the second rank's windows counted
    assert together.converged_
    assert together.bound_ == pytest.approx(alone.bound_, rel=1e-3)
