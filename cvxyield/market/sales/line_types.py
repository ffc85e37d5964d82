"""An ad server's words for a line's type, status and unit, and which mean it owes nothing."""

from __future__ import annotations

import re

from cvxyield.errors import InputError

# Each pattern is matched in full, against lower-case words with single spaces between them.
_GUARANTEED = (
    r"|standard|(programmatic )?guaranteed( standard)?|lifetime|daily|reserv(ed|ation)|exclusive"
)
_SPONSORSHIP = r"(programmatic guaranteed )?sponsorship|share of voice|sov"
_NOT_GUARANTEED = (
    r"price ?priority|house|network|bulk|ad ?sense|ad ?exchange|ad ?mob|adx|preferred "
    r"deal|remnant|bumper"
    r"|(non|not|un) ?guaranteed|header bidding|click tracking( only)?|unlimited"
)
_LIVE = (
    r"|active|approved|booked|confirmed|delivering|(delivery )?extended|enabled|in flight|live|"
    r"ready|reserved|running"
    r"|scheduled|(needs|missing|awaiting|pending) creatives?"
)
_EXTENDED = r"(delivery )?extended"
# With its inventory reserved, such a line is sold and only waits to be switched on.
_WAITING = r"inactive|draft|pending approval"
_NOT_LIVE = (
    r"paused( inventory released)?|completed?|finished|ended|expired|cancell?ed|draft|"
    r"inactive|disabled|stopped"
    r"|archived|deleted|disapproved|rejected|pending approval|on hold"
)
_IMPRESSIONS = r"|imps?|impr|impressions?|cpm|units?"
_PERCENT = r"%|percent(age)?|pct|(percent|%) of impressions"
_EVENT_UNITS = {
    "clicks": r"clicks?|cpc",
    "viewable impressions": r"viewable( imps?| impressions?)?|v ?cpm",
}
_PER = r"(cost )?(per )?"
# Ways to pay, by the unit that a goal is then counted in.
_COSTS = {
    "impressions": rf"|e?cpm|{_PER}(thousand|mille|1000)( impressions)?",
    "days": rf"cpd|{_PER}day|flat( fee| rate)?|fixed( fee| price)?",
    "clicks": rf"cpc|{_PER}click",
    "viewable impressions": r"v ?cpm|cpm ?v|cpmav|cpvm|.*\b(viewable|active view)\b.*",
    "in-target impressions": r".*\b(in|on) target\b.*",
    "views": rf"cpc?v|{_PER}(completed )?view",
    "actions": rf"cp[aile]|{_PER}(action|acquisition|conversion|install|lead|engagement)",
}


def _is(pattern: str, text: str | None) -> bool:
    words = " ".join(re.findall(r"[^\W_]+|%", (text or "").casefold()))
    return re.fullmatch(pattern, words) is not None


def is_sponsorship(line_type: str | None) -> bool:
    return _is(_SPONSORSHIP, line_type)


def is_known_type(line_type: str | None) -> bool:
    return _is(f"{_GUARANTEED}|{_SPONSORSHIP}|{_NOT_GUARANTEED}", line_type)


def is_known_status(status: str | None) -> bool:
    return _is(f"{_LIVE}|{_NOT_LIVE}", status)


def is_extended(status: str | None) -> bool:
    return _is(_EXTENDED, status)


def is_waiting(status: str | None) -> bool:
    return _is(_WAITING, status)


def unit_of_cost(cost_type: str) -> str | None:
    """Return the unit of a goal that is paid for in this way, or None for an unknown way."""
    return next((unit for unit, pattern in _COSTS.items() if _is(pattern, cost_type)), None)


def event_unit(unit: str | None) -> str | None:
    """Return the usual name of a unit whose rate a traffic report can give, or else None."""
    return next((name for name, pattern in _EVENT_UNITS.items() if _is(pattern, unit)), None)


def is_sold_by_thousand(unit: str | None) -> bool:
    return event_unit(unit) == "viewable impressions" or _is(r".*\bimpressions?", unit)


def is_percent(unit: str | None) -> bool:
    return _is(_PERCENT, unit)


def is_impressions(unit: str | None) -> bool:
    return _is(_IMPRESSIONS, unit)


def check_words(line_type: str | None, status: str | None, unit: str | None) -> None:
    if not all(isinstance(word, str | None) for word in (line_type, status, unit)):
        raise InputError("a type, a status and a unit must be text")
    if not is_known_type(line_type):
        raise InputError(
            f"unknown type {line_type!r}; write standard, sponsorship, price priority, "
            "house or the like"
        )
    if not is_known_status(status):
        raise InputError(
            f"unknown status {status!r}; write delivering, paused, completed, cancelled, "
            "draft or the like"
        )


def why_idle(line_type: str | None, status: str | None, unit: str | None) -> str | None:
    """Return in a few words why such a line owes nothing.

    Returns None if the line is guaranteed, live, and counted in impressions.
    """
    if _is(_NOT_GUARANTEED, line_type):
        return "not guaranteed"
    if _is(_NOT_LIVE, status):
        return str(status).replace("_", " ").lower()
    if not is_impressions(unit) and not (is_sponsorship(line_type) and is_percent(unit)):
        return f"goal in {str(unit).replace('_', ' ').lower()}"
    return None
