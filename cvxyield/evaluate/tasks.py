"""Independent tasks on any `concurrent.futures` executor, with a checkpoint to resume from."""

from __future__ import annotations

import multiprocessing
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Executor, ProcessPoolExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cvxyield import cluster
from cvxyield.errors import InputError, SolverError
from cvxyield.files import PathLike, check_writable, read_document, write_document
from cvxyield.identity import fingerprint

CHECKPOINT_VERSION = 2
Progress = Callable[[int, int], None]
# What the results depend on, as a checkpoint of each version records it.
Identity = Callable[[int], Any]


@dataclass(frozen=True)
class Runner:
    """Where tasks run, where finished ones are kept, and who is told `progress(done, total)`.

    Every task has its own seed, so results do not depend on any of these. Without an executor the
    tasks run in this process.
    """

    executor: Executor | None = None
    checkpoint: PathLike | None = None
    progress: Progress | None = None

    def map(
        self,
        function: Callable[..., Any],
        tasks: Mapping[str, tuple[Any, ...]],
        identity: Identity = str,
    ) -> dict[str, Any]:
        """Run the tasks, and return their results by key, in the order of `tasks`.

        With a checkpoint, the results must be JSON values.
        """

        def study_of(version: int) -> str:
            return fingerprint([function.__name__, identity(version)], version=version)

        study = study_of(CHECKPOINT_VERSION) if self.checkpoint else ""
        results = self._resumed(study_of)
        pending = {key: arguments for key, arguments in tasks.items() if key not in results}
        done = len(tasks) - len(pending)
        self._tell(done, len(tasks))
        for key, result in self._execute(function, pending):
            results[key] = result
            done = done + 1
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

    def _resumed(self, study_of: Callable[[int], str]) -> dict[str, Any]:
        if not self.checkpoint:
            return {}
        check_writable(self.checkpoint)
        if not Path(self.checkpoint).exists():
            return {}

        def results(document: dict[str, Any]) -> dict[str, Any]:
            if document["study"] != study_of(document["version"]):
                raise InputError(
                    "the checkpoint is of another model or other settings; name a new file"
                )
            if document["version"] == 1:
                warnings.warn(
                    f"{self.checkpoint}: a version 1 checkpoint does not tell <= from ==, "
                    "and was taken to be of this "
                    "model; if you changed a constraint since, name a new file",
                    stacklevel=2,
                )
            return dict(document["results"])

        return read_document(self.checkpoint, "checkpoint", CHECKPOINT_VERSION, results)

    def _execute(
        self, function: Callable[..., Any], tasks: Mapping[str, tuple[Any, ...]]
    ) -> Iterator[tuple[str, Any]]:
        if self.executor is None:
            yield from ((key, function(*arguments)) for key, arguments in tasks.items())
            return
        futures: dict[Any, str] = {}
        try:
            futures |= {
                self.executor.submit(function, *arguments): key for key, arguments in tasks.items()
            }
            watchdog = cluster.Watchdog(getattr(self.executor, "_client", None))
            while futures:
                finished = wait(futures, cluster.WATCH, FIRST_COMPLETED).done
                # Results come before failures, so that a checkpoint keeps them all.
                for future in sorted(
                    finished, key=lambda one: one.cancelled() or one.exception() is not None
                ):
                    yield futures.pop(future), future.result()
                if finished:
                    watchdog.reset()
                else:
                    watchdog.look()
        except Exception as error:
            if not cluster.is_loss(error):
                raise
            if self.checkpoint:
                kept = f"{self.checkpoint} has"
            else:
                kept = "a checkpoint, where there is one, keeps"
            raise SolverError(
                f"a worker or the cluster was lost ({type(error).__name__}); "
                f"run again: {kept} the finished work"
            ) from None
        finally:
            for future in futures:
                with suppress(Exception):
                    future.cancel()


def task_seed(seed: int, *place: int) -> int:
    """Return an independent seed for each place in a study."""
    sequence = np.random.SeedSequence([seed, len(place), *place])
    return int(sequence.generate_state(1, np.uint64)[0] >> np.uint64(1))


@contextmanager
def open_executor(workers: int = 1, scheduler: str | None = None) -> Iterator[Executor | None]:
    """Yield an executor on a Dask cluster or on local processes, or None for this process alone.

    `scheduler` is the address of the cluster's scheduler.
    """
    if scheduler:
        with cluster.open_client(scheduler) as client:
            yield client.get_executor(pure=False)
    elif workers > 1:
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as executor:
            yield executor
    else:
        yield None
