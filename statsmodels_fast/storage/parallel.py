"""Threads, the progress bar, and stopping on Ctrl-C."""

from __future__ import annotations

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController
from tqdm import tqdm

Item = TypeVar("Item")
Result = TypeVar("Result")

_SECONDS_BEFORE_BAR = 2.0


def available_cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def blas_threads() -> int:
    """How many threads BLAS may use just now."""
    return min((library.num_threads for library in _blas().lib_controllers), default=1)


class _BlasLimit:
    """The limit is process-wide, so the last caller to finish is the one that lifts it."""

    def __init__(self) -> None:
        self._holders = 0
        self._limit: Any = None
        self.renew_lock()

    def renew_lock(self) -> None:
        self._lock = threading.Lock()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._limit = _blas().limit(limits=1)
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._limit.restore_original_limits()


single_threaded_blas = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=single_threaded_blas.renew_lock)


@dataclass(frozen=True)
class Workers:
    """How one call does its work.

    Attributes
    ----------
    n_jobs : int
        The number of threads.
    progress : bool or None
        Whether to show a bar. None shows it on long work, in a terminal or notebook.
    """

    n_jobs: int = 1
    progress: bool | None = False
    _stopped: threading.Event = field(default_factory=threading.Event, repr=False, compare=False)

    def nested(self) -> Workers:
        """Workers for use inside a task: one thread, no bar, and stopped with these."""
        return Workers(1, False, self._stopped)

    def serial(self) -> Workers:
        """Workers for a loop whose tasks use the threads themselves."""
        return Workers(1, self.progress, self._stopped)

    def bar(self, total: int, label: str) -> Any:
        """A progress bar, or a silent stand-in for one."""
        watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
        if not (watched if self.progress is None else self.progress):
            return _NoBar()
        delay = 0.0 if self.progress else _SECONDS_BEFORE_BAR
        return tqdm(total=total, desc=label, delay=delay, leave=False)

    def map(
        self, task: Callable[[Item], Result], items: Sequence[Item], label: str
    ) -> list[Result]:
        """Run a task on each item, and return the results in order.

        The calling thread takes its share. The others live for this call only, so a forked
        child inherits no dead threads.
        """
        results: list[Any] = [None] * len(items)
        errors: list[BaseException] = []
        pending = deque(enumerate(items))

        def work(bar: Any) -> None:
            while not errors:
                try:
                    place, item = pending.popleft()
                except IndexError:
                    return
                try:
                    if self._stopped.is_set():
                        raise CancelledError
                    results[place] = task(item)
                    bar.update()
                except BaseException as error:
                    fail(error)

        def fail(error: BaseException) -> None:
            errors.append(error)
            if helpers:
                self._stopped.set()

        with single_threaded_blas(), self.bar(len(items), label) as bar:
            n_helpers = min(self.n_jobs, len(items)) - 1
            helpers = [threading.Thread(target=work, args=(bar,)) for _ in range(n_helpers)]
            try:
                for helper in helpers:
                    helper.start()
                work(bar)
                for helper in helpers:
                    helper.join()
            except BaseException as error:  # Ctrl-C between tasks
                fail(error)
                for helper in filter(threading.Thread.is_alive, helpers):
                    helper.join()
        if errors:
            if helpers:
                self._stopped.clear()
            raise errors[0]
        return results


class _NoBar:
    def __enter__(self) -> _NoBar:
        return self

    def __exit__(self, *exception: object) -> None:
        pass

    def update(self, steps: int = 1) -> None:
        pass
