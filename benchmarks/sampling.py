"""Sampling about 1e7 values, in JAX's default float32."""

import functools
import itertools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxord as jo
from benchmarks import baseline, numpy_samplers
from benchmarks.harness import ROOT, cost, isolated, measured, memory, race, seconds, speedup
from jaxord._base.compilation import jit_with
from jaxord._numerics.draws import normals

VALUES = 10**7
RNG = np.random.default_rng(0)


@jit_with("wide", "n", "draw")
def floor(key, factor, n, draw):
    """Normals in blocks of the sampler's size, and their product with the factor. Nothing else."""
    rows = 2**19 // len(factor)

    def block(index):
        z = draw(jax.random.fold_in(key, index), (len(factor), rows), factor.dtype)
        product = jax.lax.optimization_barrier(jnp.matmul(factor, z, precision="highest"))
        return product[index % len(factor)]

    return jax.lax.map(block, jnp.arange(round(n / rows)))


def copula_rows(d, target):
    (probs, latent), n, key = baseline.workload(d, 5), VALUES // d, jax.random.key(0)
    model, factor = jo.GaussianCopula(probs, latent), jnp.asarray(np.linalg.cholesky(latent))
    ours, plain, tuned, stock, own = race(
        lambda: model.sample(key, n, dtype=jnp.int8),
        lambda: baseline.sample(RNG, probs, latent, n),
        lambda: numpy_samplers.tuned_copula(RNG, probs, latent, n),
        lambda: floor(key, factor, n, jax.random.normal),
        lambda: floor(key, factor, n, normals),
    )
    work = f"`sample`, int8, k = 5, d = {d:,}"
    return [
        speedup(work, ours, "baseline", plain.best, target),
        speedup(work, ours, "tuned NumPy", tuned.best, 1),
        cost(work, ours, "floor, `jax.random.normal`", stock.best),
        cost(work, ours, "floor, our normals", own.best),
    ]


def copula():
    return [*copula_rows(9, 5), *copula_rows(100, 4.5), *copula_rows(1000, 3)]


def other_models():
    key, (probs, corr) = jax.random.key(0), baseline.workload(10, 5)
    eta, cuts = RNG.normal(size=(VALUES // 4, 4)), [-1.5, -0.5, 0.5, 1.5]
    latent = np.asarray(jo.structures.exchangeable(4, 0.5), float)
    regression, urn = jo.regression.cumulative(cuts, eta, latent), jo.urn_ar(probs[0], 0.5, 100)
    conversion = jo.binary_conversion(probs, 0.1)
    corr = np.asarray(conversion.latent_corr, float)
    contests = {
        "Cumulative logit, clusters of 4": (
            lambda: regression.sample(key, dtype=jnp.int8),
            lambda: numpy_samplers.cumulative_logit(RNG, cuts, eta, latent),
        ),
        "AR(1) urn, length 100": (
            lambda: urn.sample(key, VALUES // 100, dtype=jnp.int8),
            lambda: numpy_samplers.urn_ar1(RNG, probs[0], 0.5, VALUES // 100, 100),
        ),
        "Binary conversion, d = 10": (
            lambda: conversion.sample(key, VALUES // 10, dtype=jnp.int8),
            lambda: numpy_samplers.binary_conversion(RNG, probs, corr, VALUES // 10),
        ),
    }
    timings = {work: race(*pair) for work, pair in contests.items()}
    return [
        speedup(work, ours, "NumPy", theirs.best, 2) for work, (ours, theirs) in timings.items()
    ]


def matched_clusters():
    eta = RNG.normal(0, 0.4, (100_000, 4))
    return measured(
        lambda: jo.regression.cumulative([-1, 0, 1], eta, corr=0.4).sample(jax.random.key(0))
    )


def factor_model():
    probs, loadings = RNG.dirichlet(np.full(5, 4.0), 100_000), RNG.uniform(-0.4, 0.4, (100_000, 5))
    return measured(lambda: jo.FactorCopula(probs, loadings).sample(jax.random.key(0), 1000))


def sizes():
    return [
        memory("`cumulative(corr=)`, 100,000 clusters of 4", isolated(matched_clusters), 2),
        memory("`FactorCopula`, d = 100,000, rank 5, 1,000 rows", isolated(factor_model), 2),
    ]


def first_result():
    programs = (
        "import jax, jaxord as jo; "
        "jo.match([[0.25, 0.75], [0.5, 0.2, 0.3], [0.2, 0.15, 0.25, 0.4]], "
        "[[1, 0.4, 0.3], [0.4, 1, 0.4], [0.3, 0.4, 1]]).sample(jax.random.key(0), 1000)",
        "import jax; jax.random.normal(jax.random.key(0), (1000, 3))",
    )
    commands = ([sys.executable, "-c", f"{code}.block_until_ready()"] for code in programs)
    ours, bare = race(
        *(functools.partial(subprocess.check_call, c, cwd=ROOT) for c in commands), repeats=3
    )
    return [cost("A new process: import, match 3, draw 1,000", ours.best, "bare JAX", bare.best, 3)]


def kaiser():
    """Section 4 of Kaiser, Träger and Leisch (2011), which does not give its targets."""
    rows, key = [], jax.random.key(0)
    for d, k, build in itertools.product((3, 6, 9), (3, 6, 9), (jo.match, jo.binary_conversion)):
        probs, corr = baseline.workload(d, k, loadings=(0.15, 0.3))

        def simulate(build=build, probs=probs, corr=corr):
            return build(probs, corr).sample(key, 10**6, dtype=jnp.int8)

        (timing,) = race(simulate, repeats=2)
        x = np.asarray(simulate())
        gaps = np.abs(np.corrcoef(x, rowvar=False) - corr)[np.triu_indices(d, 1)]
        shares = np.stack([np.mean(x == code, axis=0) for code in range(k)], axis=1)
        errors = (
            f"{error:.5f}" for error in (gaps.mean(), gaps.max(), np.abs(shares - probs).mean())
        )
        verdict = "met" if gaps.mean() < 0.003 else "**missed**"
        rows.append(
            [
                str(d),
                str(k),
                f"`{build.__name__}`",
                str(timing),
                seconds(timing.first),
                *errors,
                verdict,
            ]
        )
    return rows
