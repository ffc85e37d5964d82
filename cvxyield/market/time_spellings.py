"""Times as people save them: ISO, local spellings, Excel's days, epoch numbers and offsets."""

from __future__ import annotations

import datetime as dt
import re
import unicodedata
import warnings
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from cvxyield.arrays import Bools, Floats
from cvxyield.errors import InputError

EPOCH = dt.datetime(1970, 1, 1)
ORDERS = ("day-first", "month-first")
_EXCEL_DAYS_BEFORE_EPOCH = 25_569
# Numbers are taken for times from about 1990 to 2100, within which no two kinds overlap.
_FIRST = 6.3e8
_LAST = 4.1e9
_LEAST_STAMP = 1990_00_00_00_00_00_000
_CLOCK = (
    r"(?i)^(?P<date>.*?)(?:[T\s,:_-]+(?:at |um "
    r")?(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"[\s\x{202F}]*(?:(?P<half>[ap])\.?m\.?)?\s*(?P<zone>(?:UTC|GMT)? "
    r"?[+-]\d\d?(?::?\d\d)?|[A-Z]{1,4})?)?$"
)
_STAMP = r"^(199\d|20\d\d)(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)(\d{3})$"
# Hours ahead of UTC. Of several, the one that is nearest to the model's own zone is meant.
_ZONES: dict[str, tuple[float, ...]] = {
    **dict.fromkeys(("Z", "UTC", "GMT", "WET"), (0,)),
    **{"WEST": (1,), "CET": (1,), "CEST": (2,), "EET": (2,), "EEST": (3,), "MSK": (3,)},
    **{"EST": (-5,), "EDT": (-4,), "CDT": (-5,), "MST": (-7,), "MDT": (-6,)},
    **{"PST": (-8,), "PDT": (-7,), "AKST": (-9,), "AKDT": (-8,), "HST": (-10,), "BRT": (-3,)},
    **{"SAST": (2,), "SGT": (8,), "HKT": (8,), "JST": (9,), "KST": (9,), "AWST": (8,)},
    **{"ACST": (9.5,), "ACDT": (10.5,), "AEST": (10,), "AEDT": (11,), "NZST": (12,), "NZDT": (13,)},
    **{"CST": (-6, 8), "BST": (1, 6), "IST": (1, 2, 5.5), "AST": (-4, 3), "ADT": (-3,)},
}
# A continent is about this many hours wide.
_NEAR_HOURS = 3
# How the months begin in English, German, French, Spanish, Portuguese, Italian and Dutch.
_MONTHS = (
    *(
        "jan|ene|gen",
        "feb|fev",
        "mar|mrz|mrt|maa",
        "apr|avr|abr",
        "may|mai|mag|mei",
        "jun|juin|giu",
    ),
    *("jul|juil|lug", "aug|aou|ago", "sep|set", "oct|okt|out|ott", "nov", "dec|dez|dic"),
)


class ParsedTimes(NamedTuple):
    """Seconds from 1970, on UTC's clock where `is_utc` and otherwise as written."""

    seconds: Floats
    is_utc: Bools
    has_clock: Bools


class TimeError(InputError):
    """`at` is the place of the value that cannot be read."""

    def __init__(self, message: str, at: int = 0) -> None:
        super().__init__(message)
        self.at = int(at)


def from_numbers(numbers: Floats) -> ParsedTimes:
    """Read times from numbers.

    A number is a day of Excel's, digits like 20260309 or 2026030914, or the seconds, milliseconds,
    microseconds or nanoseconds from 1970 in UTC.
    """
    if (written := _from_digits(numbers)) is not None:
        return ParsedTimes(
            written, np.zeros(len(numbers), dtype=bool), np.ones(len(numbers), dtype=bool)
        )
    seconds = np.round((numbers - _EXCEL_DAYS_BEFORE_EPOCH) * 86_400, 3)
    is_utc = np.zeros(len(numbers), dtype=bool)
    has_clock = numbers % 1 != 0
    for per_second in 1, 1e3, 1e6, 1e9:
        fits = (numbers >= _FIRST * per_second) & (numbers <= _LAST * per_second)
        seconds[fits] = numbers[fits] / per_second
        is_utc[fits] = True
    is_date = (numbers >= 1990_00_00) & (numbers <= 2100_00_00) & ~has_clock
    for number in np.unique(numbers[is_date]):
        digits = int(number)
        seconds[numbers == number] = _day(digits // 10_000, digits // 100 % 100, digits % 100)
    bad = ~((seconds >= _FIRST) & (seconds <= _LAST))
    if bad.any():
        problem = "is no Excel date or epoch time from 1990 to 2099; write it like 2026-03-09 14:30"
        raise TimeError(f"{numbers[bad][0]:.15g} {problem}", int(bad.argmax()))
    return ParsedTimes(seconds, is_utc, has_clock | is_utc)


def _from_digits(numbers: Floats) -> Floats | None:
    """Read numbers that are each a date followed by its hour, and perhaps minute and second.

    Returns None unless every number is of that form. Ten such digits could also be an epoch time,
    but only one from 2033 to 2036 whose last six digits fit by chance.
    """
    if len(numbers) and (numbers > _LEAST_STAMP).all() and (numbers < 2 * _LEAST_STAMP).all():
        # A float keeps their milliseconds only to within a few.
        wholes = np.floor(numbers / 1000)
        seconds = _from_digits(wholes)
        if seconds is None:
            return None
        return seconds + (numbers / 1000 - wholes).round(3)
    for fields in 1, 2, 3:
        dates, clock = np.divmod(numbers, 100.0**fields)
        if (
            len(numbers)
            and ((dates >= 1990_00_00) & (dates <= 2100_00_00) & (numbers % 1 == 0)).all()
        ):
            clock = clock * 100 ** (3 - fields)
            hours = clock // 10_000
            minutes = clock // 100 % 100
            seconds = clock % 100
            days, codes = np.unique(dates.astype(np.int64), return_inverse=True)
            mornings = np.array(
                [_day(day // 10_000, day // 100 % 100, day % 100) for day in days.tolist()]
            )
            if (
                not np.isnan(mornings).any()
                and ((hours < 24) & (minutes < 60) & (seconds < 60)).all()
            ):
                return mornings[codes] + 3600 * hours + 60 * minutes + seconds
    return None


def from_texts(texts: Any, order: str | None = None, home: dt.tzinfo | None = None) -> ParsedTimes:
    """Read times from a sequence or an Arrow array of text.

    Without an `order`, one date must show whether the day comes first. The model's zone, its
    `home`, shows what an abbreviation such as CST means.
    """
    import pyarrow as pa
    import pyarrow.compute as pc

    if not isinstance(texts, pa.Array):
        texts = pa.array(list(texts), pa.string())
    texts = pc.utf8_trim_whitespace(texts)
    # Digits such as 20131022135101295 end in milliseconds, and are too many for a float.
    texts = pc.replace_substring_regex(texts, _STAMP, r"\1-\2-\3 \4:\5:\6.\7")
    is_number = np.asarray(pc.match_substring_regex(texts, r"^\d+([.,]\d+)?([eE]\+?\d+)?$"))
    parts = pc.extract_regex(
        pc.if_else(is_number, "1970-01-01", pc.replace_substring(texts, "\n", " ")), _CLOCK
    )

    def numbers(cells: Any) -> Floats:
        filled = pc.if_else(pc.equal(cells, ""), "0", cells)
        return np.asarray(pc.cast(pc.replace_substring(filled, ",", "."), "float64"))

    def by_text(name: str, read: Any) -> Floats:
        coded = pc.dictionary_encode(parts.field(name))
        codes = np.asarray(coded.indices)
        try:
            return np.array(read(coded.dictionary.to_pylist()), dtype=float)[codes]
        except TimeError as error:
            raise TimeError(str(error), int(np.argmax(codes == error.at))) from None

    hours, minutes, within = (numbers(parts.field(name)) for name in ("hour", "minute", "second"))
    halves = by_text(
        "half", lambda found: [{"a": 0, "p": 12}.get(half.lower(), np.nan) for half in found]
    )
    is_valid = (
        (hours + minutes / 60 <= np.where(np.isnan(halves), 24, 12.99))
        & (minutes < 60)
        & (within < 61)
    )
    hours = np.where(np.isnan(halves), hours, hours % 12 + halves)
    offsets = by_text(
        "zone", lambda found: [_offset(zone, at, home) for at, zone in enumerate(found)]
    )
    mornings = by_text("date", lambda found: _days(found, order))
    seconds = mornings + 3600 * hours + 60 * minutes + within
    bad = np.isnan(seconds) | ~is_valid
    if bad.any():
        text = texts[int(bad.argmax())].as_py()
        raise TimeError(
            f"{text[:40]!r} is not a time; write it like 2026-03-09 14:30", int(bad.argmax())
        )
    spelt = ParsedTimes(
        seconds - np.nan_to_num(offsets),
        ~np.isnan(offsets),
        np.array(pc.not_equal(parts.field("hour"), "")),
    )
    try:
        for whole, part in zip(spelt, from_numbers(numbers(texts.filter(is_number))), strict=True):
            whole[is_number] = part
    except TimeError as error:
        raise TimeError(str(error), np.flatnonzero(is_number)[error.at]) from None
    return spelt


def _offset(zone: str, at: int, home: dt.tzinfo | None) -> float:
    if not zone:
        return np.nan
    if match := re.search(r"([+-])(\d\d?):?(\d\d)?$", zone):
        return int(f"{match[1]}1") * (3600 * int(match[2]) + 60 * int(match[3] or 0))
    offsets = _ZONES.get(zone.upper(), ())
    if len(offsets) > 1 and home is not None:
        own = (home.utcoffset(dt.datetime(2026, 1, 1)) or dt.timedelta()).total_seconds() / 3600
        nearest = min(offsets, key=lambda hours: abs(hours - own))
        if abs(nearest - own) <= _NEAR_HOURS:
            offsets = (nearest,)
    if len(offsets) != 1:
        raise TimeError(
            f"the zone {zone!r} may mean several; give an offset such as +02:00, leave it out, "
            "or set the model's `timezone`",
            at,
        )
    return 3600 * offsets[0]


def _days(texts: list[str], order: str | None) -> list[float]:
    """Return each date as seconds, or NaN. All dates are read in one order of day and month."""
    both = np.array([_readings(text) for text in texts]).reshape(-1, 2)
    if order is not None:
        return list(both[:, ORDERS.index(order)])
    fits = (~np.isnan(both)).sum(axis=0)
    differs = ~np.isnan(both).any(axis=1) & (both[:, 0] != both[:, 1])
    # Nobody puts the month first between points.
    differs &= np.array([not re.search(r"\d\. ?\d+\. ?\d", text) for text in texts], dtype=bool)
    if short := [text for text in texts if re.fullmatch(r"\d\d-\d\d-\d\d", text)]:
        warnings.warn(
            f"in dates like {short[0]!r}, the year was taken to be last; write it in four digits",
            stacklevel=2,
        )
    if fits[0] == fits[1] and differs.any():
        raise TimeError(
            f"{texts[differs.argmax()]!r} may have the day or the month first; "
            "write it like 2026-03-09, "
            'or for a table state dates = "day-first" or "month-first" '
            "(--table-option dates=day-first)",
            int(differs.argmax()),
        )
    return list(both[:, fits.argmax()])


def _readings(text: str) -> tuple[float, float]:
    """Return the date if the day comes first, and the date if the month comes first."""
    words = re.findall(
        r"[a-z]+", unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode().lower()
    )
    digits = re.findall(r"\d+", text)
    if week := re.fullmatch(r"(\d{4})-?W(\d\d)-?([1-7])", text, re.IGNORECASE):
        with suppress(ValueError):
            return (_day(*dt.date.fromisocalendar(*map(int, week.groups())).timetuple()[:3]),) * 2
    if len(digits) == 1 and len(digits[0]) == 8:
        digits = [digits[0][:4], digits[0][4:6], digits[0][6:]]
    # The last such word, since a weekday comes first and may look like one, as "mardi" does.
    months = [
        number for word in words for number, month in enumerate(_MONTHS, 1) if re.match(month, word)
    ][-1:]
    numbers = list(map(int, digits))
    if len(numbers) == 2 and months:
        day, year = numbers[::-1] if len(digits[0]) == 4 else numbers
        return (_day(year, months[0], day),) * 2
    # A word among the numbers, as for a week or a quarter, gives them another meaning.
    if len(numbers) != 3 or len(words) > 1 or re.search(r"\d.*[A-Za-z].*\d|^[A-Za-z]{1,2}\d", text):
        return np.nan, np.nan
    if len(digits[0]) == 4:
        return (_day(*numbers),) * 2
    return _day(numbers[2], numbers[1], numbers[0]), _day(numbers[2], numbers[0], numbers[1])


def _day(year: int, month: int, day: int) -> float:
    try:
        return (dt.datetime(year + 2000 * (year < 100), month, day) - EPOCH).total_seconds()
    except (ValueError, OverflowError):
        return np.nan
