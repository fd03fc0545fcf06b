"""Runs the benchmarks, each in its own process, and writes the tables of docs/results.md.

`python -m benchmarks speed copula` runs some of them, and only prints their rows.
"""

import re
import sys

from benchmarks import (
    estimation,
    first_calls,
    likelihoods,
    matching,
    populations,
    sampling,
    studies,
)
from benchmarks.harness import ROOT, isolated, machine

COLUMNS = ["Work", "jaxord", "First call", "Against", "Result", "Target"]
KAISER = [
    "d",
    "k",
    "Method",
    "Time",
    "First call",
    "Mean corr. error",
    "Largest",
    "Mean prob. error",
    "Target",
]
HEADLINES = (matching.speed, estimation.polychoric, sampling.copula, studies.power)
SECTIONS = [
    ("First calls, float32", COLUMNS, False, [first_calls.first_calls]),
    (
        "Matching and estimation, float64",
        COLUMNS,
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
    (
        "Sampling about 1e7 values, float32",
        COLUMNS,
        False,
        [
            sampling.copula,
            sampling.other_models,
            sampling.second_core,
            populations.population_sampling,
        ],
    ),
    (
        "Size and studies, float32",
        COLUMNS,
        False,
        [sampling.sizes, estimation.long_tables, studies.power, studies.stream, studies.checkpoint],
    ),
    (
        "Conditioning, likelihoods and the t copula, float32",
        COLUMNS,
        False,
        [
            likelihoods.rectangles,
            likelihoods.conditional,
            likelihoods.factor_likelihood,
            likelihoods.joint_fit,
            likelihoods.student,
        ],
    ),
    ("Populations, float64, compilation included", COLUMNS, True, [populations.reach]),
    ("Kaiser's study: build the model and draw a million rows", KAISER, False, [sampling.kaiser]),
]


def main(chosen):
    known = [function.__name__ for *_, functions in SECTIONS for function in functions]
    if set(chosen) - set(known):
        raise SystemExit(f"Choose from: {' '.join(known)}")
    lines = []

    def emit_row(cells):
        """The last cell is our own pass mark, which is printed and is not for the manual."""
        lines.append(f"| {' | '.join(cells[:-1])} |")
        print(f"{lines[-1]} {cells[-1]} |", flush=True)

    lines.append(f"Measured on: {isolated(machine)}.")
    for title, columns, float64, functions in SECTIONS:
        if functions := [f for f in functions if not chosen or f.__name__ in chosen]:
            lines.append(f"\n### {title}\n")
            emit_row(columns)
            emit_row(["---"] * len(columns))
        for function in functions:
            runs = [
                isolated(function, float64=float64)
                for _ in range(3 if function in HEADLINES else 1)
            ]
            for versions in zip(*runs, strict=True):
                emit_row(sorted(versions, key=figure)[len(runs) // 2])
    if not chosen:
        page = ROOT / "docs" / "results.md"
        start = page.read_text("utf-8").partition("Measured on: ")[0]
        page.write_text(start + "\n".join(lines) + "\n", "utf-8")


def figure(cells):
    found = re.match(r"[\d.]+", cells[4].replace(",", ""))
    return float(found[0]) if found else 0


if __name__ == "__main__":
    main(sys.argv[1:])
