"""Set-up shared by the tests and by the examples in docstrings and in the manual."""

import os

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "4")

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

import jaxord as jo

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _examples_namespace(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, jo=jo, np=np, pd=pd)
