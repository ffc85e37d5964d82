"""Data that Dask's workers keep, and what is done when a worker or the cluster is lost."""

from __future__ import annotations

import importlib
import logging
import time
import uuid
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

from cvxyield.errors import InputError, SolverError, collected_warnings, listed

_T = TypeVar("_T")
# How often a cluster is looked at, and how long it may be without workers, in seconds.
WATCH, PATIENCE = 2.0, 30.0
_CHECK: ContextVar[Callable[[], object]] = ContextVar("check", default=lambda: None)
_ALIVE: weakref.WeakValueDictionary[str, Shards] = weakref.WeakValueDictionary()


@contextmanager
def open_client(scheduler: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a scheduler needs Dask; install cvxyield with the extra [dask]") from None
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {scheduler} ({error}); check the address"
        ) from None
    # Dask would log a traceback for what is reported as one line.
    levels = {
        logger: logger.level
        for logger in map(logging.getLogger, ("distributed", "distributed.client"))
    }
    try:
        for logger in levels:
            logger.setLevel(logging.CRITICAL)
        yield client
    finally:
        with suppress(Exception):
            client.close(timeout=5)
        for logger, level in levels.items():
            logger.setLevel(level)


def check_installed(client: Any) -> None:
    """The scheduler unpickles tasks too.

    The probe is of the standard library, so any node can run it.
    """
    try:
        client.run_on_scheduler(importlib.import_module, "cvxyield")
        answers = client.run(importlib.import_module, "cvxyield", on_error="return")
        lacking = [
            f"the worker {address}"
            for address, answer in answers.items()
            if isinstance(answer, ImportError)
        ]
    except ImportError:
        lacking = ["the scheduler"]
    if lacking:
        raise InputError(
            f"{listed(lacking, 3)} cannot import cvxyield; "
            "install the same version on every node of the cluster"
        )


@contextmanager
def watching(check: Callable[[], object]) -> Iterator[None]:
    """While this thread waits for a cluster, call `check`, which may raise, as at a time limit."""
    token = _CHECK.set(check)
    try:
        yield
    finally:
        _CHECK.reset(token)


class Watchdog:
    """It ends a wait for a cluster that has no workers, since Dask would wait for one for ever.

    Without a Dask `client`, as for local processes, it only keeps the check of `watching`.
    """

    def __init__(self, client: Any | None) -> None:
        self._client = client
        self._staffed = time.monotonic()

    def look(self) -> None:
        """Call it whenever `WATCH` seconds have passed without a result."""
        _CHECK.get()()
        client = self._client
        if client is None or (client.status == "running" and client.nthreads()):
            self.reset()
        elif time.monotonic() - self._staffed > PATIENCE:
            raise BrokenExecutor("no worker is left")

    def reset(self) -> None:
        """A result shows that there was a worker just now."""
        self._staffed = time.monotonic()


def is_loss(error: BaseException) -> bool:
    is_from_dask = type(error).__module__.startswith(("distributed", "tornado"))
    return is_from_dask or isinstance(
        error, BrokenExecutor | CancelledError | ConnectionError | TimeoutError
    )


class Cluster:
    """A Dask client. Once the cluster is lost, every call fails at once."""

    def __init__(self, client: Any) -> None:
        if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
            raise InputError(
                f"the cluster must be a dask.distributed.Client, not {type(client).__name__}"
            )
        self.client, self._loss = client, ""
        with self.guarded():
            check_installed(client)

    def submit(self, function: Callable[..., Any], *arguments: Any, **placing: Any) -> Any:
        with self.guarded():
            return self.client.submit(function, *arguments, pure=False, **placing)

    def results(self, futures: Sequence[Any]) -> list[Any]:
        watchdog = Watchdog(self.client)
        with self.guarded():
            while True:
                with suppress(TimeoutError):
                    gather = self.client._gather
                    return list(self.client.sync(gather, list(futures), callback_timeout=WATCH))
                watchdog.look()

    @contextmanager
    def guarded(self) -> Iterator[None]:
        if not self._loss:
            try:
                yield
                return
            except Exception as error:
                if not (is_loss(error) or self.client.status != "running"):
                    raise
                self._loss = type(error).__name__
        raise SolverError(
            f"the Dask cluster was lost ({self._loss}), and the log with it; "
            "check that the scheduler runs and that its workers have enough memory, and run again"
        )


class Shards:
    """Values that stay on the workers.

    Dask knows how each was made, and makes a lost worker's again.
    """

    def __init__(self, cluster: Cluster, futures: Sequence[Any]) -> None:
        self._cluster = cluster
        self._futures = list(futures)
        self._key = uuid.uuid4().hex
        _ALIVE[self._key] = self

    @classmethod
    def made(
        cls, cluster: Cluster, function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]]
    ) -> Shards:
        """One from each task's arguments."""
        # Naming a worker for a task would leave it stuck if all workers were lost at once, so Dask
        # deals them.
        return cls(cluster, [cluster.submit(_keep, None, _Call(function, task)) for task in tasks])

    def __len__(self) -> int:
        return len(self._futures)

    def __reduce__(self) -> tuple[Any, ...]:
        return _found, (self._key,)

    def each(self, function: Callable[..., _T], *arguments: Any) -> list[_T]:
        """One round: the function's result on each shard, with its warnings issued here."""
        call = _Call(function, arguments)
        answers = self._cluster.results(
            [self._cluster.submit(_ask, future, call) for future in self._futures]
        )
        for message in dict.fromkeys(message for _, messages in answers for message in messages):
            warnings.warn(message, stacklevel=2)
        return [result for result, _ in answers]

    def mapped(self, function: Callable[..., Any], *arguments: Any) -> Shards:
        call = _Call(function, arguments)
        return Shards(
            self._cluster, [self._cluster.submit(_keep, future, call) for future in self._futures]
        )

    def among(self, chosen: Sequence[bool]) -> Shards:
        return Shards(
            self._cluster,
            [future for future, is_in in zip(self._futures, chosen, strict=True) if is_in],
        )


def _found(key: str) -> Shards:
    if key not in _ALIVE:
        raise InputError(
            "a partitioned log stays with the process that read it; leave out the executor"
        )
    return _ALIVE[key]


class _Call:
    """Dask would search plain arguments for futures and tasks, and rebuild them."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.function, self.arguments = function, arguments


class _Kept:
    """It tells Dask its size, so that tasks go to it and it is not copied to them."""

    def __init__(self, value: Any, messages: list[str]) -> None:
        self.value, self.messages = value, messages

    def __sizeof__(self) -> int:
        return _bytes(self.value)


def _bytes(value: Any) -> int:
    if is_dataclass(value):
        return sum(_bytes(getattr(value, item.name)) for item in fields(value))
    if isinstance(value, tuple | dict):
        return sum(map(_bytes, value.values() if isinstance(value, dict) else value))
    return int(getattr(value, "nbytes", 0))


def _keep(kept: _Kept | None, call: _Call) -> _Kept:
    return _Kept(*_ask(kept, call))


def _ask(kept: _Kept | None, call: _Call) -> tuple[Any, list[str]]:
    with collected_warnings() as messages:
        result = call.function(*([] if kept is None else [kept.value]), *call.arguments)
    if kept is not None:
        # What was said while the shard was made is passed on once.
        messages, kept.messages = kept.messages + messages, []
    return result, messages
