"""The pieces of a page. Every text is escaped here, and the page's policy lets it fetch nothing."""

from __future__ import annotations

import base64
import hashlib
import io
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np
from matplotlib.figure import Figure

from torchclust._utils.files import atomically


class Link(NamedTuple):
    text: str
    target: str  # a relative path


def resource(name: str) -> str:
    return files("torchclust._report").joinpath(name).read_text("utf-8")


def paragraphs(lines: Iterable[str], kind: str = "") -> str:
    """In a box of this class, if one is named."""
    text = "".join(f"<p>{escape(line)}</p>" for line in lines)
    return f'<div class="{kind}">{text}</div>' if kind and text else text


def section(title: str, *parts: str) -> str:
    """Nothing, if there is nothing in it."""
    return f"<h2>{escape(title)}</h2>{''.join(parts)}" if any(parts) else ""


def panels(parts: Iterable[str]) -> str:
    return f'<div class="panels">{text}</div>' if (text := "".join(parts)) else ""


def figure(draw: Callable[..., Any], caption: str, rows: int = 0, width: float = 7) -> str:
    """It is taller with more ``rows``, where they are given."""
    picture = Figure(figsize=(width, float(np.clip(0.3 * rows + 1.5, 2.4, 9.5)) if rows else 4.6), layout="constrained")
    buffer = io.BytesIO()
    draw(ax=picture.subplots())
    picture.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    source = base64.b64encode(buffer.getvalue()).decode()
    return (
        f'<figure><img alt="{escape(caption)}" '
        f'src="data:image/png;base64,{source}"><figcaption>{escape(caption)}</figcaption></figure>'
    )


def _cell(value: object) -> str:
    if isinstance(value, Link):
        return f'<a href="./{quote(value.target)}">{escape(value.text)}</a>'
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else f"{value:,.0f}" if abs(float(value)) >= 100 else f"{value:.3g}"
    return escape(str(value))


def table(columns: Mapping[str, Sequence[Any] | np.ndarray]) -> str:
    def row(tag: str, cells: Iterable[Any]) -> str:
        return "<tr>" + "".join(f"<{tag}>{_cell(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(row("td", cells) for cells in zip(*columns.values(), strict=True))
    return f'<div class="wide"><table>{row("th", columns)}{body}</table></div>'


def write(path: Path, title: str, body: str, script: str = "") -> None:
    """The browser runs this script and no other."""
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    head = (
        f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{policy}">'
        f'<meta name="viewport" content="width=device-width"><title>{escape(title)}</title>'
        f"<style>{resource('style.css')}</style>"
    )
    code = f'<script type="module">{script}</script>' if script else ""
    content = f"<h1>{escape(title)}</h1>{body}{code}"
    page = f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>{content}</body></html>\n'
    with atomically(path) as temporary:
        temporary.write_bytes(page.encode(errors="replace"))
