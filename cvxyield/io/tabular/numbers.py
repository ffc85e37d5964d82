"""Numbers as people write them: decimal commas, thousands separators, percentages and currency signs."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvxyield.arrays import Floats

_SPACES = r" \x{A0}\x{202F}\x{2009}'\x{2019}"
_AMBIGUOUS = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"


def _pattern(decimal: str) -> str:
    group = "," if decimal == "." else "."
    whole = rf"\d+|[1-9]\d{{0,2}}([{group}{_SPACES}]\d{{3}})+"
    return rf"^[+-]?(({whole})([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?$"


class NumberText:
    """The filled cells of a text column, ready to be read once the decimal mark is known."""

    def __init__(self, cells: Any) -> None:
        text = pc.replace_substring(pc.utf8_trim(cells, "$€£¥ \xa0"), "\u2212", "-")
        self.is_percent = pc.ends_with(text, "%").to_numpy(zero_copy_only=False)
        self._text = pc.utf8_rtrim(text, "% \xa0\u202f")
        self.fits = {mark: self._matches(_pattern(mark)) for mark in ".,"}
        # Such as 1.234 or 1,234: three digits follow the only mark, so it may be either kind.
        self.is_ambiguous = self._matches(_AMBIGUOUS)

    def _matches(self, pattern: str) -> Any:
        return pc.match_substring_regex(self._text, pattern).to_numpy(zero_copy_only=False)

    def proves(self, mark: str) -> Any:
        """Which cells make sense only with this decimal mark."""
        return self.fits[mark] & ~self.fits["," if mark == "." else "."]

    def values(self, mark: str) -> Floats:
        text = pc.replace_substring_regex(self._text, f"[{',' if mark == '.' else '.'}{_SPACES}]|^[+]", "")
        values = pc.cast(pc.replace_substring(text, ",", "."), pa.float64()).to_numpy(zero_copy_only=False)
        return np.where(self.is_percent, values / 100, values)


def plain_values(cells: Any) -> Floats | None:
    """The quick way, for a column that a program wrote. None if any cell needs a closer look."""
    try:
        values = pc.cast(cells, pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None
    return values if np.isfinite(values).all() else None
