"""The columns that a contract list may have, under the headers that ad servers give them."""

from __future__ import annotations

import re

from cvxyield.io.currencies import CURRENCY
from cvxyield.io.tabular.roles import Role

NAME = Role(
    "name",
    (
        "contract, contract name, line item, line item name",
        "contract id, line item id",
        "proposal, proposal name, proposal line item, proposal line item name",
        "campaign, campaign name, deal, deal name",
        "advertiser, advertiser name",
        "id",
    ),
)
SHARE = Role("share", ("rho",), is_amount=True)
COUNT = Role(
    "count",
    (
        "goal, goal quantity, line item goal quantity, impression goal, impressions goal, "
        "goal impressions, booked, "
        "booked impressions, impressions booked, line item goal, primary goal units, "
        "line item primary goal units absolute, line item primary goal units (absolute), "
        "units bought",
        "contracted quantity, contracted impressions, line item contracted quantity, quantity",
        "impressions",
    ),
    is_amount=True,
)
PERCENT = Role(
    "percent",
    (
        "sponsorship goal, sponsorship goal percentage, line item sponsorship goal percentage, "
        "line item primary goal units percentage, line item primary goal units (percentage), "
        "goal percentage, percentage goal, share of voice, sov",
    ),
)
DELIVERED = Role(
    "delivered",
    (
        "delivered impressions, impressions delivered, lifetime impressions, "
        "line item lifetime impressions, "
        "delivered to date, impressions to date, delivered so far",
    ),
    is_amount=True,
)
# What a line that is sold by such events has had, by their unit.
EVENTS = {
    "clicks": Role(
        "clicks",
        (
            "lifetime clicks, line item lifetime clicks, delivered clicks, "
            "clicks delivered, clicks to date",
        ),
    ),
    "viewable impressions": Role(
        "viewable",
        (
            "lifetime viewable impressions, line item lifetime viewable impressions, "
            "viewable impressions, viewable impressions delivered, delivered viewable impressions",
        ),
    ),
}
SERVED = Role("served")
CONSUMES = Role("consumes")
BUDGET = Role("budget", is_amount=True)
DAY_RATE = Role("day_rate", ("daily rate",))
TERMS = (
    Role("penalty"),
    Role("gamma"),
    Role("min_quality", ("quality floor",)),
    Role("shortfall", ("shortfall cost",)),
)
START, END = (
    Role(
        side,
        (
            ", ".join(
                f"{whose}{side}{unit}"
                for whose in ("", "line item ", "flight ", "delivery ", "campaign ", "contract ")
                for unit in ("", " date", " time", " date time")
                if whose or unit
            ),
            others,
        ),
    )
    for side, others in (("start", "starts, begin, from"), ("end", "ends, to, until"))
)
ID = Role("id", ("line item id, contract id",))
TARGETING = Role("targeting", ("targeting rule, rule",))
RATE = Role(
    "rate", ("line item rate, line item cost per unit, cost per unit, cpm rate, rate cpm", "cpm")
)
COST_TYPE = Role(
    "cost_type", ("rate type, line item cost type, pricing model, cost method, cost structure",)
)
UNIT = Role(
    "unit",
    (
        "goal unit, goal unit type, unit type, goal units, line item goal unit type, "
        "line item primary goal unit type",
        "units",
    ),
)
TYPE = Role("type", ("line item type, line type",))
GOAL_TYPE = Role("goal_type", ("line item goal type, line item primary goal type",))
STATUS = Role("status", ("line item status, delivery status, line item computed status, state",))
RESERVATION = Role("reservation", ("reservation status, line item reservation status",))
FREQUENCY_CAP = Role(
    "frequency_cap",
    (
        "frequency caps, freq cap, line item frequency cap, line item frequency caps, "
        "frequency capping",
        "frequency",
    ),
)
DAILY_CAP = Role(
    "daily_cap",
    (
        "daily impression cap, daily impressions cap, impression cap per day, cap per day, "
        "daily limit, daily impression limit, daily max, daily maximum, max daily impressions, "
        "max impressions per day",
    ),
    is_amount=True,
)
EXCLUSION = Role(
    "exclusion",
    (
        "exclusion label, exclusion labels, competitive exclusion, "
        "competitive exclusions, competitive exclusion label, competitive exclusion labels, "
        "competitive category, competitive separation",
    ),
)
UNUSED = {
    Role(
        "geography", ("geo targeting, geo, inventory, audience",)
    ): "write it as a rule in a column `targeting`",
    Role(
        "weight", ("priority, line item priority",)
    ): "contracts differ only by their gamma and penalty",
}
# Columns that only name or describe a line. Any other that is not used may hold a term, and is
# named in a warning.
HARMLESS = re.compile(
    r"(lineitem|contract|campaign|deal|order|advertiser|agency|client|brand|"
    r"external)?(name|id|number)?"
    r"|notes?|comments?|description|labels?|tags?|ponumber|.*(salesperson|trafficker|owner|"
    r"manager)(name|id)?"
    r"|(created|modified|updated|lastmodified)(at|by|on|date|time|datetime)?|deliveryindicator|"
    r"progress|ctr|index|unnamed\d*"
)
ROLES = (
    *(ID, NAME, SHARE, COUNT, DELIVERED, *TERMS, START, END, TARGETING, FREQUENCY_CAP),
    *(DAILY_CAP, EXCLUSION, RATE, COST_TYPE, UNIT, TYPE, GOAL_TYPE, STATUS, RESERVATION),
    *(PERCENT, CURRENCY, CONSUMES, BUDGET, SERVED, DAY_RATE, *EVENTS.values(), *UNUSED),
)
