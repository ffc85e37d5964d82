"""cvxyield fit"""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cvxyield.cli import inputs
from cvxyield.cli.output import Output
from cvxyield.cli.tables import table_options
from cvxyield.errors import InputError
from cvxyield.io.bids import read_bids
from cvxyield.io.impressions import read_scenarios
from cvxyield.io.model_writer import save_model
from cvxyield.io.models import is_model_file, load_contract_list, load_with
from cvxyield.io.outcomes import read_outcomes
from cvxyield.io.price_units import per_impression
from cvxyield.market.demand.auctions import BidLog
from cvxyield.market.demand.fitting import fit_exchange, held_out_error
from cvxyield.market.demand.outcomes import Outcomes
from cvxyield.market.publisher import Publisher
from cvxyield.market.traffic.estimation import fit_types
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.market.units import unit_doubts
from cvxyield.model.model import Model
from cvxyield.report.verdicts import exchange_verdict, supply_verdict

_TYPES_SHOWN, _FLOORS_SHOWN = 20, 40


def run(arguments: Namespace, output: Output) -> None:
    inputs.check_outputs(arguments)
    tables = table_options(arguments)
    with output.working("Fitting"):
        if is_model_file(arguments.contracts):
            publisher = load_with(arguments.contracts, tables)
            publisher = replace(
                publisher, impressions=arguments.impressions or publisher.impressions
            )
        else:
            publisher = load_contract_list(
                arguments.contracts, arguments.impressions, Path(arguments.out).stem, tables
            )
        if publisher.horizon.is_dated:
            raise InputError(
                "user types have no times, so a dated model is not fitted; "
                "solve it on its log as it is"
            )
        log = read_scenarios(arguments.log, publisher) if arguments.log else publisher.log
        if log is None and not ((arguments.bids or arguments.outcomes) and publisher.types):
            raise InputError("there is no impression log to fit user types to; give --log FILE")
        publisher, exchange = _fit_exchange(publisher, log, arguments)
        if log:
            publisher, supply, types = _fit_supply(publisher, log, arguments.segment)
        else:
            publisher, supply, types = (publisher, {}, [])
        save_model(publisher, arguments.out)
    rows = log or (publisher.sample(1000) if publisher.types else None)
    for doubt in unit_doubts(
        publisher,
        float(np.mean(rows.qualities)) if rows and len(rows.qualities) else 0.0,
        publisher.gamma,
    ):
        warnings.warn(doubt, stacklevel=1)
    if supply:
        output.facts("Supply", supply)
        output.table(
            "User types"
            + (f" (the {_TYPES_SHOWN} commonest)" if len(types) > _TYPES_SHOWN else ""),
            [
                record | {"contracts": ", ".join(record["contracts"])}
                for record in types[:_TYPES_SHOWN]
            ],
        )
    if exchange:
        _show_exchange(exchange, output)
    output.note(f"Wrote the model to {arguments.out}")
    output.document(
        {
            "model": arguments.out,
            "supply": supply or None,
            "types": types,
            "exchange": exchange or None,
        }
    )


def _fit_exchange(
    publisher: Publisher, log: Scenarios | None, arguments: Namespace
) -> tuple[Publisher, dict[str, Any]]:
    if arguments.bids and arguments.outcomes:
        raise InputError("give --bids or --outcomes, not both")
    if not (arguments.bids or arguments.outcomes):
        if (
            arguments.by
            or arguments.bands
            or arguments.reserve is not None
            or arguments.revenue_share
            or arguments.shading
        ):
            raise InputError(
                "--by, --bands, --reserve, --shading and --revenue-share describe a bid log; "
                "give --bids FILE"
            )
        gains = publisher.exchange.gains
        if not gains:
            return publisher, {}
        return publisher, {"curves": len(publisher.exchange.curves), "columns": _gains(gains)}
    layout = inputs.bid_format(publisher, arguments)
    unit = layout.get("price_unit", "impression")
    bids: BidLog | Outcomes
    if arguments.bids:
        bids = read_bids(arguments.bids, **layout)
    else:
        bids = read_outcomes(arguments.outcomes, unit, **table_options(arguments)["outcomes"])
    reserve = None
    if arguments.reserve is not None:
        reserve = float(per_impression(arguments.reserve, unit))
    by = arguments.by[0] if len(arguments.by or ()) == 1 else arguments.by
    keys = "rule", "grid", "revenue_share", "bands", "shading"
    settings = {key: vars(arguments)[key] for key in keys}
    exchange = fit_exchange(bids, reserve=reserve, by=by, log=log, **settings)
    facts: dict[str, Any] = {
        "auctions": len(bids) if isinstance(bids, BidLog) else round(bids.requests.sum()),
        "curves": len(exchange.curves),
        "best_revenue": float(max(curve.revenue.max() for curve in exchange.net_curves)),
    }
    if isinstance(bids, BidLog):
        error = held_out_error(bids.priced(exchange.rule, exchange.shading), arguments.grid)
        facts |= {"held_out_error": error, "verdict": exchange_verdict(error)}
    else:
        facts["floors"] = bids.by_floor(exchange)
    return replace(publisher, exchange=exchange), facts | (
        {"columns": _gains(exchange.gains)} if exchange.gains else {}
    )


def _gains(gains: Mapping[str, float]) -> list[dict[str, Any]]:
    return [
        {"column": name, "gain": gains[name]}
        for name in sorted(gains, key=lambda name: -gains[name])
    ]


def _show_exchange(facts: dict[str, Any], output: Output) -> None:
    output.facts(
        "Exchange", {key: value for key, value in facts.items() if not isinstance(value, list)}
    )
    if "columns" in facts:
        rows = [record | {"gain": f"{record['gain']:.1%}"} for record in facts["columns"]]
        output.table("What each column gained on held-out auctions", rows)
    if floors := facts.get("floors"):
        if len(floors) > _FLOORS_SHOWN:
            shown = f" (the first {_FLOORS_SHOWN} of {len(floors):,})"
        else:
            shown = ""
        output.table(
            f"What each floor sold and earned, with 95% intervals{shown}", floors[:_FLOORS_SHOWN]
        )


def _fit_supply(
    publisher: Publisher, log: Scenarios, segments: list[str]
) -> tuple[Publisher, dict[str, Any], list[dict[str, Any]]]:
    # The types must carry every column that the exchange or a constraint reads.
    needed = [
        *publisher.exchange.columns,
        *(table.get("column") for table in publisher.constraints),
    ]
    needed += publisher.book.rules.columns.values()
    fits = fit_types(log, [*segments, *filter(None, needed)])
    fitted = replace(publisher, types=[fit.type for fit in fits], log=None)
    plain = fitted.plain()
    on_types, on_log = (
        Model(plain, rows).solve(quiet=True).value for rows in (plain.sample(inputs.SAMPLES), log)
    )
    summary = {
        "impressions": len(log),
        "types": len(fits),
        "singular_types": sum(fit.is_singular for fit in fits),
        "mean_ks_distance": sum(fit.type.probability * fit.distance for fit in fits),
        "optimum_on_types": on_types,
        "optimum_on_log": on_log,
        "verdict": supply_verdict(fits, on_types, on_log),
    }
    records = [
        {
            "name": fit.type.name,
            "contracts": fit.type.contracts,
            "probability": fit.type.probability,
            "rows": fit.rows,
            "ks_distance": fit.distance,
            "singular": fit.is_singular,
        }
        for fit in fits
    ]
    return fitted, summary, records
