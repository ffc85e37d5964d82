"""The caps that a line states for itself, in an ad server's words: frequency caps and rivals."""

from __future__ import annotations

import re
import unicodedata
import warnings
from collections.abc import Iterable
from functools import lru_cache

from cvxyield.errors import InputError
from cvxyield.limits import MAX_CAP
from cvxyield.market.sales.caps import PAGE, READER, Cap
from cvxyield.market.sales.periods import FORMS, Period, parse_period

_WHOSE = r"(?:\s*(?:/|per )\s*(?:unique )?(?:user|reader|visitor|browser|person|cookie))?"
_FREQUENCY = re.compile(
    r"(?:max(?:imum)?\.? |up to )?(?P<limit>\d+|once|twice)\s*"
    r"(?:x|\u00d7|imp(?:ression|r)?s?\.?|times?|views?|exposures?)?"
    rf"{_WHOSE}\s*(?:/|per\b|every\b|each\b|in\b|an?\b|:)?\s*(?P<period>\d*[a-z ]+?){_WHOSE}"
)
_IN_WORDS = {"once": 1, "twice": 2}
NO_CAP = re.compile(r"|none|no|no (?:cap|limit)s?|unlimited|uncapped|off|false|n/?a|-+|0")


def spelt_frequency(text: object) -> str | None:
    """Return the one spelling of a frequency cap, such as `1/hour; 5/3 days`, or None for no cap.

    Of two limits for one period, the lower holds.
    """
    if not isinstance(text, str):
        raise InputError(f"must be text such as '3/day', not {text!r}")
    if NO_CAP.fullmatch(text.strip().lower()):
        return None
    limits: dict[Period, int] = {}
    for piece in re.split(r"[;,\n|&+]|\band\b", text):
        if piece.strip():
            limit, period = _frequency(piece.strip())
            limits[period] = min(limit, limits.get(period, limit))
    periods = sorted(limits, key=lambda period: (period.seconds, period))
    return "; ".join(f"{limits[period]}/{period}" for period in periods) or None


def _frequency(written: str) -> tuple[int, Period]:
    match = _FREQUENCY.fullmatch(" ".join(written.lower().replace("_", " ").split()))
    period = match and parse_period(match["period"])
    limit = match and (_IN_WORDS.get(match["limit"]) or int(match["limit"]))
    if not (match and period and limit and limit <= MAX_CAP):
        raise InputError(
            f"the cap {written[:60]!r} cannot be kept; write one or more impressions for each "
            f"{FORMS}, as in 3/day or 1/hour; 5/flight"
        )
    # "24 hours" suggests a window that moves. The one spelling has been read and said before.
    multiple = re.match(r"\d*", match["period"])
    if multiple and int(multiple[0] or 1) > 1 and written != f"{limit}/{period}":
        warnings.warn(
            f"the cap {written!r} was read as {limit}/{period}, "
            "by the clock and not as a moving window",
            stacklevel=2,
        )
    return limit, period


@lru_cache(maxsize=4096)
def frequency_caps(name: str, spelt: str | None) -> tuple[Cap, ...]:
    """Return a contract's caps, from the text that `spelt_frequency` gives."""
    if not spelt:
        return ()
    pieces = (piece.split("/") for piece in spelt.split("; "))
    return tuple(Cap(name, int(limit), READER, period) for limit, period in pieces)


def spelt_exclusion(labels: object) -> str | None:
    """Return a line's labels with `; ` between them, or None if the line has none."""
    if isinstance(labels, list | tuple | set):
        labels = ";".join(map(str, labels))
    if not isinstance(labels, str):
        raise InputError(f"must be a label in text, such as 'cars', not {labels!r}")
    pieces = (" ".join(piece.split()) for piece in re.split(r"[;,|\n]", labels))
    kept = [piece for piece in pieces if piece == "0" or not NO_CAP.fullmatch(piece.lower())]
    return "; ".join(dict.fromkeys(kept)) or None


def rival_caps(exclusions: Iterable[tuple[str, str | None]]) -> list[Cap]:
    """Return a cap of one impression on a page for each label that lines share.

    `exclusions` has each line's name and its labels.
    """
    lines: dict[str, dict[str, None]] = {}
    for name, labels in exclusions:
        if not labels:
            continue
        for label in labels.split("; "):
            plain = unicodedata.normalize("NFKC", label).casefold().rstrip(".")
            lines.setdefault(plain, {})[name] = None
    return [Cap(list(names), 1, PAGE) for names in lines.values() if len(names) > 1]
