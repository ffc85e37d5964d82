"""Run the measurements and put each table into its marked place in docs/benchmarks.md."""

from __future__ import annotations

import argparse
import re
from pathlib import Path

from benchmarks import (
    caps,
    dated,
    desk,
    experiments,
    floors,
    forecasts,
    generated,
    goals,
    graphs,
    grouped,
    memory,
    partitions,
    prototypes,
    replanning,
    running,
    serving,
    solving,
)
from benchmarks.publishers import IS_REAL
from cvxyield.files import write_atomically
from cvxyield.report.export import to_markdown
from cvxyield.studies.environment import describe_environment

PAGE = Path(__file__).resolve().parent.parent / "docs" / "benchmarks.md"


def environment() -> solving.Rows:
    facts = {
        "publishers": "real" if IS_REAL else "generated",
        **describe_environment("pot", "pandas"),
    }
    yield {
        "Measured on": ", ".join(
            f"{key} {value}" if key != "cpu" else value for key, value in facts.items()
        )
    }


SECTIONS = {
    section.__name__: section
    for section in (
        environment,
        solving.against_peers,
        graphs.fastest_peers,
        graphs.regularized,
        graphs.gap_coverage,
        solving.across_settings,
        solving.under_constraints,
        solving.growth,
        grouped.sales_books,
        dated.dated_books,
        forecasts.real_traffic,
        forecasts.month_risks,
        desk.month_commands,
        desk.many_solves,
        caps.pages,
        caps.later_views,
        running.long_horizons,
        running.edited_weeks,
        prototypes.prototypes,
        generated.generated_models,
        grouped.features_by_row,
        goals.click_goals,
        goals.adwords,
        floors.later_days,
        floors.many_curves,
        partitions.partitioned,
        replanning.real_weeks,
        replanning.real_terms,
        replanning.promises,
        replanning.drift,
        replanning.decide_rates,
        experiments.suite,
        serving.reports,
        serving.decisions,
        serving.reading,
        memory.wide_logs,
        serving.start_up,
        experiments.share_of_bound,
        experiments.policy_losses,
        experiments.estimation_table,
        experiments.direct_accuracy,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, help="run just these sections")
    parser.add_argument(
        "--write", action="store_true", help="update the page; by default tables are only printed"
    )
    arguments = parser.parse_args()
    for name in arguments.only or SECTIONS:
        if not (rows := list(SECTIONS[name]())):
            print(f"{name}: skipped, as it needs the real publishers\n")
            continue
        table = to_markdown(rows)
        print(f"{name}\n{table}", flush=True)
        if arguments.write:
            before, after = re.split(
                rf"(?s)(?<=<!-- {name} -->\n).*?(?=<!-- end -->)",
                PAGE.read_text("utf-8"),
                maxsplit=1,
            )
            write_atomically(PAGE, before + table + after)


if __name__ == "__main__":
    main()
