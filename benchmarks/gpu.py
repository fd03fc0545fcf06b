"""Compiles the programs of gpu_jobs.py for an H100, on a machine that has no GPU.

Nothing runs, so there are no times. It reports what each program would do, and fails if one does
not compile, exceeds a limit, or raises XLA's alarm about slow constant folding. It needs
`jax[cuda13]`; `make check-gpu` sets that up.

Launches and bytes are multiplied by each loop's trip count. A loop whose count depends on the data
counts once, and a conditional by its cheapest branch, so both are lower bounds. Bytes are those at
kernel boundaries, whether or not the cache would serve them. The device waits for the host at each
conditional, and at each step of a loop whose count depends on the data.
"""

import contextlib
import math
import os
import re
import sys
import tempfile
import time
from concurrent.futures import Future
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import jaxord as jo
from benchmarks.baseline import workload
from benchmarks.gpu_jobs import SIZES, Job, main_jobs, main_studies, other_jobs, other_studies
from benchmarks.harness import ROOT
from jaxord._studies.design import read_design
from jaxord._studies.engine.programs import BatchProgram
from jaxord._studies.engine.runner import Resources, Runner
from jaxord._studies.row_function import trace_rows
from jaxord._studies.study import make_jobs

H100 = """
gpu_device_info {
  cuda_compute_capability { major: 9 minor: 0 }
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  device_memory_size: 85000000000 memory_bandwidth: 3352000000000 l2_cache_size: 52428800
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
}
platform_name: "CUDA" runtime_version { major: 13 } dnn_version_info { major: 9 minor: 12 }
device_description_str: "NVIDIA H100 80GB HBM3"
"""
H100_BYTES = 0.75 * 85e9  # JAX takes three quarters of a card's memory.
ALARM = "Constant folding an instruction is taking"
OPTIONS = {
    "xla_gpu_autotune_level": 0,  # Tuning needs a device.
    # These save minutes, and change no launch or byte. The pass has nothing to do on one device.
    "xla_disable_hlo_passes": "all-gather-optimizer",
    "xla_gpu_disable_gpuasm_optimizations": True,
}
# An untuned Triton product can take minutes to compile, and LLVM's optimiser most of the remaining
# time, so only the main jobs have them.
QUICK = OPTIONS | {"xla_gpu_enable_triton_gemm": False, "xla_backend_optimization_level": 0}
COLUMNS = {
    "name": "Program",
    "launches": "Launches",
    "steps": "Loop steps",
    "bytes": "Bytes per value",
    "scratch": "Scratch, MB",
}
STUDY_COLUMNS = {
    "name": "Study",
    "count": "Replications a round",
    "launches": "Launches",
    "waits": "Waits for the host",
    "bytes": "Bytes per replication",
    "scratch": "Scratch, MB",
}
FREE = {
    "parameter",
    "constant",
    "tuple",
    "get-tuple-element",
    "bitcast",
    "opt-barrier",
    "after-all",
}
LINE = re.compile(r"\s+(?:ROOT )?(%\S+) = (.*?) ([a-z][a-z0-9\-]*)\((.*?)\)(?:, (.*))?$")


def _size(shape):
    """The bytes of a shape as XLA prints it, such as `(f32[3,4], pred[])`."""
    total = 0
    for kind, dims in re.findall(r"\b(pred|[a-z]+\d+)\[([\d,]*)\]", shape):
        bits = 8 if kind == "pred" else int(re.search(r"\d+", kind)[0])
        total += bits * math.prod(int(dim) for dim in dims.split(",") if dim)
    return total // 8


def _parse(text):
    """Maps each computation to {name: (bytes, opcode, operands, attributes)}."""
    computations = {}
    for line in text.splitlines():
        if head := re.match(r"(ENTRY )?(%\S+) \(.*\{$", line):
            body = computations["ENTRY" if head[1] else head[2]] = {}
        elif found := LINE.match(line):
            name, shape, opcode, operands, attributes = found.groups()
            body[name] = (
                _size(shape),
                opcode,
                re.findall(r"%[\w.\-]+", operands),
                attributes or "",
            )
    return computations


def _fusion_bytes(body, written):
    """A sliced input is read only where it is sliced, and an update writes only its own part."""

    def source(name):
        return source(body[name][2][0]) if body[name][1] == "bitcast" else name

    work = [
        (size, opcode, [*map(source, operands)])
        for size, opcode, operands, _ in body.values()
        if opcode != "bitcast"
    ]
    total = written + sum(
        body[operands[1]][0] - size
        for size, opcode, operands in work
        if opcode == "dynamic-update-slice"
    )
    for name, (size, opcode, _, _) in body.items():
        users = [user for user in work if name in user[2]]
        if opcode == "parameter" and not all(
            user[1] == "dynamic-update-slice" and user[2][0] == name for user in users
        ):
            partial = all(user[1] in ("dynamic-slice", "slice", "gather") for user in users)
            total += min(size, sum(user[0] for user in users)) if partial else size
    return max(total, 0)


