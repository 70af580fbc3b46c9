"""A label per trial, such as its odour or direction: from an array, from the input, or from a file."""

from __future__ import annotations

import itertools
import os
from pathlib import Path

import numpy as np

from torchclust._utils.errors import InputError, listing
from torchclust._utils.types import Unchecked
from torchclust.data._arrays import one_each
from torchclust.data._readers import containers, dispatch, layout, tables
from torchclust.data._readers import events as event_files
from torchclust.data._readers.common import Options


def named(name: str, offered: dict[str, np.ndarray]) -> list[str]:
    """The one that has this name, or else all those whose last part it is. Letter case counts only if it must."""
    for text in (str, str.lower):
        same = [each for each in offered if text(each) == text(name)]
        if found := same or [each for each in offered if text(each).endswith(text(f".{name}"))]:
            return found
    return []


def file_and_column(text: str | os.PathLike[str]) -> tuple[Path, str | None] | None:
    """Of ``FILE`` or ``FILE:COLUMN``, if there is such a file."""
    if (path := Path(text).expanduser()).is_file():
        return path, None
    file, _, column = str(text).rpartition(":")
    return (path, column) if file and (path := Path(file).expanduser()).is_file() else None


def _typed(cells: list[str]) -> np.ndarray:
    if not all(map(tables.is_number, cells)):
        return np.array(cells)
    return np.array([cell.replace(",", ".") for cell in cells], np.float64)


def _text_columns(path: Path) -> list[list[str]]:
    """Spaces part no columns, because a label may be a phrase."""
    rows, delimiter = tables.read_rows(path)
    lines = [[" ".join(row.cells)] if delimiter == " " and rows[1:] else row.cells for row in rows]
    return [list(column) for column in itertools.zip_longest(*lines, fillvalue="") if any(column)]


def _from_file(path: Path, trials: int) -> np.ndarray:
    """One label per line, with or without a heading; or all in one line."""
    if path.suffix.lower() == ".npy":
        return np.array(containers.read_npy(path)).squeeze()
    columns = _text_columns(path)
    if len(columns) > 1 and len(columns[0]) > 1:
        raise InputError(
            f"{path} has {len(columns)} columns. Keep one condition per line; or, if it holds the events too, give it "
            "as events, and the heading of a column as conditions."
        )
    cells = [cell for column in columns for cell in column]
    has_heading = len(cells) == trials + 1 and cells[0] not in cells[1:] and not tables.is_number(cells[0])
    return _typed(cells[has_heading:])


def _beside_events(events: Unchecked, decimal: str | None) -> dict[str, np.ndarray]:
    """The columns of a table of events."""
    if hasattr(events, "columns"):
        return {str(name): np.asarray(events[name]) for name in events.columns}
    found = file_and_column(events) if isinstance(events, str | os.PathLike) else None
    if found is None or not event_files.is_table(path := found[0]):
        return {}
    with dispatch.reading(path):
        table = layout.read(path, Options(decimal=decimal))
    return {name: _typed(cells) for name, cells in zip(table.names, table.cells.T.tolist(), strict=False) if name}


def read(
    conditions: Unchecked, offered: dict[str, np.ndarray], events: Unchecked, trials: int, decimal: str | None
) -> np.ndarray:
    """One label for each of the trials, before any is left out. ``offered`` are the input's own columns."""
    if isinstance(conditions, str | os.PathLike):
        offered = offered | _beside_events(events, decimal)
        offered = {name: column for name, column in offered.items() if len(column) == trials} or offered
        matches = named(str(conditions), offered)
        if len(matches) == 1:
            conditions = offered[matches[0]]
        elif (path := Path(conditions).expanduser()).is_file():
            with dispatch.reading(path):
                conditions = _from_file(path, trials)
        else:
            raise InputError(
                f"Cannot find the conditions {str(conditions)!r}. Give a file, or one of these columns and variables: "
                f"{listing(matches or list(offered), 30) or 'none'}."
            )
        tables.check_decoded(np.unique(conditions).astype(str).tolist(), "the conditions")
    return one_each(conditions, trials)
