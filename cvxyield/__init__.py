"""Convex yield optimisation for publishers: guaranteed contracts against an ad exchange.

`__init__.pyi` lists the supported names, for this module and for type checkers alike. They load on
first use, so that `cvxyield --help` and serving a saved plan do not import cvxpy.
"""

from __future__ import annotations

import ast
from importlib import import_module
from pathlib import Path
from typing import Any


def _read_homes() -> dict[str, str]:
    """By public name, the module from which the stub imports it."""
    stub = ast.parse(Path(__file__).with_suffix(".pyi").read_text("utf-8"))
    imports = [line for line in stub.body if isinstance(line, ast.ImportFrom)]
    return {alias.name: str(line.module) for line in imports for alias in line.names}


_HOMES = _read_homes()
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = import_module(_HOMES[name])
    # A public name in a package is a module, such as `constraints`.
    is_module = hasattr(home, "__path__")
    globals()[name] = import_module(f"{home.__name__}.{name}") if is_module else getattr(home, name)
    return globals()[name]


def __dir__() -> list[str]:
    return list(__all__)