def _cost(computations, name):
    """Launches, bytes, steps of loops, and waits for the host."""
    body, total = computations[name], np.zeros(4, np.int64)
    for size, opcode, operands, attributes in body.values():
        called = dict(re.findall(r"(\w+)=(%[\w.\-]+)", attributes))
        if opcode == "while":
            known = re.search(r'known_trip_count":\{"n":"(\d+)', attributes)
            once = _cost(computations, called["body"]) + np.array([0, 0, 1, 0])
            if known:
                total += int(known[1]) * once
            else:
                total += once + _cost(computations, called["condition"]) + (0, 0, 0, 1)
        elif opcode == "conditional":
            branches = re.findall(r"%[\w.\-]+", attributes.split("metadata=")[0])
            total += min(
                (_cost(computations, b) for b in branches if b in computations), key=lambda c: c[0]
            )
            total += (0, 0, 0, 1)
        elif opcode == "call":
            total += _cost(computations, called["to_apply"])
        elif opcode == "fusion":
            total += (1, _fusion_bytes(computations[called["calls"]], size), 0, 0)
        elif opcode not in FREE and not opcode.endswith("-done"):
            total += (1, size + sum(body[operand][0] for operand in operands), 0, 0)
    return total


def compile_for_gpu(function, arguments, options):
    """Compiles `function` for arguments shaped like these."""
    device = topologies.get_topology_desc(
        "h100", "cuda", target_config=H100, topology="1x1x1"
    ).devices[0]
    sharding = jax.sharding.NamedSharding(
        jax.sharding.Mesh([device], ("gpu",)), jax.sharding.PartitionSpec()
    )
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding),
        jax.eval_shape(lambda: arguments),
    )
    return jax.jit(function).lower(*shapes).compile(options)


@contextlib.contextmanager
def fault_if_folding_is_slow(name, faults):
    """XLA logs its alarm from C++, so it is read from the process's own stream of errors."""
    with tempfile.TemporaryFile("w+") as log:
        original = os.dup(2)
        os.dup2(log.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(original, 2)
            os.close(original)
            log.seek(0)
            sys.stderr.write(text := log.read())
    if ALARM in text:
        faults.append(f"{name}: XLA folds constants slowly")


def compile_study(job, options):
    """The program that the engine would run, and how many replications a round of it has."""
    programs = []

    def start_compiling(function, arguments, **_):
        programs.append(compile_for_gpu(function, arguments, options))
        future = Future()
        future.set_result(BatchProgram(programs[-1], []))
        return future

    key, rows = jax.random.key(0), read_design(job.design)
    with (
        mock.patch("jaxord._studies.engine.runner.start_compiling", start_compiling),
        mock.patch("jaxord._runtime.platform._device_memory", return_value=H100_BYTES),
    ):
        jobs = make_jobs(
            key, job.replicate, rows, trace_rows(job.replicate, key, rows), job.reps, keep=job.keep
        )
        runner = Runner(
            key, jobs, Resources(None, None, workers=2, compilers=None, memory=H100_BYTES)
        )
        runner.wait()
    return programs[-1], runner.plan.width * runner.plan.jobs


def measure(job, options, faults):
    """What the job's program does. The limits that it exceeds are added to `faults`."""
    with fault_if_folding_is_slow(job.name, faults):
        if isinstance(job, Job):
            compiled, count = compile_for_gpu(job.function, job.arguments, options), job.values
        else:
            compiled, count = compile_study(job, options)
    launches, moved, steps, waits = _cost(_parse(compiled.as_text()), "ENTRY")
    found = {
        "count": count,
        "launches": launches,
        "steps": steps,
        "waits": waits,
        "bytes": moved / count if count else None,
        "scratch": compiled.memory_analysis().temp_size_in_bytes / 1e6,
    }
    over = [key for key, most in job.limits.items() if found[key] > most]
    faults += [f"{job.name}: {key} {found[key]:,.0f} > {job.limits[key]:,}" for key in over]
    return found


def report(jobs, columns, options, faults):
    """Prints each job's line as it comes, and returns the table."""
    lines = [f"| {' | '.join(columns.values())} |", "|---" * len(columns) + "|"]
    print(f"\n{lines[0]}")
    for job in jobs:
        start = time.perf_counter()
        found = measure(job, options, faults)
        cells = ["" if found[key] is None else f"{found[key]:,.0f}" for key in list(columns)[1:]]
        lines.append(f"| {' | '.join([job.name, *cells])} |")
        print(f"{lines[-1]} compiled in {time.perf_counter() - start:.0f} s", flush=True)
    return lines


def save_table(lines):
    """In place of the table in the benchmarks' page that has the same head."""
    page = ROOT / "benchmarks" / "README.md"
    table = "\n".join([f"With JAX {jax.__version__}:", "", *lines, ""])
    old = rf"With JAX \S+:\n\n{re.escape(lines[0])}\n(\|.*\n)+"
    page.write_text(re.sub(old, table, page.read_text("utf-8")), "utf-8")


def main(flags):
    faults, tables = [], []
    population = None if "--studies" in flags else jo.population(*workload(3, 3))
    jax.clear_caches()  # From here on JAX reports a GPU, and must trace everything anew.
    with mock.patch("jax.default_backend", return_value="gpu"):
        tables.append(report(main_studies(), STUDY_COLUMNS, OPTIONS, faults))
        report(other_studies(), STUDY_COLUMNS, QUICK, faults)
        if population is not None:
            tables.append(report(main_jobs(population), COLUMNS, OPTIONS, faults))
            for size in [size for size in SIZES if f"--{size}" in flags] or SIZES:
                report(other_jobs(*SIZES[size]), COLUMNS, QUICK, faults)
    if "--save" in flags:
        for table in tables:
            save_table(table)
    return "\n".join(faults) or 0


if __name__ == "__main__":
    raise SystemExit(main(sys.argv[1:]))
