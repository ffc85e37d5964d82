"""Fixed floors as Prebid's floors data, in its schema 2."""

from __future__ import annotations

import json
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

from cvxyield.arrays import Ints
from cvxyield.errors import InputError, listed, located, unknown
from cvxyield.files import PathLike, write_atomically
from cvxyield.market.labels import Labels
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.model.model import Model
from cvxyield.pricing.plan import Plan
from cvxyield.studies.fixed_floors import FixedFloors, FloorRule, Key, cells_of, fixed_floors

_BROWSER_FIELDS = ("adUnitCode", "gptSlot", "size", "domain", "mediaType")
_SERVER_FIELDS = ("siteDomain", "pubDomain", "bundle", "channel", "country", "deviceType")
# What Prebid Server fetches by default.
MOST_RULES = 1000
MOST_BYTES = 100_000
# In each auction it also drops a whole table that is above these settings' defaults.
_SERVER_LIMITS = {"rules": ("max_rules", 100), "fields": ("max_schema_dims", 3)}
# In the major currencies, a floor above this comes from prices for a thousand that were read as
# prices for one.
_UNLIKELY_CPM = 200
_WILDCARD = "*"
_DELIMITERS = "|~^#;!@$%&=+"
_DOMAIN_FIELDS = ("domain", "siteDomain", "pubDomain")
_URL = r"(?:\w+://)?([^/:?#]+)(?::\d+)?(?:[/?#].*)?"
# By field, other spellings in lower case, and what they become.
_CONVERSIONS = {
    "size": {r"(\d+)\s*[x*\N{MULTIPLICATION SIGN}]\s*(\d+)": r"\1x\2"},
    "deviceType": {"smartphone|mobile": "phone"},
    "mediaType": {"display": "banner", r"(video\W*)?(in|out)\W?stream(\W*video)?": "video"},
    **{field: {_URL: r"\1"} for field in _DOMAIN_FIELDS},
}
# How Prebid spells the values of the fields that it fills in itself.
_SPELLINGS = {
    "size": (r"\d+x\d+", "300x250"),
    "mediaType": (r"banner|video|native|audio", "banner, video or native"),
    "gptSlot": (r"/[^»>]+", "/1234/news/top"),
    **dict.fromkeys(_DOMAIN_FIELDS, (r"[\w-]+(\.[\w-]+)*", "www.example.com")),
    "country": (r"[a-z]{3}", "USA"),
    "deviceType": (r"desktop|phone|tablet", "desktop, phone or tablet"),
}


@dataclass(frozen=True)
class FloorTable:
    """Floors by some `fields`, which for `save` must be Prebid's. All its money is CPM."""

    fields: tuple[str, ...]
    currency: str | None
    floors: FixedFloors

    def records(self) -> list[dict[str, Any]]:
        """Return a record for each rule, with the most traffic first."""
        return [
            dict(zip(self.fields, _padded(rule.key, self.fields), strict=True))
            | {
                "floor_cpm": floor_cpm(rule.floor),
                "share_of_impressions": rule.share,
                "opportunity_cost_cpm": 1000 * rule.opportunity_cost if rule.share else None,
                "chance_of_sale": rule.acceptance if rule.share else None,
            }
            for rule in sorted(self.floors.rules, key=lambda rule: -rule.share)
        ]

    def earnings(self) -> list[dict[str, Any]]:
        """Return the exchange's revenue and gain for each way to set floors.

        The gain is what the revenue brings beyond the contracts' worth.
        """
        floors = self.floors
        ways = {"single": f"one floor of {floor_cpm(floors.single_floor):g}", "table": "this table"}
        if floors.merged:
            ways["unmerged"] = f"without merging {floors.merged:,} of {floors.cells:,} cells"
        ways |= {"policy": "the policy's floor for each impression"}
        return [
            {
                "floors": words,
                "gain_cpm": 1000 * floors.gains[way],
                "revenue_cpm": 1000 * floors.revenues[way],
            }
            for way, words in ways.items()
        ]

    def save(self, path: PathLike) -> None:
        """Write the JSON that Prebid.js and Prebid Server fetch."""
        if not re.fullmatch("[A-Za-z]{3}", self.currency or ""):
            found = f"has the currency {self.currency!r}" if self.currency else "has no currency"
            raise InputError(
                f"{Path(path)}: Prebid needs a currency code, and the model {found}; "
                'state currency = "USD"'
            )
        if server := [field for field in self.fields if field in _SERVER_FIELDS]:
            message = (
                f"only Prebid Server knows {listed(server)}; "
                "Prebid.js needs it in its additionalSchemaFields"
            )
            warnings.warn(message, stacklevel=2)
        for what, count in ("rules", len(self.floors.rules)), ("fields", len(self.fields)):
            setting, most = _SERVER_LIMITS[what]
            if count > most:
                warnings.warn(
                    f"the table has {count:,} {what}, and by default Prebid Server drops one of "
                    f"over {most} {what}; raise its account setting price_floors.{setting}. "
                    "Prebid.js has no such limit",
                    stacklevel=2,
                )
        floor = floor_cpm(self.floors.single_floor)
        if floor > _UNLIKELY_CPM:
            message = f"the best single floor is {floor:,.0f} {self.currency} CPM"
            warnings.warn(
                f'{message}; if the exchange\'s prices are CPM already, state price_unit = "cpm"',
                stacklevel=2,
            )
        write_atomically(
            path, _document(self.fields, str(self.currency).upper(), self.floors.rules)
        )


