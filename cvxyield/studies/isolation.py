"""Run one measurement in its own process, so that it can be stopped and its memory measured."""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cloudpickle
import psutil

_POLL_SECONDS = 0.01
_SETUP_SECONDS = 600
# Work that keeps its own limit gets this long to say so before its process is stopped.
_GRACE_SECONDS = 0.5


@dataclass(frozen=True)
class ProcessResult:
    """`status` is "done", "timeout" or "crashed".

    `megabytes` is the peak above the process at its start.
    """

    status: str
    result: Any
    reason: str | None
    seconds: float
    megabytes: float | None


def run_isolated(
    prepare: Callable[..., Callable[[], Any]], arguments: tuple[Any, ...], time_limit: float
) -> ProcessResult:
    """`prepare(*arguments)` returns the work.

    Only the work is timed and limited; imports are not.
    """
    with tempfile.TemporaryDirectory(prefix="cvxyield-") as name:
        folder = Path(name)
        # Unlike pickle, cloudpickle can send a function that a notebook or a script defines.
        (folder / "task").write_bytes(cloudpickle.dumps((prepare, arguments)))
        # A new interpreter, unlike multiprocessing, never runs the user's script a second time.
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        with open(folder / "output", "wb") as output:
            command = [sys.executable, "-c", f"from {__name__} import _serve; _serve()", name]
            child = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, env=environment
            )
        try:
            return _watch(child, folder, time_limit)
        finally:
            child.kill()
            child.wait()


def _watch(child: subprocess.Popen[bytes], folder: Path, time_limit: float) -> ProcessResult:
    process = psutil.Process(child.pid)
    launched = time.perf_counter()
    started = None
    baseline = 0
    peak = 0
    while child.poll() is None and not (folder / "result").exists():
        now = time.perf_counter()
        if started is None and (folder / "started").exists():
            started = now
            baseline = int((folder / "started").read_text())
        if started is not None:
            try:
                peak = max(peak, process.memory_info().rss)
            except psutil.Error:
                break
        if now > (
            launched + _SETUP_SECONDS if started is None else started + time_limit + _GRACE_SECONDS
        ):
            reason = f"stopped at the time limit of {time_limit:g} s"
            return ProcessResult(
                "timeout",
                None,
                reason,
                now - (started or launched),
                max(peak - baseline, 0) / 2**20,
            )
        time.sleep(_POLL_SECONDS)
    if (folder / "result").exists():
        result, seconds, baseline, last = pickle.loads((folder / "result").read_bytes())
        return ProcessResult(
            "done", result, None, seconds, max(peak - baseline, last - baseline, 0) / 2**20
        )
    last_words = (folder / "output").read_text(errors="replace").strip().rsplit("\n", 1)[-1]
    reason = f"the process ended with code {child.wait()}" + (
        f": {last_words[:200]}" if last_words else ""
    )
    return ProcessResult("crashed", None, reason, time.perf_counter() - (started or launched), None)


def _serve() -> None:
    folder = Path(sys.argv[1])
    process = psutil.Process()

    def publish(name: str, content: bytes) -> None:
        (folder / "partial").write_bytes(content)
        (folder / "partial").rename(folder / name)

    prepare, arguments = pickle.loads((folder / "task").read_bytes())
    work = prepare(*arguments)
    baseline = process.memory_info().rss
    publish("started", str(baseline).encode())
    started = time.perf_counter()
    result = work()
    publish(
        "result",
        pickle.dumps((result, time.perf_counter() - started, baseline, process.memory_info().rss)),
    )
