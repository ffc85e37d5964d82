"""cvxyield quote"""

from __future__ import annotations

import math
from argparse import Namespace
from dataclasses import asdict
from typing import Any

from cvxyield.cli import inputs
from cvxyield.cli.output import Output
from cvxyield.cli.tables import table_options
from cvxyield.errors import InputError
from cvxyield.io.proposals import quote_proposals
from cvxyield.report.digits import rounded
from cvxyield.report.export import write_table
from cvxyield.report.summary import Term
from cvxyield.studies.proposals import Proposals
from cvxyield.studies.quotes import Quote, quote

_CONTENDERS_SHOWN = 10
_TERMS = ("targeting", "start", "end", "frequency_cap", "consumes", "unit")


def run(arguments: Namespace, output: Output) -> None:
    if arguments.proposals:
        _run_proposals(arguments, output)
        return
    model = inputs.build_model(arguments, output)
    terms = {key: getattr(arguments, key) for key in (*_TERMS, "tolerance")}
    with output.working("Solving with the new contract") as progress:
        offer = quote(model, arguments.count, **terms, progress=progress, seed=arguments.seed)
    unit = arguments.unit or (f"units of {arguments.consumes}" if arguments.consumes else None)
    _show(offer, model.publisher.name, Term.of(model.publisher), unit, output)
    output.document(asdict(offer))
    for path in arguments.table:
        write_table(path, [asdict(point) for point in offer.curve] or [{"count": offer.owes}])


def _run_proposals(arguments: Namespace, output: Output) -> None:
    if stated := [key.replace("_", "-") for key in _TERMS if getattr(arguments, key)]:
        raise InputError(f"--{stated[0]} goes with --count; each proposal has its own in the list")
    model = inputs.fillable_model(arguments, output)
    options = table_options(arguments)["proposals"]
    options |= {"tolerance": arguments.tolerance, "seed": arguments.seed}
    with output.working("Quoting and choosing") as progress:
        found = quote_proposals(model, arguments.proposals, **options, progress=progress)
    _show_proposals(found, model.publisher.name, Term.of(model.publisher), output)
    output.document(asdict(found) | {"warnings": output.warnings})
    for path in arguments.table:
        write_table(path, found.records())


def _show_proposals(found: Proposals, name: str, term: Term, output: Output) -> None:
    chosen = [each.name for each in found.proposals if each.chosen]
    gain, bound = (term.labelled(rounded(each, 0)) for each in (found.gain, found.gain_bound))
    facts = {"take": ", ".join(chosen) or "none", "gain": f"{gain}, and no set gains over {bound}"}
    output.facts(f"Proposals for {name}, {term.words}", facts)
    records = [
        {
            "name": each.name,
            "take": "yes" if each.chosen else "no",
            "owes": each.owes,
            "available": each.available,
            "safely": each.safely_available,
            "rate": rounded(each.rate, 2),
            "pays": rounded(each.pays, 0),
            "cost": rounded(each.cost, 0),
        }
        for each in found.proposals
    ]
    output.table("Each by itself, within these dates and in its own unit", records)
    declined = [
        {
            "name": each.name,
            "taken from the rate": _rounded_up(each.rate_needed),
            "why": each.reason,
        }
        for each in found.proposals
        if not each.chosen
    ]
    output.table("Declined", declined)


def _rounded_up(rate: float | None) -> str:
    return "none" if rate is None else f"{math.floor(100 * rate + 1) / 100:,.2f}"


def _show(offer: Quote, name: str, term: Term, unit: str | None, output: Output) -> None:
    """A price is for one of any `unit` that is not a kind of impression."""
    is_by_one = unit is not None and "impression" not in unit.lower()
    priced_as = "each" if is_by_one else term.unit

    def price(per_thousand: Any) -> Any:
        return rounded(per_thousand / 1000 if is_by_one else term.price(per_thousand), 2)

    counts = {"count": offer.count} | (
        {"owed within these dates": offer.owes} if offer.owes != offer.count else {}
    )
    counts |= {"matched": offer.matched, "available": offer.available}
    facts = {title: f"{count:,} {unit or 'impressions'}" for title, count in counts.items()}
    spread = "" if offer.is_calibrated else ", by the default spread"
    facts["safely available"] = f"{offer.safely_available:,} in nine futures of ten{spread}"
    if offer.cost is not None:
        facts["cost"] = (
            f"{term.labelled(rounded(offer.cost, 2))}, to within {rounded(offer.cost_error, 2)}"
        )
        facts["break-even"] = f"{term.labelled(price(offer.break_even_cpm))} {priced_as}"
    output.facts(f"Quote for {name}, {term.words}", facts)
    titles = {
        "break_even_cpm": f"break-even ({priced_as})",
        "marginal_cpm": f"last {'one' if is_by_one else 'thousand'} ({priced_as})",
    }
    curve = [
        {"count": point.count, "cost": rounded(point.cost, 2)}
        | {title: price(getattr(point, key)) for key, title in titles.items()}
        for point in offer.curve
    ]
    output.table("Cost by size", curve)
    contending = [
        asdict(each) | {"quality_lost": rounded(each.quality_lost, 0)} for each in offer.contending
    ]
    output.first_rows("Contracts that want the same impressions", contending, _CONTENDERS_SHOWN)
