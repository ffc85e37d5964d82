"""The fields of a stored state and of its journal, as docs/stored.md lists them.

A controller declares its own fields beside its code, on the same `Saved`.
"""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, NotRequired, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    FiniteFloat,
    ValidationError,
    model_validator,
)
from typing_extensions import TypedDict

from cvxyield.errors import InputError
from cvxyield.limits import MAX_HORIZON, MAX_IN_FLIGHT
from cvxyield.market.horizon import NO_TIME
from cvxyield.market.sales.caps import READER, Scope
from cvxyield.market.sales.periods import parse_period
from cvxyield.policy.events import Decided, Decision, described

REMEDY = "restore an undamaged copy"
IMPOSSIBLE = f"the counts in the state are not possible for this plan; {REMEDY}"
_EPOCH = dt.date(1970, 1, 1)
# The name of the one day of a counted horizon.
_UNDATED = "undated"
_S = TypeVar("_S", bound=BaseModel)


def _read_day(text: str) -> int:
    if text == _UNDATED:
        return 0
    return (dt.date.fromisoformat(text) - _EPOCH).days


def written_days(counts: Mapping[int, float]) -> dict[str, float]:
    """Return counts that are by the day's number since 1970 as counts by ISO date."""
    return {
        (_EPOCH + dt.timedelta(day)).isoformat() if day else _UNDATED: count
        for day, count in sorted(counts.items())
    }


Count = Annotated[int, Field(ge=0, le=MAX_HORIZON)]
Whole = Annotated[int, Field(ge=0, lt=2**63)]
Amount = Annotated[FiniteFloat, Field(ge=0)]
Day = Annotated[int, BeforeValidator(_read_day)]
Days = dict[Day, Count]
# From the year 1 to the year 9999.
Time = Annotated[FiniteFloat, Field(ge=-62_135_596_800, lt=253_402_300_800)]
# The contracts on target, their qualities, the time, and the cells that the plan reads.
SavedObservation = tuple[list[Whole], list[FiniteFloat], Time | None, list[Any]]


class Saved(BaseModel):
    """A part of a stored document. Fields that it does not declare belong to another part."""

    model_config = ConfigDict(defer_build=True, frozen=True)


def checked(schema: type[_S], document: Any) -> _S:
    """Return the document, read by its schema. An error names the first field that is wrong."""
    try:
        return schema.model_validate(document)
    except ValidationError as error:
        problem = error.errors()[0]
        if not problem["loc"] and problem["type"] == "value_error":
            raise InputError(str(problem["ctx"]["error"])) from None
        place = ".".join(map(str, problem["loc"]))
        raise InputError(f"the field {place!r} is damaged ({problem['msg']}); {REMEDY}") from None


class SavedAccount(Saved):
    before: Amount
    is_assumed: bool
    listed: Count | Amount | None
    end: FiniteFloat | None
    id: str | None = None
    aliases: list[str] = []
    days: Days
    amounts: dict[Day, FiniteFloat] | None = None

    @property
    def total(self) -> int:
        return sum(self.days.values())


class SavedDecision(Saved):
    decision: Annotated[Whole, Field(ge=1)]
    reserve: Amount | None
    contract: str | None
    seen: tuple[Whole, SavedObservation] | None = None
    time: Time | None = None
    hashes: dict[str, str] | None = None
    amount: Amount | None = None
    # Before version 6, the only key.
    reader: str | None = None


def written_decided(decided: Decided) -> dict[str, Any]:
    details = {"seen": decided.seen, "time": decided.time, "hashes": decided.hashes}
    amount = {} if decided.amount is None else {"amount": decided.amount}
    return described(decided.decision) | details | amount


def read_decided(saved: SavedDecision) -> Decided:
    reserve = math.inf if saved.reserve is None else saved.reserve
    time = NO_TIME if saved.time is None else saved.time
    seen = saved.seen and (saved.seen[0], list(saved.seen[1]))
    hashes = {READER: saved.reader} if saved.reader else saved.hashes
    return Decided(
        Decision(reserve, saved.contract, saved.decision), time, hashes, seen, saved.amount
    )


