PYTHON ?= python3
VENV ?= .venv
SIZE ?= reduced
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --editable
READY := $(VENV)/.ready

.PHONY: setup demo test docs lint bench clean

setup: $(READY)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Each target installs only what it needs, and a stamp records that.
$(READY): pyproject.toml | $(BIN)/python
	$(PIP) ".[dev]"
	touch $@ $(VENV)/.demo

$(VENV)/.demo: pyproject.toml | $(BIN)/python
	$(PIP) .
	touch $@

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(PIP) ".[docs]"
	touch $@

demo: $(VENV)/.demo
	$(BIN)/hdsign run pipelines/demo.yaml

docs: $(VENV)/.docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --builder html docs site
	@echo "Open site/index.html"

# Many tests start processes, which would each compile the package where Python may keep no bytecode.
test: $(READY)
	$(BIN)/python -m compileall -q hdsign_dask
	$(BIN)/python -m pytest -q --numprocesses 3 --dist loadscope

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(READY)
	HDSIGN_BENCH_SIZE=$(SIZE) $(BIN)/python -m benchmarks $(CASES)

clean:
	rm -rf $(VENV) demo-output bench-data site
