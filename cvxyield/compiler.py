"""How kernels are compiled and cached.

No other module imports numba, since this needs parts that are not public.

No kernel allocates, so none pays for reference counting. Scratch space is a record array with named
fields, which is also quicker to compile than several plain arrays.
"""

from __future__ import annotations

import hashlib
import marshal
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np

try:
    from numba.core.caching import FunctionCache
    from numba.core.dispatcher import Dispatcher

    # Were one of these renamed, a kernel that has changed would silently be loaded from its old
    # cache.
    _ = (
        FunctionCache._index_key,
        FunctionCache._load_overload,
        cast(Any, numba.njit(lambda: 0))._cache,
    )
except (ImportError, AttributeError) as error:
    raise ImportError(
        f"cvxyield cannot use numba {numba.__version__} ({error}); install 'numba==0.68.*'"
    ) from error

_F = TypeVar("_F", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_INNER: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
# Casts for kernels. A subroutine is compiled again for each type and each constant that it is
# given, which `signed` prevents. An `unsigned` index is not tested for counting from the end.
signed: Callable[[Any], int] = cast(Any, np.int64)
unsigned: Callable[[Any], int] = cast(Any, np.uint64)


def kernel(function: _F) -> _F:
    """Compile a function that Python calls, cached on disk.

    It releases the GIL so that threads can share a pass.
    """
    dispatcher: Any = numba.njit(nogil=True, **_OPTIONS)(function)
    # Without a folder to write to, every process compiles for itself.
    with suppress(RuntimeError):
        dispatcher._cache = _KernelCache(function)
    return cast(_F, dispatcher)


def subroutine(function: _F) -> _F:
    """Compile a function that only kernels call. Python cannot call it."""
    return cast(_F, numba.njit(**_INNER)(function))


def inlined(function: _F) -> _F:
    """A subroutine of an inner loop."""
    return cast(_F, numba.njit(forceinline=True, **_INNER)(function))


def record(**fields: Any) -> np.dtype[Any]:
    return np.dtype(list(fields.items()), align=True)


class _KernelCache(FunctionCache):
    """numba watches only a kernel's own file, though what the kernel calls is compiled into it."""

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return super()._index_key(sig, codegen), _digest(self._py_func)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # numba would first import everything that compiling needs, which takes longer than most
            # solves.
            return self._load_overload(sig, target_context)
        except (OSError, ImportError, AttributeError, TypeError):
            # An index of an earlier release names a class that has moved or changed.
            with suppress(OSError):
                self.flush()
            return None


def _digest(function: Any) -> str:
    """Of a function's code, and of every subroutine, constant and named tuple that it reaches."""
    code = function.__code__
    parts: list[Any] = [code.co_code, code.co_names, repr(code.co_consts)]
    for name in code.co_names:
        used = function.__globals__.get(name)
        if isinstance(used, Dispatcher):
            parts.append(_digest(used.py_func))
        elif isinstance(used, int | float | np.generic) or hasattr(used, "_fields"):
            parts.append(repr(getattr(used, "_fields", used)))
    return hashlib.sha256(marshal.dumps(parts, 2)).hexdigest()


class Specialised:
    """A kernel that is always called with the same types, so they are worked out only once.

    For a single decision, numba would spend longer on the types of the arguments than on the work.
    """

    def __init__(self, function: Any) -> None:
        self._function = function
        self.call: Callable[..., Any] = self._first_call

    def _first_call(self, *arguments: Any) -> Any:
        self.call = self._function.compile(tuple(map(numba.typeof, arguments)))
        return self.call(*arguments)
