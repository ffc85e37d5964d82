"""Caps: a limit on some contracts, for each value of a key and in each period."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from cvxyield.errors import InputError, listed
from cvxyield.internal import internal
from cvxyield.limits import MAX_CAP, whole_number
from cvxyield.market.labels import folded, label, matching_column
from cvxyield.market.sales.periods import FLIGHT, FORMS, Period, parse_period

READER = "user"
PAGE = "page"
# The key of a cap that counts all impressions together.
NO_KEY = ""
# What else logs and requests call the two usual keys, the likeliest first.
_OTHER_NAMES = {
    READER: ("userid", "reader", "readerid", "visitor", "visitorid", "cookieid", "uid", "ppid"),
    PAGE: ("pageviewid", "pageview", "pageid"),
}
# An impression with one of these has no value of the key.
NO_VALUES = frozenset(("", "nan", "None", "<NA>", "NaT", "null", "NULL"))
# The periods that the first formats with caps hold.
FIRST_PERIODS = ("hour", "day", "week", None)


class Scope(NamedTuple):
    """What a cap counts by. The `key` is a column's name without case and spacing, or `NO_KEY`."""

    key: str
    period: Period


@dataclass(frozen=True)
class Cap:
    """Together, some contracts get at most so many impressions for each value of a column.

    Parameters
    ----------
    contracts : str or sequence of str
        Their names.
    at_most : int
        The impressions that they may get between them, for each value and in each period.
    per : str, optional
        A column of the impressions, such as ``"user"`` or ``"page"``. By default all impressions
        count together, as under a daily cap.
    period : str, optional
        ``"hour"``, ``"day"``, ``"week"``, ``"month"``, or a multiple such as ``"3 days"`` or
        ``"30 minutes"``. Periods are fixed on the model's clock, and do not roll. By default the
        cap is for the whole of the flights.

    Raises
    ------
    InputError
        If there is no contract, the limit is not a whole number, or the period is not known.

    Examples
    --------
    >>> rivals = cy.Cap(["ford", "toyota"], 1, per="page")
    >>> print(cy.Cap("ford", 3, per="user", period="72 hours"))
    3 for each user in each 3 days, on 'ford'
    """

    contracts: Sequence[str]
    at_most: int
    per: str | None = None
    period: str | None = None

    def __post_init__(self) -> None:
        checked = {
            "contracts": _checked_contracts(self.contracts),
            "at_most": whole_number("a cap's at_most", self.at_most, 1, MAX_CAP),
            "period": _checked_period(self.period),
        }
        if self.per is not None and not (isinstance(self.per, str) and folded(self.per)):
            raise InputError(f"a cap's per must name a column, such as 'user', not {self.per!r}")
        vars(self).update(checked)

    def __str__(self) -> str:
        per = f" for each {self.per}" if self.per else ""
        period = f" in each {self.period}" if self.period else ""
        return f"{self.at_most:,}{per}{period}, on {listed(list(map(repr, self.contracts)))}"

    @cached_property
    @internal
    def scope(self) -> Scope:
        period = parse_period(self.period or str(FLIGHT))
        assert period is not None
        return Scope(folded(self.per or NO_KEY), period)

    @property
    @internal
    def is_on_totals(self) -> bool:
        """Say whether the cap is a linear constraint on deliveries by day, and so needs no key."""
        return self.per is None and self.scope.period.is_whole_days


def _checked_contracts(contracts: object) -> tuple[str, ...]:
    names = [contracts] if isinstance(contracts, str) else contracts
    if not isinstance(names, Iterable) or not (names := list(names)):
        raise InputError(f"a cap needs the names of its contracts, not {contracts!r}")
    return tuple(dict.fromkeys(str(getattr(each, "name", each)) for each in names))


def _checked_period(written: object) -> str | None:
    if written is None:
        return None
    period = parse_period(written) if isinstance(written, str) else None
    if period is None:
        raise InputError(f"a cap's period must be {FORMS}, not {written!r}")
    return None if period == FLIGHT else str(period)


def cap_document(cap: Cap) -> dict[str, Any]:
    """Return a cap as models and plans store it."""
    stated = {"contracts": list(cap.contracts), "at_most": cap.at_most}
    optional = {"per": cap.per, "period": cap.period}
    return stated | {key: value for key, value in optional.items() if value}


def names_of_key(key: str) -> tuple[str, ...]:
    return key, *_OTHER_NAMES.get(key, ())


def usual_name(key: str) -> str:
    return next((usual for usual, others in _OTHER_NAMES.items() if key in others), key)


def key_column(columns: Collection[str], key: str) -> str | None:
    """Return the column or the feature that holds a key, or None if there is none."""
    if key in columns:
        return key
    found = (matching_column(columns, name) for name in names_of_key(key))
    return next((column for column in found if column is not None), None)


def key_text(value: object) -> str | None:
    """Return the one spelling of a key's value, or None if the impression has no value."""
    text = label(value)
    return None if text in NO_VALUES else text
