"""cvxyield quote"""

from __future__ import annotations

from argparse import Namespace
from dataclasses import asdict
from typing import Any

from cvxyield.cli import inputs
from cvxyield.cli.output import Output
from cvxyield.report.digits import rounded
from cvxyield.report.summary import Term
from cvxyield.studies.quotes import Quote, quote

_CONTENDERS_SHOWN = 10


def run(arguments: Namespace, output: Output) -> None:
    model = inputs.build_model(arguments, output)
    terms = {
        key: getattr(arguments, key)
        for key in ("targeting", "start", "end", "frequency_cap", "consumes", "unit", "tolerance")
    }
    with output.working("Solving with the new contract") as progress:
        offer = quote(model, arguments.count, **terms, progress=progress)
    unit = arguments.unit or (f"units of {arguments.consumes}" if arguments.consumes else None)
    _show(offer, model.publisher.name, Term.of(model.publisher), unit, output)
    output.document(asdict(offer))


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
    shown, count = offer.contending[:_CONTENDERS_SHOWN], len(offer.contending)
    more = f" (the first {len(shown)} of {count})" if count > len(shown) else ""
    output.table(
        f"Contracts that want the same impressions{more}",
        [asdict(each) | {"quality_lost": rounded(each.quality_lost, 0)} for each in shown],
    )
