"""The progress bar."""

import contextlib
import importlib.util
import sys
from collections.abc import Iterator
from typing import Any

from jaxord._base.errors import import_extra

_LONG_RUN_SECONDS = 2.0


class Progress:
    """A tqdm bar, or nothing."""

    def __init__(self, bar: Any = None) -> None:
        self._bar = bar

    def advance(self, done: int) -> None:
        if self._bar is not None:
            self._bar.update(done)

    def say(self, status: str) -> None:
        if self._bar is not None:
            # A bar that is still hidden must stay so.
            self._bar.set_description(status, refresh=self._bar.delay == 0)
            self._bar.update(0)


@contextlib.contextmanager
def progress_bar(
    wanted: bool | None, total: int | None, done: int, unit: str = "rep"
) -> Iterator[Progress]:
    """A bar for `total` units of work, of which `done` are done already.

    If `wanted` is `None`, it appears once an interactive run has lasted a while, if there is tqdm.
    """
    shown = wanted
    if shown is None:
        shown = _is_interactive() and importlib.util.find_spec("tqdm") is not None
    if not shown:
        yield Progress()
        return
    tqdm = import_extra("tqdm", "progress").tqdm
    delay = 0 if wanted else _LONG_RUN_SECONDS
    with tqdm(
        total=total, initial=done, unit=unit, unit_scale=True, delay=delay, miniters=0
    ) as bar:
        yield Progress(bar)


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
