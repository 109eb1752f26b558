PYTHON ?= python3
BIN := .venv/$(if $(filter Windows_NT,$(OS)),Scripts,bin)

.PHONY: run test test-slow lint docs benchmarks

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

docs: .venv/.installed-dev
	$(BIN)/mkdocs build

benchmarks: .venv/.installed-peers
	$(BIN)/python -m benchmarks
	EPIUQ_CPU=avx2 $(BIN)/python -m benchmarks w1 w2 w3 w4 w5 w7 w8 w9 p1 p2 uneven published

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/pip install -q -e .
	touch $@

.venv/.installed-%: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/pip install -q -e '.[$*]'
	touch $@
