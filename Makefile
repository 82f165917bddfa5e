PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test test-slow test-long lint bench reproduce gpu-check

install: .venv/.installed

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/greenop train experiment=demo

test: install
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m "not slow"

test-slow: install
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m "slow and not long"

test-long: install
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m long

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# It installs nothing, so that it also runs in an environment of your own: make gpu-check BIN=/path/to/bin
gpu-check:
	PYTHONPATH=src $(BIN)/python -m experiments.bench.gpu --probe
	PYTHONPATH=src $(BIN)/python -m pytest tests/test_gpu.py
	PYTHONPATH=src $(BIN)/python -m experiments.bench.gpu
	PYTHONPATH=src $(BIN)/python -m experiments.tables

bench: install
	for name in solve train networks ddp compress read scale histories; do $(BIN)/python -m experiments.bench.$$name || exit; done
	$(BIN)/python -m experiments.tables

reproduce: install
	for name in drawn.study drawn.networks drawn.beyond beyond laws survey solvers suggest calculix intervals accuracy hard baselines paper picture examples tables; do $(BIN)/python -m experiments.$$name || exit; done
