"""Running a module under the user's Trainer, or under one that writes no file."""

from __future__ import annotations

import logging
import os
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.plugins.environments import LightningEnvironment

from torchclust._utils.errors import InputError
from torchclust.training._callbacks import status_lines
from torchclust.training._data import DataModule
from torchclust.training._module import FitModule, check_trainer

# Advice that is meant for deep learning and does not apply to these modules.
_IRRELEVANT = (
    ".*configure_optimizers.* returned `None`",
    ".*smaller than the logging interval",
    ".*does not have many workers",
    ".*GPU available but not used",
    ".*LeafSpec",
    ".*The `srun` command is available",
    ".*resuming from a checkpoint that ended before the epoch ended",
)


@contextmanager
def quietly(silent: bool = True) -> Iterator[None]:
    """Hold back Lightning's advice, and if ``silent`` its announcements too."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric") if silent]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        for pattern in _IRRELEVANT:
            warnings.filterwarnings("ignore", pattern)
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


def plain_trainer(**options: Any) -> pl.Trainer:
    """A Trainer on one CPU device that shows and writes nothing, unless the options say otherwise."""
    defaults: dict[str, Any] = {"accelerator": "cpu", "devices": 1, "max_epochs": -1, "logger": False}
    switches = dict.fromkeys(("enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    if options.get("devices", 1) == 1 and options.get("num_nodes", 1) == 1:
        # Lightning would take a scheduler's number of tasks for that of its own processes.
        defaults["plugins"] = [LightningEnvironment()]
    with quietly():
        return pl.Trainer(**{**defaults, **switches, **options})


def train(
    module: FitModule, data: DataModule, trainer: pl.Trainer | None, resume: str | os.PathLike[str] | None
) -> None:
    """Run the module until its engine is done or the trainer stops it."""
    if trainer is not None and not isinstance(trainer, pl.Trainer):
        raise InputError(
            "trainer must be a pytorch_lightning.Trainer; one from lightning.pytorch does not mix with it."
        )
    silent = trainer is None
    trainer = trainer or plain_trainer(callbacks=status_lines(eager=False))
    check_trainer(module, trainer)
    if trainer.current_epoch > 0 and resume is None:
        raise InputError("This Trainer has already run a fit, and keeps its counters. Make a new one for each fit.")
    try:
        with quietly(silent):
            trainer.fit(module, datamodule=data, ckpt_path=None if resume is None else Path(resume), weights_only=True)
    except SystemExit:
        if trainer.received_sigterm:  # Lightning's exit would pass for success
            raise SystemExit(128 + signal.SIGTERM) from None
        if trainer.interrupted:  # Lightning turns Ctrl-C into an exit, which would end a notebook
            raise KeyboardInterrupt from None
        raise
