PYTHON ?= python3
VENV ?= .venv
LOWEST ?= .venv-lowest
TESTS ?= tests
TUTORIALS ?= $(wildcard tutorials/*.py)
GUIDES ?= $(wildcard docs/*.md)
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test test-lowest docs outputs tutorials bench experiments

demo: $(VENV)/installed-demo
	$(BIN)/python tutorials/cortex_gpytorch.py

# One thread for each test process, which is faster than sharing the cores.
test: $(VENV)/installed-dev docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q --numprocesses auto --maxprocesses 4

# The tests with each lower bound of pyproject.toml as the exact version, except torch's. CI does not run this.
test-lowest: $(LOWEST)/installed
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 NUMBA_CACHE_DIR=$(abspath $(LOWEST))/numba $(LOWEST)/bin/python -m pytest -q --numprocesses auto --maxprocesses 4 $(TESTS)

docs: $(VENV)/installed-dev
	$(BIN)/mkdocs build --strict

# Renews what the guides show of their examples' output. CI does not run this.
outputs: $(VENV)/installed-dev
	$(BIN)/python scripts/guide_outputs.py $(GUIDES)

# Runs the tutorials in full, and writes their pages and pictures to docs/tutorials. CI does not run this.
tutorials: $(VENV)/installed-tutorials
	for script in $(TUTORIALS); do $(BIN)/python scripts/tutorial_page.py $$script || exit 1; done

bench: $(VENV)/installed-dev $(VENV)/installed-peers
	$(BIN)/python benchmarks/run_all.py

experiments: $(VENV)/installed-demo
	$(BIN)/python -m benchmarks.paper

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[$*]"
	touch $@

$(LOWEST)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(LOWEST)
	grep -oE '[A-Za-z0-9_-]+>=[0-9.]+' pyproject.toml | grep -vE '^(torch|setuptools)>' | sed 's/>=/==/' > $(LOWEST)/lowest.txt
	grep '^torch==' constraints.txt >> $(LOWEST)/lowest.txt
	$(LOWEST)/bin/python -m pip install --quiet --no-compile --constraint $(LOWEST)/lowest.txt --editable ".[dev]"
	touch $@
