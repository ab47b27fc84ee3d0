"""Work is done once, and a thread that waits for it can still be stopped."""

import contextlib
import multiprocessing
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from pykacz._problem.deadline import Deadline, OutOfTime
from pykacz._problem.shared_work import SharedWork

# No test waits this long unless it fails.
PATIENCE = 60


@contextlib.contextmanager
def being_made(work):
    """While the block runs, another thread is at work on "key"."""
    began, may_end = threading.Event(), threading.Event()

    def make():
        began.set()
        may_end.wait(PATIENCE)
        return "theirs"

    with ThreadPoolExecutor(1) as pool:
        pool.submit(work.once, "key", make)
        began.wait(PATIENCE)
        try:
            yield may_end
        finally:
            may_end.set()


class Calling(Deadline):
    def __init__(self, check):
        self.check = check


def test_a_waiting_thread_gets_the_work_of_the_other():
    work = SharedWork()
    with being_made(work) as may_end:
        assert work.once("key", lambda: "ours", Calling(may_end.set)) == "theirs"


def test_a_waiting_thread_heeds_its_deadline_and_leaves_the_other_alone():
    work = SharedWork()
    with being_made(work):
        for _ in range(2):
            with pytest.raises(OutOfTime):
                work.once("key", lambda: "ours", Deadline(0))
        assert work.once("other key", lambda: "ours", Deadline(0)) == "ours"
    assert work.once("key", lambda: "ours", Deadline(0)) == "theirs"


def test_a_waiting_thread_heeds_ctrl_c():
    work, ctrl_c = SharedWork(), threading.Timer(0.05, signal.raise_signal, [signal.SIGINT])

    def wait():
        ctrl_c.start()
        work.once("key", lambda: "ours")

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with being_made(work):
            with pytest.raises(KeyboardInterrupt):
                wait()
            assert "key" not in work
    finally:
        signal.signal(signal.SIGINT, before)


def test_interrupted_work_is_started_again_by_any_thread():
    work = SharedWork()
    with pytest.raises(OutOfTime):
        work.once("key", Deadline(0).check)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(work.once, "key", lambda: "again", Deadline(0)).result() == "again"


@pytest.mark.skipif(sys.platform != "linux", reason="only there is a fork with threads usual")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_does_the_work_itself():
    work = SharedWork()
    with being_made(work):
        arguments = "key", lambda: "child's", Deadline(0)
        child = multiprocessing.get_context("fork").Process(target=work.once, args=arguments)
        child.start()
        child.join(PATIENCE)
    assert child.exitcode == 0
