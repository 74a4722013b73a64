PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST = $(BIN)/pytest -q -n 2 --dist loadfile --durations=10

.PHONY: demo test test-slow test-exhaustive test-core lint docs notebooks papers benchmarks

demo: $(VENV)/has-base
	$(BIN)/hivjax run media_treatment --draws 1000 --out results/demo-$$(date +%Y%m%d-%H%M%S)

test: $(VENV)/has-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/has-test
	$(PYTEST) -m "slow and not exhaustive"

test-exhaustive: $(VENV)/has-test
	$(PYTEST) -m exhaustive

# What a second version of Python and JAX must pass.
test-core: $(VENV)/has-test
	$(PYTEST) -m "not slow" tests/core tests/engine tests/control
	$(PYTEST) tests/scale/test_environment.py tests/release

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python hivjax

docs: $(VENV)/has-docs
	PATH="$(abspath $(BIN)):$$PATH" mkdocs build

notebooks: $(VENV)/has-notebooks
	$(BIN)/jupyter lab notebooks

papers: $(VENV)/has-base
	$(BIN)/python experiments/papers/run.py

benchmarks: $(VENV)/has-benchmarks
	$(BIN)/python experiments/benchmarks/run.py

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "hivjax needs Python 3.11 or newer: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".$(if $(filter base,$*),,[$*])"
	@touch $@
