"""Policies and solvers on the command line: by name, or a user's own as `module:name`."""

from __future__ import annotations

import os
import sys
import traceback
from functools import reduce
from importlib import import_module
from pathlib import Path
from typing import Any

from cvxyield.errors import InputError
from cvxyield.evaluate.user_policies import Entry, name_of


def entry(text: str) -> Entry:
    if not text.rpartition(":")[0]:
        return name_of(text)
    make = loaded(text, "policy")
    if not callable(make):
        raise InputError(
            f"{text} is no class or function; name one that takes (model, impressions, seed)"
        )
    return text, make


def solver_entry(text: str) -> Any:
    """cvxpy's name for a solver, or a user's function, cvxpy solver or class of one."""
    if not text.rpartition(":")[0]:
        return text
    solver = loaded(text, "solver")
    if isinstance(solver, type) and hasattr(solver, "solve_via_data"):
        return solver()
    return (text, solver) if callable(solver) else solver


def loaded(text: str, kind: str) -> Any:
    """The module is sought in the working folder first, and may be given as a file."""
    module, _, name = text.rpartition(":")
    path = Path(module)
    folder, module = (path.parent, path.stem) if path.suffix == ".py" else (Path(), module)
    # Left in place, since other processes of this command start with the same path.
    sys.path.insert(0, os.fspath(folder.absolute()))
    try:
        return reduce(getattr, name.split("."), import_module(module))
    except Exception as error:
        raise InputError(
            f"cannot load the {kind} {text!r}: {failure(error)}; give module:name"
        ) from None


def failure(error: BaseException) -> str:
    """What went wrong, and the last place in the user's own code."""
    package = str(Path(__file__).resolve().parent.parent)
    frames = traceback.extract_tb(error.__traceback__)
    own = [
        frame for frame in frames if not frame.filename.startswith((package, "<", sys.base_prefix))
    ]
    place = f" ({own[-1].filename}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {error}{place}"
