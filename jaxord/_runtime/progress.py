"""The progress bar."""

import sys

from tqdm import tqdm

_LONG_RUN_SECONDS = 2.0


def progress_bar(wanted: bool | None, total: int | None, done: int, unit: str = "rep") -> tqdm:
    """A bar for `total` units of work, of which `done` are done already.

    If `wanted` is `None`, it appears once an interactive run has lasted a while.
    """
    is_interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=total,
        initial=done,
        unit=unit,
        unit_scale=True,
        miniters=0,
        delay=0 if wanted else _LONG_RUN_SECONDS,
        disable=not (is_interactive if wanted is None else wanted),
    )
