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


def printable(text: str) -> str:
    """A file's name need not be UTF-8, and what is not cannot be written into a page or a table."""
    return text.encode("utf-8", "replace").decode()


def distinct_names(sources: list[Path]) -> list[str]:
    """As many of the last parts of their paths as tell them apart, without those that all have."""
    parts = [[*source.parent.parts[1:], source.name if source.is_dir() else source.stem] for source in sources]
    while min(map(len, parts)) > 1 and len({each[-1] for each in parts}) == 1 and len(set(map(tuple, parts))) > 1:
        parts = [each[:-1] for each in parts]
    choices = (["-".join(each[-depth:]) for each in parts] for depth in range(1, max(map(len, parts)) + 1))
    names = max(choices, key=lambda names: len({name.casefold() for name in names}))
    return [printable(name).replace("?", "_") for name in names]
