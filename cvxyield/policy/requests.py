"""The requests of `cvxyield decide`: lines of JSON, their keys, and their digests."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Iterator
from typing import Any, BinaryIO

from cvxyield.errors import InputError, unknown
from cvxyield.limits import MAX_HORIZON, finite_number

Request = dict[str, Any]
# By the key that tells a request's kind, all the keys that it may have.
_KEYS = {
    "qualities": ("id", "qualities", "features", "time", "highest_bid", "price", "amount"),
    "sold": ("id", "sold", "decision", "price", "amount"),
    "credit": ("id", "credit", "amount"),
    "expire": ("id", "expire"),
    "status": ("id", "status"),
    "reload": ("id", "reload"),
}
# A line for 2,000 contracts with long names is a small part of this.
LONGEST_LINE = 8 * 2**20


def read_lines(stream: BinaryIO) -> Iterator[bytes]:
    """Yield the stream's lines. A line that is too long is cut to just over the limit."""
    while line := stream.readline(LONGEST_LINE + 1):
        rest = line
        while len(line) > LONGEST_LINE and rest and not rest.endswith(b"\n"):
            rest = stream.readline(LONGEST_LINE)
        yield line


def parsed(line: bytes) -> Request:
    if len(line) > LONGEST_LINE:
        raise InputError(
            f"the line is longer than {LONGEST_LINE:,} bytes; send one impression per line"
        )
    try:
        request = _DECODER.decode(line.decode("utf-8-sig"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid JSON in UTF-8 ({error}); send one object per line") from None
    if not isinstance(request, dict):
        raise InputError("each line must be a JSON object")
    return request


def with_qualities(request: Request) -> Request:
    """Return the request, with empty qualities if it gives only features or a time.

    Under a book with terms, an impression needs no qualities.
    """
    if "features" in request or "time" in request:
        return {"qualities": {}} | request
    return request


def kind_of(request: Request) -> str:
    """Check the request's keys, and return the key that tells its kind."""
    kind = next((kind for kind in _KEYS if kind in request), None)
    known = _KEYS[kind] if kind else ("id", *_KEYS)
    for key in request:
        if key not in known:
            raise InputError(unknown("key", key, known))
    if kind is None:
        raise InputError(
            'a line needs "qualities", "sold", "credit", "expire", "status" or "reload"'
        )
    if request.get("price") is not None:
        finite_number('"price"', request["price"], 0)
    if isinstance(request.get("amount"), bool):
        raise InputError('"amount" must be a number')
    if request.get("amount") is not None and kind != "credit":
        finite_number('"amount"', request["amount"], 0, MAX_HORIZON)
    return kind


def digest_of(request: Request) -> str:
    return hashlib.sha256(json.dumps(request, sort_keys=True).encode()).hexdigest()


def _finite(text: str) -> float:
    number = float(text)
    if not math.isfinite(number):
        raise ValueError(f"{text} is not a finite number")
    return number


_DECODER = json.JSONDecoder(parse_float=_finite, parse_constant=_finite)
