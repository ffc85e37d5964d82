"""cvxyield export"""

from __future__ import annotations

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

from cvxyield.cli import inputs
from cvxyield.cli.output import Output
from cvxyield.errors import InputError
from cvxyield.files import write_atomically
from cvxyield.io.export import SUFFIXES, export
from cvxyield.io.prebid import floor_table
from cvxyield.model.model import Model
from cvxyield.pricing.plan import Plan
from cvxyield.report.export import check_destination, write_table
from cvxyield.report.pacing_curves import pacing_curves
from cvxyield.report.pricing_rules import pricing_rules

# Floors, and the files for an ad server.
_LIST_SUFFIXES = (".json", ".xlsx", ".csv")


def run(arguments: Namespace, output: Output) -> None:
    for_ad_server = [*arguments.pacing_curves, *arguments.pricing_rules]
    of_floors = [path for path in arguments.out if Path(path).suffix.lower() in _LIST_SUFFIXES]
    fields = inputs.floor_fields(arguments)
    _check_files(arguments, for_ad_server, bool(of_floors) == bool(fields))
    plan = None
    if for_ad_server:
        model, plan = inputs.solved_even_if_oversold(arguments, output)
        with output.working("Writing the files for the ad server"):
            _write_for_ad_server(model, plan, arguments)
    else:
        model = inputs.build_model(arguments, output)
    floors = {"floors": _write_floors(model, plan, fields, of_floors, output)} if of_floors else {}
    for path in arguments.out:
        if path not in of_floors:
            with output.working(f"Writing {path}"):
                export(model, path, minimize=arguments.minimize)
    files = [*arguments.out, *for_ad_server]
    for path in files:
        output.note(f"Wrote {path}")
    output.document({"files": files, "scenarios": len(model.scenarios), **floors})


def _check_files(arguments: Namespace, for_ad_server: list[str], floors_have_fields: bool) -> None:
    if not (arguments.out or for_ad_server):
        raise InputError("name a file to write: --out, --pacing-curves or --pricing-rules")
    for path in arguments.out:
        check_destination(path, (*SUFFIXES, *_LIST_SUFFIXES))
    for path in for_ad_server:
        check_destination(path, _LIST_SUFFIXES)
    if len({Path(path).resolve() for path in for_ad_server}) < len(for_ad_server):
        raise InputError("the curves and the rules each need a file of their own")
    if arguments.by and not arguments.pricing_rules:
        raise InputError("--by goes with --pricing-rules FILE")
    if not floors_have_fields:
        raise InputError(
            "a table of floors needs both --out FILE.json or FILE.csv, and --floor-field, "
            "such as adUnitCode=COLUMN; "
            f"the model itself goes to a name that ends in one of {', '.join(SUFFIXES)}"
        )


def _write_for_ad_server(model: Model, plan: Plan, arguments: Namespace) -> None:
    model = model.condensed(columns=arguments.by)
    curves = pacing_curves(model, plan) if arguments.pacing_curves else []
    rules = pricing_rules(model, plan, arguments.by) if arguments.pricing_rules else []
    for path in arguments.pacing_curves:
        if not _is_json(path):
            write_table(path, [record for curve in curves for record in curve.records()])
            continue
        if (zone := model.publisher.timezone) is None:
            raise InputError(f"{path}: Ad Manager needs a time zone; state the model's `timezone`")
        _write_json(path, [curve.document(zone) for curve in curves])
    for path in arguments.pricing_rules:
        (_write_json if _is_json(path) else write_table)(path, rules)


def _is_json(path: str) -> bool:
    return Path(path).suffix.lower() == ".json"


def _write_json(path: str, document: Any) -> None:
    write_atomically(path, json.dumps(document, indent=1, ensure_ascii=False) + "\n")


def _write_floors(
    model: Model, plan: Plan | None, fields: dict[str, str], paths: list[str], output: Output
) -> dict[str, Any]:
    with output.working("Finding floors"):
        table = floor_table(model, fields, plan)
    # Prebid's file goes first, as it is the one that may be refused.
    for path in sorted(paths, key=lambda path: not _is_json(path)):
        if _is_json(path):
            table.save(path)
        else:
            write_table(path, table.records())
    counts = {
        "rules": len(table.floors.rules),
        "cells": table.floors.cells,
        "merged": table.floors.merged,
    }
    output.facts("Floors", counts)
    output.table("What they earn, for a thousand impressions", table.earnings())
    return counts | {"earnings": table.earnings()}
