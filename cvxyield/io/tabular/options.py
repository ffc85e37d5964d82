"""What a file does not say about itself, and how a user states it."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from cvxyield.errors import InputError, unknown
from cvxyield.limits import finite_number

_CHOICES = {
    "decimal": (".", ","),
    "empty_rows": ("keep", "skip"),
    "total_rows": ("keep", "skip"),
    "dates": ("day-first", "month-first"),
    "zeros": ("quality", "off-target"),
    "gaps": ("fill", "keep"),
    "period": ("day", "week", "month"),
}


@dataclass(frozen=True)
class TableFormat:
    """The options for reading one table.

    `columns` maps our names to the file's headers, or to "" where no column is to be taken. Money
    is brought to `currency`. `currency_rates` has what one unit of each other currency is worth in
    `currency`.
    """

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
    period: str | None = None
    requests: int | None = None
    currency: str | None = None
    currency_rates: Mapping[str, float] = field(default_factory=dict)


def table_format(options: Mapping[str, Any]) -> TableFormat:
    for key in options:
        if key not in TableFormat.__dataclass_fields__:
            raise InputError(unknown("table option", key, TableFormat.__dataclass_fields__))
    for key, choices in _CHOICES.items():
        if options.get(key) not in (None, *choices):
            allowed = " or ".join(map(repr, choices))
            raise InputError(f"{key} must be {allowed}, not {options[key]!r}")
    if len(options.get("separator") or ",") != 1:
        raise InputError(f"the separator must be one character, not {options['separator']!r}")
    _check_rates(options.get("currency_rates", {}))
    missing = options.get("missing", ())
    return TableFormat(**{**options, "missing": [missing] if isinstance(missing, str) else missing})


def _check_rates(rates: Any) -> None:
    if not isinstance(rates, Mapping):
        raise InputError(f"currency_rates must be like {{ USD = 0.92 }}, not {rates!r}")
    for code, rate in rates.items():
        if not re.fullmatch("[A-Za-z]{3}", str(code)):
            raise InputError(f"in currency_rates, {code!r} is no currency code such as USD")
        finite_number(f"the rate of {code}", rate, 1e-12)


def merged(options: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    columns = {**options.get("columns", {}), **over.get("columns", {})}
    return {**options, **over, **({"columns": columns} if columns else {})}


def stating(key: str, value: str) -> str:
    """Return the words for giving an option, in a model file or Python and on the command line."""
    return f'state {key} = "{value}" for this table (--table-option {key}={value})'


def mapping(role: str, header: str = "HEADER") -> str:
    return f'state columns = {{ {role} = "{header}" }} for this table (--column "{role}={header}")'
