"""Tables and figures as files. Text stays text in a spreadsheet and in Markdown."""

from __future__ import annotations

import csv
import io
import math
import re
import threading
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from cvxyield.errors import InputError, ignoring
from cvxyield.files import PathLike, check_writable, write_atomically
from cvxyield.report.workbook import to_workbook

Records = Sequence[Mapping[str, Any]]
TABLE_SUFFIXES = (".xlsx", ".csv", ".md")
FIGURE_SUFFIXES = (".png", ".svg", ".pdf")
# matplotlib's settings are the whole process's.
_DRAWING = threading.Lock()


def format_number(value: Any) -> str:
    """Six significant digits for reading, and nothing for a missing value."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if isinstance(value, int) or 1e5 <= abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value:.1e}" if 0 < abs(value) < 1e-5 else f"{value + 0.0:,.6g}"


def without_noise(contracts: Records) -> Records:
    """Show as 0 what is only the solver's noise.

    A price far below the largest of its kind is a zero that the solver did not quite reach.
    """
    noise = {
        key: 1e-6 * max(abs(record[key]) for record in contracts)
        for key in ("bid_price", "quality_weight")
    }
    return [
        {**record, **{key: 0.0 for key in noise if abs(record[key]) < noise[key]}}
        for record in contracts
    ]


def to_csv(records: Records) -> str:
    """A leading apostrophe stops a spreadsheet from running a name as a formula."""

    def safe(cell: Any) -> Any:
        if isinstance(cell, str) and (
            cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in ("\t", "\r")
        ):
            return f"'{cell}"
        return cell

    stream = io.StringIO()
    csv.writer(stream).writerows(
        [map(safe, records[0]), *(map(safe, record.values()) for record in records)]
    )
    return stream.getvalue()


def to_markdown(records: Records) -> str:
    def safe(cell: Any) -> str:
        text = " ".join(format_number(cell).split())
        return re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", text) if isinstance(cell, str) else text

    headers = [safe(key.replace("_", " ")) for key in records[0]]
    aligned = [
        "---" if any(isinstance(record[key], str) for record in records) else "--:"
        for key in records[0]
    ]
    rows = [headers, aligned, *([safe(cell) for cell in record.values()] for record in records)]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def check_destination(path: PathLike, suffixes: Sequence[str]) -> None:
    check_writable(path)
    if Path(path).suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name must end in one of {', '.join(suffixes)}")


def write_table(
    path: PathLike, records: Records, facts: Mapping[str, Any] | None = None, note: str = ""
) -> None:
    """A workbook, CSV or Markdown, by the suffix.

    `facts` hold for every row, and are columns, or in Markdown a line below the table. The `note`
    is for a person, so CSV has none.
    """
    facts = facts or {}
    suffix = Path(path).suffix.lower()
    rows = [{**record, **facts} for record in records]
    if suffix == ".xlsx":
        write_atomically(path, to_workbook(rows, note))
    elif suffix == ".csv":
        # The byte-order mark is how Excel knows that the file is UTF-8.
        write_atomically(path, "\ufeff" + to_csv(rows))
    else:
        stated = "; ".join(f"{key.replace('_', ' ')} {value}" for key, value in facts.items())
        below = "".join(f"\n{line}\n" for line in (stated, note) if line)
        write_atomically(path, to_markdown(records) + below)


def render(draw: Callable[[Any], Any], kind: str, size: tuple[float, float] = (7.0, 4.2)) -> bytes:
    """A figure's bytes, drawn without pyplot so that no window or global state is touched."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    figure = Figure(size, layout="constrained")
    stream = io.BytesIO()
    # In SVG the viewer's fonts draw the text, so a glyph that matplotlib's font lacks is no loss.
    with (
        _DRAWING,
        rc_context({"svg.fonttype": "none", "svg.hashsalt": "cvxyield"}),
        ignoring(message="Glyph"),
    ):
        draw(figure.subplots())
        figure.savefig(
            stream, format=kind, dpi=130, metadata={"Date": None} if kind == "svg" else None
        )
    return stream.getvalue()


def write_figure(path: PathLike, draw: Callable[[Any], Any]) -> None:
    write_atomically(path, render(draw, Path(path).suffix.lower()[1:]))
