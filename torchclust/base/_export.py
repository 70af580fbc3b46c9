"""Results in the forms that other tools read."""

from __future__ import annotations

import csv
import os
from pathlib import Path

import numpy as np

from torchclust._utils.errors import InputError, listing
from torchclust._utils.files import atomically
from torchclust._utils.types import Plain
from torchclust.data._readers import phy

_TAKEN = "group", "groups", "kslabel", "bc_unittype", "cluster_id"


def safe_cell(value: Plain) -> Plain:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@"):
        return f"'{value}"
    return value


def write_table(
    path: str | os.PathLike[str], columns: dict[str, np.ndarray], delimiter: str = ",", overwrite: bool = True
) -> None:
    with atomically(path, overwrite) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
        writer.writerow(map(safe_cell, columns))
        writer.writerows(zip(*(map(safe_cell, column.tolist()) for column in columns.values()), strict=True))


def write_phy_column(
    folder: str | os.PathLike[str], name: str, unit_ids: np.ndarray, labels: np.ndarray, overwrite: bool
) -> Path:
    if unit_ids.dtype.kind not in "iu":
        raise InputError(
            "Phy needs whole numbers as unit ids, and this fit has others. Fit a recording that was loaded from Phy."
        )
    if not name.isidentifier() or name.lower() in _TAKEN or name.lower().startswith("info"):
        raise InputError(
            f"name={name!r} cannot be used: it must be one word, and not a column of Phy's own. Try 'population'."
        )
    fitted = dict(zip(unit_ids.tolist(), labels.tolist(), strict=True))
    sorted_here, listed = phy.all_clusters(Path(folder))
    if sorted_here and (unknown := sorted(fitted.keys() - sorted_here - listed)):
        raise InputError(
            f"{folder} has no cluster {listing(unknown)}. Give the folder that was fitted; "
            "after more curation, fit again."
        )
    # SpikeInterface keeps only the clusters that every table lists, so those that were not fitted get an empty cell.
    clusters = sorted({*fitted, *sorted_here, *listed})
    column = np.array([fitted.get(cluster, "") for cluster in clusters], object)
    path = Path(folder) / f"cluster_{name}.tsv"
    write_table(path, {"cluster_id": np.array(clusters), name: column}, "\t", overwrite)
    return path
