PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-strict lint bench notebooks

demo: $(VENV)/.core
	$(BIN)/jaxquant compare

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadgroup

test-slow: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadgroup -m slow

test-strict: $(VENV)/.dev
	JAX_NUMPY_DTYPE_PROMOTION=strict JAX_NUMPY_RANK_PROMOTION=raise JAX_CHECK_TRACER_LEAKS=1 \
		$(BIN)/pytest -n 2 --dist loadgroup

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ROWS)

notebooks: $(VENV)/.notebooks
	JAXQUANT_QUIET=1 $(BIN)/jupyter execute --inplace --timeout=7200 notebooks/*.ipynb

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# One stamp for each extra in pyproject.toml.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
