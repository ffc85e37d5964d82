"""What a file does not say about itself, and how a user states it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from cvxyield.errors import InputError, unknown

_CHOICES = {
    "decimal": (".", ","),
    "empty_rows": ("keep", "skip"),
    "total_rows": ("keep", "skip"),
    "dates": ("day-first", "month-first"),
    "zeros": ("quality", "off-target"),
    "gaps": ("fill", "keep"),
}


@dataclass(frozen=True)
class TableFormat:
    """`columns` maps our names to the file's headers, or to "" where no column is to be taken."""

    columns: Mapping[str, str] = field(default_factory=dict)
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    empty_rows: str | None = None
    total_rows: str | None = None
    missing: Sequence[str] = ()
    zeros: str | None = None
    dates: str | None = None
    gaps: str | None = None
    requests: int | None = None


def table_format(options: Mapping[str, Any]) -> TableFormat:
    for key in options:
        if key not in TableFormat.__dataclass_fields__:
            raise InputError(unknown("table option", key, TableFormat.__dataclass_fields__))
    for key, choices in _CHOICES.items():
        if options.get(key) not in (None, *choices):
            raise InputError(
                f"{key} must be {choices[0]!r} or {choices[1]!r}, not {options[key]!r}"
            )
    if len(options.get("separator") or ",") != 1:
        raise InputError(f"the separator must be one character, not {options['separator']!r}")
    missing = options.get("missing", ())
    return TableFormat(**{**options, "missing": [missing] if isinstance(missing, str) else missing})


def merged(options: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    columns = {**options.get("columns", {}), **over.get("columns", {})}
    return {**options, **over, **({"columns": columns} if columns else {})}


def stating(key: str, value: str) -> str:
    """The words for giving an option, in a model file or Python and on the command line."""
    return f'state {key} = "{value}" for this table (--table-option {key}={value})'


def mapping(role: str, header: str = "HEADER") -> str:
    return f'state columns = {{ {role} = "{header}" }} for this table (--column "{role}={header}")'
