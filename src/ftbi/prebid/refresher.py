"""Runs tasks repeatedly in the background."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from ..schemas.errors import error_message

Task = Callable[[], object]

MIN_INTERVAL, MAX_INTERVAL = 0.5, 3.0
_CPU_BACKOFF = 20
"""Within those limits, a task waits this many times the CPU time that its last run took."""


class Refresher:
    """Each task has its own thread, so that pins still work while a broker or a mount hangs."""

    def __init__(self) -> None:
        self.errors: dict[Task, str] = {}
        self._threads: list[threading.Thread] = []
        self._woken: list[threading.Event] = []

    def wake(self) -> None:
        """Runs every task now, or again as soon as it has finished."""
        for woken in self._woken:
            woken.set()

    def run_once(self, task: Task) -> None:
        try:
            task()
            self.errors.pop(task, None)
        except Exception as error:  # A dead thread would leave stale floors and a healthy status.
            self.errors[task] = f"changes are not being followed: {error_message(error)}"

    @contextmanager
    def running(self, tasks: Sequence[Task], max_interval: float) -> Iterator[None]:
        """Does not wait for the tasks on exit, since one may hang. `join` does."""

        def repeat(task: Task, woken: threading.Event) -> None:
            while not stop.is_set():
                began = time.thread_time()
                self.run_once(task)
                backoff = _CPU_BACKOFF * (time.thread_time() - began)
                woken.wait(min(max(MIN_INTERVAL, backoff), max_interval))
                woken.clear()

        stop, self._woken = threading.Event(), [threading.Event() for _ in tasks]
        self._threads = [
            threading.Thread(target=repeat, args=each, daemon=True)
            for each in zip(tasks, self._woken, strict=True)
        ]
        for thread in self._threads:
            thread.start()
        try:
            yield
        finally:
            stop.set()
            self.wake()

    def join(self) -> None:
        for thread in self._threads:
            thread.join()
