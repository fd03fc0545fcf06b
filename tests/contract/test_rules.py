"""The rules that every entry of the table must keep, as far as they fit its arguments."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxord as jo
from tests.contract import spellings
from tests.contract.arguments import ROW, WORDS, Answers, Data, Fixed, Measurements, Weights
from tests.contract.entries import Outcome, assert_same, differences, listen
from tests.contract.spellings import arranged, with_labels, written
from tests.contract.table import TABLE
from tests.support import KEY, finite_difference, polars, tolerance

RULES = {}
WEIGHTS = ("counts", "sampling_weights", "expected_counts")
TAKE_SCORES = ("fit", "analysis.t_test", "analysis.mann_whitney", "analysis.signed_rank")
SAMPLERS = ("match", "urn_", "binary_conversion", "regression.", "analysis.maximize")


def rule(name, fits):
    """Runs a test on each entry that it fits, unless the entry says why not."""
    RULES[name] = fits
    entries = [entry for entry in TABLE if fits(entry) and name not in entry.exempt]
    return pytest.mark.parametrize("entry", entries, ids=lambda entry: entry.name)


def has(kind):
    return lambda entry: bool(entry.of_kind(kind))


def valid_outcome(entry):
    outcome = entry.run()
    assert not outcome.said, f"Clean input: {outcome.said}"
    assert np.all(outcome.numbers.get("ok", 1) == 1)
    return outcome


def labelled_arguments(entry):
    return {name: x for name, x in entry.arguments.items() if any(x.axes) and len(x.axes) <= 2}


def shuffle(rng, size):
    order = rng.permutation(size)
    return order[::-1] if np.all(np.diff(order) > 0) else order


@rule("labels", labelled_arguments)
@pytest.mark.parametrize("library", ["pandas", "polars", "Arrow"])
def test_shuffling_what_is_labelled_changes_nothing(entry, library):
    if library == "polars":
        polars()
    for rng in map(np.random.default_rng, range(2)):
        first, shuffled, plain = {}, {}, {}
        for name, argument in labelled_arguments(entry).items():
            orders = [
                axis and shuffle(rng, size)
                for axis, size in zip(argument.axes, argument.value.shape, strict=True)
            ]
            # Of a square matrix, the columns lead.
            for place, axis in reversed(list(enumerate(argument.axes))):
                leading = first.setdefault(axis, orders[place])
                if axis and axis.is_index and library != "pandas":
                    orders[place] = leading
            shuffled[name] = with_labels(argument, orders, library)
        for name, argument in entry.arguments.items():
            orders = [
                first.get(axis) if axis and axis.orders_result else None for axis in argument.axes
            ]
            plain[name] = arranged(argument, orders)
        expected = entry.run(**plain)
        assert not expected.said
        assert_same(entry.run(**plain | shuffled), expected, "Shuffled")


def blanks(argument, seed=0):
    return np.random.default_rng(seed).random(argument.value.shape) < 0.15


def scale_of(entry):
    return list(WORDS[: 1 + max(x.value.max() for x in entry.of_kind(Answers).values())])


@rule("nulls", has(Data))
def test_every_null_is_missing(entry):
    for name, argument in entry.of_kind(Data).items():
        expected = entry.run(**{name: written(argument, spellings.with_nan, blanks(argument))})
        for what, spell in spellings.NULLS.items():
            found = entry.run(**{name: written(argument, spell, blanks(argument))})
            assert not differences(found, expected), (name, what, found, expected)
            assert bool(found.said) == bool(expected.said), (name, what, found.said)


def with_rows(entry, rows):
    chosen = {name: x for name, x in entry.arguments.items() if x.axes[:1] == (ROW,)}
    return {name: argument.value[rows] for name, argument in chosen.items()}


def is_estimator(entry):
    return any(argument.axes[0] == ROW for argument in entry.of_kind(Data).values())


@rule("empty rows", is_estimator)
def test_an_empty_row_is_no_row(entry):
    for name, argument in entry.of_kind(Data).items():
        if argument.axes[0] == ROW:
            kept, emptied = np.arange(len(argument.value)) % 9 > 0, argument.value.astype(float)
            emptied[~kept] = np.nan
            assert_same(entry.run(**{name: emptied}), entry.run(**with_rows(entry, kept)), name)


@rule("missing codes", has(Answers))
def test_a_code_for_no_answer_is_missing_or_is_refused(entry):
    def respelt(spell):
        answers = entry.of_kind(Answers).items()
        return {name: written(x, spell, blanks(x, seed)) for seed, (name, x) in enumerate(answers)}

    expected = entry.run(**respelt(spellings.with_nan))
    for code, spell in spellings.missing_codes(scale_of(entry)).items():
        if code != -1 or not entry.name.startswith(TAKE_SCORES):
            assert_same_or_refused(entry, entry.run(**respelt(spell)), expected, code)
        if entry.takes("missing"):
            named = entry.run(**respelt(spell), missing=[code])
            assert_same_or_named(entry, named, expected, code, must_take=code != "Don't know")


def assert_same_or_refused(entry, found, expected, what):
    """No warning excuses another answer. A likelihood refuses by minus infinity."""
    is_impossible = "log_prob" in entry.name or entry.name == "numpyro.distribution"
    if found.numbers is not None and not (is_impossible and found.has_failed(valid_outcome(entry))):
        assert_same(found, expected, what)


def assert_same_or_named(entry, found, expected, what, must_take=False):
    """The answer of the codes, or else an error that names an argument or a column."""
    if must_take or found.numbers is not None:
        assert_same(found, expected, what)
    else:
        names = "|".join([*entry.of_kind(Answers), r"(item|week) \d", r"(Column|Variable) \d"])
        assert re.search(rf"\b({names})\b", found.said), f"{what}: {found.said}"


def answers_as(entry, spell):
    return {name: written(argument, spell) for name, argument in entry.of_kind(Answers).items()}


@rule("types", has(Answers))
def test_categoricals_give_the_answer_of_their_codes(entry):
    expected = valid_outcome(entry)
    for what, spell in (spellings.NUMBERS | spellings.labelled(scale_of(entry))).items():
        found = entry.run(**answers_as(entry, spell))
        assert_same_or_named(entry, found, expected, what, must_take=what in spellings.NUMBERS)


@rule("text", has(Answers))
def test_text_never_goes_by_alphabet(entry):
    expected = valid_outcome(entry)
    for what, spell in spellings.UNORDERED.items():
        given = answers_as(entry, spell)
        if entry.takes("levels"):
            assert_same(entry.run(**given, levels=scale_of(entry)), expected, what)
        if not entry.takes("nominal"):  # Such a function has a use for text without an order.
            assert_same_or_named(entry, entry.run(**given), expected, what)


@rule("shifted codes", has(Answers))
@pytest.mark.parametrize("shift", [1, -1, -2])
def test_shifted_codes_give_the_answer_of_the_codes(entry, shift):
    expected = valid_outcome(entry)
    shifted = {name: x.value + shift for name, x in entry.of_kind(Answers).items()}
    found = entry.run(**shifted)
    if found.numbers and np.isneginf(np.ravel(found.numbers.get("estimate", 0))[0]):
        # Codes from 1 leave the first category empty, which only adds an infinite intercept.
        found = found._replace(
            numbers={k: x[1:] if x.ndim else x for k, x in found.numbers.items()}
        )
    assert_same_or_refused(entry, found, expected, shift)


@rule("weights", has(Weights))
def test_whole_weights_repeat_rows_and_zero_drops_them(entry):
    ((name, weights),) = entry.of_kind(Weights).items()
    counts, only = weights.value.astype(int), ["estimate"] if weights.sampling else None
    repeated = with_rows(entry, np.repeat(np.arange(len(counts)), counts)) | {name: None}
    assert_same(valid_outcome(entry), entry.run(**repeated), "Repeated", only=only)

    # Not even an outlier may leave a trace. A count of 0 does declare a response's category.
    kept, dropped = np.arange(len(counts)) % 9 > 0, with_rows(entry, np.arange(len(counts)))
    dropped[name][~kept] = 0
    for key, argument in entry.of_kind(Data).items():
        if key != "y" or isinstance(argument, Measurements):
            dropped[key][0] = 1e6 if isinstance(argument, Measurements) else len(WORDS)
    assert_same(entry.run(**dropped), entry.run(**with_rows(entry, kept)), "A weight of zero")


def sampling_weights_of(entry):
    """The name under which the entry takes sampling weights, if it does."""
    for name, weights in entry.of_kind(Weights).items():
        return name if weights.sampling else entry.takes("sampling_weights") and "sampling_weights"
    return None


@rule("sampling weights", sampling_weights_of)
def test_the_scale_of_sampling_weights_does_not_matter(entry):
    ((name, weights),) = entry.of_kind(Weights).items()
    whole, scaled = (
        entry.run(**{name: None} | {sampling_weights_of(entry): weights.value / divisor})
        for divisor in (1, 7e3)
    )
    if entry.name != "analysis.cfa":  # It weights each correlation by its variance.
        assert_same(whole, valid_outcome(entry), "As counts", only=["estimate"])
    assert_same(scaled, whole, "Rescaled")


def orders_of_rows(entry):
    """A shuffle, and the rows sorted by each argument, as in a table of counts."""
    rows = [x.value for x in entry.arguments.values() if x.axes[:1] == (ROW,)]
    by_each = [np.lexsort(x.reshape(len(x), -1).T[::-1]) for x in rows]
    return [np.random.default_rng(0).permutation(len(rows[0])), *by_each]


@rule("row order", lambda entry: is_estimator(entry) or has(Weights)(entry))
def test_reordering_rows_changes_nothing(entry):
    """With each kind of weight, as fractions whose total is whole, like a model's own."""
    own = next(iter(entry.of_kind(Weights)), None)
    kinds = {own, *filter(entry.takes, WEIGHTS)} if own else {None}

    def run(rows, kind):
        arguments = with_rows(entry, rows)
        if own is None:
            return entry.run(**arguments)
        weights = arguments[own] + np.sin(rows) / 2
        return entry.run(**arguments | {own: None} | {kind: 200 * weights / weights.sum()})

    first, *others = orders_of_rows(entry)
    for kind in kinds - ({"sampling_weights"} if "sampling weights" in entry.exempt else set()):
        expected = run(first, kind)
        assert expected.numbers is not None, (kind, expected.said)
        for rows in others:
            assert_same(run(rows, kind), expected, kind, tolerance=1e-6)


