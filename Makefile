# Every target sets up what it needs in an environment of its own, under .venv.
PYTHON ?= python3
VENV ?= .venv
# The PyTorch that the tests and figures were run with. `make TORCH=torch test` takes the newest instead.
TORCH ?= torch==2.13.0
BIN := $(VENV)/bin
# Few of the installed modules are ever imported. Python compiles those on first use, and has to be let keep the result.
INSTALL := $(BIN)/python -m pip install --quiet --no-compile
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint benchmark notebooks

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) "$(TORCH)"
	$(INSTALL) --editable ".[dev]"
	touch $@

demo: $(VENV)/installed
	$(BIN)/gpyx demo

test: $(VENV)/installed
	$(BIN)/python -m pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/installed
	$(BIN)/python -m benchmarks.core

# Runs the notebooks in full, and stores their outputs in them.
notebooks: $(VENV)/installed
	$(BIN)/python notebooks/run.py
