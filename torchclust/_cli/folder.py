"""The output folder: what it may hold before a fit, and what it holds after."""

from __future__ import annotations

import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from torchclust._cli import origin as origins
from torchclust._utils.errors import InputError
from torchclust._utils.files import PARTIAL


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system lifts the lock when its process ends, however that ends."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / ".lock", timeout=0)
    try:
        with suppress(NotImplementedError):  # a file system without locks
            lock.acquire()
    except filelock.Timeout as error:
        raise InputError(f"Another job is writing to {folder}. Wait for it, or choose another --out.") from error
    try:
        yield
    finally:
        with suppress(OSError):  # on Windows, the release removes it
            Path(lock.lock_file).unlink()
        lock.release()


class Folder:
    """Each file appears whole or not at all. The checkpoint stays until all three results are there."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).expanduser()
        self.fit, self.table, self.report = (self.path / name for name in ("fit.npz", "clusters.csv", "report.html"))
        self.activity = self.path / "activity.csv"  # only some models have it
        self.nwb = self.path / "activity.nwb"
        self.reactivation = self.path / "reactivation.csv"
        self.checkpoint = self.path / "checkpoint.ckpt"
        self._checked: int | None = None

    @property
    def _results(self) -> tuple[Path, ...]:
        return self.report, self.table, self.activity, self.nwb, self.reactivation

    def _stamp(self) -> int | None:
        return self.fit.stat().st_mtime_ns if self.fit.exists() else None

    def check(self, overwrite: bool, resume: bool) -> None:
        """Refuse a folder that cannot or should not be written, creating nothing."""
        try:
            nearest = next(path for path in (self.path.absolute(), *self.path.absolute().parents) if path.exists())
            probe = nearest / f".{uuid.uuid4().hex}{PARTIAL}"  # on Windows, tempfile would retry almost for ever
            probe.touch(exist_ok=False)
            probe.unlink()
        except OSError as error:
            raise InputError(
                f"Cannot write to {self.path}: {error.strerror}. Choose another folder with --out."
            ) from error
        self._checked = self._stamp()
        results = [path.name for path in (self.fit, self.table, self.report) if path.exists()]
        if overwrite or (resume and (self.checkpoint.exists() or self.fit.exists() or len(results) == 2)):
            return
        if self.checkpoint.exists():
            raise InputError(
                f"{self.path} holds an unfinished fit. Add --resume to finish it, or --overwrite to start afresh."
            )
        if results:
            raise InputError(
                f"{self.path} holds an earlier result ({', '.join(results)}). "
                "Choose another folder, or add --overwrite."
            )

    @property
    def has_results(self) -> bool:
        return all(path.is_file() and path.stat().st_size for path in (self.fit, self.table, self.report))

    @contextmanager
    def claimed(self, origin: origins.Origin | None, resume: bool) -> Iterator[None]:
        """For this job alone, unless another has put a different result here since the ``check``."""
        with locked(self.path):
            if self._stamp() not in (None, self._checked) and (origin is None or origins.stored(self.fit) != origin):
                raise InputError(f"Another job has just written its result to {self.path}. Choose another --out.")
            for file in (*self._results, self.fit, self.checkpoint):
                for leftover in self.path.glob(f".*{file.name}.*{PARTIAL}"):
                    leftover.unlink(missing_ok=True)
            if not resume:
                self.checkpoint.unlink(missing_ok=True)
            yield

    def clear(self) -> None:
        """Before the new fit replaces the old one, so that files of the two never lie side by side."""
        for path in self._results:
            path.unlink(missing_ok=True)
