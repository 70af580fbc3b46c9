"""Importing large libraries."""

from __future__ import annotations

import gc
import importlib
from types import ModuleType


def quickly(name: str) -> ModuleType:
    """Torch and Lightning make half a million lasting objects, which the collector would otherwise scan many times."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        if was_enabled:
            gc.enable()
