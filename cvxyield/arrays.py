"""Array types and the compiler settings that every kernel shares."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Keys = NDArray[np.uint64]

_F = TypeVar("_F", bound=Callable[..., Any])


def compiled(function: _F) -> _F:
    """Compile a kernel, cached on disk. It releases the GIL so that threads can share a pass."""
    return cast(_F, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def compiled_inner(function: _F) -> _F:
    """Compile a kernel that allocates nothing: no reference counting slows its inner loops."""
    options: dict[str, Any] = {"_nrt": False, "forceinline": True}
    return cast(_F, numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function))


@compiled_inner
def mix_hash(state: np.uint64, value: int) -> np.uint64:
    """Fold `value` into a 64-bit hash (the splitmix64 finaliser). Saved plans depend on its bits."""
    z = state + np.uint64(value) + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def offsets(lengths: Any) -> Ints:
    """Where each of consecutive runs starts, followed by the total."""
    starts = np.zeros(len(lengths) + 1, dtype=np.int64)
    np.cumsum(lengths, out=starts[1:])
    return starts


def spans(starts: Ints, lengths: Ints) -> Ints:
    """The concatenated ranges `starts[i] .. starts[i] + lengths[i]`."""
    ends = offsets(lengths)
    return np.repeat(starts - ends[:-1], lengths) + np.arange(ends[-1])


def frozen(values: Any, dtype: Any = np.float64) -> Any:
    """A read-only copy, for objects that promise to be immutable."""
    array = np.array(values, dtype=dtype)
    array.setflags(write=False)
    return array


class Specialised:
    """A kernel that is always called with the same types, so they are worked out only once.

    For a single decision, numba would spend longer on the types of the arguments than on the work.
    """

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel
        self.call: Callable[..., Any] = self._first_call

    def _first_call(self, *arguments: Any) -> Any:
        self.call = self._kernel.compile(tuple(map(numba.typeof, arguments)))
        return self.call(*arguments)
