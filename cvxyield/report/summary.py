"""A plan in an analyst's terms: money over the term and as CPM, and impressions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from cvxyield.arrays import tidy
from cvxyield.errors import listed
from cvxyield.market.publisher import Publisher
from cvxyield.market.sales.contracts import Contract
from cvxyield.model.model import Model
from cvxyield.pricing.plan import Plan
from cvxyield.report.digits import percent, rounded
from cvxyield.report.export import without_noise
from cvxyield.solve.capacity import overbooked_groups
from cvxyield.studies.in_futures import NOMINAL_IMPRESSIONS

IMPRESSIONS = "impressions"
# The plan's own faults are named from these parts of a contract: short, and off target.
_SHORT, _OFF_TARGET = 0.001, 0.01
# A margin that is below 0 by less than this part of the bid price is 0 but for rounding.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Term:
    """How amounts per arriving impression are shown.

    They are sums and CPMs only if the yield `is_money`, which the paper's example is not.
    """

    impressions: int
    currency: str | None
    words: str
    is_money: bool

    @classmethod
    def of(cls, publisher: Publisher) -> Term:
        count = publisher.impressions
        words = f"over {count:,} impressions" if count else "per million impressions"
        if publisher.horizon.is_dated:
            words = f"{publisher.horizon.in_words()}, {words}"
        has_price_unit = publisher.bid_format.get("price_unit", "impression") != "impression"
        has_rates = any(contract.rate is not None for contract in publisher.contracts)
        is_money = bool(publisher.currency or has_price_unit or has_rates)
        return cls(count or NOMINAL_IMPRESSIONS, publisher.currency, words, is_money)

    @property
    def unit(self) -> str:
        """Of a price."""
        return "CPM" if self.is_money else "per impression"

    def price(self, cpm: float | None) -> float | None:
        """In the `unit`."""
        return cpm if cpm is None or self.is_money else cpm / 1000

    def amount(self, mean: float, margin: float | None = None) -> str:
        """One that is given per arriving impression."""
        if not self.is_money:
            spread = "" if margin is None else f" ± {rounded(margin, 2)}"
            return f"{rounded(mean, 2)}{spread} per impression"
        spread = "" if margin is None else f" ± {self.total(margin)}"
        return f"{self.total(mean)}{spread}, or {self.cpm(mean)} CPM"

    def total(self, amount: float) -> str:
        return self.labelled(rounded(amount * self.impressions, 0))

    def cpm(self, amount: float) -> str:
        return self.labelled(rounded(1000 * amount, 2))

    def labelled(self, number: str) -> str:
        return f"{number} {self.currency}" if self.currency else number


@dataclass(frozen=True)
class Line:
    """One contract.

    Amounts are over the term and in the goal's `unit`, and parts are of the contract. Prices are
    for a thousand of that unit, or for one. It takes so many `impressions`.

    It is `booked` for what it owes within the term, of a `goal` of which it has `had` some before.
    If it is `idle`, that says why it owes nothing. `stated_goal` has a goal that is not in
    impressions, in its own words. `risks` say where the plan itself fails it.
    """

    name: str
    goal: float | None
    had: float
    idle: str | None
    booked: float
    planned: float
    short: float
    off_target: float
    supply: float
    average_quality: float | None
    bid_price: float
    rate: float | None
    risks: tuple[str, ...]
    stated_goal: str = ""
    unit: str = IMPRESSIONS
    is_per_thousand: bool = True
    is_budget: bool = False
    impressions: int = 0

    @property
    def priced_as(self) -> str:
        """The unit, with what its prices are for if that is not a thousand."""
        return self.unit if self.is_per_thousand else f"{self.unit}, priced each"

    @property
    def margin(self) -> float | None:
        """What a thousand more impressions bring in: the rate, plus the change in the yield."""
        return None if self.rate is None or not self.booked else self.rate + self.bid_price

    @property
    def is_underpriced(self) -> bool:
        return self.margin is not None and self.margin < -_ROUNDING * abs(self.bid_price)

    @property
    def supply_needed(self) -> float | None:
        return self.booked / self.supply if self.supply else None


def contract_lines(plan: Plan, model: Model) -> list[Line]:
    rivalries = _rivalries(plan, model)
    records = without_noise(plan.contracts())
    return [
        _line(plan, model.publisher, at, record, rivalries.get(record["name"], ""))
        for at, record in enumerate(records)
    ]


def _line(
    plan: Plan, publisher: Publisher, at: int, record: Mapping[str, Any], rivalry: str
) -> Line:
    contract = publisher.contracts[at]
    standing = publisher.standings[at]
    book = publisher.book
    measure = book.measures.get(at)
    count = Term.of(publisher).impressions

    def shown(amount: float) -> float:
        return tidy(round(amount, 2 if measure and not measure.is_chance else 0))

    shares = (
        record["share"],
        plan.consumed[at],
        plan.supply[at] * plan.usual_amounts[at],
        plan.short[at],
    )
    booked, planned, fits, short = (shown(float(share) * count) for share in shares)
    has_goal = not contract.is_sponsorship and (measure or not contract.unit)
    # A day rate is shown as the CPM that it comes to.
    rate = 1000 * publisher.unit_rates[at] if contract.day_rate and booked else contract.rate
    line = Line(
        name=contract.name,
        goal=shown((contract.share or 0.0) * count) if has_goal else None,
        had=shown(standing.had),
        idle=standing.idle,
        booked=booked,
        planned=planned,
        short=short,
        off_target=record["off_target"] / record["delivery"] if record["delivery"] else 0.0,
        supply=fits,
        average_quality=record["average_quality"],
        bid_price=contract.rate_basis * record["bid_price"],
        rate=rate,
        risks=(),
        stated_goal=_stated_goal(contract),
        unit=measure.in_words if measure else IMPRESSIONS,
        is_per_thousand=contract.rate_basis > 1,
        is_budget=contract.budget is not None,
        impressions=round(record["delivery"] * count),
    )
    risks = _risks(line, rivalry, is_capped=book.is_capped[at])
    return line if line.is_budget else replace(line, risks=risks)


def _rivalries(plan: Plan, model: Model) -> dict[str, str]:
    """By contract that cannot be filled together with some others, that fact in words."""
    if not (plan.short > 0).any():
        return {}
    count = Term.of(model.publisher).impressions
    book = plan.layout.book
    demands = plan.shares * ~(book.is_measured | book.is_budget)
    causes = {}
    for group in overbooked_groups(model.prepared_sample(), demands):
        owed = plan.shares[group.members].sum()
        for member in group.members:
            if rivals := [repr(plan.names[other]) for other in group.members if other != member]:
                causes[plan.names[member]] = (
                    f"it is oversold, since with {listed(rivals, 3)} it owes "
                    f"{owed * count:,.0f} impressions and only {group.supply * count:,.0f} fit them"
                )
    return causes


def _stated_goal(contract: Contract) -> str:
    if contract.is_sponsorship and contract.count is not None:
        return f"{contract.count:g}% of what fits"
    return ""


def _risks(line: Line, rivalry: str, *, is_capped: bool) -> tuple[str, ...]:
    booked = line.booked
    short = line.short
    supply = line.supply
    off_target = line.off_target
    cause = f"only {supply:,} {line.unit} fit it" if supply < booked else rivalry
    risks = []
    if short > _SHORT * booked:
        reason = "the impressions that fit it are worth more elsewhere than its shortfall costs"
        reason = cause or (f"its caps hold it back, or {reason}" if is_capped else reason)
        risks.append(
            f"ends {short:,} {line.unit} short, {percent(short / booked)} of its booking: {reason}"
        )
    if off_target > _OFF_TARGET:
        reason = (
            cause or "the impressions that fit it are worth more elsewhere than its penalty costs"
        )
        risks.append(f"{percent(off_target)} of it is served off target: {reason}")
    return tuple(risks)
