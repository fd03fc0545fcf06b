"""The progress bar."""

import contextlib
import importlib.util
import sys
from collections.abc import Callable, Iterator

from jaxord._base.errors import import_extra

_LONG_RUN_SECONDS = 2.0


@contextlib.contextmanager
def progress_bar(
    wanted: bool | None, total: int | None, done: int, unit: str = "rep"
) -> Iterator[Callable[[int], object]]:
    """Gives the function that reports finished work.

    By default the bar appears once an interactive run has lasted a while, if tqdm is installed.
    """
    if not (_is_interactive() and importlib.util.find_spec("tqdm") if wanted is None else wanted):
        yield lambda _: None
        return
    tqdm = import_extra("tqdm", "progress").tqdm
    delay = 0 if wanted else _LONG_RUN_SECONDS
    with tqdm(total=total, initial=done, unit=unit, unit_scale=True, delay=delay) as bar:
        yield bar.update


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
