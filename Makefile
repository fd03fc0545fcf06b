# Every target sets up its own virtual environment. Choose another with, for example,
#   make test PYTHON=python3.13 VENV=.venv-3.13
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs notebooks bench check-install clean

demo: $(VENV)/.has-core
	$(BIN)/python -m jaxord

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal $(TESTS)

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.has-dev
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.has-dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python notebooks/execute.py $(NOTEBOOK_FLAGS)

bench: $(VENV)/.has-test
	$(BIN)/python -m benchmarks $(BENCHMARKS)

check-install: $(VENV)/.has-dev
	PYTHON="$(abspath $(BIN))/python" bash .ci/check-install

clean:
	rm -rf .venv .venv-* build dist site

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
