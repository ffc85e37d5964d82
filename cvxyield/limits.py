"""Size limits, and checks on plain arguments. Both refuse before any large allocation."""

from __future__ import annotations

import math
from numbers import Integral, Real

from cvxyield.errors import InputError

MAX_CONTRACTS = 2_000
MAX_GROUPS = 2_000
MAX_GROUPS_TIMES_CONTRACTS = 1_000_000
MAX_TYPES = 100_000
MAX_SCENARIOS = 100_000_000
MAX_PARTITIONED = 10_000_000_000
MAX_HORIZON = 10**15
MAX_IN_FLIGHT = 1_000_000
MAX_FUTURES = 10_000
# Of a future and a row. A model across futures holds each weight about three times.
MAX_FUTURE_WEIGHTS = 200_000_000
MAX_CAPS = 10_000
MAX_CAP = 2**31 - 1
# Of an impression and a contract that may take it. Each takes about 100 bytes in a solve.
MAX_CAPPED_PAIRS = 50_000_000
# A rule with `or` is multiplied out, and each alternative costs what a rule without it does.
MAX_ALTERNATIVES = 1_024
MAX_BRACKETS = 20
# Three years. A longer horizon is far more likely to be a slip in the year.
MAX_DAYS = 1_100
MAX_FILE_BYTES = 8 * 2**30
MAX_MODEL_BYTES = 256 * 2**20


def whole_number(name: str, value: object, least: int, most: int) -> int:
    """Return `value` as an int within the limits. Whole floats such as 1e6 are accepted."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or not least <= int(value) <= most:  # type: ignore[call-overload]
        raise InputError(f"{name} must be a whole number from {least:,} to {most:,}, not {value!r}")
    return int(value)  # type: ignore[call-overload]


def finite_number(
    name: str, value: object, least: float = -math.inf, most: float = math.inf
) -> float:
    """Return `value` as a finite float within the limits."""
    if isinstance(value, Real) and math.isfinite(value) and least <= float(value) <= most:
        return float(value)
    span = f" of at least {least:g}" if least > -math.inf else ""
    if most < math.inf:
        span = f" from {least:g} to {most:g}"
    raise InputError(f"{name} must be a finite number{span}, not {value}")


def valid_seed(seed: object) -> int:
    return whole_number("the seed", seed, 0, 2**63 - 1)
