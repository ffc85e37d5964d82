"""Results that do not depend on the machine's speed: the paper's table, the policies' losses, and
accuracy.
"""

from __future__ import annotations

import json
from collections import Counter
from dataclasses import replace
from functools import cache
from typing import Any

import cvxyield as cy
from benchmarks.publishers import DATA, IS_REAL, publisher
from benchmarks.solving import MILLION, Rows
from cvxyield.evaluate.estimate import Estimate
from cvxyield.evaluate.tasks import open_executor
from cvxyield.solve.backends import Settings
from cvxyield.solve.direct.judge import solve_directly
from cvxyield.solve.incumbent import Incumbent
from cvxyield.studies.solvers import SOLVERS

# The paper's table for Instance 1: EST's mean and standard deviation, then PD's.
_PRINTED = {
    100: (2004.16, 33.978, 1990.32, 37.552),
    1000: (2053.41, 10.008, 2047.92, 12.365),
    2500: (2065.12, 4.956, 2062.76, 5.838),
    5000: (2068.44, 3.681, 2066.99, 4.224),
}


def estimation_table() -> Rows:
    with open_executor(workers=2) as executor:
        study = cy.estimation_study(cy.load("example", exchange=False), executor=executor)
    for row in study.rows:
        cells: dict[str, Any] = {"training size": row.size}
        for name, ours, (mean, deviation) in (
            ("EST", row.est, _PRINTED[row.size][:2]),
            ("PD", row.pd, _PRINTED[row.size][2:]),
        ):
            error = (deviation**2 + (ours.deviation or 0) ** 2) ** 0.5 / study.replications**0.5
            cells[name] = f"{ours.mean:.1f} ({ours.deviation:.1f})"
            cells[f"{name}, paper"] = f"{mean:.1f} ({deviation:.1f})"
            cells[f"{name} difference"] = (
                f"{ours.mean - mean:+.1f} ({abs(ours.mean - mean) / error:.1f} s.e.)"
            )
        yield cells
    yield dict.fromkeys(cells, "") | {
        "training size": "optimum",
        "EST": f"{study.optimum:.1f}",
        "EST, paper": "2075.1",
    }


def policy_losses() -> Rows:
    with open_executor(workers=2) as executor:
        for number in 1, 4:
            model = cy.Model(publisher(number), publisher(number).sample(MILLION))
            found = cy.compare_policies(model, impressions=100_000, runs=100, executor=executor)
            static, resolve = (found.simulations[name].values for name in ("static", "resolve"))
            losses = {name: str(loss) for name, loss in found.losses.items()}
            yield {
                "publisher": number,
                "hindsight": round(found.hindsight.mean, 1),
                **losses,
                "resolve less static": str(Estimate.of(resolve - static)),
            }


def share_of_bound() -> Rows:
    for number in 1, 2, 4, 7:
        model = cy.Model(publisher(number), publisher(number).sample(MILLION))
        run = cy.simulate(model, model.solve(quiet=True), impressions=MILLION, runs=10)
        share = str(Estimate.of(100 * run.values / run.upper_bound))
        yield {
            "publisher": number,
            "upper bound": round(run.upper_bound, 2),
            "reached (%)": share,
            "delivery": "exact" if run.is_exact else "missed",
        }


@cache
def _first_rows(number: int) -> cy.Scenarios:
    return cy.read_scenarios(DATA / f"pub{number}-sample.txt", publisher(number))[:2000]


def _direct_outcome(case: dict[str, Any], solver: str, method: str) -> str:
    market = publisher(case["publisher"], case["exchange"]).with_penalty(case["penalty"])
    floors = [
        {"kind": "quality_floor", "contracts": name, "at_least": floor}
        for name, floor in case.get("min_quality", {}).items()
    ]
    model = cy.Model(
        replace(market, constraints=floors), _first_rows(case["publisher"]), case["gamma"]
    )
    report = solve_directly(
        Incumbent(model.program(), 1e-6), method, Settings(solver, time_limit=10)
    )
    if report.value is None or report.residual is None:
        return "no answer in 10 s"
    return (
        "within 1e-5"
        if max(abs(report.value / case["value"] - 1), report.residual) <= 1e-5
        else "further off"
    )


def direct_accuracy() -> Rows:
    cases = json.loads((DATA / "reference.json").read_text())["sample"] if IS_REAL else []
    cases = [
        case
        for case in cases
        if case["rows"] == 2000 and case["value"] and not {"constraint", "objective"} & set(case)
    ]
    with open_executor(workers=2) as executor:
        assert executor is not None
        for solver in SOLVERS if cases else ():
            for method in "primal", "dual":
                counts = Counter(
                    executor.map(
                        _direct_outcome, cases, [solver] * len(cases), [method] * len(cases)
                    )
                )
                outcomes = {
                    key: counts[key] for key in ("within 1e-5", "further off", "no answer in 10 s")
                }
                yield {"solver": solver, "formulation": method, **outcomes}


def suite() -> Rows:
    rows = cy.run_suite().rows
    policies = [row["policy"] for row in rows]
    for instance in dict.fromkeys(row["instance"] for row in rows):
        is_free = "week" not in instance
        yield (
            {"instance": instance}
            | dict.fromkeys(policies, "")
            | {
                row["policy"]: f"{row['loss_percent']:.2f}"
                + "*" * bool(row["runs_with_a_miss"] or (is_free and row["short_percent"] > 0.1))
                for row in rows
                if row["instance"] == instance
            }
        )
