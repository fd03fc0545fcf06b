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
from jaxord._commands import check, demo
from tests.support import ROOT

pytestmark = pytest.mark.usefixtures("single")
MODULES = [
    importlib.import_module(info.name) for info in pkgutil.walk_packages(jo.__path__, "jaxord.")
]
DOCSTRINGS = [
    test for module in MODULES for test in doctest.DocTestFinder().find(module) if test.examples
]
BLOCK = r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?"
PAGES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (blocks := re.findall(BLOCK, page.read_text("utf-8"), re.DOTALL))
}


@pytest.mark.slow
@pytest.mark.parametrize("example", DOCSTRINGS, ids=lambda example: example.name)
def test_docstring(example):
    example.globs = {"jax": jax, "jnp": jnp, "jo": jo, "np": np, "pd": pd}
    assert doctest.DocTestRunner().run(example).failed == 0


def assert_same_output(printed, shown):
    """Another machine rounds float32 differently, which can move a last digit or a count."""
    ours, theirs = (re.findall(r"-?\d*\.\d+|\w+|\S", text) for text in (printed, shown))
    assert len(ours) == len(theirs), printed
    for own, other in zip(ours, theirs, strict=True):
        if own != other:
            digits = max(len(word.partition(".")[2]) for word in (own, other))
            last_digit = 1.5 * 10**-digits if digits else 0
            assert float(own) == pytest.approx(float(other), 0.01, last_digit), printed


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES)
def test_page(page, capsys):
    """The blocks of a page run in order, and each prints the text that is shown below it."""
    namespace = {}
    for block, shown in PAGES[page]:
        exec(compile(block, page, "exec"), namespace)
        assert_same_output(capsys.readouterr().out, shown)


@pytest.mark.slow
@pytest.mark.accelerator
def test_demo(capsys):
    assert demo.run() == 0
    errors = dict(re.findall(r"  (\w.*?) +(\d\.\de-\d+)", capsys.readouterr().out))
    assert float(errors["latent matrix against GenOrd's"]) < 5e-6
    assert float(errors["sample marginals"]) < 4.5 * 0.5e-3
    assert float(errors["sample correlations"]) < 4.5 * 1.2e-3


def test_the_device_check_fails_on_a_miss(capsys, monkeypatch):
    sound = check._CHECKS[:2]
    monkeypatch.setattr(check, "_CHECKS", sound)
    assert check.run() == 0
    monkeypatch.setattr(
        check,
        "_CHECKS",
        [
            *sound,
            ("off", lambda: 1, 0.1),
            ("lost", lambda: np.nan, 1),
            ("broken", lambda: 1 / 0, 1),
        ],
    )
    assert check.run() == 1
    assert "3 of 5 checks missed" in capsys.readouterr().out
