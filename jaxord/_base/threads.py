"""Using every core of a CPU. XLA splits only large kernels, so whole programs run side by side."""

import collections
import os
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from jaxord._base.platform import on_cpu

S = TypeVar("S")
T = TypeVar("T")


def cores() -> int:
    """The cores that the process may use; one for an accelerator, which a single program fills."""
    if not on_cpu():
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def programs_at_once() -> int:
    """Two for each core, which would otherwise idle while a program passes between threads."""
    return 1 if cores() == 1 else 2 * cores()


def side_by_side(
    work: Callable[[S], T], items: Iterable[S], workers: int
) -> Generator[T, None, None]:
    """`map` on threads, in order, and only a little ahead of its consumer.

    JAX's settings belong to a thread, so `work` must call a program that is compiled already.
    """
    if workers == 1:
        yield from map(work, items)
        return
    pool, pending = ThreadPoolExecutor(workers), collections.deque[Future[T]]()
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