def traced_values(entry):
    return {name: x.value for name, x in entry.arguments.items() if not isinstance(x, Fixed)}


def cases_of(entry):
    """The valid arguments; those that must fail; and those that may. Each is named."""
    changes = [("valid", {})] + [(f"invalid {list(change)}", change) for change in entry.fails_with]
    for name, argument in entry.arguments.items():
        changes += [(f"invalid {name}", {name: value}) for value in argument.invalid()]
        changes += [(f"awkward {name}", {name: value}) for value in argument.awkward()]
    return [(what, traced_values(entry) | change) for what, change in changes]


def assert_agrees_with_eager_calls(entry, cases, outcomes, dtype):
    """Eager calls are made in float64. On awkward values, float32 need only agree on what fails."""
    valid = valid_outcome(entry)
    for (what, values), found in zip(cases, outcomes, strict=True):
        eager = entry.run(**values, **entry.when_traced)
        failed = eager.has_failed(valid)
        assert failed or not what.startswith("invalid"), (what, eager)
        assert found.has_failed(valid) == failed, (what, found, eager)
        if not failed and (what == "valid" or dtype is np.float64):
            assert not differences(found, eager, tolerance(dtype, 1e-7, 2e-4)), (what, found, eager)


@rule("float32", is_estimator)
def test_float32_and_float64_agree_on_what_fails(entry):
    with jax.enable_x64(False):
        outcomes = [entry.run(**values, **entry.when_traced) for _, values in cases_of(entry)]
    assert_agrees_with_eager_calls(entry, cases_of(entry), outcomes, np.float32)


