PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test test-slow lint benchmarks

run: .venv/.installed
	$(BIN)/epiuq run

test: .venv/.installed-dev
	$(BIN)/pytest -q -n auto --maxprocesses 4

test-slow: .venv/.installed-dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 -m slow

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: .venv/.installed-peers
	$(BIN)/python -m benchmarks

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	touch $@

.venv/.installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e '.[$*]'
	touch $@
