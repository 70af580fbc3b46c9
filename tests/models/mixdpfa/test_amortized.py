"""Amortized inference, in one process and in several."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from pytorch_lightning.callbacks import LambdaCallback
from scipy.signal import lfilter

from tests.helpers import ari
from tests.models.mixdpfa import cases
from tests.parts import Smoother
from torchclust import ConvergenceWarning, InputError, MixDPFA, Recording, load_fit, priors, simulate
from torchclust.data._counts import Counts
from torchclust.inference._encoder import Readout
from torchclust.likelihoods._counts import Poisson
from torchclust.likelihoods._emission import Emission
from torchclust.models.mixdpfa._amortized import engine, labels, windows
from torchclust.models.mixdpfa._amortized.encoder import PoolingEncoder
from torchclust.models.mixdpfa._amortized.pair import AmortizedPair
from torchclust.models.mixdpfa._fit import Variational
from torchclust.models.mixdpfa._guide import point_mass
from torchclust.models.mixdpfa._layout import Layout
from torchclust.training._run import plain_trainer

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def trained():
    recording, truth = simulate.populations((8, 7), 900, seed=1)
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
    parts = fit._own.parts
    pair = AmortizedPair(parts, point_mass(Layout(parts)), priors.MFM(), PoolingEncoder())
    window = windows.read_window(Counts(Recording(counts, 0.05)), [slice(0, 80)])
    bank, offset = pair.banks()["cluster"], pair.variational.baseline.mean.detach().float()[:, None]

    def encoded(rows, observed=None):
        part = window._replace(counts=window.counts[rows] * (1 if observed is None else observed), observed=observed)
        banks = [bank._replace(loadings=bank.loadings[rows], squares=bank.squares[rows])]
        emissions = [(rows, Emission.initial(Poisson(), len(rows), "cpu"))]
        return pair.encoder(part, Readout(part, offset[rows], emissions, banks))[0]

    torch.testing.assert_close(encoded(torch.randperm(15)), encoded(torch.arange(15)), atol=1e-3, rtol=1e-3)
    torch.testing.assert_close(
        encoded(torch.arange(15), (torch.arange(15) < 9).float()[:, None].expand(-1, 80)),
        encoded(torch.arange(9)),
        atol=1e-3,
        rtol=1e-3,
    )


def test_windows_shorter_than_the_time_scale_do_not_bias_the_dynamics(monkeypatch):
    monkeypatch.setattr(windows, "WINDOW_BINS", 16)
    monkeypatch.setattr(windows, "WINDOWS", 24)
    monkeypatch.setattr("torchclust.models.mixdpfa._amortized.module._RATES", (0.03, 0.03))
    rng = np.random.default_rng(0)
    path = lfilter([0.6 * (1 - 0.95**2) ** 0.5], [1, -0.95], rng.standard_normal(6000))
    fit = MixDPFA(1, 0, 0, "poisson", inference="amortized", seed=0).fit(
        Recording(rng.poisson(np.exp(path), (10, 6000)), 0.05)
    )
    decay, variance = (float(part) for part in fit._own.parts[0].state.clusters[0].process.kernel[:2])
    assert 1 - decay == pytest.approx(0.05, rel=0.2)
    assert variance == pytest.approx(path.var(), rel=0.2)


@pytest.mark.parametrize(
    "simulation",
    [lambda: cases.separate(0, (7, 6), 5000, smoothness=(2, 5)), lambda: cases.ring(0, 3, 8, bins=700)],
    ids=["separate", "graded"],
)
def test_training_alone_moves_a_neuron_that_starts_in_the_wrong_cluster(simulation, monkeypatch):
    counts, truth = simulation()
    outcome, seen = Variational.outcome, []

    def misplaced(engine):
        """The search's result, but sure that the first neuron is in another cluster."""
        found = outcome(engine)
        part, state = found.parts[0], found.parts[0].state
        row = (part.rows == 0).nonzero()[0]
        wrong = state.labels.index_copy(0, row, (state.labels[row] + 1) % len(state.clusters))
        state = labels.moved(engine.excerpt.take(part.rows), state, wrong)
        membership = found.membership.copy()
        membership[0] = np.arange(membership.shape[1]) == int(wrong[row])
        parts = part._replace(state=state), *found.parts[1:]
        return found._replace(parts=parts, membership=membership)

    sticks = []

    def watch(trainer, module, *batch):
        if (pair := module._engine.pair) is not None:
            guide = pair.variational.label_logits.argmax(1).numpy()
            sticks.append(pair.generative.sticks.guide_taken().detach())
            seen.append((ari(truth, guide), pair.generative.sticks.expected_log_weights().detach().softmax(0)))

    monkeypatch.setattr(Variational, "outcome", misplaced)
    trainer = plain_trainer(callbacks=[LambdaCallback(on_train_batch_start=watch)])
    fit = MixDPFA(inference="amortized", seed=0).fit(Recording(counts, 0.05), trainer)
    (before, first_weights), (after, last_weights) = seen[0], seen[-1]
    assert before < 0.95 and after == 1 == ari(truth, fit.labels_)
    assert fit.membership_[0, fit.labels_[0]] > 0.9
    assert (last_weights - first_weights).abs().max() > 0.5 / len(truth)  # the sticks have followed
    assert not sticks[3].equal(sticks[0])  # and gradient steps moved them before any label changed


