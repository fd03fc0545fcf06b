"""One small study, which tests run in their own process and, as a script, in others."""

import argparse
import resource
import signal

import jax
import jax.numpy as jnp
import numpy as np

import jaxord as jo
from jaxord._studies.engine import running

ROWS = 30


def model():
    return jo.GaussianCopula(np.array([[0.3, 0.7, 0], [0.2, 0.5, 0.3]], np.float32), 0.5)


def statistic(x):
    return {
        "product": jnp.mean(x[:, 0] * x[:, 1], dtype=jnp.float32),
        "first": x[0],
        "any": jnp.any(x[:3] == 2),
    }


def run(reps, **options):
    return jo.monte_carlo(jax.random.key(7), model(), statistic, n=ROWS, reps=reps, **options)


def summed(reps, **options):
    """The table of a study that keeps only its sums."""
    fixed = model()
    found = jo.study(
        jax.random.key(7),
        lambda key: statistic(fixed.sample(key, ROWS)),
        reps=reps,
        truth=0.5,
        **{"keep": False} | options,
    )
    return {name: x.to_numpy() for name, x in found.summarize().drop(columns="quantity").items()}


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("output")
    parser.add_argument("--reps", type=int)
    parser.add_argument("--batch-size", type=int)
    parser.add_argument("--checkpoint")
    parser.add_argument("--file-limit", type=int, help="bytes after which writes fail")
    parser.add_argument("--port", type=int, help="joins a second process on this loopback port")
    parser.add_argument("--process", type=int)
    parser.add_argument("--summed", help="the checkpoint of a second study, with keep=False")
    arguments = parser.parse_args()
    mesh = None
    if arguments.port:
        address = f"127.0.0.1:{arguments.port}"
        jax.distributed.initialize(
            address,
            2,
            arguments.process,
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
        mesh = jax.make_mesh((jax.device_count(),), ("reps",))
        if arguments.process:  # So little that this host would choose narrower rounds by itself.
            running.memory_bytes = lambda: 1e5
    if arguments.file_limit:
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (arguments.file_limit,) * 2)
    options = {"batch_size": arguments.batch_size, "checkpoint": arguments.checkpoint}
    np.savez(arguments.output, **run(arguments.reps, mesh=mesh, **options))
    if arguments.summed:
        table = summed(10 * arguments.reps, mesh=mesh, checkpoint=arguments.summed)
        np.savez(f"{arguments.output}.summed.npz", **table)


if __name__ == "__main__":
    main()
