"""Writing files so that a crash leaves the old content or the new, never half of either."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchclust._utils.errors import InputError

PARTIAL = ".partial"


@contextmanager
def atomically(path: str | os.PathLike[str], overwrite: bool = True) -> Iterator[Path]:
    """Yield a temporary path beside the target, and move it into place once the block has succeeded."""
    path = Path(path)
    if not overwrite and path.exists():
        raise InputError(f"{path} exists already. Choose another name, or pass overwrite=True.")
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Choose a writable folder that exists and has space."
        ) from error
    finally:
        if os.path.exists(temporary):  # noqa: PTH110 - Path.exists raises where the folder cannot be entered
            temporary.unlink()
