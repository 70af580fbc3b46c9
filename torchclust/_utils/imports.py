"""Importing large libraries."""

from __future__ import annotations

import gc
import importlib
import sys
from types import ModuleType

_MANY = 100  # modules


def quickly(name: str) -> ModuleType:
    """Torch and Lightning make half a million lasting objects, which the collector would otherwise scan many times."""
    was_enabled = gc.isenabled()
    known = len(sys.modules)
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        if len(sys.modules) > known + _MANY and not gc.get_freeze_count():
            gc.freeze()  # with the next line, this moves them to the oldest generation without a scan
            gc.unfreeze()
        if was_enabled:
            gc.enable()
