"""The columns that a formula makes of a frame, for drawing and for fitting alike.

formulaic evaluates the formula. We read the columns first, so that it sees clean ones: wide
numbers, and factors whose levels are in the order that they have everywhere else in jaxord.
"""

import contextlib
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxord._base.errors import import_extra
from jaxord._reading import text
from jaxord._reading.covariates import read_numbers_or_levels
from jaxord._reading.frames import is_number, read_vector
from jaxord._reading.labels import canonical
from jaxord._runtime.platform import check_fits

MOST_COLUMNS = 5000
_QUOTED = r"""`[^`]*`|'[^']*'|"[^"]*\""""
# A name in backticks or in Q(), other quoted text, or a word that is no function and no keyword.
_NAMES = re.compile(
    rf"""`([^`]*)`|\bQ\(\s*['"](.*?)['"]\s*\)|{_QUOTED}|(?<![\w.])([^\W\d][\w.]*+)(?!\s*=(?!=))"""
)


class Term(NamedTuple):
    """One term of a formula, such as `arm:week`.

    Attributes:
        name: How it is written.
        columns: The names of its columns.
        values: Those columns, with NaN in a row that lacks any variable of the formula.
        has_levels: Whether a factor is among its parts.
        degree: How many parts it has.
    """

    name: str
    columns: tuple[str, ...]
    values: Any
    has_levels: bool
    degree: int


class Formula(NamedTuple):
    """A parsed formula: the text of its response, if it has one, and formulaic's terms."""

    written: str
    response: str | None
    terms: Any

    @classmethod
    def of(cls, written: object) -> "Formula":
        formulaic = import_extra("formulaic", "formula")
        if not isinstance(written, str):
            raise ValueError(f"The formula must be text, such as '~ arm * week', not {written!r}.")
        bare = re.sub(rf"{_QUOTED}|I\(.*\)|{{.*}}", "", written)
        if "|" in bare:
            raise ValueError(
                f"The formula {written!r} has a bar. For (1 | id), pass cluster='id' and "
                "random_intercept=True."
            )
        with _explained(written, None):
            parsed = formulaic.Formula(with_powers(written))
        left = [factor.expr for term in getattr(parsed, "lhs", ()) for factor in term.factors]
        if len(left) > 1:
            raise ValueError(f"The formula {written!r} has several responses. Write I(a + b).")
        return cls(written, left[0] if left else None, getattr(parsed, "rhs", parsed))

    @property
    def has_intercept(self) -> bool:
        return any(term.degree == 0 for term in self.terms)

    def with_its_names(self, frame: Any, others: list[Any]) -> Any:
        """The frame with headers respelt, if only case or spaces part them from a wanted name."""
        parts = [*_expressions(self.terms), *filter(None, [self.response])]
        named = (x for each in others for x in (each if isinstance(each, list) else [each]))
        wanted = {*parts, *_words(parts), *(x for x in named if isinstance(x, str))}
        absent = {canonical(name): name for name in sorted(wanted) if name not in frame}
        spare = [name for name in frame.columns if name not in wanted]
        keys = list(map(canonical, spare))
        pairs = zip(spare, keys, strict=True)
        return frame.rename(
            columns={x: absent[key] for x, key in pairs if key in absent and keys.count(key) == 1}
        )

    def variables(self, frame: Any) -> list[Any]:
        """The frame's columns that the right-hand side uses."""
        return variables_in(_expressions(self.terms), frame)

    def factors(self, cleaned: Any) -> list[Any]:
        """The columns that give indicators, by their type or by `C()`."""
        parts = _expressions(self.terms)
        return [x for x in cleaned if hasattr(cleaned[x], "cat") or _is_named_factor(x, parts)]

    def cleaned(self, frame: Any) -> Any:
        """Those columns, in the types that formulaic reads as the user means them."""
        parts = _expressions(self.terms)
        return type(frame)(
            {x: _cleaned(frame[x], parts) for x in self.variables(frame)}, frame.index
        )

    def evaluate(self, cleaned: Any, columns: list[Any]) -> list[Term]:
        """The terms, without the intercept. `columns` are all the frame's, for a message."""
        is_complete = cleaned.notna().all(axis=1).to_numpy()
        complete = cleaned[is_complete]
        self._check_size(complete)
        with _explained(self.written, columns):
            matrix = self.terms.get_model_matrix(complete, na_action="raise", output="numpy")
        values = np.full((len(cleaned), matrix.shape[1]), np.nan)
        values[is_complete] = matrix
        spec, terms = matrix.model_spec, []
        for term, places in spec.term_indices.items():
            names = tuple(spec.column_names[at] for at in places)
            has_levels = any(factor in spec.factor_contrasts for factor in term.factors)
            name = ":".join(factor.expr for factor in term.factors)
            if term.degree:
                terms.append(Term(name, names, values[:, places], has_levels, term.degree))
        return terms

    def _check_size(self, frame: Any) -> None:
        """Refuses a design that is too large, before any of it is built."""

        def levels(part: str) -> int:
            if part in frame:
                return len(frame[part].cat.categories) if hasattr(frame[part], "cat") else 1
            names = variables_in([part], frame) if part.startswith("C(") else []
            return len(frame[names].drop_duplicates()) if names else 1

        for term in self.terms:
            size = math.prod(levels(factor.expr) for factor in term.factors)
            if size > MOST_COLUMNS:
                raise ValueError(
                    f"The term {term} has {size:,} levels, and the limit is {MOST_COLUMNS:,}. "
                    "Group them, or leave the term out."
                )
            check_fits(32.0 * len(frame) * size, f"The term {term}", "Group its levels.")


