"""Digests of models and settings, by which a checkpoint knows what it belongs to."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

# Metadata for a dataclass field that no result depends on.
NO_IDENTITY = {"identity": False}


def fingerprint(value: Any, *, version: int = 2) -> str:
    """A digest of nested dataclasses, containers, arrays and plain values. Version 1 left out shapes and lengths."""
    digest = hashlib.sha256()

    def feed(item: Any) -> None:
        if is_dataclass(item):
            feed([getattr(item, f.name) for f in fields(item) if f.init and f.metadata.get("identity", True)])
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
