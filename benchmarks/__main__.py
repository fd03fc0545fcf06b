"""Runs the benchmarks, each in its own process, and writes docs/results.md.

`python -m benchmarks speed copula` runs some of them, and only prints their rows.
"""

import sys

from benchmarks import estimation, matching, sampling, studies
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
    "Mean below 0.003",
]
SECTIONS = [
    (
        "Matching and estimation, float64",
        COLUMNS,
        True,
        [
            matching.speed,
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
        [sampling.copula, sampling.other_models],
    ),
    (
        "Start-up, size and studies, float32",
        COLUMNS,
        False,
        [sampling.first_result, sampling.sizes, studies.power, studies.stream, studies.checkpoint],
    ),
    ("Kaiser's study: build the model and draw a million rows", KAISER, False, [sampling.kaiser]),
]


def main(chosen):
    known = [function.__name__ for *_, functions in SECTIONS for function in functions]
    if set(chosen) - set(known):
        raise SystemExit(f"Choose from: {' '.join(known)}")
    lines = []

    def emit(text):
        lines.append(text)
        print(text, flush=True)

    def emit_row(cells):
        emit(f"| {' | '.join(cells)} |")

    emit("# Benchmark results\n")
    emit("Written by `make bench`; [Accuracy and speed](accuracy.md) has the method.")
    emit(f"\nMeasured on: {isolated(machine)}.")
    for title, columns, float64, functions in SECTIONS:
        if functions := [f for f in functions if not chosen or f.__name__ in chosen]:
            emit(f"\n## {title}\n")
            emit_row(columns)
            emit_row(["---"] * len(columns))
        for function in functions:
            for cells in isolated(function, float64=float64):
                emit_row(cells)
    if not chosen:
        (ROOT / "docs" / "results.md").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main(sys.argv[1:])
