"""cvxyield frontier"""

from __future__ import annotations

from argparse import Namespace
from dataclasses import asdict

from cvxyield.cli import inputs
from cvxyield.cli.output import Output
from cvxyield.report.export import write_figure, write_table
from cvxyield.report.summary import Term
from cvxyield.studies.frontier import frontier


def run(arguments: Namespace, output: Output) -> None:
    model = inputs.build_model(arguments, output)
    if arguments.out or arguments.plot:
        plan = inputs.solve_and_save(model, arguments, output)
    else:
        plan = None
    solving = {
        key: getattr(arguments, key)
        for key in ("solver", "method", "tolerance", "time_limit", "checkpoint")
    }
    with output.working("Tracing the frontier") as progress, inputs.executor(arguments) as executor:
        points = frontier(model, arguments.gammas, **solving, executor=executor, progress=progress)
    records = [asdict(point) for point in points]
    output.table(f"Frontier of {model.publisher.name}, per arriving impression", records)
    output.document({"points": records})
    impressions = Term.of(model.publisher).impressions
    over_term = [
        record | {"revenue_over_term": record["revenue"] * impressions} for record in records
    ]
    for path in arguments.table:
        write_table(path, over_term)
    if arguments.plot:
        from cvxyield.report.plots import plot_frontier

        write_figure(arguments.plot, lambda ax: plot_frontier(points, plan, ax))
