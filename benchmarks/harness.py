"""Timing a function, in this process or in a new one."""

import contextlib
import itertools
import json
import os
import platform
import resource
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

ROOT = Path(__file__).parent.parent


class Timing(NamedTuple):
    """The seconds of the first call, which compiles, and of the best later one."""

    first: float
    best: float


def race(*works, repeats=5, clock=time.perf_counter):
    """Times several functions in turn, so that a change in the machine's speed affects all."""
    times = [[] for _ in works]
    for _ in range(repeats + 1):
        for calls, work in zip(times, works, strict=True):
            start = clock()
            jax.block_until_ready(work())
            calls.append(clock() - start)
    return [Timing(calls[0], min(calls[1:] or calls)) for calls in times]


def once(work):
    return race(work, repeats=0)[0].first


def cpu_timing(work, repeats=2):
    """In CPU time, which is fair to a peer that uses one core."""
    return race(work, repeats=repeats, clock=time.process_time)[0]


def peak_gigabytes():
    """This process's largest resident size. On Linux, ru_maxrss would include the parent's."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def _command(function, arguments):
    code = f"from {function.__module__} import {function.__name__} as f; "
    return code + f"import json; print(json.dumps(f(*{arguments!r})))"


def environment(float64=False, settings=()):
    """The environment of a new process, with the further variables in `settings`."""
    defaults = {
        "JAX_ENABLE_X64": str(int(float64)),
        # A cache on disk would hide the time that a first call spends compiling.
        "JAX_ENABLE_COMPILATION_CACHE": "false",
        "JAXORD_CACHE_DIR": "",
        # A child must not find the accelerator's memory already taken by its parent.
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
    }
    return os.environ | defaults | dict(settings)


def isolated(function, *arguments, float64=False, settings=()):
    """Calls a function in a new process, and returns its result, which must be JSON."""
    command = [sys.executable, "-c", _command(function, arguments)]
    output = subprocess.check_output(
        command, cwd=ROOT, env=environment(float64, settings), text=True
    )
    return json.loads(output.splitlines()[-1])


def serve(works):
    """Names these works, and then times each one that is asked for."""
    print(json.dumps(list(works)), flush=True)
    for name in sys.stdin:
        print(once(works[name.strip()]), flush=True)


def race_cores(server, *arguments, repeats):
    """`race` between processes that call `serve`: on one core, on two, and one on each at once.

    It gives medians: on a shared machine one core is at its best far more often than two at once.
    """
    with contextlib.ExitStack() as stack:
        children, (a, b, *_) = [], sorted(os.sched_getaffinity(0))
        for cores in ([a], [b], [a, b]):  # They are chosen before JAX sizes its pool of threads.
            pin = f"import os; os.sched_setaffinity(0, {cores}); "
            command = [sys.executable, "-c", pin + _command(server, arguments)]
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            child = subprocess.Popen(command, cwd=ROOT, env=environment(), **pipes)
            stack.callback(child.communicate)
            names = json.loads(child.stdout.readline())
            children.append(child)

        def ask(team, name):
            """The time for one work, at the rate that the team keeps up together."""
            for child in team:
                print(name, file=child.stdin, flush=True)
            return 1 / sum(1 / float(child.stdout.readline()) for child in team)

        def timings(name):
            teams = children[:1], children[2:], children[:2]
            times = np.array([[ask(team, name) for team in teams] for _ in range(repeats + 1)])
            return [Timing(calls[0], np.median(calls[1:])) for calls in times.T]

        return {name: timings(name) for name in names}


def measured(work, repeats=1):
    return {"time": race(work, repeats=repeats)[0], "peak": peak_gigabytes()}


def machine():
    device = jax.devices()[0]
    return (
        f"{device.platform.upper()} ({device.device_kind}); {os.cpu_count()} {platform.machine()} "
        "cores; "
        f"Python {platform.python_version()}, JAX {jax.__version__}, NumPy {np.__version__}"
    )


_UNUSED_ROWS = itertools.count(1000)


def unit():
    """U: the time of `jax.random.normal` for a new shape, which is nearly all compilation.

    An odd number of rows compiles in about 0.6 of the time, so only a process's first five compare.
    """
    key = jax.random.key(0)

    def draw():
        return jax.random.normal(key, (next(_UNUSED_ROWS), 3), np.float32)

    return float(np.median([once(draw) for _ in range(5)]))