class SavedFlight(Saved):
    limit: Annotated[int, Field(ge=1, le=MAX_IN_FLIGHT)]
    peak: Annotated[int, Field(ge=0, le=MAX_IN_FLIGHT)]
    waiting: list[SavedDecision]


def written_scope(scope: Scope) -> tuple[str, str]:
    return scope.key, str(scope.period)


def read_scope(saved: tuple[str, str]) -> Scope:
    period = parse_period(saved[1])
    if period is None:
        raise ValueError("it is not a period")
    return Scope(saved[0], period)


SavedScope = Annotated[
    tuple[str, str], AfterValidator(lambda saved: written_scope(read_scope(saved)))
]
Secret = Annotated[str, Field(pattern="^([0-9a-f]{2}){1,64}$")]
# Minutes, the shortest periods, reach the year 9999 within this many.
PeriodNumber = Annotated[int, Field(ge=-(2**32), le=2**32)]


class SavedCaps(Saved):
    secret: Secret
    counts_views: bool
    counted: dict[str, list[SavedScope]]
    counts: list[tuple[SavedScope, PeriodNumber, str, dict[str, Count]]]
    forgotten: list[tuple[SavedScope, list[PeriodNumber]]]
    hours: list[tuple[Whole, Time]]


class SavedFrequencies(Saved):
    """Versions 4 and 5 keep the counts of frequency caps in this form."""

    key: Secret
    forgotten: FiniteFloat | None
    counts: list[
        tuple[str, Literal["hour", "day", "week", "flight"], PeriodNumber, dict[str, Count]]
    ]


class SavedAnswer(TypedDict):
    decision: int
    reserve: float | None
    contract: str | None
    sold: NotRequired[bool]
    remaining: NotRequired[int]


class SavedCredit(TypedDict):
    credited: str
    delivered: int | float


class SavedRequest(Saved):
    request: str
    answer: SavedAnswer


class SavedReceipts(Saved):
    last: SavedRequest | None = None
    closed: dict[str, int] | None = None
    answers: list[tuple[str, SavedAnswer | SavedCredit]] = []
    outcomes: list[tuple[int, bool | None]] = []


class SavedCounts(SavedReceipts):
    """What every version has."""

    version: int
    policy: str
    impressions: Count
    horizon: Whole
    overflows: bool
    seed: Whole
    seen: Whole
    draws: Whole
    delivered: list[Count]
    times: tuple[Time, Time] | None = None


class SavedLedger(SavedCounts):
    """A state has these fields from version 4."""

    accounts: dict[str, SavedAccount]
    arrivals: Days
    is_edited: bool
    in_flight: SavedFlight
    caps: SavedCaps | None = None
    frequencies: SavedFrequencies | None = None

    @model_validator(mode="after")
    def _adds_up(self) -> Self:
        flight = self.in_flight
        numbers = {entry.decision for entry in flight.waiting}
        contracts = {entry.contract for entry in flight.waiting} - {None}
        is_sound = (
            sum(self.delivered) <= self.seen == sum(self.arrivals.values())
            and len(numbers) == len(flight.waiting) <= flight.limit
            and max(numbers, default=0) <= self.draws
            and contracts <= self.accounts.keys()
            and (self.caps is None or self.caps.counted.keys() <= self.accounts.keys())
        )
        if not is_sound:
            raise ValueError(IMPOSSIBLE)
        return self


class SavedRule(Saved):
    prices: list[FiniteFloat]
    temperature: FiniteFloat
    weights: list[list[FiniteFloat]]


class SavedLine(Saved):
    """One line of a journal: the events of one request, in the order of these fields."""

    expired: list[Whole] = []
    ticked: Time | None = None
    decided: SavedDecision | None = None
    recorded: tuple[Whole, bool, Amount | None] | None = None
    amount: Amount | None = None
    credited: tuple[str, FiniteFloat] | None = None
    closed: tuple[Whole, bool | None] | None = None
    answered: tuple[str, bool, SavedAnswer | SavedCredit] | None = None

    model_config = ConfigDict(extra="forbid")
