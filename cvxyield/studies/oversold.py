"""A book that the forecast cannot fill, solved all the same: each line may lose its rate."""

from __future__ import annotations

import warnings
from collections.abc import Callable

from cvxyield.errors import InfeasibleError, listed
from cvxyield.market.publisher import Publisher
from cvxyield.model.model import Model
from cvxyield.pricing.plan import Plan
from cvxyield.solve.capacity import CANNOT_FILL


def solved_even_if_oversold(
    model: Model,
    solve: Callable[[Model], Plan],
    rebuild: Callable[[Publisher], Model] | None = None,
) -> tuple[Model, Plan]:
    """With a warning if the model had to change.

    `rebuild` makes a model of another publisher. By default it keeps what this one states.
    """
    try:
        return model, solve(model)
    except InfeasibleError as error:
        can_help = any(
            (line.rate, line.day_rate) != (None, None) and line.shortfall is None
            for line in model.publisher.contracts
        )
        if not (can_help and _is_for_lack_of_traffic(error, model)):
            raise
        lacks = [line.strip() for line in str(error).splitlines()[1:-1]]
    warnings.warn(
        f"{CANNOT_FILL} ({listed(lacks, 2)}), so each line without a "
        "`shortfall` may end short at the cost of its rate, as with --shortfall rate",
        stacklevel=2,
    )
    model = (rebuild or model.with_publisher)(model.publisher.with_shortfall("rate"))
    return model, solve(model)


def _is_for_lack_of_traffic(error: InfeasibleError, model: Model) -> bool:
    """Where goals are in other units or caps hold, only the solver finds that lack."""
    return str(error).startswith(CANNOT_FILL) or not model.has_firm_constraints
