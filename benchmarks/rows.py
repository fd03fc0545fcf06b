"""The rows of the results page: times, their ratios, and our own pass marks."""

from typing import NamedTuple

from benchmarks.harness import Timing


class Row(NamedTuple):
    """A row that says from what size we are `ahead` belongs to the page's leading table."""

    work: str
    ours: str
    first: str
    against: str
    result: str
    mark: str = ""
    ahead: str = ""
    other: str = ""  # The same on another version of JAX.


def seconds(value):
    if value < 0.9995e-3:
        return f"{value * 1e6:.3g} µs"
    return f"{value * 1e3:.3g} ms" if value < 0.9995 else f"{value:.3g} s"


def two_digits(value):
    rounded = float(f"{value:.2g}")
    return f"{rounded:,.0f}" if rounded >= 10 else f"{rounded:g}"


def _best(ours):
    return ours.best if isinstance(ours, Timing) else ours


def row(work, ours, against, result, mark="", met=None):
    """`ours` is a `Timing`, a number of seconds, or text."""
    first = seconds(ours.first) if isinstance(ours, Timing) else ""
    shown = ours if isinstance(ours, str) else seconds(_best(ours))
    if met is not None:
        mark += " (met)" if met else " (missed)"
    return Row(work, shown, first, against, result, mark)


def speedup(work, ours, name, theirs, least=None):
    ratio = theirs / _best(ours)
    result = f"{two_digits(ratio)}x faster" if ratio >= 1 else f"{two_digits(1 / ratio)}x slower"
    mark = () if least is None else (f"at least {least:g}x", ratio >= least)
    return row(work, ours, f"{name}: {seconds(theirs)}", result, *mark)


def cost(work, ours, name, theirs, most=None):
    ratio = _best(ours) / theirs
    mark = () if most is None else (f"at most {most:g}x", ratio <= most)
    shown = f"{ratio:.2f}" if ratio < 2 else two_digits(ratio)
    return row(work, ours, f"{name}: {seconds(theirs)}", f"{shown}x the time", *mark)


def memory(work, found, most=None):
    """For what `measured` found. A work that ran once has only a first call."""
    timing, peak = Timing(*found["time"]), found["peak"]
    mark = () if most is None else (f"under {most:g} GB", peak < most)
    line = row(work, timing, "", f"peak {peak:.2f} GB", *mark)
    return line._replace(ours="") if timing.first == timing.best else line


def in_units(work, time, unit, most=None):
    mark = () if most is None else (f"at most {most:g} U", time <= most * unit)
    line = row(work, "", f"U = {seconds(unit)}", f"{time / unit:.2g} U", *mark)
    return line._replace(first=seconds(time))


def contest(work, ours, rivals, size, noun, marks=None):
    """A row for each rival. The fastest leads, and so does the next if the fastest beats us.

    `rivals` has their seconds for the same work, or `None` for one that is not installed. The work
    is `size` of what `noun` names, such as values or replications. We are ahead from the size at
    which the time that we save on each has paid for our compilation. A rival's own start is not
    counted.
    """
    marks, rows, leads = marks or {}, [], True
    compilation = max(ours.first - ours.best, 0)
    timed = {name: theirs for name, theirs in rivals.items() if theirs is not None}
    for name in sorted(timed, key=timed.get):
        line = speedup(work, ours.best, name, timed[name], marks.get(name))
        if leads:
            saved = (timed[name] - ours.best) / size
            ahead = f"{two_digits(max(compilation / saved, 1))} {noun}" if saved > 0 else "never"
            line = line._replace(first=seconds(compilation), ahead=ahead)
            leads = not rows and saved <= 0
        rows.append(line)
    absent = [name for name in rivals if name not in timed]
    return rows + [row(work, ours.best, name, "**skipped**: not installed") for name in absent]