@functools.cache
def compiled(entry):
    """One program gives the numbers under `jit`, and the gradient of a random sum of them."""
    rng, valid = np.random.default_rng(0), valid_outcome(entry).numbers
    finite = {name: np.flatnonzero(np.isfinite(array)) for name, array in valid.items()}
    factors = {name: rng.normal(size=len(places)) for name, places in finite.items()}

    def total(values):
        numbers = entry.numbers(**values, **entry.when_traced)
        terms = (jnp.ravel(numbers[name])[finite[name]] @ factors[name] for name in valid)
        return sum(terms), numbers

    if not is_differentiable(entry) or "gradient" in entry.exempt:
        return jax.jit(lambda values: (total(values), None))
    return jax.jit(jax.value_and_grad(total, has_aux=True, allow_int=True))


def is_traceable(entry):
    return "traced" not in entry.exempt


def is_differentiable(entry):
    return is_traceable(entry) and any(x.dtype.kind == "f" for x in traced_values(entry).values())


@rule("traced", lambda entry: True)
def test_jit_agrees_with_an_eager_call(entry):
    outcomes = [Outcome(compiled(entry)(values)[0][1]) for _, values in cases_of(entry)]
    assert_agrees_with_eager_calls(entry, cases_of(entry), outcomes, np.float64)


