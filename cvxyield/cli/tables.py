"""`--column` and `--table-option`, sorted by the table that they are for."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from cvxyield.errors import InputError
from cvxyield.io import bids, contract_roles, curve_table, impressions, outcomes
from cvxyield.io.tabular.options import merged, table_format

# A name that is no table's role is a contract or a feature of the log.
_ROLES = {
    "log": impressions.ROLES,
    "contracts": contract_roles.ROLES,
    "bids": bids.ROLES,
    "curve": curve_table.ROLES,
    "outcomes": outcomes.ROLES,
    "proposals": contract_roles.ROLES,
}
# A log may have features by these names. The last three go to a test of floors only as in
# `outcomes.price`.
_SHARED_ROLES = {
    "floor": ["log", "bids", "outcomes"],
    "bidder": ["log"],
    "percent": ["log", "contracts"],
    "reservation": ["log", "contracts"],
    "skipped": ["log", "bids"],
    **{role: ["log", "contracts"] for role in ("clicks", "viewable", "served", "budget")},
    "bid_id": ["log"],
    "deal_type": ["log"],
    "price": ["log"],
    "requests": ["log"],
    "sold": ["log"],
}
_ONLY_FOR = {"zeros": ["log"], "gaps": ["log"], "requests": ["bids"]}


def table_options(arguments: Namespace) -> dict[str, dict[str, Any]]:
    tables: dict[str, dict[str, Any]] = {kind: {} for kind in _ROLES}
    for key, header in arguments.column:
        kinds, role = _addressed(key)
        playing = [
            kind for kind, roles in _ROLES.items() if role in [known.name for known in roles]
        ]
        for kind in kinds or _SHARED_ROLES.get(role) or playing[:1] or ["log"]:
            tables[kind] = merged(tables[kind], {"columns": {role: header}})
    for key, text in arguments.table_option:
        kinds, option = _addressed(key)
        for kind in kinds or _ONLY_FOR.get(option, list(_ROLES)):
            tables[kind][option] = _value(option, text, tables[kind])
            table_format(tables[kind])
    return tables


def _addressed(key: str) -> tuple[list[str], str]:
    kind, _, rest = key.partition(".")
    return ([kind], rest) if kind in _ROLES and rest else ([], key)


def _value(option: str, text: str, earlier: dict[str, Any]) -> Any:
    if option == "columns":
        raise InputError("give each column as --column ROLE=HEADER")
    if option == "missing":
        return [*earlier.get(option, []), text]
    if option == "currency_rates":
        code, _, rate = text.partition(":")
        try:
            return {**earlier.get(option, {}), code.strip(): float(rate)}
        except ValueError:
            raise InputError(f"write a rate like currency_rates=USD:0.92, not {text!r}") from None
    if option == "requests":
        try:
            return float(text)
        except ValueError:
            raise InputError(f"requests must be a whole number, not {text!r}") from None
    return "\t" if option == "separator" and text in ("tab", "\\t") else text
