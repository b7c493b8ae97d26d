"""Runs jobs on threads, and shows how far they are."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import os
import queue
import sys
import threading
from collections.abc import Callable, Iterable, Sequence

from hpsmooth._optional import require

# Signals reach only the main thread. Another stops once the list in this variable has entries.
abandoned: contextvars.ContextVar[Sequence[BaseException]] = contextvars.ContextVar(
    "abandoned", default=()
)

# Starting a thread takes as long as a hundred small series, so one that is done waits this many
# seconds for more work. These are the mailboxes of those that wait.
_LINGER = 0.05
_idle: list[queue.SimpleQueue[Callable[[], None]]] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


def processors() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Progress:
    """Counts finished series on stderr: with a bar, or without tqdm by a line for each tenth."""

    def __init__(self, total: int) -> None:
        self._total, self._done, self._lock, self._bar = total, 0, threading.Lock(), None
        try:
            tqdm = require("tqdm.auto", "progress", "a progress bar").tqdm
        except ImportError as error:
            print(f"hpsmooth: {error}", file=sys.stderr)
        else:
            self._bar = tqdm(total=total, desc="hpsmooth", unit=" series")

    def add(self, count: int) -> None:
        with self._lock:
            before, self._done = self._done, self._done + count
            if self._bar is not None:
                self._bar.update(count)
            elif 10 * before // self._total < 10 * self._done // self._total:
                print(f"hpsmooth: {self._done}/{self._total} series", file=sys.stderr)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _serve(mailbox: queue.SimpleQueue[Callable[[], None]]) -> None:
    while True:
        try:
            work = mailbox.get(timeout=_LINGER)
        except queue.Empty:
            break
        work()
        del work
        _idle.append(mailbox)
    with contextlib.suppress(ValueError):
        _idle.remove(mailbox)


def _offer(work: Callable[[], None]) -> None:
    """To another thread. It is dropped if that was just leaving, or the system allows none."""
    try:
        _idle.pop().put(work)
    except IndexError:
        mailbox: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        mailbox.put(work)
        with contextlib.suppress(RuntimeError):
            threading.Thread(target=_serve, args=(mailbox,), name="hpsmooth").start()


def run(jobs: Iterable[Callable[[], int]], workers: int, progress: Progress | None) -> None:
    """The caller's thread is one of the workers. A job returns how many series it finished, which
    only `progress` needs.

    After an exception, such as Ctrl-C, the caller leaves at once, and the others give up.
    """
    waiting, lock = iter(jobs), threading.Lock()
    errors: list[BaseException] = []
    endings: list[threading.Event] = []  # Of each worker that has begun.

    def work() -> None:
        endings.append(ended := threading.Event())
        try:
            while not errors:
                with lock:
                    job = next(waiting, None)
                if job is None:
                    return
                count = job()
                if progress is not None:
                    progress.add(count)
        except BaseException as error:
            errors.append(error)
        finally:
            ended.set()

    try:
        for _ in range(workers - 1):
            context = contextvars.copy_context()
            context.run(abandoned.set, errors)
            _offer(functools.partial(context.run, work))
        work()
        for ended in endings:
            while not errors and not ended.wait(0.1):
                pass
    except BaseException as error:
        errors.append(error)
    if errors:
        raise errors[0]
