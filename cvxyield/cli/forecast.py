"""cvxyield forecast"""

from __future__ import annotations

from argparse import Namespace
from dataclasses import asdict
from functools import partial

from cvxyield.cli import inputs
from cvxyield.cli.output import Output
from cvxyield.market.publisher import Publisher
from cvxyield.report.digits import percent
from cvxyield.report.export import write_figure, write_table
from cvxyield.studies.forecasts import Forecast, Range, forecast

_SEGMENTS_SHOWN, _LEFT_OUT_SHOWN = 60, 15


def run(arguments: Namespace, output: Output) -> None:
    with output.working("Reading the model"):
        publisher = inputs.load_publisher(arguments)
    with output.working("Trying the forecast on its own log"):
        found = forecast(publisher, arguments.by, arguments.seed)
    _show(found, publisher, output)
    output.document(
        {
            "method": found.method,
            "is_calibrated": found.is_calibrated,
            "total": asdict(found.total),
            "segments": found.records(),
            "days": [{"day": day} | asdict(each) for day, each in found.days.items()],
            "backtest": list(map(asdict, found.backtest)),
            "left_out": list(map(asdict, found.left_out)),
            "warnings": output.warnings,
        }
    )
    for path in arguments.table:
        write_table(path, [_whole(record) for record in found.records()])
    if arguments.plot:
        from cvxyield.report.plots import plot_forecast

        write_figure(arguments.plot, partial(plot_forecast, found))
        output.note(f"Drew the forecast in {arguments.plot}")


def _whole(record: dict[str, object]) -> dict[str, object]:
    return {key: round(cell) if isinstance(cell, float) else cell for key, cell in record.items()}


def _in_words(found: Range) -> str:
    return f"{found.mid:,.0f}, and in eight futures of ten {found.low:,.0f} to {found.high:,.0f}"


def _show(found: Forecast, publisher: Publisher, output: Output) -> None:
    facts = {
        "impressions": _in_words(found.total),
        "method": found.method,
        "spread": "from the log's own backtest" if found.is_calibrated else "the default",
    }
    output.facts(f"Forecast for {publisher.name}, {publisher.horizon.in_words()}", facts)
    if found.by:
        largest = sorted(found.records(), key=lambda record: -record["mid"])
        output.first_rows("Impressions by segment", list(map(_whole, largest)), _SEGMENTS_SHOWN)
    left_out = [
        _whole(asdict(each)) | {"reason": each.name or each.reason} for each in found.left_out
    ]
    for record in left_out:
        del record["name"]
    output.first_rows("Left out of the log", left_out, _LEFT_OUT_SHOWN)
    trials = [
        {
            "days": trial.days,
            "trials": trial.trials,
            "the level's error": percent(trial.error),
            "the average's error": percent(trial.average_error),
        }
        for trial in found.backtest
    ]
    output.table("Backtest: how far a segment's total was off, within the log", trials)
