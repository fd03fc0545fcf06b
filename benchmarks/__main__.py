"""Runs the benchmarks, each in its own process, and writes the pages of their results.

`python -m benchmarks speed copula` runs some of them. Rows are kept in build/benchmarks, by the
version of JAX, and the pages are written whenever every benchmark has some there. They show this
run, and beside it the one on the oldest other version. One that fails leaves a row that says so,
and the others go on. A whole run that is stopped early keeps what it has measured.
"""

import collections
import json
import re
import subprocess
import sys
import time
from importlib.metadata import version

from benchmarks import (
    estimation,
    first_calls,
    fits,
    hot_paths,
    likelihoods,
    matching,
    populations,
    sampling,
    studies,
)
from benchmarks.harness import ROOT, isolated, machine
from benchmarks.rows import Row, row

KEPT = ROOT / "build" / "benchmarks" / version("jax")
PAGE, README = ROOT / "docs" / "results.md", ROOT / "README.md"
DETAILS = ROOT / "benchmarks" / "results.md"
COLUMNS = {
    "work": "Work",
    "ours": "jaxord",
    "first": "First call",
    "against": "Against",
    "result": "Result",
}
LEAD_COLUMNS = COLUMNS | {"first": "Compilation", "against": "Rival", "ahead": "Ahead from"}
# Each has its title, whether it runs in float64, and its benchmarks.
SECTIONS = [
    ("Control variates, float32", False, [studies.controls]),
    (
        "First calls, float32",
        False,
        [first_calls.first_calls, first_calls.first_exact, first_calls.first_fits],
    ),
    (
        "Matching and estimation, float64",
        True,
        [
            matching.speed,
            matching.other_speeds,
            matching.repair,
            matching.real_repair,
            matching.ragged,
            matching.scale,
            matching.large_repair,
            estimation.polychoric,
        ],
    ),
    ("Small problems in a loop, float32", False, [hot_paths.small_problem, hot_paths.loops]),
    (
        "Sampling about 1e7 values, float32",
        False,
        [
            sampling.copula,
            sampling.other_models,
            hot_paths.many_categories,
            sampling.kaiser,
            sampling.second_core,
            populations.population_sampling,
        ],
    ),
    (
        "Size and studies, float32",
        False,
        [
            sampling.sizes,
            estimation.long_tables,
            studies.power,
            studies.engine,
            studies.stream,
            studies.checkpoint,
            studies.summed,
        ],
    ),
    (
        "One replication of a study, in CPU time, float32",
        False,
        [studies.counts, fits.fits, fits.corrected_errors, fits.mixed_fits, fits.other_analyses],
    ),
    ("From cold, in CPU time, float32", False, [studies.sample_size]),
    (
        "Conditioning, likelihoods and other copulas, float32",
        False,
        [
            likelihoods.rectangles,
            likelihoods.conditional,
            likelihoods.regression_likelihood,
            likelihoods.factor_likelihood,
            likelihoods.joint_fit,
            likelihoods.student,
            likelihoods.mixture,
        ],
    ),
    (
        "Populations, float64, compilation included",
        True,
        [populations.reach, populations.every_table],
    ),
    ("The bivariate normal CDF, in CPU time", True, [hot_paths.bivariate]),
]
# These feed the leading table and the README, so they run first.
LEADING = [
    studies.controls,
    matching.speed,
    hot_paths.small_problem,
    sampling.copula,
    studies.power,
    studies.counts,
    fits.fits,
    fits.mixed_fits,
    fits.other_analyses,
    estimation.polychoric,
    likelihoods.rectangles,
    hot_paths.bivariate,
]
# The README repeats the leading rows whose work starts with these words.
IN_README = (
    "Monte Carlo error of the bias",
    "Match all",
    "Draw 1e7 values of 9 ",
    "A replication: the README's trial as counts",
    "A replication: proportional odds",
)


