"""Compiles jaxord for an H100 with XLA's CUDA compiler, on a machine that has no GPU.

Nothing runs, so there are no times. It reports what each program would do, and fails if one does
not compile or exceeds a limit. It needs `jax[cuda13]`; `make check-gpu` sets that up.

Launches and bytes are multiplied by each loop's trip count. A loop whose count depends on the data
counts once, and a conditional by its cheapest branch, so both are lower bounds. Bytes are those at
kernel boundaries, whether or not the cache would serve them.
"""

import math
import re
import sys
import time
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import jaxord as jo
from benchmarks.baseline import workload
from benchmarks.gpu_jobs import SIZES, main_jobs, other_jobs
from benchmarks.harness import ROOT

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
OPTIONS = {
    "xla_gpu_autotune_level": 0,  # Tuning needs a device.
    # These save minutes, and change no launch or byte. The pass has nothing to do on one device.
    "xla_disable_hlo_passes": "all-gather-optimizer",
    "xla_gpu_disable_gpuasm_optimizations": True,
}
# An untuned Triton product can take minutes to compile, and LLVM's optimiser most of the remaining
# time, so only the main jobs have them.
QUICK = OPTIONS | {"xla_gpu_enable_triton_gemm": False, "xla_backend_optimization_level": 0}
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
    arrays = re.findall(r"\b(pred|[a-z]+\d+)\[([\d,]*)\]", shape)

    def bits(kind):
        return 8 if kind == "pred" else int(re.search(r"\d+", kind)[0])

    return (
        sum(
            bits(kind) * math.prod(map(int, filter(None, dims.split(",")))) for kind, dims in arrays
        )
        // 8
    )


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
    """Launches, bytes, and steps of loops."""
    body, total = computations[name], np.zeros(3, np.int64)
    for size, opcode, operands, attributes in body.values():
        called = dict(re.findall(r"(\w+)=(%[\w.\-]+)", attributes))
        if opcode == "while":
            known = re.search(r'known_trip_count":\{"n":"(\d+)', attributes)
            once = _cost(computations, called["body"]) + np.array([0, 0, 1])
            total += (
                int(known[1]) * once if known else once + _cost(computations, called["condition"])
            )
        elif opcode == "conditional":
            branches = re.findall(r"%[\w.\-]+", attributes.split("metadata=")[0])
            total += min(
                (_cost(computations, b) for b in branches if b in computations), key=lambda c: c[0]
            )
        elif opcode == "call":
            total += _cost(computations, called["to_apply"])
        elif opcode == "fusion":
            total += (1, _fusion_bytes(computations[called["calls"]], size), 0)
        elif opcode not in FREE and not opcode.endswith("-done"):
            total += (1, size + sum(body[operand][0] for operand in operands), 0)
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


def report(job, options=OPTIONS):
    """The job's row of the table, and the limits that it exceeds."""
    start = time.perf_counter()
    compiled = compile_for_gpu(job.function, job.arguments, options)
    launches, moved, steps = _cost(_parse(compiled.as_text()), "ENTRY")
    scratch = compiled.memory_analysis().temp_size_in_bytes / 1e6
    each = moved / (job.values or 1)
    found = {"launches": launches, "steps": steps, "bytes": each, "scratch": scratch}
    shown = f"{each:.0f}" if job.values else ""
    line = f"| {job.name} | {launches:,} | {steps:,} | {shown} | {scratch:,.0f} |"
    print(f"{line} compiled in {time.perf_counter() - start:.0f} s", flush=True)
    over = [key for key, most in job.limits.items() if found[key] > most]
    return line, [f"{job.name}: {key} {found[key]:,.0f} > {job.limits[key]}" for key in over]


def save_table(lines):
    page = ROOT / "docs" / "devices.md"
    head = ["| Program | Launches | Loop steps | Bytes per value | Scratch, MB |", "|---" * 5 + "|"]
    table = "\n".join([f"With JAX {jax.__version__}:", "", *head, *lines, ""])
    text = re.sub(r"With JAX \S+:\n\n(\|.*\n)+", table, page.read_text("utf-8"))
    page.write_text(text, "utf-8")


def main(flags):
    population = jo.population(*workload(3, 3))
    jax.clear_caches()  # From here on JAX reports a GPU, and must trace everything anew.
    with mock.patch("jax.default_backend", return_value="gpu"):
        lines, misses = zip(*map(report, main_jobs(population)), strict=True)
        if "--save" in flags:
            save_table(lines)
        for size in [size for size in SIZES if f"--{size}" in flags] or SIZES:
            for job in other_jobs(*SIZES[size]):
                report(job, QUICK)
    return "\n".join(miss for own in misses for miss in own) or 0


if __name__ == "__main__":
    raise SystemExit(main(sys.argv[1:]))
