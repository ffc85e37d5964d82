"""Passes split into row ranges that run on threads."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from cvxyield.pricing.blocks import Blocks

_T = TypeVar("_T")
_ROWS_PER_RANGE = 25_000
_MOST_RANGES = 8


def map_row_ranges(blocks: Blocks, work: Callable[[int, int, int], _T]) -> list[_T]:
    """Call `work(block, first, last)` for each range of rows, where `block` holds the row `first`.

    The ranges depend on the data alone, so sums come out the same on any number of cores.
    """
    rows = len(blocks.weights)
    count = min(_MOST_RANGES, 2 * (rows // (2 * _ROWS_PER_RANGE)))
    if not count:
        return [work(0, 0, rows)]
    effort = blocks.starts[blocks.bounds] + blocks.bounds
    cuts = np.interp(np.linspace(0, effort[-1], count + 1), effort, blocks.bounds).round().astype(int).tolist()
    return list(_threads(os.getpid()).map(work, blocks.blocks_of(cuts[:-1]).tolist(), cuts[:-1], cuts[1:]))


@cache
def _threads(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return ThreadPoolExecutor(min(cores, _MOST_RANGES), thread_name_prefix="cvxyield")


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded_blas() -> AbstractContextManager[Any]:
    """The matrices here are small, and idle BLAS threads would spin on the cores that the passes need."""
    return _libraries().limit(limits=1, user_api="blas")
