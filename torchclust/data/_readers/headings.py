"""Headings and names, however they are spelled."""

from __future__ import annotations

import re
from collections.abc import Sequence


def words(name: str) -> str:
    """A heading as lower-case words, joined by underscores."""
    return re.sub(r"[\W_]+", "_", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", "_", name)).strip("_").lower()


def matching(pattern: str, names: Sequence[str]) -> list[int]:
    return [index for index, name in enumerate(names) if re.search(pattern, words(name))]


def has_word(pattern: str, name: str) -> bool:
    """Whether one of its words is this, with or without a number after it."""
    return re.search(rf"(^|_)({pattern})\d*($|_)", words(name)) is not None
