"""Results in the forms that other tools read."""

from __future__ import annotations

import csv
import os
from pathlib import Path

import numpy as np

from torchclust._utils.errors import InputError
from torchclust._utils.files import atomically
from torchclust._utils.types import Plain


def _cell(value: Plain) -> Plain:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@"):
        return f"'{value}"
    return value


def write_table(
    path: str | os.PathLike[str], columns: dict[str, np.ndarray], delimiter: str = ",", overwrite: bool = True
) -> None:
    with atomically(path, overwrite) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
        writer.writerow(map(_cell, columns))
        writer.writerows(zip(*(map(_cell, column.tolist()) for column in columns.values()), strict=True))


def write_phy_column(
    folder: str | os.PathLike[str], name: str, unit_ids: np.ndarray, labels: np.ndarray, overwrite: bool
) -> Path:
    if unit_ids.dtype.kind not in "iu":
        raise InputError(
            "Phy needs whole numbers as unit ids, and this fit has others. Fit a recording that was loaded from Phy."
        )
    if not name.isidentifier() or name.lower() in ("group", "groups", "info", "kslabel"):
        raise InputError(
            f"name={name!r} cannot be used: it must be one word, and not a column of Phy's own. Try 'population'."
        )
    path = Path(folder) / f"cluster_{name}.tsv"
    write_table(path, {"cluster_id": unit_ids, name: labels}, "\t", overwrite)
    return path
