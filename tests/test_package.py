"""The shape of the package: what is public, and what imports what."""

import ast
import inspect
import re
import subprocess
import sys

import pytest

import jaxord as jo
import jaxord.numpyro
import jaxord.typing
from tests.support import KEY, ROOT

LAYERS = [
    "_base",
    "_runtime",
    "_reading",
    "_numerics",
    "_margins",
    "_matching",
    "_sampling",
    "_models",
    "_population",
    "regression",
    "_controls",
    "_estimation",
    "_tracing",
    "analysis",
    "_storage",
    "_studies",
]


def test_the_public_names_are_those_of_the_api_page():
    modules = (jo, jo.analysis, jo.regression, jo.structures, jo.plot, jo.numpyro, jo.typing)
    public = {
        f"{module.__name__}.{name}"
        for module in modules
        for name in module.__all__
        if inspect.isfunction(member := getattr(module, name)) or inspect.isclass(member)
    }
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert public == set(re.findall(r"^::: (\S+)$", page, re.MULTILINE))
    assert {name for name in dir(jo) if not name.startswith("_")} - set(jo.__all__) == {
        "numpyro",
        "typing",
    }


def test_public_docstrings_are_complete():
    for module in (jo, jo.analysis, jo.regression, jo.structures, jo.plot, jo.numpyro, jo.typing):
        for member in (getattr(module, name) for name in module.__all__):
            if inspect.isfunction(member):
                sections = ["Returns", "Raises", "Examples"]
            elif inspect.isclass(member):
                built = module is jo and not issubclass(member, Exception)
                sections = ["Raises"] * built + ["Examples"]
            else:
                continue
            assert all(f"{section}:" in member.__doc__ for section in sections), member


def test_imports_point_one_way():
    def level(module):
        return LAYERS.index(module) if module in LAYERS else len(LAYERS)

    for path in (ROOT / "jaxord").rglob("*.py"):
        own = path.relative_to(ROOT / "jaxord").parts[0]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxord."):
                assert level(node.module.split(".")[1]) <= level(own), (path, node.module)


def test_only_the_margins_layer_reaches_into_a_margin():
    for path in (ROOT / "jaxord").rglob("*.py"):
        if "_margins" not in path.parts:
            private = r"\._(stack|block)\b|margins\._(names|widths|labels|at|inexact|replace)\b"
            assert not re.search(private, path.read_text("utf-8")), path


def test_import_loads_no_extra_and_starts_no_backend():
    code = """
import sys, jax, jaxord
jax.config.update("jax_num_cpu_devices", 3)  # Raises if a backend has started.
heavy = {"pandas", "matplotlib", "numpyro", "formulaic", "optax", "scipy.stats"}
print(sorted(heavy & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True) == "[]\n"


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "formulaic", None)
    with pytest.raises(ImportError, match=r"pip install formulaic.*\[formula\]"):
        jo.regression.linear_predictor("~ x", {"x": [1]}, [1], occasions=1)


def test_a_broken_extra_is_not_called_missing(monkeypatch, tmp_path):
    (tmp_path / "formulaic.py").write_text("import an_absent_dependency")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "formulaic", raising=False)
    with pytest.raises(ImportError, match="is installed, but.*an_absent_dependency"):
        jo.regression.linear_predictor("~ x", {"x": [1]}, [1], occasions=1)


@pytest.mark.parametrize(
    "call",
    [
        lambda model: jo.stream(KEY, model, 5),
        lambda model: jo.monte_carlo(KEY, model, sum, n=5, reps=5),
        lambda model: jo.to_frame(model, [[0, 1]]),
        lambda model: jo.plot.achieved(model, [[0, 1], [1, 0]]),
    ],
)
def test_margins_in_place_of_a_model_are_refused(call):
    with pytest.raises(ValueError, match="must be a jaxord model"):
        call([[0.5, 0.5], [0.5, 0.5]])
