"""The output folder: what it may hold before a fit, and what it holds after."""

from __future__ import annotations

import uuid
from pathlib import Path

from torchclust._utils.errors import InputError
from torchclust._utils.files import PARTIAL


class Folder:
    """Each file appears whole or not at all. The checkpoint stays until all three results are there."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).expanduser()
        self.fit, self.table, self.report = (self.path / name for name in ("fit.npz", "clusters.csv", "report.html"))
        self.activity = self.path / "activity.csv"  # only some models have it
        self.reactivation = self.path / "reactivation.csv"
        self.checkpoint = self.path / "checkpoint.ckpt"

    def check(self, overwrite: bool, resume: bool) -> bool:
        """Refuse a folder that cannot or should not be written, creating nothing; return whether work is left."""
        try:
            nearest = next(path for path in (self.path.absolute(), *self.path.absolute().parents) if path.exists())
            probe = nearest / f".{uuid.uuid4().hex}{PARTIAL}"  # on Windows, tempfile would retry almost for ever
            probe.touch(exist_ok=False)
            probe.unlink()
        except OSError as error:
            raise InputError(
                f"Cannot write to {self.path}: {error.strerror}. Choose another folder with --out."
            ) from error
        results = [path.name for path in (self.fit, self.table, self.report) if path.exists()]
        if resume and (self.checkpoint.exists() or len(results) == 3):
            return self.checkpoint.exists()
        if self.checkpoint.exists() and not overwrite:
            raise InputError(
                f"{self.path} holds an unfinished fit. Add --resume to finish it, or --overwrite to start afresh."
            )
        if results and not overwrite:
            raise InputError(
                f"{self.path} holds an earlier result ({', '.join(results)}). "
                "Choose another folder, or add --overwrite."
            )
        return True

    def prepare(self, resume: bool) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        for leftover in (
            path
            for file in (self.fit, self.table, self.report, self.activity, self.checkpoint)
            for path in self.path.glob(f".{file.name}.*{PARTIAL}")
        ):
            leftover.unlink(missing_ok=True)
        if not resume:
            self.checkpoint.unlink(missing_ok=True)
