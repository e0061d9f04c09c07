PYTHON ?= python3
VENV ?= .venv
SIZE ?= reduced
BIN := $(VENV)/bin
READY := $(VENV)/.ready

.PHONY: setup demo test lint bench clean

setup: $(READY)

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

demo: $(READY)
	$(BIN)/hdsign run pipelines/demo.yaml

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
	rm -rf $(VENV) demo-output bench-data
