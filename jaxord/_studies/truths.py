"""Reading the true values of a row's quantities."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxord._base.aliases import Numbers
from jaxord._base.limits import check_nesting
from jaxord._reading.frames import index_of, is_frame, native_columns, plain_list
from jaxord._reading.labels import row_labels
from jaxord._reading.numbers import read_floats
from jaxord._studies.design import Row
from jaxord._studies.quantities import Part
from jaxord.analysis._results import DerivedFit

Truth: TypeAlias = Numbers | Mapping[Any, Any]
TruthOfRow: TypeAlias = Truth | Callable[..., Truth] | None
_Target: TypeAlias = tuple[int, np.ndarray]  # A part, and the places of some of its quantities.


def read_truths(
    truth: TruthOfRow, row: Row, parts: list[Part], of_all_rows: Sequence[Part] = ()
) -> list[np.ndarray | None]:
    """Each part's true values, with NaN for those that are not known; `None` if none is.

    A name may stand for a quantity that only other rows have.
    """
    given = _call_with_row(truth, row) if callable(truth) else truth
    check_nesting("truth", given)
    values = [np.full(part.size, np.nan) for part in parts]
    found = []
    for name, value in _entries(_for_row(given, row) if is_frame(given) else given, ()):
        targets = _targets(name, parts)
        if not targets and not _targets(name, of_all_rows):
            shown = [quantity for part in parts for quantity in part.quantities][:20]
            raise ValueError(f"truth names {'.'.join(name)!r}, but the quantities are {shown}.")
        found.append((value, targets))
    # Whatever is named more exactly comes later, and wins.
    for value, targets in sorted(found, key=lambda pair: -sum(len(t[1]) for t in pair[1])):
        for (position, places), share in _shared_out(value, targets, parts):
            values[position][places] = _spread(share, parts[position], places)
    return [None if np.isnan(known).all() else known for known in values]


def _call_with_row(function: Callable[..., Truth], row: Row) -> Truth:
    """Calls a truth with those of the row's factors that its arguments name."""
    parameters = inspect.signature(function).parameters
    everything = any(one.kind is one.VAR_KEYWORD for one in parameters.values())
    named = {name: value for name, value in row.values.items() if everything or name in parameters}
    try:
        inspect.signature(function).bind(**named)
    except TypeError as error:
        raise ValueError(
            f"truth is called with the row's factors by name, {list(row.values)}, but {error}."
        ) from None
    return function(**named)


def _for_row(frame: Any, row: Row) -> Any:
    """The true values that a frame gives for one row of the design, as a dict or a list."""
    index = index_of(frame)
    if index is not None and set(index.names) & set(row.labels):
        frame = frame.reset_index()
    columns = {name: plain_list(column) for name, column in native_columns(frame)}
    factors = {name: columns.pop(name) for name in row.labels if name in columns}
    lines = [
        at
        for at in range(frame.shape[0])
        if all(_is_level(levels[at], row.labels[name]) for name, levels in factors.items())
    ]
    texts = [name for name, items in columns.items() if all(isinstance(x, str) for x in items)]
    names: Sequence[Any] | None = None if factors else row_labels(frame)
    if len(texts) == 1:
        names = columns.pop(texts[0])
    # A long frame has a line for each quantity, and a wide one a column.
    if len(columns) == 1 and names and len({names[at] for at in lines}) == len(lines) > 0:
        return {names[at]: values[at] for values in columns.values() for at in lines}
    if len(lines) == 1 and list(columns) == list(range(len(columns))):
        return [values[lines[0]] for values in columns.values()]
    if len(lines) == 1:
        named = {name: values[lines[0]] for name, values in columns.items()}
        return named["truth"] if list(named) == ["truth"] else named
    if len(columns) == 1 and not factors and names is None and "truth" in columns:
        return columns["truth"]
    raise ValueError(
        f"truth is a frame with {len(lines)} lines for the row {row}. Give it a column for each "
        "factor that the truth depends on, and one for each quantity; or give a dict by name."
    )


