"""Independent tasks on any `concurrent.futures` executor, with a checkpoint to resume from."""

from __future__ import annotations

import hashlib
import multiprocessing
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cvxyield.errors import InputError, SolverError
from cvxyield.files import PathLike, check_writable, read_document, write_document

CHECKPOINT_VERSION = 1
Progress = Callable[[int, int], None]


@dataclass(frozen=True)
class Runner:
    """Where tasks run, where finished ones are kept, and who is told `progress(done, total)`.

    Every task has its own seed, so results do not depend on any of these. Without an executor the
    tasks run in this process.
    """

    executor: Executor | None = None
    checkpoint: PathLike | None = None
    progress: Progress | None = None

    def map(self, function: Callable[..., Any], tasks: Mapping[str, tuple[Any, ...]], identity: Any) -> dict[str, Any]:
        """Results by key, in the order of `tasks`. They must be JSON values. `identity` is what they depend on."""
        study = fingerprint([function.__name__, identity]) if self.checkpoint else ""
        results = self._resumed(study)
        pending = {key: arguments for key, arguments in tasks.items() if key not in results}
        done = len(tasks) - len(pending)
        self._tell(done, len(tasks))
        for key, result in self._execute(function, pending):
            results[key], done = result, done + 1
            if self.checkpoint:
                write_document(
                    self.checkpoint,
                    "checkpoint",
                    CHECKPOINT_VERSION,
                    {"study": study, "results": results},
                    durable=False,
                )
            self._tell(done, len(tasks))
        return {key: results[key] for key in tasks}

    def _tell(self, done: int, total: int) -> None:
        if self.progress:
            self.progress(done, total)

    def _resumed(self, study: str) -> dict[str, Any]:
        if not self.checkpoint:
            return {}
        check_writable(self.checkpoint)
        if not Path(self.checkpoint).exists():
            return {}

        def results(document: dict[str, Any]) -> dict[str, Any]:
            if document["study"] != study:
                raise InputError("the checkpoint is of another model or other settings; name a new file")
            return dict(document["results"])

        return read_document(self.checkpoint, "checkpoint", CHECKPOINT_VERSION, results)

    def _execute(self, function: Callable[..., Any], tasks: Mapping[str, tuple[Any, ...]]) -> Iterator[tuple[str, Any]]:
        if self.executor is None:
            yield from ((key, function(*arguments)) for key, arguments in tasks.items())
            return
        futures = {self.executor.submit(function, *arguments): key for key, arguments in tasks.items()}
        try:
            yield from ((futures[future], future.result()) for future in as_completed(futures))
        except BrokenExecutor:
            raise SolverError("a worker process died; run again, with a checkpoint to keep finished work") from None
        finally:
            for future in futures:
                future.cancel()


def fingerprint(value: Any) -> str:
    """A digest of nested dataclasses, containers, arrays and plain values."""
    digest = hashlib.sha256()

    def feed(item: Any) -> None:
        if is_dataclass(item):
            feed([getattr(item, field.name) for field in fields(item) if field.init])
        elif isinstance(item, np.ndarray):
            digest.update(np.ascontiguousarray(item).tobytes())
        elif isinstance(item, Mapping | list | tuple):
            for part in item.items() if isinstance(item, Mapping) else item:
                feed(part)
        else:
            digest.update(str(item).encode())
        digest.update(b";")

    feed(value)
    return digest.hexdigest()


def task_seed(seed: int, *place: int) -> int:
    """An independent seed for each place in a study."""
    return int(np.random.SeedSequence([seed, len(place), *place]).generate_state(1, np.uint64)[0] >> np.uint64(1))


@contextmanager
def open_executor(workers: int = 1, scheduler: str | None = None) -> Iterator[Executor | None]:
    """A Dask cluster by its scheduler's address, or local processes, or None for this process alone."""
    if scheduler:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("a scheduler needs Dask; install cvxyield with the extra [dask]") from None
        try:
            client = Client(scheduler, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {scheduler} ({error}); check the address") from None
        with client:
            yield client.get_executor(pure=False)
    elif workers > 1:
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as executor:
            yield executor
    else:
        yield None