def with_powers(formula: str) -> str:
    """The formula with `**` for `^`, which to Python is an exclusive or."""
    return re.sub(rf"({_QUOTED})|\^", lambda found: found[1] or "**", formula)


def spelling(name: object) -> str:
    """What names of columns and terms are compared by, since formulaic respells expressions."""
    return re.sub(r"[\s`]", "", str(name)).replace("^", "**").replace('"', "'")


def variables_in(parts: list[str], frame: Any) -> list[Any]:
    """The frame's columns that these names or expressions mention, even deep inside a call."""
    words = {*parts, *_words([part for part in parts if part not in frame])}
    words |= {word.partition(".")[0] for word in words if word not in frame}
    return [name for name in frame.columns if name in words]


def _words(parts: list[str]) -> Iterator[str]:
    for part in parts:
        for found in _NAMES.finditer(part):
            is_variable = found[3] and ("." in found[3] or not part[found.end() :].startswith("("))
            if found[1] or found[2] or is_variable:
                yield found[1] or found[2] or found[3]


def _expressions(terms: Any) -> list[str]:
    return [factor.expr for term in terms if term.degree for factor in term.factors]


def _is_named_factor(name: str, parts: list[str]) -> bool:
    return any(re.match(rf"C\(`?{re.escape(name)}`?[,)]", part) for part in parts)


@contextlib.contextmanager
def _explained(written: str, columns: list[Any] | None) -> Iterator[None]:
    errors = import_extra("formulaic", "formula").errors
    try:
        with np.errstate(all="ignore"):
            yield
    except (ValueError, TypeError, SyntaxError, errors.FormulaicError) as error:
        if columns is None:
            raise ValueError(f"The formula {written!r} cannot be read: {error}") from error
        raise ValueError(
            f"The formula {written!r} cannot be evaluated: {error}. It may name an absent column, "
            "give missing values, or use a function of R's: write C(x) for factor(x). The columns "
            f"are {columns[:30]}."
        ) from error


def _cleaned(column: Any, parts: list[str]) -> Any:
    """A column as wide numbers, or as a categorical, with NaN where it is missing."""
    pandas = import_extra("pandas", "formula")
    name, subject = column.name, f"Column {column.name!r}"
    vector = text.without_codes(read_vector(subject, column), ())
    is_named_factor = _is_named_factor(name, parts)
    labels = vector.labels
    if labels is not None and not vector.declared:
        if not all(isinstance(label, str) or is_number(label) for label in labels):
            if name not in parts:
                return column  # An expression can turn dates into numbers.
            raise ValueError(
                f"{subject} holds values such as {labels[0]!r}, each of which would get its own "
                f"coefficient. Convert dates to a number of days, or write C({name})."
            )
        numbers = np.mean([isinstance(text.match_key(label), float) for label in labels] or [True])
        if name in parts and 0.5 < numbers < 1:
            raise ValueError(
                f"{subject} holds numbers stored as text or objects. Convert it with "
                f"pandas.to_numeric, or write C({name}) if it is a factor."
            )
        if name in parts and numbers == 1:
            return read_numbers_or_levels(subject, column)[0]
        vector = text.merged(subject, vector, "Make it a categorical")
    if vector.labels is not None:
        codes = np.where(vector.missing, -1, vector.data)
        found = pandas.Categorical.from_codes(codes, vector.labels, ordered=vector.ordered)
        return found if is_named_factor or name in parts else np.asarray(found)
    values = vector.floats()
    # Flags count as 0 and 1, since Python would take their sum for an `or`.
    if vector.data.dtype == bool and (is_named_factor or any("~" in part for part in parts)):
        return pandas.array(vector.items(), "boolean") if vector.missing.any() else vector.data
    # Narrow integers would overflow in a product. Gaps must not turn the level 2 into 2.0.
    if vector.missing.any():
        are_codes = is_named_factor and np.all(values[~vector.missing] % 1 == 0)
        return pandas.array(values, "Int64") if are_codes else values
    is_small = np.abs(values).max(initial=0) < 2**12
    return (
        vector.data.astype(int)
        if vector.data.dtype.kind in "biu" and (is_named_factor or is_small)
        else values
    )
