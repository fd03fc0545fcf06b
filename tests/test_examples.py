"""The examples in the README, the manual and the docstrings."""

import doctest
import importlib
import pkgutil
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxord as jo
from jaxord import _check, _demo
from tests.support import ROOT

pytestmark = pytest.mark.usefixtures("single")
MODULES = [
    importlib.import_module(info.name) for info in pkgutil.walk_packages(jo.__path__, "jaxord.")
]
DOCSTRINGS = [
    test for module in MODULES for test in doctest.DocTestFinder().find(module) if test.examples
]
PAGES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
}


@pytest.mark.slow
@pytest.mark.parametrize("example", DOCSTRINGS, ids=lambda example: example.name)
def test_docstring(example):
    example.globs = {"jax": jax, "jnp": jnp, "jo": jo, "np": np, "pd": pd}
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES)
def test_page(page):
    """The blocks of a page run in order, and make their own assertions."""
    namespace = {}
    for block in PAGES[page]:
        exec(compile(block, page, "exec"), namespace)


@pytest.mark.slow
def test_demo(capsys):
    assert _demo.run() == 0
    errors = dict(re.findall(r"  (\w.*?) +(\d\.\de-\d+)", capsys.readouterr().out))
    assert float(errors["latent matrix against GenOrd's"]) < 5e-6
    assert float(errors["sample marginals"]) < 4.5 * 0.5e-3
    assert float(errors["sample correlations"]) < 4.5 * 1.2e-3


def test_the_device_check_fails_on_a_miss(capsys, monkeypatch):
    sound = _check._CHECKS[:2]
    monkeypatch.setattr(_check, "_CHECKS", sound)
    assert _check.run() == 0
    monkeypatch.setattr(
        _check,
        "_CHECKS",
        [
            *sound,
            ("off", lambda: 1, 0.1),
            ("lost", lambda: np.nan, 1),
            ("broken", lambda: 1 / 0, 1),
        ],
    )
    assert _check.run() == 1
    assert "3 of 5 checks missed" in capsys.readouterr().out