@rule("gradient", is_differentiable)
def test_the_gradient_equals_finite_differences(entry):
    values, rng = traced_values(entry), np.random.default_rng(0)
    gradient = compiled(entry)(values)[1]
    for name in (name for name, value in values.items() if value.dtype.kind == "f"):
        direction = entry.arguments[name].direction(rng)
        expected = finite_difference(
            lambda x, name=name: compiled(entry)(values | {name: x})[0][0], values[name], direction
        )
        found = np.sum(np.asarray(gradient[name]) * direction)
        assert np.isclose(found, expected, 1e-5, 1e-7), (name, found, expected)


def belongs_in_a_study(entry):
    """Estimators, and what builds a model or draws from one."""
    draws = "sample" in entry.name or entry.name.startswith(SAMPLERS)
    return is_traceable(entry) and (is_estimator(entry) or draws)


@rule("vmap", lambda entry: is_traceable(entry) and not belongs_in_a_study(entry))
def test_vmap_adds_an_axis(entry):
    valid = valid_outcome(entry).numbers
    pairs = jax.tree.map(lambda x: np.stack([x, x]), traced_values(entry))
    mapped = jax.vmap(lambda values: entry.numbers(**values, **entry.when_traced))
    with jax.enable_x64(False):
        found = jax.eval_shape(mapped, pairs)
    for name, array in valid.items():
        assert found[name].shape == (2, *array.shape), name


@rule("study", belongs_in_a_study)
def test_a_study_in_float32_agrees_with_an_eager_call(entry):
    """Data that an eager call refuses stop it, and the other cases run side by side."""
    data = entry.of_kind(Data | Weights)

    def is_mistake(values):
        is_changed = any(values[name] is not x.value for name, x in data.items() if name in values)
        return is_changed and entry.run(**values, **entry.when_traced).numbers is None

    cases = [case for case in cases_of(entry) if not is_mistake(case[1])]
    valid_outcome(entry)  # An eager call comes first, for an entry that keeps a fit from it.
    found = study_of(entry, [values for _, values in cases])
    assert found.numbers is not None, found.said
    outcomes = [Outcome({k: x[i] for k, x in found.numbers.items()}) for i in range(len(cases))]
    assert_agrees_with_eager_calls(entry, cases, outcomes, np.float32)

    for name, answers in entry.of_kind(Answers).items():
        negative = traced_values(entry) | {name: answers.with_entry(-1)}
        if is_mistake(negative):
            stopped = study_of(entry, [traced_values(entry)] * (len(cases) - 1) + [negative])
            assert stopped == entry.run(**negative, **entry.when_traced)


def study_of(entry, cases):
    """Its key picks a replication's case, so the study maps the call over them with `vmap`."""
    stacked = jax.tree.map(lambda *x: np.stack(x), *cases)
    with jax.enable_x64(False):
        marks = first_words_of_keys()[: len(cases)]

        def replicate(key):
            case = jnp.argmax(jax.random.key_data(key)[0] == marks)
            values = jax.tree.map(lambda each: jnp.asarray(each)[case], stacked)
            return entry.numbers(**values, **entry.when_traced)

        return listen(lambda: jo.study(KEY, replicate, reps=len(cases))[0])


@functools.cache
def first_words_of_keys():
    return np.array([jax.random.key_data(jax.random.fold_in(KEY, r))[0] for r in range(32)])


def test_every_exemption_is_from_a_rule_that_would_fit():
    for entry in TABLE:
        for name, reason in entry.exempt.items():
            assert RULES[name](entry) and reason.endswith("."), (entry.name, name)
