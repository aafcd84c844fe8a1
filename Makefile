PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install -c constraints.txt
# Tests run in two processes of one thread each.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2

.PHONY: run test accuracy lint docs benchmark reference
# Two pips must not write to one environment at once.
.NOTPARALLEL:

run: .venv/.installed
	$(BIN)/python scripts/train.py --config configs/be.yaml

test: .venv/.installed-test
	$(PYTEST)

accuracy: .venv/.installed-test
	$(PYTEST) -m slow

lint: .venv/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.installed-docs
	$(BIN)/mkdocs build --strict

benchmark: .venv/.installed-benchmark
	$(BIN)/python -m benchmarks

reference: .venv/.installed-pyscf
	$(BIN)/sce-torch batch $(foreach group,molecules atoms ions bohr,configs/reference/$(group)/*.yaml) --out runs/reference --resume
	$(BIN)/python scripts/reference_table.py runs/reference

.venv/.installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) -e .
	touch $@

# Each extra of pyproject.toml is installed when a target first needs it.
.venv/.installed-%: .venv/.installed
	$(INSTALL) -e '.[$*]'
	touch $@
