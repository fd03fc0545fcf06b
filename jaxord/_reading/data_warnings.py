"""The warnings about data that traced code can give too.

A concrete call warns at once. A traced one leaves a note, and a study warns when it has run.
"""

from typing import NamedTuple

from jaxord._base.arrays import AnyArray, Flags, numpy_unless_traced
from jaxord._base.errors import warn
from jaxord._base.notes import Note, note
from jaxord._base.placement import is_traced
from jaxord._runtime.control import warn_of_derivative


class DataWarning(NamedTuple):
    """A warning, and when a study gives it.

    Attributes:
        message: The warning, with its remedy.
        unless_refuted: A note that every replication of a study must have, or there is no warning.
            One small sample can look suspicious by chance, and the others then show that it is not.
        least_share: The study warns only if more than this share of its replications would.
    """

    message: str
    unless_refuted: Note = Note(0)
    least_share: float = 0.0


DATA_WARNINGS = {
    Note.MINUS_ONE_AS_SCORE: DataWarning(
        "The samples are whole numbers whose least value is -1, which is how jaxord marks a missed "
        "visit, but it was taken as a score. Pass missing=-1 if it is missing, or missing=() if it "
        "is a score.",
        Note.NOTHING_BELOW_MINUS_ONE,
    ),
    Note.CENTRED_SCALE: DataWarning(
        "The answers are -1, 0 and 1, like a scale of three, but -1 was taken as missing. If it is "
        "an answer, add 1 to them all. If it is missing, write NaN or pass missing=-1.",
        Note.NOTHING_ABOVE_ONE,
    ),
    Note.FRACTIONAL_WEIGHTS: DataWarning(
        "weights= are not whole numbers, and the rows are no table of counts, but each weight was "
        "taken as a number of observations, so their scale sets the standard errors. Give survey "
        "or inverse-probability weights to a regression as sampling_weights=."
    ),
    Note.FEW_CLUSTERS: DataWarning(
        "There are fewer than 20 clusters, with which plain sandwich errors are too small, and "
        'tests reject too often. Use errors="kauermann-carroll", with a t test such as '
        "fit.test(name, df=clusters - 2)."
    ),
    Note.LONE_CLUSTER: DataWarning(
        "A single cluster or row decides some estimate, as when only one is treated. Its residuals "
        "are then zero, so the sandwich leaves its variance out, and that error is too small. Use "
        "more of them, or a model of the variance."
    ),
    Note.LARGE_DEVIATION: DataWarning(
        "The random intercept's standard deviation is so large that the quadrature is rough, and "
        "the estimates may depend on it. Up to 10, nodes=100 will do. Otherwise leave out "
        "random_intercept, and use the robust errors.",
        least_share=0.1,
    ),
    Note.EMPTY_CELL: DataWarning(
        "A pair of items has an empty cell that could well be empty by chance, because a category "
        "is rare. Its correlation comes from the empty-cell correction rather than from the data. "
        "Drop the rare items, or use more rows.",
        least_share=0.01,
    ),
}


def warn_if(what: Note, raised: Flags) -> None:
    """Gives the warning if `raised` is true, or leaves its note if `raised` is traced."""
    if is_traced(raised):
        note(what, raised)
    elif raised:
        warn(DATA_WARNINGS[what].message)


def warn_of_derivative_in_response(name: str, values: object) -> None:
    """Warns if anything differentiates values of which only the categories or ranks are used."""
    warn_of_derivative(
        values,
        f"A derivative reaches {name}, as it does from sample_relaxed, but only the categories or "
        "the ranks of those values are used, so the derivative through them is lost, and counts as "
        "zero. Fit the rows of model.outcomes() with their probabilities as weights=, or take "
        "differences on shared keys. If zero is what you mean, wrap the values in "
        "jax.lax.stop_gradient.",
    )


def warn_of_minus_one_as_score(scores: AnyArray) -> None:
    """Warns if the scores are whole numbers from -1, which may then mark a missed visit."""
    xp = numpy_unless_traced(scores)
    nothing_below = ~xp.any(scores < -1)
    suspicious = nothing_below & xp.any(scores == -1)
    if scores.dtype.kind == "f":
        suspicious &= xp.all(xp.isnan(scores) | (scores == xp.round(scores)))
    note(Note.NOTHING_BELOW_MINUS_ONE, nothing_below)
    warn_if(Note.MINUS_ONE_AS_SCORE, suspicious)


def warn_of_centred_scale(codes: AnyArray) -> None:
    """Warns if the codes run from -1 to 1, so that -1 may be an answer rather than missing."""
    xp = numpy_unless_traced(codes)
    nothing_above = ~xp.any(codes > 1)
    note(Note.NOTHING_ABOVE_ONE, nothing_above)
    warn_if(Note.CENTRED_SCALE, nothing_above & xp.any(codes == -1) & xp.any(codes == 1))
