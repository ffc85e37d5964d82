"""cvxyield fit"""

from __future__ import annotations

import warnings
from argparse import Namespace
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
from cvxyield.io.price_units import per_impression
from cvxyield.market.estimation import fit_exchange, fit_types, held_out_error
from cvxyield.market.publisher import Publisher
from cvxyield.market.scenarios import Scenarios
from cvxyield.market.units import unit_doubts
from cvxyield.model.model import Model
from cvxyield.report.verdicts import exchange_verdict, supply_verdict

_TYPES_SHOWN = 20


def run(arguments: Namespace, output: Output) -> None:
    inputs.check_outputs(arguments)
    tables = table_options(arguments)
    with output.working("Fitting"):
        if is_model_file(arguments.contracts):
            publisher = load_with(arguments.contracts, tables)
            publisher = replace(publisher, impressions=arguments.impressions or publisher.impressions)
        else:
            publisher = load_contract_list(arguments.contracts, arguments.impressions, Path(arguments.out).stem, tables)
        if publisher.is_dated:
            raise InputError("user types have no times, so a dated model is not fitted; solve it on its log as it is")
        log = read_scenarios(arguments.log, publisher) if arguments.log else publisher.log
        if log is None and not (arguments.bids and publisher.types):
            raise InputError("there is no impression log to fit user types to; give --log FILE")
        publisher, exchange = _fit_exchange(publisher, log, arguments)
        publisher, supply, types = _fit_supply(publisher, log, arguments.segment) if log else (publisher, {}, [])
        save_model(publisher, arguments.out)
    rows = log or (publisher.sample(1000) if publisher.types else None)
    for doubt in unit_doubts(
        publisher, float(np.mean(rows.qualities)) if rows and len(rows.qualities) else 0.0, publisher.gamma
    ):
        warnings.warn(doubt, stacklevel=1)
    if supply:
        output.facts("Supply", supply)
        output.table(
            "User types" + f" (the {_TYPES_SHOWN} commonest)" * (len(types) > _TYPES_SHOWN),
            [record | {"contracts": ", ".join(record["contracts"])} for record in types[:_TYPES_SHOWN]],
        )
    if exchange:
        output.facts("Exchange", exchange)
    output.note(f"Wrote the model to {arguments.out}")
    output.document({"model": arguments.out, "supply": supply or None, "types": types, "exchange": exchange or None})


def _fit_exchange(
    publisher: Publisher, log: Scenarios | None, arguments: Namespace
) -> tuple[Publisher, dict[str, Any]]:
    if not arguments.bids:
        if arguments.by or arguments.bands or arguments.reserve is not None or arguments.revenue_share:
            raise InputError("--by, --bands, --reserve and --revenue-share describe a bid log; give --bids FILE")
        return publisher, {}
    layout = inputs.bid_format(publisher, arguments)
    bids, options = read_bids(arguments.bids, **layout), vars(arguments)
    unit = layout.get("price_unit", "impression")
    reserve = None if arguments.reserve is None else float(per_impression(arguments.reserve, unit))
    exchange = fit_exchange(
        bids,
        reserve=reserve,
        log=log,
        **{key: options[key] for key in ("rule", "grid", "revenue_share", "by", "bands")},
    )
    error = held_out_error(bids, exchange.rule, arguments.grid)
    return replace(publisher, exchange=exchange), {
        "auctions": len(bids),
        "curves": len(exchange.curves),
        "best_revenue": float(max(curve.revenue.max() for curve in exchange.net_curves)),
        "held_out_error": error,
        "verdict": exchange_verdict(error),
    }


def _fit_supply(
    publisher: Publisher, log: Scenarios, segments: list[str]
) -> tuple[Publisher, dict[str, Any], list[dict[str, Any]]]:
    # The types must carry every column that the exchange or a constraint reads.
    needed = [publisher.exchange.column, *(table.get("column") for table in publisher.constraints)]
    needed += [each[0][1].column for each in publisher.book.conditions.values()] if publisher.book else []
    fits = fit_types(log, [*segments, *filter(None, needed)])
    fitted = replace(publisher, types=[fit.type for fit in fits], log=None)
    plain = fitted.plain()
    on_types, on_log = (Model(plain, rows).solve(quiet=True).value for rows in (plain.sample(inputs.SAMPLES), log))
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
