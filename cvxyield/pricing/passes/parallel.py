"""Passes split into row ranges that run on threads."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from cvxyield.pricing.passes.blocks import Blocks

_T = TypeVar("_T")
# Effort is counted in stored qualities. A row, and a block, take about as long as this many of
# them.
_ROW_EFFORT = 16
_BLOCK_EFFORT = 64
_EFFORT_PER_RANGE = 250_000
_EFFORT_PER_HEAVY_RANGE = 20_000
_MOST_RANGES = 8
_MOST_HEAVY_RANGES = 2
_LIMIT_LOCK = threading.Lock()
_LIMIT_HOLDERS: list[Any] = []


def map_row_ranges(
    blocks: Blocks, work: Callable[[int, int, int], _T], *, is_heavy: bool = False
) -> list[_T]:
    """Call `work(block, first, last)` for each range of rows, where `block` holds the row `first`.

    The ranges depend on the data alone, so sums come out the same on any number of cores. There are
    fewer if each result `is_heavy`.
    """
    rows = len(blocks.weights)
    total = len(blocks.qualities) + _ROW_EFFORT * rows + _BLOCK_EFFORT * len(blocks.heads)
    most = _MOST_HEAVY_RANGES if is_heavy else _MOST_RANGES
    count = min(most, 2 * (total // (2 * _EFFORT_PER_RANGE)))
    if not count:
        return [work(0, 0, rows)]
    marks = np.unique(np.linspace(0, len(blocks.heads), 500).astype(np.int64))
    effort = (
        blocks.starts[blocks.bounds[marks]]
        + _ROW_EFFORT * blocks.bounds[marks]
        + _BLOCK_EFFORT * marks
    )
    even_efforts = np.linspace(0, total, count + 1)
    cuts = np.interp(even_efforts, effort, blocks.bounds[marks]).round().astype(int).tolist()
    threads = _threads(os.getpid())
    return list(threads.map(work, blocks.blocks_of(cuts[:-1]).tolist(), cuts[:-1], cuts[1:]))


def map_ranges(efforts: Any, work: Callable[[int, int], _T]) -> list[_T]:
    """Call `work(first, stop)` for ranges of items.

    `efforts` is the running total before each, and after the last.
    """
    count = min(_MOST_RANGES, int(efforts[-1]) // _EFFORT_PER_HEAVY_RANGE + 1)
    cuts = np.searchsorted(efforts, np.linspace(0, efforts[-1], count + 1)).tolist()
    if count > 1:
        return list(_threads(os.getpid()).map(work, cuts[:-1], cuts[1:]))
    return list(map(work, cuts[:-1], cuts[1:]))


@cache
def _threads(process: int) -> ThreadPoolExecutor:
    """Return this process's pool of threads. Each has its own, as threads do not survive a fork."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    return ThreadPoolExecutor(min(cores, _MOST_RANGES), thread_name_prefix="cvxyield")


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread within the context.

    The matrices here are small, and idle BLAS threads would spin on the cores that the passes need.

    The limit is the whole process's, so the first thread to come sets it and the last to leave
    lifts it.
    """
    with _LIMIT_LOCK:
        if _LIMIT_HOLDERS:
            _LIMIT_HOLDERS.append(_LIMIT_HOLDERS[0])
        else:
            _LIMIT_HOLDERS.append(_libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _LIMIT_LOCK:
            limit = _LIMIT_HOLDERS.pop()
            if not _LIMIT_HOLDERS:
                limit.restore_original_limits()
