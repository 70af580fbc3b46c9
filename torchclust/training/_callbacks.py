"""The status line, and the command line's checkpoint."""

from __future__ import annotations

import os
import shutil
import sys
import threading
import time
from pathlib import Path

import pytorch_lightning as pl

from torchclust._utils import pace
from torchclust._utils.files import atomically
from torchclust.training._module import FitModule, run_of

_SECONDS = 4.0  # between two lines
_SECONDS_IN_PLACE = 0.5


class StatusLine(pl.Callback):
    """Shows how far a fit has come, from a thread of its own, since one step can be long.

    On a terminal it is one line that changes. An ``eager`` one begins at once and shows every change of stage; any
    other leaves a short fit silent.
    """

    def __init__(self, eager: bool = True) -> None:
        self._eager = eager
        self._stage = ""
        self._start = 0.0
        self._notes: list[str] = []
        self._is_open = False  # a line on the terminal
        self._stop: threading.Event | None = None

    def _show(self, module: FitModule) -> None:
        engine, _, history = run_of(module)
        parts = [f"{time.monotonic() - self._start:6.1f} s", ", ".join([engine.position, *self._notes[:2]])]
        if history:
            name = "bound" if "bound" in history[-1] else "log_density"
            parts.append(
                f"step {len(history)}: {history[-1]['clusters']:.0f} clusters, {name} {history[-1][name]:,.1f}"
            )
        line = "  ".join(parts)
        self._is_open = sys.stderr.isatty()
        sys.stderr.write(f"\r{line[: shutil.get_terminal_size().columns - 1]}\033[K" if self._is_open else f"{line}\n")
        sys.stderr.flush()

    def _beat(self, module: FitModule, stop: threading.Event) -> None:
        pause = _SECONDS_IN_PLACE if sys.stderr.isatty() else _SECONDS
        stop.wait(0 if self._eager else _SECONDS - pause)
        while not stop.wait(pause):
            self._show(module)

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if trainer.is_global_zero and sys.stderr is not None:
            self._start = time.monotonic()
            self._stop = threading.Event()
            pace.NOTES.set(self._notes)
            threading.Thread(target=self._beat, args=(module, self._stop), daemon=True).start()

    def on_train_batch_end(self, trainer: pl.Trainer, module: pl.LightningModule, *batch: object) -> None:
        assert isinstance(module, FitModule)
        if self._stop is not None and self._eager and module.stage not in (self._stage, "check"):  # that is too brief
            self._stage = module.stage
            self._show(module)

    def on_train_end(self, *_: object) -> None:
        if self._stop is not None:
            self._stop.set()
            self._stop = None
            pace.NOTES.set(None)
            print(end="\n" * self._is_open, file=sys.stderr)

    def on_exception(self, *_: object) -> None:
        self.on_train_end()


def status_lines(eager: bool = True) -> list[pl.Callback]:
    """One, unless the user has asked for quiet."""
    return [] if os.environ.get("TORCHCLUST_QUIET") else [StatusLine(eager)]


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
        if not trainer.strategy.broadcast(start >= self._due or trainer.received_sigterm):
            return
        if trainer.is_global_zero:
            with atomically(self._path) as temporary:
                trainer.save_checkpoint(temporary, weights_only=False)
        else:
            trainer.save_checkpoint(self._path, weights_only=False)  # all ranks must take part; only the first writes
        self._due = start + 20 * (time.monotonic() - start)
