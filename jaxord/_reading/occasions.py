"""What the labels of a wide frame's columns say about its occasions.

Two frames name one occasion differently, as in "pain_pre" and "dose_pre", and a pivot sorts "month
12" before "month 2". So we compare labels by the part that varies, and order them by their numbers.
"""

import itertools
import re
from typing import Any

from jaxord._base.labels import Names
from jaxord._reading.alignment import only_counts, other_labels
from jaxord._reading.frames import is_number

# A number, with a minus sign only at the start of a word; or a run of letters.
_TOKEN = re.compile(r"(?:(?<![^\s_])-)?\d+(?:\.\d+)?|[^\W\d_]+")
# Times for the words that come before any numbered visit.
_BEFORE_THE_START = {("screening",): -2e18, ("baseline",): -1e18, ("pre",): -1e18}
_LAST_OF_THE_YEAR = (12, 52, 53)  # The last month or week.


def _tokens(label: object) -> list[Any]:
    """The words and the numbers of a label."""
    if isinstance(label, tuple):
        return [token for part in label for token in _tokens(part)]
    if is_number(label):
        return [float(label)]  # type: ignore[arg-type]
    found = _TOKEN.findall(str(label).casefold())
    return [token if token.isalpha() else float(token) for token in found]


def _stems(labels: tuple[Any, ...]) -> list[tuple[Any, ...]]:
    """What tells the labels apart: "pain_pre" and "pain_post" leave "pre" and "post"."""
    rows = list(map(_tokens, labels))
    for end in (0, -1):  # Strip the tokens that all the labels share, from either end.
        while all(len(row) > 1 and row[end] == rows[0][end] for row in rows):
            for row in rows:
                del row[end]
    return list(map(tuple, rows))


def matching_occasions(subject: str, labels: Names, occasions: Names) -> list[int] | None:
    """Where each occasion stands among `labels`; `None` if they go by position."""
    if labels is None or occasions is None or labels == occasions or len(labels) != len(occasions):
        return None
    given, wanted = _stems(labels), _stems(occasions)
    for ours, theirs in ((list(labels), list(occasions)), (given, wanted)):
        if len(set(ours)) == len(ours) and set(ours) == set(theirs):
            return [ours.index(label) for label in theirs]
    misplaced = any(stem in wanted and wanted[at] != stem for at, stem in enumerate(given))
    if misplaced and not only_counts(labels) and not only_counts(occasions):
        raise other_labels(subject, labels, occasions)
    return None


def are_occasions(labels: Names, occasions: Names) -> bool:
    """Whether `labels` name the same occasions, in any order."""
    if labels is None or occasions is None or len(labels) != len(occasions):
        return False
    return set(_stems(labels)) == set(_stems(occasions))


def order_in_time(labels: tuple[Any, ...]) -> list[int] | None:
    """The positions of the occasions from first to last, if their labels tell."""
    are_dates = all(hasattr(x, "timetuple") or hasattr(x, "total_seconds") for x in labels)
    if are_dates:
        return sorted(range(len(labels)), key=labels.__getitem__)
    times = _times(_stems(labels))
    if times is None:
        return None
    if _crosses_new_year(times):
        return list(range(len(times)))
    if len(set(times)) < len(times):
        return None
    return sorted(range(len(times)), key=times.__getitem__)


def _times(stems: list[tuple[Any, ...]]) -> list[float] | None:
    """Each label's time, if all have one number in the same unit, or a word such as "baseline"."""
    numbered = [stem for stem in stems if stem not in _BEFORE_THE_START]
    numbers = [[token for token in stem if isinstance(token, float)] for stem in numbered]
    units = {tuple(token for token in stem if isinstance(token, str)) for stem in numbered}
    if len(units) != 1 or any(len(found) != 1 for found in numbers):
        return None
    # Negative times lie before the start too, and only the baseline has a known place among them.
    has_run_in = any(found[0] < 0 for found in numbers)
    named = {("baseline",): 0.0} if has_run_in else _BEFORE_THE_START
    if len(numbered) + sum(stem in named for stem in stems) < len(stems):
        return None
    remaining = (found[0] for found in numbers)
    return [named[stem] if stem in named else next(remaining) for stem in stems]


def _crosses_new_year(times: list[float]) -> bool:
    """Whether these are months or weeks that start again from 1, as in 11, 12, 1, 2."""
    falls = [(a, b) for a, b in itertools.pairwise(times) if b < a]
    if len(falls) != 1:
        return False
    before, after = falls[0]
    return before in _LAST_OF_THE_YEAR and after == 1 and times[-1] < times[0]


def is_alphabetical(labels: tuple[Any, ...]) -> bool:
    """Whether these are three or more words in the order that a pivot leaves."""
    words = [str(label[-1] if isinstance(label, tuple) else label) for label in labels]
    are_words = any(isinstance(t, str) and len(t) > 1 for stem in _stems(labels) for t in stem)
    return len(words) > 2 and words == sorted(words) and (are_words or _has_numbers(words))


def _has_numbers(words: list[str]) -> bool:
    return any(character.isdigit() for word in words for character in word)


def refuse_occasions_out_of_order(subject: str, labels: Names, consequence: str) -> None:
    """Raises if the labels look out of order, for a call that takes the columns as they stand."""
    if labels is None or len(labels) < 3:
        return
    order = order_in_time(labels)
    is_suspect = is_alphabetical(labels) if order is None else order != sorted(order)
    if is_suspect:
        raise ValueError(
            f"{subject} has its occasions in the order {list(labels[:12])}, which may not be "
            f"their order in time, and {consequence}. Put the columns in order; or, if they are, "
            "number them or pass .to_numpy()."
        )