class Overflowing(Smoother):
    """Fails in some of its calls."""

    def __init__(self, failing=(), context=4):
        super().__init__(context)
        self.failing, self.calls = failing, 0

    def forward(self, window, readout):
        self.calls += 1
        found = super().forward(window, readout)
        if self.calls in self.failing and found[0].shift.requires_grad:
            found[0].shift.register_hook(lambda gradient: gradient * np.nan)
        return found if self.failing else [each._replace(shift=each.shift * np.nan) for each in found]


def test_a_failed_gradient_step_is_skipped_and_reported(trained):
    alone, counts, _ = trained
    with pytest.warns(ConvergenceWarning, match="2 gradient steps failed"):
        fit = MixDPFA(inference="amortized", encoder=Overflowing([3, 5]), seed=0).fit(Recording(counts[:, :600], 0.05))
    assert fit.converged_ and "2 gradient steps failed" in fit.summary()
    assert fit.bound_ == pytest.approx(alone.bound_, rel=2e-3)


def test_failing_steps_never_count_as_convergence_and_the_search_is_not_lost(trained):
    alone, counts, _ = trained
    with pytest.warns(ConvergenceWarning, match="steps failed.*without converging"):
        fit = MixDPFA(inference="amortized", encoder=Overflowing(), seed=0).fit(Recording(counts[:, :600], 0.05))
    assert not fit.converged_ and np.isfinite(fit.rates_).all()
    np.testing.assert_array_equal(fit.labels_, alone.labels_)


def test_a_users_encoder_is_copied_trained_and_saved(tmp_path):
    counts, truth = cases.side_by_side(cases.ring(0, 3, 8, bins=700), cases.separate(0, (6,), 700))
    given, recording = Smoother(), Recording(counts, 0.05)
    fit = MixDPFA(inference="amortized", encoder=given, seed=0).fit(recording, plain_trainer(gradient_clip_val=100))
    fit.save(tmp_path / "fit.npz")
    assert ari(truth, fit.labels_) > 0.9 and fit.n_shared_ and fit._own.encoder["weights"].any()
    assert not given.weights.any()
    again = load_fit(tmp_path / "fit.npz").transform(recording, "activity")
    assert min(np.corrcoef(pair)[0, 1] for pair in zip(again, fit.activity_, strict=True)) > 0.98


def test_new_data_are_encoded_beside_their_drift():
    rng = np.random.default_rng(0)
    signal, drift = 0.5 * cases.paths(rng, 1, 1600, (2, 3)), 0.8 * cases.paths(rng, 8, 1600, (80, 100))
    counts = rng.poisson(np.exp(signal + drift))
    fit = MixDPFA(1, 0, 0, "poisson", inference="amortized", drift=True, seed=0).fit(Recording(counts[:, :800], 0.05))
    twin = fit._on(Recording(counts[:, 800:], 0.05))
    assert np.corrcoef(np.log(twin.rates_).ravel(), (signal + drift)[:, 800:].ravel())[0, 1] > 0.9


def test_an_engine_that_cannot_be_distributed_refuses(trained):
    with pytest.raises(InputError, match="several devices"):
        MixDPFA().fit(Recording(trained[1], 0.05), plain_trainer(devices=2, strategy="ddp"))


PROGRAM = """
import sys
import numpy as np, pytorch_lightning as pl, torch, torchclust as tc

class Dump(pl.Callback):
    def on_train_end(self, trainer, module):
        torch.save(dict(module._engine.pair.state_dict()), f"rank{trainer.global_rank}.pt")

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


def test_all_bins_are_encoded_only_once_where_the_search_has_settled_every_label(monkeypatch):
    counts, truth = cases.separate(0, (6, 6), 900, baseline=1.0, sd=0.8, smoothness=(2, 4))
    lengths = []
    encode = engine.encode
    monkeypatch.setattr(
        engine, "encode", lambda *given, learn: lengths.append(given[2].n_bins) or encode(*given, learn)
    )
    assert ari(truth, cases.fit(counts, inference="amortized").labels_) == 1
    assert lengths == [900]


def test_a_checkpoint_that_is_saved_after_a_stopped_search_goes_on(trained, tmp_path):
    recording = Recording(trained[1][:, :600], 0.05)
    trainer = plain_trainer(max_steps=2)
    with pytest.warns(ConvergenceWarning):
        MixDPFA(inference="amortized", seed=0).fit(recording, trainer)
    trainer.save_checkpoint(tmp_path / "a.ckpt", weights_only=False)
    resumed = MixDPFA(inference="amortized", seed=0).fit(recording, resume=tmp_path / "a.ckpt")
    assert resumed.converged_ and ari(resumed.labels_, trained[0].labels_) == 1


def test_a_long_recording_takes_one_pass_without_the_bursts(trained, monkeypatch):
    fit, counts, _ = trained
    later = Recording(counts[:, 600:], 0.05)
    thorough = fit.transform(later, "activity")
    monkeypatch.setattr("torchclust.data._counts.RESIDENT_CELLS", 100)
    monkeypatch.setattr("torchclust.models.mixdpfa.estimator.encode", None)
    assert all(np.corrcoef(a, b)[0, 1] > 0.99 for a, b in zip(fit.transform(later, "activity"), thorough, strict=True))
