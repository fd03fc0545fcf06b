"""The threads that samplers and studies share. Events order the tasks, and no test is timed."""

import contextlib
import threading

import pytest

from jaxord._runtime import threads
from jaxord._runtime.threads import side_by_side

LONG = 60  # Seconds after which a wait counts as a deadlock.


def test_results_come_in_order_and_the_threads_end():
    second_is_done, before = threading.Event(), set(threading.enumerate())

    def work(item):
        assert item != 0 or second_is_done.wait(LONG)
        second_is_done.set()
        return item

    assert list(side_by_side(work, [0, 1, None, 2, 3], 2)) == [0, 1, 2, 3]
    assert set(threading.enumerate()) <= before


def test_tasks_that_fill_the_threads_can_start_tasks():
    together = threading.Barrier(4, timeout=LONG)

    def inner(item):
        together.wait()
        return item

    def outer(item):
        return sum(side_by_side(inner, [item, 10], 2))

    assert list(side_by_side(outer, [1, 2], 2)) == [11, 12]


@pytest.mark.every_case
@pytest.mark.parametrize("salvages", [False, True])
def test_an_interrupt_awaits_or_abandons_a_running_task(salvages, monkeypatch):
    monkeypatch.setattr(threads, "_PATIENCE", 0.01)
    is_running, may_end, ended, salvaged = threading.Event(), threading.Event(), [], []

    def work(item):
        if item == "slow":
            is_running.set()
            may_end.wait(LONG if salvages else 0.2)
        ended.append(item)
        return item

    salvage = salvaged.append if salvages else None
    results = side_by_side(work, ["quick", "slow"], 2, salvage=salvage)
    with pytest.raises(KeyboardInterrupt), contextlib.closing(results):
        assert next(results) == "quick" and is_running.wait(LONG)
        raise KeyboardInterrupt
    assert ("slow" in ended, salvaged) == ((False, ["quick"]) if salvages else (True, []))
    may_end.set()
