"""A plan in an analyst's terms: money over the term and as CPM, impressions, and parts of each
contract.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from cvxyield.errors import listed
from cvxyield.market.publisher import Publisher
from cvxyield.market.sales.contracts import Contract
from cvxyield.model.model import Model
from cvxyield.pricing.plan import Plan
from cvxyield.report.digits import percent, rounded
from cvxyield.report.export import without_noise
from cvxyield.solve.capacity import overbooked_groups

# Where the horizon is not known, amounts are for this many impressions.
_NOMINAL = 1_000_000
# A contract is at risk from these parts of it: short, off target, and of the supply that it needs.
_SHORT, _ASTRAY, _SCARCE = 0.001, 0.01, 0.7
# And from this part more in simulated runs, where chance alone leaves a small contract a few
# impressions short.
SHORT_IN_RUNS = 0.01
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
        return cls(count or _NOMINAL, publisher.currency, words, is_money)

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

    Counts are impressions over the term, parts are of the contract, and prices are CPM.

    It is `booked` for what it owes within the term, of a `goal` of which it has `had` some before.
    If it is `idle`, that says why it owes nothing. `stated_goal` has a goal that is not in
    impressions, in its own words.
    """

    name: str
    goal: int | None
    had: int
    idle: str | None
    booked: int
    planned: int
    short: int
    off_target: float
    supply: int
    average_quality: float | None
    bid_price: float
    rate: float | None
    risks: tuple[str, ...]
    stated_goal: str = ""
    # The part of its booking by which it ended short in simulated runs.
    short_in_runs: float = 0.0

    def after(self, policy: str, delivered: float | None) -> Line:
        """With the risk that shows where a policy has `delivered` this part of the booking."""
        if delivered is None:
            return self
        planned = self.short / self.booked if self.short > _SHORT * self.booked else 0.0
        risk = (
            f"gets only {percent(delivered)} of what it owes in simulated runs of "
            f"the policy {policy}"
        )
        if self.stated_goal:
            risk += ", as a sponsorship gets less whenever less of its traffic comes"
        is_worse = 1 - delivered > planned + SHORT_IN_RUNS
        return replace(
            self, risks=self.risks + ((risk,) if is_worse else ()), short_in_runs=1 - delivered
        )

    @property
    def lacking(self) -> float:
        return max(self.short / (self.booked or 1), self.short_in_runs)

    @property
    def margin(self) -> float | None:
        """What a thousand more impressions would bring in: the rate, and their effect on the
        yield.
        """
        return None if self.rate is None or not self.booked else self.rate + self.bid_price

    @property
    def is_underpriced(self) -> bool:
        return self.margin is not None and self.margin < -_ROUNDING * abs(self.bid_price)

    @property
    def supply_needed(self) -> float | None:
        return self.booked / self.supply if self.supply else None


def contract_lines(plan: Plan, model: Model) -> list[Line]:
    publisher = model.publisher
    rivalries = _rivalries(plan, model)
    count, lines = Term.of(publisher).impressions, []
    records = without_noise(plan.contracts())
    for contract, standing, record, supply, short in zip(
        publisher.contracts, publisher.standings, records, plan.supply, plan.short, strict=True
    ):
        booked, planned, fits, missing = (
            round(float(part) * count)
            for part in (record["share"], record["delivery"], supply, short)
        )
        astray = record["off_target"] / record["delivery"] if planned else 0.0
        prices = record["average_quality"], 1000 * record["bid_price"], contract.rate
        goal = (
            None
            if contract.is_sponsorship or contract.unit
            else round((contract.share or 0.0) * count)
        )
        # A sponsorship is meant to take its part of whatever fits it.
        may_be_scarce = not contract.is_sponsorship
        is_capped = publisher.book.is_capped[publisher.book.places[contract.name]]
        cause = rivalries.get(contract.name, "")
        if fits < booked:
            cause = f"only {fits:,} impressions fit it"
        risks = _risks(
            booked, missing, fits, astray, cause, may_be_scarce=may_be_scarce, is_capped=is_capped
        )
        account = goal, round(standing.had), standing.idle
        lines.append(
            Line(
                contract.name,
                *account,
                booked,
                planned,
                missing,
                astray,
                fits,
                *prices,
                risks,
                _stated_goal(contract),
            )
        )
    return lines


def _rivalries(plan: Plan, model: Model) -> dict[str, str]:
    """By contract that cannot be filled together with some others, that fact in words."""
    if not (plan.short > 0).any():
        return {}
    count = Term.of(model.publisher).impressions
    causes = {}
    for group in overbooked_groups(model.prepared_sample(), plan.shares):
        owed = plan.shares[group.members].sum()
        for member in group.members:
            if rivals := [repr(plan.names[other]) for other in group.members if other != member]:
                causes[plan.names[member]] = (
                    f"it is oversold, since with {listed(rivals, 3)} it owes "
                    f"{owed * count:,.0f} impressions and only {group.supply * count:,.0f} fit them"
                )
    return causes


def _stated_goal(contract: Contract) -> str:
    return (
        f"{contract.count:g}% of what fits"
        if contract.is_sponsorship and contract.count is not None
        else ""
    )


def _risks(
    booked: int,
    short: int,
    supply: int,
    astray: float,
    cause: str,
    *,
    may_be_scarce: bool,
    is_capped: bool,
) -> tuple[str, ...]:
    risks = []
    if short > _SHORT * booked:
        reason = "the impressions that fit it are worth more elsewhere than its shortfall costs"
        reason = cause or (f"its caps hold it back, or {reason}" if is_capped else reason)
        risks.append(
            f"ends {short:,} impressions short, {percent(short / booked)} of its booking: {reason}"
        )
    if astray > _ASTRAY:
        reason = (
            cause or "the impressions that fit it are worth more elsewhere than its penalty costs"
        )
        risks.append(f"{percent(astray)} of it is served off target: {reason}")
    if may_be_scarce and not risks and booked > _SCARCE * supply > 0:
        spare = (
            "there is none to spare"
            if booked >= supply
            else f"a fall of {percent(1 - booked / supply)} would leave too few"
        )
        risks.append(f"needs {percent(booked / supply)} of the impressions that fit it, so {spare}")
    return tuple(risks)


def worst_first(lines: list[Line]) -> list[Line]:
    """Those at risk by the part that they may lack, and then the rest in the book's order."""
    return sorted(lines, key=lambda line: (not line.risks, -line.lacking if line.risks else 0.0))
