"""cvxyield quote"""

from __future__ import annotations

from argparse import Namespace
from dataclasses import asdict

from cvxyield.cli import inputs
from cvxyield.cli.output import Output
from cvxyield.studies.quotes import quote

_CONTENDERS_SHOWN = 10


def run(arguments: Namespace, output: Output) -> None:
    model = inputs.build_model(arguments, output)
    terms = {key: getattr(arguments, key) for key in ("targeting", "start", "end", "tolerance")}
    with output.working("Solving with the new contract") as progress:
        document = asdict(quote(model, arguments.count, **terms, progress=progress))
    facts = {key: value for key, value in document.items() if key not in ("curve", "contending")}
    contending = document["contending"]
    output.facts(f"Quote for {model.publisher.name}, over the whole horizon", facts)
    output.table("Cost by size", document["curve"])
    more = f" (the first {_CONTENDERS_SHOWN} of {len(contending)})" * (len(contending) > _CONTENDERS_SHOWN)
    output.table(f"Contracts that want the same impressions{more}", contending[:_CONTENDERS_SHOWN])
    output.document(document)
