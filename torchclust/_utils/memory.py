"""Refusing work that cannot fit in memory, before any of it is done; and handing memory back."""

from __future__ import annotations

import ctypes
import sys
from pathlib import Path

import psutil

from torchclust._utils.errors import InputError

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def available() -> int:
    """Bytes that this process can still take, within its container's limit if it has one."""
    free = psutil.virtual_memory().available
    for path in map(Path, _CONTAINER_LIMITS):
        try:
            free = min(free, int(path.read_text()) - psutil.Process().memory_info().rss)
        except (OSError, ValueError):
            continue
    return int(free)


def check(needed: float, what: str, remedy: str) -> None:
    if needed > (free := available()):
        raise InputError(
            f"{what} needs about {needed / 2**30:,.1f} GiB of memory, and {free / 2**30:,.1f} GiB is "
            f"available. {remedy}"
        )


def hand_back() -> None:
    """Return freed memory to the system. Linux's C library would keep it, in holes that larger arrays cannot use."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