def _is_level(given: object, label: object) -> bool:
    if isinstance(given, float) and isinstance(label, float):
        return bool(np.isclose(given, label, rtol=1e-6, atol=0))
    return bool(given == label)


def _entries(truth: Any, name: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    """The numbers in nested dicts and Series, each with the keys that lead to it."""
    if is_frame(truth):
        truth = _for_row(truth, Row({}, {}, {}))
    if not isinstance(truth, Mapping) and (labels := row_labels(truth)) is not None:
        if len(set(labels)) < len(labels):
            raise ValueError(f"truth repeats a label of {list(labels[:20])}. Give each once.")
        truth = dict(zip(labels, plain_list(truth), strict=True))
    if isinstance(truth, Mapping):
        for key, value in truth.items():
            yield from _entries(value, (*name, str(key)))
    elif isinstance(truth, list | tuple) and any(map(_has_names, truth)):
        for position, value in enumerate(truth):
            yield from _entries(value, (*name, str(position)))
    elif truth is not None:
        yield name, truth


def _has_names(truth: object) -> bool:
    return isinstance(truth, Mapping) or row_labels(truth) is not None


def _targets(name: tuple[str, ...], parts: Sequence[Part]) -> list[_Target]:
    """The quantities that a name stands for.

    It is tried as the path of a part, then as that of a group of parts, and last as the name of
    single quantities.
    """
    path = ".".join(name)

    def whole(chosen: list[int]) -> list[_Target]:
        return [(at, np.arange(parts[at].size)) for at in chosen]

    if name and (exact := [at for at, part in enumerate(parts) if part.path == path]):
        return whole(exact)
    inside = [at for at, part in enumerate(parts) if not name or part.path.startswith(f"{path}.")]
    if inside:
        return whole([at for at in inside if parts[at].is_estimate] or inside)
    above = ".".join(name[:-1])
    named = [
        (at, np.flatnonzero([name[-1] in spellings for spellings in _spellings(part)]))
        for at, part in enumerate(parts)
        if not above or f"{part.path}.".startswith(f"{above}.")
    ]
    return [(at, places) for at, places in named if len(places)]


def _spellings(part: Part) -> Iterator[tuple[str, ...]]:
    """The names by which each quantity can be meant."""
    bare = part.names * (part.size // len(part.names))
    return zip(part.quantities, part.local_names, bare, strict=True)


def _shared_out(truth: Any, targets: list[_Target], parts: list[Part]) -> list[tuple[_Target, Any]]:
    """Pairs each target with its true values.

    A list with a value for every quantity of several parts is cut up among them. Any other truth
    goes whole to each part, except those from `derive`, which estimate something else.
    """
    values, counts = read_floats("truth", truth), [len(places) for _, places in targets]
    if len(counts) > 1 and values.shape == (sum(counts),):
        return list(zip(targets, np.split(values, np.cumsum(counts)[:-1]), strict=True))
    direct = [each for each in targets if not isinstance(parts[each[0]].node, DerivedFit)]
    return [(target, truth) for target in direct or targets]


def _spread(truth: Any, part: Part, places: np.ndarray) -> np.ndarray:
    """Gives a truth one value for each of the part's quantities at `places`.

    It may be one number, a value for each, a value for each estimate of a batch of analyses, or an
    array that broadcasts to the part's shape.
    """
    given, count = read_floats("truth", truth), len(places)
    values = np.ravel(given)
    if count == part.size and given.ndim > 1:
        shape = (*part.batch, len(part.names)) if part.names != ("",) else part.batch
        if given.ndim == len(shape):
            if all(size in (1, whole) for size, whole in zip(given.shape, shape, strict=True)):
                return np.broadcast_to(given, shape).ravel()
            if values.size == count:
                raise ValueError(f"truth has shape {given.shape}, but the estimates have {shape}.")
    if len(values) not in (1, count, len(part.names) if count == part.size else 1):
        raise ValueError(
            f"truth has {len(values)} values, but there are {count} estimates: "
            f"{[part.quantities[at] for at in places[:20]]}. Give one for each, or a dict by name."
        )
    return np.resize(values, count)