def floor_table(model: Model, fields: Mapping[str, str], plan: Plan | None = None) -> FloorTable:
    """The best fixed floor for each cell, given what the contracts make its impressions worth.

    Parameters
    ----------
    model : Model
    fields : dict
        From each of Prebid's fields, such as "adUnitCode", to the column of the scenarios that
        holds it. Cells are merged from the last field on, down to what Prebid Server fetches.
    plan : Plan, optional
        The model's plan. By default it is solved.

    Returns
    -------
    FloorTable
        With `records()`, `earnings()` and `save(path)`.

    Raises
    ------
    InputError
        If Prebid does not know a field, a column is missing, or the model has no exchange.
    """
    names = tuple(fields)
    check_fields(names)
    scenarios = model.scenarios
    if not isinstance(scenarios, Scenarios):
        raise InputError(
            "floors are found on scenarios in memory; give a sample of the log as one file"
        )
    cells, keys = _cells(scenarios, fields)

    def fits(rules: list[FloorRule]) -> bool:
        return len(_document(names, "USD", rules)) <= MOST_BYTES

    floors = fixed_floors(plan or model.solve(), scenarios, cells, keys, MOST_RULES, fits)
    return FloorTable(names, model.publisher.currency, floors)


def check_fields(fields: Sequence[str]) -> None:
    if not fields:
        raise InputError(
            "floors need a field of Prebid's and its column, "
            "such as --floor-field adUnitCode=COLUMN"
        )
    known = (*_BROWSER_FIELDS, *_SERVER_FIELDS)
    for field in fields:
        if field not in known:
            raise InputError(unknown("Prebid field", field, known))
        if fields.count(field) > 1:
            raise InputError(f"the Prebid field {field} is given twice; give it one column")


def _cells(scenarios: Scenarios, fields: Mapping[str, str]) -> tuple[Ints, list[Key]]:
    """Return each row's cell and each cell's key. A key ends before a value no rule can name."""
    codes = []
    values = []
    for field, column in fields.items():
        with located(f"the Prebid field {field}"):
            labels = scenarios.labels(column)
        if not isinstance(scenarios.column(column), Labels):
            message = (
                f"{column} holds only numbers, so a value such as 007 or 1.50 is "
                "written as 7 or 1.5"
            )
            warnings.warn(f"{message}; check that Prebid's {field} is spelt that way", stacklevel=3)
        codes.append(labels.codes)
        values.append(_as_prebid_reads(field, column, labels.names))
    return cells_of(len(scenarios), codes, values)


def _as_prebid_reads(field: str, column: str, labels: Sequence[str]) -> list[str]:
    """Return the labels as Prebid spells them, in lower case.

    A value that no rule can name is empty. That is so for a value with a star, since Prebid ranks
    its rules by counting their stars.
    """
    values = ["" if label == "nan" else label.lower() for label in labels]
    for other, own in _CONVERSIONS.get(field, {}).items():
        values = [re.sub(f"^(?:{other})$", own, value) for value in values]
    if field == "mediaType" and any(re.search(r"out\W?stream", label.lower()) for label in labels):
        warnings.warn(
            "outstream video was written as video, as Prebid.js knows it; Prebid Server calls it "
            "video-outstream, and gives it the wildcard's floor",
            stacklevel=4,
        )
    if starred := [repr(value) for value in values if _WILDCARD in value]:
        warnings.warn(
            f"{column} has {listed(starred)}, but * is Prebid's wildcard; they share its floor",
            stacklevel=4,
        )
    pattern, example = _SPELLINGS.get(field, ("(?s).*", ""))
    if odd := [repr(value) for value in values if value and not re.fullmatch(pattern, value)]:
        warnings.warn(
            f"Prebid spells {field} like {example}, so it will never meet {listed(odd)}",
            stacklevel=4,
        )
    return ["" if _WILDCARD in value else value for value in values]


def _document(fields: Sequence[str], currency: str, rules: Sequence[FloorRule]) -> str:
    """Return Prebid's JSON for these rules, of which the first has the empty key.

    Prebid silently drops a rule if a value holds the delimiter, so the delimiter is a mark that no
    value has.
    """
    text = "".join(value for rule in rules for value in rule.key)
    delimiter = next((mark for mark in _DELIMITERS if mark not in text), None)
    if delimiter is None:
        delimiter = next(mark for mark in map(chr, range(0x2500, 0x2600)) if mark not in text)
    group = {
        "modelVersion": "cvxyield",
        "modelWeight": 100,
        "currency": currency,
        "schema": {"fields": list(fields), "delimiter": delimiter},
        "values": {
            delimiter.join(_padded(rule.key, fields)): floor_cpm(rule.floor) for rule in rules
        },
        "default": floor_cpm(rules[0].floor),
    }
    document = {"floorsSchemaVersion": 2, "currency": currency, "modelGroups": [group]}
    return json.dumps(document, indent=0) + "\n"


def _padded(key: Key, fields: Sequence[str]) -> Key:
    return key + (_WILDCARD,) * (len(fields) - len(key))


def floor_cpm(price: float) -> float:
    """Return a price as a CPM, rounded down to four decimals.

    Prebid would round up, and so lose the bids that equal the floor.
    """
    return math.floor(Decimal(f"{1000 * price:.12g}") * 10_000) / 10_000
