"""cvxyield avails"""

from __future__ import annotations

from argparse import Namespace
from dataclasses import asdict
from typing import Any

from cvxyield.cli import inputs
from cvxyield.cli.output import Output
from cvxyield.report.digits import rounded
from cvxyield.report.export import write_table
from cvxyield.report.summary import Term
from cvxyield.studies.avails import avails

_CELLS_SHOWN = 200


def run(arguments: Namespace, output: Output) -> None:
    model = inputs.fillable_model(arguments, output)
    with output.working("Quoting each cell") as progress:
        options = {"tolerance": arguments.tolerance, "seed": arguments.seed}
        found = avails(model, arguments.by, arguments.period, **options, progress=progress)
    term = Term.of(model.publisher)
    title = f"Impressions left to sell for {model.publisher.name}, {term.words}"
    output.first_rows(title, [_shown(cell, term) for cell in found.cells], _CELLS_SHOWN)
    spread = "" if found.is_calibrated else ", by the default spread"
    output.note(f"Safely available is what is available in nine futures of ten{spread}.")
    output.note(f"Note: {found.note}.")
    output.document(asdict(found) | {"warnings": output.warnings})
    for path in arguments.table:
        write_table(path, found.cells, note=found.note)


def _shown(cell: dict[str, Any], term: Term) -> dict[str, Any]:
    shown = dict(cell)
    price = term.price(shown.pop("break_even_cpm"))
    return shown | {f"break-even ({term.unit})": rounded(price, 2)}
