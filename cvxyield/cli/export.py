"""cvxyield export"""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Any

from cvxyield.cli import inputs
from cvxyield.cli.output import Output
from cvxyield.errors import InputError
from cvxyield.io.export import SUFFIXES, export
from cvxyield.io.prebid import floor_table
from cvxyield.model.model import Model
from cvxyield.report.export import check_destination, write_table

_FLOOR_SUFFIXES = (".json", ".csv")


def run(arguments: Namespace, output: Output) -> None:
    for path in arguments.out:
        check_destination(path, (*SUFFIXES, *_FLOOR_SUFFIXES))
    of_floors = [path for path in arguments.out if Path(path).suffix.lower() in _FLOOR_SUFFIXES]
    fields = inputs.floor_fields(arguments)
    if bool(of_floors) != bool(fields):
        raise InputError(
            "a table of floors needs both --out FILE.json or FILE.csv, and --floor-field, "
            "such as adUnitCode=COLUMN; "
            f"the model itself goes to a name that ends in one of {', '.join(SUFFIXES)}"
        )
    model = inputs.build_model(arguments, output)
    floors = {"floors": _write_floors(model, fields, of_floors, output)} if of_floors else {}
    for path in arguments.out:
        if path not in of_floors:
            with output.working(f"Writing {path}"):
                export(model, path, minimize=arguments.minimize)
        output.note(f"Wrote {path}")
    output.document({"files": arguments.out, "scenarios": len(model.scenarios), **floors})


def _write_floors(
    model: Model, fields: dict[str, str], paths: list[str], output: Output
) -> dict[str, Any]:
    with output.working("Finding floors"):
        table = floor_table(model, fields)
    # Prebid's file goes first, as it is the one that may be refused.
    for path in sorted(paths, key=lambda path: Path(path).suffix.lower() != ".json"):
        if Path(path).suffix.lower() == ".json":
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
