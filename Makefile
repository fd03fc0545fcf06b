# Every target sets up its own virtual environment. Choose another with, for example,
#   make test PYTHON=python3.13 VENV=.venv-3.13
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Compiling every module on installation takes minutes, so Python keeps those that it imports.
INSTALL := -m pip install --quiet --no-compile --editable
unexport PYTHONDONTWRITEBYTECODE
# Nothing here reads or fills the cache that jaxord keeps for its user.
export JAXORD_CACHE_DIR =
# All clones share what XLA has compiled. JAX finds an entry by the program, its options and the
# compiler's version, so an old one is never used for new code.
COMPILED := $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/jaxord-compiled
CACHE = JAX_COMPILATION_CACHE_DIR="$(abspath $(COMPILED))" JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0
WORKERS ?= 2
PYTEST = $(CACHE) $(BIN)/python -m pytest -q -n $(WORKERS) --dist worksteal

.PHONY: demo test test-all lint docs notebooks bench check-release check-install check-lowest check-gpu clean

demo: $(VENV)/.has-core
	$(BIN)/python -m jaxord

test: $(VENV)/.has-test
	$(PYTEST) --quick $(TESTS)

test-all: $(VENV)/.has-test
	$(PYTEST) $(or $(TESTS),--call-everything)

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python .ci/check_types.py

docs: $(VENV)/.has-dev
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.has-release
	$(CACHE) PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python notebooks/execute.py $(NOTEBOOK_FLAGS)

bench: $(VENV)/.has-test
	-$(BIN)/python $(INSTALL) ".[bench]"
	$(BIN)/python -m benchmarks $(BENCHMARKS)

check-release:
	bash .ci/check-release

check-install: $(VENV)/.has-release
	PYTHON="$(abspath $(BIN))/python" bash .ci/check-install

check-lowest:
	PYTHON="$(PYTHON)" bash .ci/check-lowest

# CUDA's libraries take about 4 GB, so they get an environment of their own.
GPU_VENV ?= .venv-gpu

check-gpu: VENV = $(GPU_VENV)
check-gpu: $(GPU_VENV)/.has-cuda
	$(CACHE) JAX_PLATFORMS=cpu $(GPU_VENV)/bin/python -m benchmarks.gpu $(GPU_FLAGS)

$(GPU_VENV)/.has-cuda: pyproject.toml
	$(PYTHON) -m venv $(GPU_VENV)
	$(GPU_VENV)/bin/python $(INSTALL) . "jax[cuda13]"
	touch $@

clean:
	rm -rf .venv .venv-* build dist site "$(COMPILED)"

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-core: pyproject.toml | $(BIN)/python
	$(BIN)/python $(INSTALL) .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python $(INSTALL) ".[$*]"
	touch $@
