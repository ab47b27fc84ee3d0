"""Jobs that run as coroutines, each in a thread, and whose requests are served together.

A job calls `ask` from any depth, compiled loops included. Nothing is served until every job has
asked or ended, so what is served together does not depend on the clock.
"""

import collections
import contextvars
import os
import queue
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

Value = TypeVar("Value")
# Answers some of the requests, by their places in the list. The others are offered again.
Server = Callable[[list[Any]], dict[int, Any]]


class _Cancelled(BaseException):
    """Unwinds a job whose caller has left."""


class _Worker:
    def __init__(self, lockstep: "Lockstep") -> None:
        self.lockstep = lockstep
        self.turns: queue.SimpleQueue[None] = queue.SimpleQueue()
        self.given: Any = None  # a job, or the answer to its request
        self.request: Any = None
        self.error: BaseException | None = None
        self.thread = threading.Thread(target=self._work, name="pykacz", daemon=True)

    def _work(self) -> None:
        _current.set(self)
        while True:
            try:
                self.wait()()
            except _Cancelled:
                return
            except BaseException as error:
                self.error = error
            self.lockstep.hand_on()

    def wait(self) -> Any:
        if not self.lockstep.is_closed:
            self.turns.get()
        if self.lockstep.is_closed:
            raise _Cancelled
        given, self.given = self.given, None
        return given


_current: contextvars.ContextVar[_Worker | None] = contextvars.ContextVar("worker", default=None)


def is_in_lockstep() -> bool:
    return _current.get() is not None


def wave_size() -> int:
    """With how many jobs this one was started, itself included."""
    worker = _current.get()
    return 1 if worker is None else worker.lockstep.size


def ask(request: Any) -> Any:
    """Wait for the server's answer."""
    worker = _current.get()
    assert worker
    worker.request = request
    worker.lockstep.hand_on()
    return worker.wait()


def alone(work: Callable[[], Value]) -> Value:
    """`work()` outside any lockstep. It must be, if other jobs could be blocked until it ends."""
    token = _current.set(None)
    try:
        return work()
    finally:
        _current.reset(token)


class Lockstep:
    """At most `at_once` jobs compute at a time. The server runs in the calling thread."""

    def __init__(self, serve: Server, at_once: int) -> None:
        self._serve, self._at_once = serve, at_once
        self._workers: list[_Worker] = []
        self._ready: collections.deque[_Worker] = collections.deque()
        self._idle: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._process, self.is_closed, self.size = os.getpid(), False, 0

    def run(self, jobs: Sequence[Callable[[], None]]) -> None:
        """Returns when all jobs have ended. After an exception, only `close` may be called."""
        workers = self._workers_for(len(jobs))
        self.size = len(workers)
        for worker, job in zip(workers, jobs, strict=False):
            worker.given = job
        self._resume(workers)
        while waiting := [worker for worker in workers if worker.request is not None]:
            answers = self._serve([worker.request for worker in waiting])
            for place, answer in answers.items():
                waiting[place].request, waiting[place].given = None, answer
            self._resume([waiting[place] for place in answers])
        for job in jobs[len(workers) :]:
            job()

    def _workers_for(self, count: int) -> list[_Worker]:
        """Fewer, if the system has no more threads to give."""
        if self._process != os.getpid():  # a fork leaves the threads behind
            self._process, self._workers = os.getpid(), []
        while len(self._workers) < count:
            self._workers.append(worker := _Worker(self))
            try:
                worker.thread.start()
            except RuntimeError:
                self._workers.pop()
                break
        return self._workers[:count]

    def _resume(self, workers: list[_Worker]) -> None:
        self._ready.extend(workers)
        chains = min(self._at_once, len(workers))
        for _ in range(chains):
            self.hand_on()
        for _ in range(chains):
            self._idle.get()
        for worker in workers:
            if worker.error is not None:
                raise worker.error

    def hand_on(self) -> None:
        """Let the next job compute, in place of one that has asked or ended."""
        try:
            self._ready.popleft().turns.put(None)
        except IndexError:
            self._idle.put(None)

    def close(self) -> None:
        """Ends the threads. A job that is computing ends at its next request."""
        self.is_closed = True
        for worker in self._workers:
            worker.turns.put(None)
        for worker in self._workers:
            if worker.thread.is_alive():
                worker.thread.join()
