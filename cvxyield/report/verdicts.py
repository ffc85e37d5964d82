"""How good a fit is, in words."""

from __future__ import annotations

from collections.abc import Sequence

from cvxyield.market.traffic.estimation import TypeFit

_GOOD, _FAIR = 0.01, 0.05
_GOOD_CURVE, _FAIR_CURVE = 0.03, 0.1
# A type is not log-normal if its distance passes both this over the root of its rows, and this.
_CHANCE, _SLIGHT = 1.5, 0.03
_FEW_ROWS, _MUCH = 30, 0.2


def supply_verdict(fits: Sequence[TypeFit], on_types: float, on_log: float) -> str:
    error = abs(on_types - on_log) / (max(abs(on_log), abs(on_types)) or 1.0)
    odd = sum(
        fit.type.probability for fit in fits if fit.distance > max(_CHANCE / fit.rows**0.5, _SLIGHT)
    )
    thin = sum(fit.type.probability for fit in fits if fit.rows < _FEW_ROWS)
    if error > _FAIR:
        grade = "Poor"
    elif error > _GOOD or max(odd, thin) > _MUCH:
        grade = "Fair"
    else:
        grade = "Good"
    reasons = [f"the best yield on the fitted types is {error:.1%} from that on the log"]
    if odd > _MUCH:
        reasons.append(f"the qualities of {odd:.0%} of the traffic are not log-normal")
    if thin > _MUCH:
        reasons.append(f"{thin:.0%} of the traffic is in types of under {_FEW_ROWS} rows")
    advice = {
        "Good": "Use the model",
        "Fair": "Check any plan against the log, with --scenarios",
        "Poor": "Solve on the log itself, with --scenarios",
    }
    return f"{grade} fit: {', and '.join(reasons)}. {advice[grade]}."


def exchange_verdict(error: float | None) -> str:
    if error is None:
        return "Not judged: there are too few auctions, or none that pays. Give more."
    if error > _FAIR_CURVE:
        grade = "Poor"
    elif error > _GOOD_CURVE:
        grade = "Fair"
    else:
        grade = "Good"
    advice = "Use the curve" if grade == "Good" else "More auctions would make the reserves surer"
    return (
        f"{grade} fit: on auctions that it was not fitted to, "
        f"revenue is off by at most {error:.1%}. {advice}."
    )