def main(chosen):
    in_float64 = {f: float64 for _, float64, functions in SECTIONS for f in functions}
    known = {function.__name__: function for function in [*LEADING, *in_float64]}
    if set(chosen) - set(known):
        return f"Choose from: {' '.join(known)}"
    KEPT.mkdir(parents=True, exist_ok=True)
    if not chosen:  # So that no figure of an earlier run can pass for a new one.
        for function in in_float64:
            keep(function, without_figures(function, "**not run**"))
    failed, start, measured_on = [], time.perf_counter(), isolated(machine)
    for name in chosen or known:
        if not run(known[name], in_float64[known[name]]):
            failed.append(name)
        if all(kept(function).exists() for function in in_float64):
            write_pages(measured_on)
    print(f"\nThat took {(time.perf_counter() - start) / 60:.1f} minutes.")
    return f"These failed: {' '.join(failed)}" if failed else 0


def run(function, float64):
    """Runs one benchmark, keeps and prints its rows, and says whether it succeeded."""
    start, succeeded = time.perf_counter(), True
    try:
        rows = isolated(function, float64=float64)
    except subprocess.CalledProcessError:  # Its process has printed why.
        rows, succeeded = without_figures(function, "**failed**"), False
    keep(function, rows)
    print(f"\n{function.__name__}, in {time.perf_counter() - start:.0f} s:")
    print(*map(line, rows), sep="\n", flush=True)
    return succeeded


def without_figures(function, why):
    return [row(f"The benchmark `{function.__name__}`", "", "", why)]


def keep(function, rows):
    kept(function).write_text(json.dumps(rows), "utf-8")


def kept(function, folder=None):
    return (folder or KEPT) / f"{function.__name__}.json"


def read_rows(path):
    return [Row(*cells) for cells in json.loads(path.read_text("utf-8"))] if path.exists() else []


def other_run():
    """The folder of the oldest other version of JAX that has been measured, if any has."""
    others = (folder for folder in KEPT.parent.glob("*/") if folder != KEPT)
    return min(
        others, key=lambda folder: [*map(int, re.findall(r"\d+", folder.name))], default=None
    )


def kept_rows(functions):
    """Each row, with the figures of the same work and rival on the other version."""

    def name(each):
        return each.work, re.sub(r"[\d.,]+", "", each.against.rpartition(":")[0])

    rows, other = [], other_run()
    for function in functions:
        beside = collections.defaultdict(list)
        for each in read_rows(kept(function, other)) if other else ():
            beside[name(each)].append(
                "; ".join(filter(None, (each.ours or each.first, each.result)))
            )
        for each in read_rows(kept(function)):
            rows.append(each._replace(other=(beside[name(each)] or [""]).pop(0)))
    return rows


def line(cells):
    return f"| {' | '.join(cells)} |"


def table(rows, columns):
    columns = columns | ({"other": f"On JAX {other_run().name}"} if other_run() else {})
    body = [[getattr(each, field) for field in columns] for each in rows]
    return "\n".join(map(line, [columns.values(), ["---"] * len(columns), *body]))


def write_pages(measured_on):
    write_results(measured_on)
    rows = kept_rows([studies.controls]) + [each for each in kept_rows(LEADING) if each.ahead]
    shown = table([each for each in rows if each.work.startswith(IN_README)], LEAD_COLUMNS)
    old = re.compile(r"^\| Work \|.*(\n\|.*)+", re.MULTILINE)
    README.write_text(old.sub(shown, README.read_text("utf-8")), "utf-8")


def write_results(measured_on):
    """Replaces the manual's table, and the other measurements from their first heading on."""
    lead, details = [], ""
    for title, _, functions in SECTIONS:
        rows = kept_rows(functions)
        lead += [each for each in rows if each.ahead]
        details += f"\n## {title}\n\n{table([each for each in rows if not each.ahead], COLUMNS)}\n"
    opening, _, rest = PAGE.read_text("utf-8").partition("Measured on: ")
    prose = rest[rest.index("\n## ") :]
    top = f"Measured on: {measured_on}.\n\n{table(lead, LEAD_COLUMNS)}\n"
    PAGE.write_text(opening + top + prose, "utf-8")
    DETAILS.write_text(DETAILS.read_text("utf-8").partition("\n## ")[0] + details, "utf-8")


if __name__ == "__main__":
    raise SystemExit(main(sys.argv[1:]))
