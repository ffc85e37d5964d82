"""Which row is the header, and what a header says besides its name."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import islice

from cvxyield.market.labels import folded

HEADER_ROWS = 50
_NUMERIC = re.compile(r"[-+]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?%?|nan|NaN")
CURRENCY_SIGNS = "$€£¥₹"
CURRENCY_CODES = "USD|EUR|GBP|JPY|CHF|CAD|AUD|BRL|INR|CNY|SEK|NOK|DKK|PLN|MXN"
_UNIT = rf"(e?cpm|micros|imps|impressions|{CURRENCY_CODES}|[{CURRENCY_SIGNS}])"
_UNITS = re.compile(
    rf"[(\[]\s*(in )?{_UNIT}([\s,/]*{_UNIT})*\s*[)\]]\s*$|[\s_](e?cpm|micros|usd|eur)$",
    re.IGNORECASE,
)
# Ad Manager's reports put these before every header.
_PREFIX = re.compile(r"^(Dimension|DimensionAttribute|Column)\.")


def whole_id(text: str) -> str:
    """Drop the zeros from an id that passed through a float, such as 5123456789.0."""
    if match := re.fullmatch(r"(-?\d+)\.0+", text):
        return match[1]
    return text


@lru_cache(maxsize=2**16)
def header_key(name: str) -> str:
    name = unicodedata.normalize("NFKC", name)
    name = whole_id(name.replace("(%)", "").replace("[%]", "").replace("%", "").strip())
    # In a number, the point and the sign matter.
    if _NUMERIC.fullmatch(name) and name.lower() != "nan":
        return name
    return folded(name)


def role_key(name: str) -> str:
    """Return the key of a header without its unit."""
    return header_key(_UNITS.sub("", _PREFIX.sub("", name)))


def find_header(rows: Iterable[Sequence[str]], keys: set[str]) -> tuple[int, int, int]:
    """Return the header's score, row and width.

    The score is the number of known names in the row. Without a known name the score is 0, and the
    row may be one of data.
    """
    best = (0, 0, 0)
    widest = (0, 0, 0)
    seen_numbers = False
    for at, row in enumerate(islice(rows, HEADER_ROWS)):
        cells = [cell.strip() for cell in row if cell.strip()]
        score = len(
            {key for cell in cells for key in sorted({header_key(cell), role_key(cell)} & keys)[:1]}
        )
        numbers = [cell for cell in cells if _NUMERIC.fullmatch(cell)]
        is_numeric = bool(cells) and len(numbers) == len(cells)
        # One known name beside numbers, under a row as wide, is a contract in a row of data.
        is_record = score == 1 and 0 < len(numbers) < len(cells) <= widest[2]
        # Contracts are often named by numbers, so a row of numbers is a header only if most of it
        # is names.
        is_header = not is_numeric or (2 * score > len(cells) and best[0] <= 1)
        if score > best[0] and is_header and not is_record:
            best = (score, at, len(row))
        if not seen_numbers and (is_numeric or len(cells) > widest[2]):
            widest = (0, at, len(row) if is_numeric else len(cells))
            seen_numbers = is_numeric
        if is_numeric and len(cells) > 1:
            break
    return best if best[0] else widest


def is_data(row: Sequence[str]) -> bool:
    return all(_NUMERIC.fullmatch(cell.strip()) for cell in row if cell.strip())
