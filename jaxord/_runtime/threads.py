"""Using every core of a CPU, by running whole programs side by side on threads.

XLA splits only large kernels over the cores, and most of ours are small. So samplers, estimators
and studies all hand their compiled programs to `side_by_side`.

Each call starts its threads and ends them. With a pool that the whole process shared, a task could
wait for another that is queued behind it, as when a study's callback draws a sample; and a forked
child would inherit the pool without its threads.
"""

import collections
import contextlib
import os
import sys
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from typing import TypeVar

from jaxord._runtime.machine import usable_cores
from jaxord._runtime.platform import on_cpu

S = TypeVar("S")
T = TypeVar("T")

_PATIENCE = 1.0  # Seconds: between calls of `while_waiting`, and for results to salvage.


def _thread_limit() -> int:
    text = os.environ.get("JAXORD_NUM_THREADS", "").strip()
    if text and not (text.isdecimal() and int(text) > 0):
        raise ValueError(f"JAXORD_NUM_THREADS is {text!r}. Set it to 1 or more, or unset it.")
    return int(text) if text else sys.maxsize


def host_cores() -> int:
    """The cores that we may use, whichever device computes."""
    return min(usable_cores(), _thread_limit())


def cores() -> int:
    """The cores that we may use; one for an accelerator, which a single program fills."""
    return host_cores() if on_cpu() else 1


def programs_at_once() -> int:
    """How many programs to run: two a core, so that none idles while a thread is in Python."""
    return 1 if cores() == 1 else min(2 * cores(), _thread_limit())


@contextlib.contextmanager
def thread_pool(workers: int) -> Iterator[Executor]:
    """Threads for one call. An exception cancels the queued tasks, and waits for none."""
    pool = ThreadPoolExecutor(workers)
    try:
        yield pool
        pool.shutdown()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def side_by_side(
    work: Callable[[S], T],
    items: Iterable[S | None],
    workers: int,
    *,
    ahead: int | None = None,
    while_waiting: Callable[[], None] = lambda: None,
    salvage: Callable[[T], None] | None = None,
) -> Generator[T, None, None]:
    """`map` on threads, in order, and only a little ahead of its consumer.

    A consumer that may stop early must close the generator. That cancels the queued tasks, as an
    error or an interrupt does, and waits for the running ones, which may write to its buffers.

    Args:
        work: The only argument that runs on the threads. JAX's settings belong to a thread, so it
            must call a program that is compiled already.
        items: What `work` is called on. `None` says that the next item is not ready yet, and lets
            the finished results through meanwhile.
        workers: The number of threads. With 1, the caller's thread does the work.
        ahead: How many more tasks are submitted before a result is awaited; by default, two for
            each thread.
        while_waiting: With several threads, it is called about once a second during a wait.
        salvage: For long tasks, which an interrupt should not wait for. After an early stop, it
            gets the results that are ready within a second, and the other tasks are abandoned.
            That can include the result that the consumer had in hand.
    """
    if workers == 1:
        yield from (work(item) for item in items if item is not None)
        return
    ahead = 2 * workers if ahead is None else ahead
    pending = collections.deque[Future[T]]()

    def oldest() -> Iterator[T]:
        while not wait([pending[0]], _PATIENCE).done:
            while_waiting()
        yield pending[0].result()
        pending.popleft()  # Only now, in case the consumer is interrupted while it stores it.

    try:
        with thread_pool(workers) as pool:
            for item in items:
                if item is None:
                    while pending and pending[0].done():
                        yield from oldest()
                    while_waiting()
                    continue
                pending.append(pool.submit(work, item))
                if len(pending) > ahead:
                    yield from oldest()
            while pending:
                yield from oldest()
    finally:
        _wind_up([task for task in pending if not task.cancelled()], salvage)


def _wind_up(started: list[Future[T]], salvage: Callable[[T], None] | None) -> None:
    """Deals with the tasks that had started when a run was stopped."""
    if salvage is None:
        wait(started)
        return
    wait(started, _PATIENCE)
    for task in started:
        if task.done() and task.exception() is None:
            salvage(task.result())
