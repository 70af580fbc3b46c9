"""Names for the values whose type cannot be declared. Everywhere else, ruff refuses ``Any`` in a signature."""

from __future__ import annotations

from typing import Any, TypeAlias

Unchecked: TypeAlias = Any  # as a user gave it, or as a file holds it
Foreign: TypeAlias = Any  # an object of an optional library, or of one without annotations
Plain: TypeAlias = Any  # nested dicts and lists of scalars and arrays, as they are stored
Matrix: TypeAlias = Any  # (rows, bins) values that can be sliced: an array, a memory map, or binned on demand
Shaped: TypeAlias = Any  # like a recording's counts: one matrix, a stack of trials, or a list of them
