"""Callbacks of the command line."""

from __future__ import annotations

import sys
import time
from pathlib import Path

import pytorch_lightning as pl

from torchclust._utils.files import atomically
from torchclust.training._module import FitModule, run_of


class StatusLine(pl.Callback):
    """Shows the stage, the number of clusters and the bound: in place on a terminal, else a line now and then."""

    def __init__(self) -> None:
        self._start = self._shown = time.monotonic()
        self._stage = ""

    def on_train_batch_end(self, trainer: pl.Trainer, module: pl.LightningModule, *batch: object) -> None:
        assert isinstance(module, FitModule)
        now = time.monotonic()
        history = run_of(module).history
        terminal = sys.stderr.isatty()
        stage = module.stage if module.stage != "check" else self._stage  # too brief for a line
        if (
            not history
            or not trainer.is_global_zero
            or not (terminal or stage != self._stage or now > self._shown + 10)
        ):
            return
        self._shown = now
        self._stage = stage
        figures = history[-1]
        name = "bound" if "bound" in figures else "log_density"
        line = (
            f"{now - self._start:6.1f} s  {stage:<9} {figures['clusters']:3.0f} clusters  {name} {figures[name]:,.1f}"
        )
        print(f"\r{line}\033[K" if terminal else line, end="" if terminal else "\n", file=sys.stderr, flush=True)

    def teardown(self, trainer: pl.Trainer, module: pl.LightningModule, stage: str) -> None:
        if sys.stderr.isatty():
            print(file=sys.stderr)


class LatestCheckpoint(pl.Callback):
    """Keeps one checkpoint, replaced atomically, and spends at most a twentieth of the time on writing it."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._due = 0.0

    def on_train_batch_end(self, trainer: pl.Trainer, module: pl.LightningModule, *batch: object) -> None:
        if not trainer.is_last_batch:
            self.on_train_epoch_end(trainer, module)

    def on_train_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        start = time.monotonic()
        if not trainer.strategy.broadcast(start >= self._due):
            return
        if trainer.is_global_zero:
            with atomically(self._path) as temporary:
                trainer.save_checkpoint(temporary, weights_only=False)
        else:
            trainer.save_checkpoint(self._path, weights_only=False)  # all ranks must take part; only the first writes
        self._due = start + 20 * (time.monotonic() - start)
