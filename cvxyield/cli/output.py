"""What a command prints: results on standard output, and all else on standard error."""

from __future__ import annotations

import json
import logging
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    SpinnerColumn,
    TextColumn,
    TimeElapsedColumn,
)
from rich.table import Table

from cvxyield.errors import CvxyieldError, InfeasibleError, SolverError
from cvxyield.evaluate.tasks import Progress as Tell
from cvxyield.files import json_ready
from cvxyield.report.export import Records, format_number


class Output:
    """With `as_json`, tables are skipped and one document is printed when the command ends."""

    def __init__(self, *, as_json: bool) -> None:
        self.as_json = as_json
        self._document = None
        self._saved_stdout = -1
        # Every warning, and every note on how a file was read.
        self.said: list[str] = []
        self.warnings: list[str] = []
        plain: dict[str, Any] = {"markup": False, "emoji": False, "highlight": False}
        # A pipe has no width, and wrapping would cut the numbers in two.
        self._out = Console(width=None if sys.stdout.isatty() else 10_000, **plain)
        self._err = Console(stderr=True, soft_wrap=True, **plain)

    def __enter__(self) -> Output:
        self._log, self._handler = logging.getLogger("cvxyield"), _Notes(self)
        self._log_level = self._log.level
        self._log.addHandler(self._handler)
        self._log.setLevel(logging.INFO)
        for stream in sys.stdout, sys.stderr:
            if hasattr(stream, "reconfigure"):
                stream.reconfigure(errors="backslashreplace")
        if self.as_json:
            # Solvers written in C print past Python, and must not spoil the document.
            self._saved_stdout = os.dup(1)
            os.dup2(2, 1)
        return self

    def __exit__(self, *_: object) -> None:
        self._log.removeHandler(self._handler)
        self._log.setLevel(self._log_level)
        if self.as_json:
            sys.stdout.flush()
            os.dup2(self._saved_stdout, 1)
            os.close(self._saved_stdout)
            if self._document is not None:
                print(json.dumps(json_ready(self._document), indent=2))

    def document(self, document: Any) -> None:
        self._document = document

    def note(self, message: str) -> None:
        self._err.print("\n".join(map(_printable, message.split("\n"))))

    def warn(self, message: str) -> None:
        self.said.append(message)
        self.warnings.append(message)
        self.note(f"warning: {message}")

    def failure(self, error: CvxyieldError) -> None:
        self.note(f"error: {error}")
        self._document = None
        if isinstance(error, InfeasibleError):
            self.document(
                {
                    "status": "infeasible",
                    "error": str(error),
                    "conflicts": [asdict(c) for c in error.conflicts],
                }
            )
        elif isinstance(error, SolverError):
            self.document({"status": "failed", "error": str(error)})

    def facts(self, title: str, facts: Mapping[str, Any]) -> None:
        table = Table(box=None, show_header=False)
        for key, value in facts.items():
            if value is not None:
                table.add_row(key.replace("_", " "), _printable(format_number(value)))
        self._print(title, table)

    def table(self, title: str, records: Records) -> None:
        if not records:
            return
        table = Table(box=box.SIMPLE_HEAD, show_edge=False)
        for key in records[0]:
            is_text = key == "name" or any(_is_word(record[key]) for record in records)
            table.add_column(
                key.replace("_", " "), justify="left" if is_text else "right", overflow="fold"
            )
        for record in records:
            table.add_row(*(_printable(format_number(cell)) for cell in record.values()))
        self._print(title, table)

    def first_rows(self, title: str, records: Records, most: int) -> None:
        """A table that says if it was cut."""
        more = f" (the first {most} of {len(records):,})" if len(records) > most else ""
        self.table(title + more, records[:most])

    def _print(self, title: str, table: Table) -> None:
        if not self.as_json:
            self._out.print(_printable(title), style="bold")
            self._out.print(table, "")

    @contextmanager
    def working(self, description: str) -> Iterator[Tell]:
        """Progress on a terminal. The yielded function takes (done, total)."""
        columns = [SpinnerColumn(), TextColumn("{task.description}"), TimeElapsedColumn()]
        with Progress(
            *columns,
            console=self._err,
            transient=True,
            disable=not self._err.is_terminal,
            redirect_stdout=False,
        ) as bar:
            task = bar.add_task(description, total=None)

            def tell(done: int, total: int) -> None:
                bar.columns = (*columns, BarColumn(), MofNCompleteColumn())
                bar.update(task, completed=done, total=total)

            yield tell


class _Notes(logging.Handler):
    """Shows what the library logs, such as how a table was read."""

    def __init__(self, output: Output) -> None:
        super().__init__()
        self._output = output

    def emit(self, record: logging.LogRecord) -> None:
        self._output.said.append(record.getMessage())
        self._output.note(record.getMessage())


def _is_word(cell: Any) -> bool:
    return isinstance(cell, str) and cell.removeprefix("-")[:1] not in "0123456789"


def _printable(text: str) -> str:
    """A name must not be able to send the terminal an escape sequence."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
