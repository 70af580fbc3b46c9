"""Schedulers, notebooks, callbacks and other libraries' settings."""

import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import pytorch_lightning as pl
import torch

import torchclust as tc
from torchclust._cli.main import run

SMALL = tc.simulate.populations((4, 4), 300, seed=1)[0]


def test_a_job_with_several_tasks(monkeypatch):
    for name, value in {"NTASKS": "4", "JOB_NAME": "job.sh", "JOB_ID": "1", "PROCID": "2"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert tc.MixDPFA(seed=0).fit(SMALL).converged_


@pytest.mark.skipif(sys.platform == "win32", reason="Windows ends a process without a signal")
@pytest.mark.long
def test_sigterm_leaves_a_checkpoint_to_resume(tmp_path):
    np.save(tmp_path / "counts.npy", SMALL.counts)
    out = tmp_path / "out"
    arguments = ["fit", str(tmp_path / "counts.npy"), "--bin-width", "0.05", "--out", str(out)]
    arguments += ["--options.inference", "mcmc", "--options.n_samples", "100"]
    process = subprocess.Popen([sys.executable, "-m", "torchclust", *arguments], stderr=subprocess.PIPE, text=True)
    while not (out / "checkpoint.ckpt").exists() and process.poll() is None:
        time.sleep(0.01)
    process.send_signal(signal.SIGTERM)
    assert "--resume" in process.communicate()[1]
    assert process.returncode == 143 and not (out / "clusters.csv").exists()
    assert run([*arguments, "--resume"]) == 0 and (out / "clusters.csv").exists()


def test_dir_computes_nothing(monkeypatch):
    fit = tc.MixDPFA(seed=0).fit(SMALL)
    monkeypatch.setattr(tc.MixDPFA, "rates_", property(lambda _: pytest.fail("computed")))
    assert {"rates_", "labels_", "fit"} <= set(dir(fit))


@pytest.mark.parametrize(
    ("estimator", "simulate"),
    [
        (tc.MixDPFA(seed=0), lambda: SMALL),
        (tc.MixDPFA(seed=0, inference="amortized"), lambda: SMALL),
        (tc.MixPLDS(seed=0), lambda: SMALL),
        (tc.DPnSSM(0.5, seed=0), lambda: tc.simulate.responses(seed=0)[0]),
        (tc.FocusedMixture(seed=0), lambda: tc.simulate.waveforms(seed=0)[0]),
    ],
)
@pytest.mark.long
def test_a_default_of_double_precision_changes_no_label(estimator, simulate):
    data = simulate()
    expected = estimator.fit(data).labels_
    torch.set_default_dtype(torch.float64)
    try:
        np.testing.assert_array_equal(estimator.fit(data).labels_, expected)
    finally:
        torch.set_default_dtype(torch.float32)


def test_a_callback_can_monitor_the_bound_of_a_long_recording(tmp_path):
    best = pl.callbacks.ModelCheckpoint(tmp_path, monitor="bound", mode="max")
    trainer = pl.Trainer(max_epochs=-1, accelerator="cpu", logger=False, enable_progress_bar=False, callbacks=[best])
    fit = tc.MixDPFA(seed=0).fit(tc.simulate.populations((4, 4), 40_000, seed=1)[0], trainer)
    assert float(best.best_model_score) == pytest.approx(fit.bound_, rel=1e-3)
