"""One sheet of an .xlsx workbook, as the rows that a text file would have."""

from __future__ import annotations

import contextlib
import warnings
import zipfile
from pathlib import Path
from xml.etree.ElementTree import ParseError

from torchclust._utils.errors import InputError, listing, require
from torchclust._utils.types import Foreign
from torchclust.data._readers import tables


def is_workbook(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()


def _text(value: Foreign) -> str:
    return "" if value is None else tables.plain(str(int(value) if isinstance(value, bool) else value)).strip()


def _sheets(path: Path, computed: bool) -> dict[str, list[tuple[Foreign, ...]]]:
    """With each formula's last value, if ``computed``, and else with the formula."""
    openpyxl = require("openpyxl", "Reading workbooks")
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore")  # about styles and extensions
        try:
            with contextlib.closing(openpyxl.load_workbook(file, read_only=True, data_only=computed)) as book:
                for sheet in book.worksheets:
                    sheet.reset_dimensions()  # some programs state them wrongly
                return {sheet.title: list(sheet.iter_rows(values_only=True)) for sheet in book.worksheets}
        except ParseError as error:
            raise InputError(f"{path} is damaged ({error}). Save it again.") from error


def read_rows(path: Path, sheet: str | None) -> tuple[list[tables.Row], tuple[str, ...]]:
    """The rows that hold anything, all equally long; and the other sheets' names."""
    with zipfile.ZipFile(path) as archive:
        tables.check_size(path, sum(entry.file_size for entry in archive.infolist()))
    sheets = _sheets(path, computed=True)
    filled = [name for name, rows in sheets.items() if any(value is not None for row in rows for value in row)]
    numeric = [name for name in filled if sum(tables.is_number(_text(v)) for row in sheets[name] for v in row) > 3]
    names = [name for name in sheets if name == sheet] if sheet else numeric or filled or list(sheets)[:1]
    if len(names) != 1:
        problem = f"has no sheet {sheet!r}" if sheet else "has several sheets with numbers"
        raise InputError(f"{path} {problem}. Choose one with variable (--variable): {listing(filled, 30)}.")
    values = sheets[names[0]]
    if any(None in row for row in values):
        for line, (row, written) in enumerate(zip(values, _sheets(path, computed=False)[names[0]], strict=True), 1):
            if any(value is None and str(formula).startswith("=") for value, formula in zip(row, written, strict=True)):
                raise InputError(f"Row {line} of {path} has a formula without a value. Open and save the workbook.")
    width = max(map(len, values), default=0)
    rows = [tables.Row(line, [*map(_text, row), *[""] * (width - len(row))]) for line, row in enumerate(values, 1)]
    return [row for row in rows if any(row.cells)], tuple(f"the sheet {name}" for name in filled if name != names[0])
