"""The mark for a member of a public class that other rooms use, and users should not."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

MARK = "Internal."
_F = TypeVar("_F", bound=Callable[..., Any])


def internal(function: _F) -> _F:
    """It may change in any release, and `help` says so. Put it below `property` and the like."""
    function.__doc__ = f"{MARK} {function.__doc__ or ''}".strip()
    return function
