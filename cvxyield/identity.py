"""Digests of models and settings, by which a checkpoint knows what it belongs to."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

# Metadata for a dataclass field that no result depends on.
NO_IDENTITY = {"identity": "never"}
# For a field that came later than the checkpoint's version, and so counts only where it is set.
WHEN_SET = {"identity": "when set"}


def _is_set(value: Any) -> bool:
    value = _as_recorded(value)
    return value is not None and not (isinstance(value, frozenset | tuple) and not value)


def _as_recorded(value: Any) -> Any:
    """A class that stands for what was once a plain value says which, to keep old digests true."""
    return getattr(value, "recorded_as", value)


def fingerprint(value: Any, *, version: int = 2) -> str:
    """A digest of nested dataclasses, containers, arrays and plain values.

    Version 1 left out shapes and lengths.
    """
    digest = hashlib.sha256()

    def feed(item: Any) -> None:
        item = _as_recorded(item)
        if is_dataclass(item):
            values = [(f, getattr(item, f.name)) for f in fields(item) if f.init]
            later = [
                (f.name, value) for f, value in values if f.metadata == WHEN_SET and _is_set(value)
            ]
            feed([value for f, value in values if not f.metadata] + later * (version > 1))
        elif isinstance(item, frozenset):
            feed(sorted(item))
        elif isinstance(item, np.ndarray):
            digest.update(str(item.shape).encode() * (version > 1))
            digest.update(np.ascontiguousarray(item).tobytes())
        elif isinstance(item, Mapping | list | tuple):
            digest.update(f"[{len(item)}".encode() * (version > 1))
            for part in item.items() if isinstance(item, Mapping) else item:
                feed(part)
        else:
            digest.update(str(item).encode())
        digest.update(b";")

    feed(value)
    return digest.hexdigest()
