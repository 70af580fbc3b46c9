"""Events in a file of their own."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from torchclust._utils.errors import InputError, listing
from torchclust.data._readers import clock, columns, containers, layout, neuroscope
from torchclust.data._readers.common import Options
from torchclust.data._readers.headings import matching, words


def is_table(path: Path) -> bool:
    return path.suffix.lower() != ".npy" and not neuroscope.is_events(path)


def _of_table(path: Path, options: Options, column: str | None) -> np.ndarray:
    """One time per line, or a start and a stop. A header may name them among other columns."""
    table = layout.read(path, options)
    starts, stops = (matching(pattern, table.names) for pattern in (clock.STARTS, clock.STOPS))
    onsets = starts or matching(columns.TIME, table.names)
    chosen = onsets + stops if starts and len(stops) == 1 else onsets
    if column is not None:
        chosen = onsets = [k for k, name in enumerate(table.names) if words(name) == words(column)]
        if not chosen:
            raise InputError(
                f"{path} has no column {column!r}. It has: {listing(list(table.names), 30) or 'no header'}."
            )
    values = table.convert(table.cells[:, chosen] if chosen else table.cells)
    if table.names:
        values = values / clock.in_a_second(*(table.names[index] for index in chosen or range(len(table.names))))
    if len(values) == 1 and values.shape[1] > 2 and not table.names:
        return values[0]
    numbered = len(values) > 2 and np.array_equal(values[:, 0], values[0, 0] + np.arange(len(values)))
    unclear = not chosen and values.shape[1] == 2 and (table.names or numbered or (values[:, 1] <= values[:, 0]).any())
    if len(onsets) > 1 or values.shape[1] > 2 or unclear:
        raise InputError(
            f"Cannot tell which columns of {path} hold the events. Choose one as {path.name}:HEADING, "
            "or head just two 'start' and 'stop'."
        )
    return values[:, 0] if values.shape[1] == 1 else values


def read(path: Path, options: Options, column: str | None = None) -> np.ndarray:
    """In seconds."""
    if is_table(path):
        return _of_table(path, options, column)
    return neuroscope.read_events(path, column) if neuroscope.is_events(path) else np.array(containers.read_npy(path))
