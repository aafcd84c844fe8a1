PYTHON ?= python3
BIN := .venv/bin
# Tests run in two processes of one thread each.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2

.PHONY: run test accuracy lint benchmark

run: .venv/.installed
	$(BIN)/python scripts/train.py --config configs/be.yaml

test: .venv/.installed
	$(PYTEST)

accuracy: .venv/.installed
	$(PYTEST) -m slow

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: .venv/.installed
	$(BIN)/python -m pip install -c constraints.txt -e '.[benchmark]'
	$(BIN)/python -m benchmarks

.venv/.installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -c constraints.txt -e '.[dev]'
	touch $@
