PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-optimised lint bench docs outputs study

demo: $(VENV)/.core
	$(BIN)/eqsolve demo

# A process never gives back the memory of what it has compiled, so the whole slow suite runs in parts.
PARTS = $(if $(filter-out --slow --exhaustive,$(or $(ARGS),quick) $(TESTS)),1/1,1/6 2/6 3/6 4/6 5/6 6/6)

test: $(VENV)/.test
	status=0; for part in $(PARTS); do \
	    $(BIN)/pytest -q -n 2 --dist loadgroup --part $$part $(ARGS) $(TESTS) || status=1; \
	done; exit $$status

# The other tests switch XLA's optimisation off, to compile quickly. These have it on, as users do.
test-optimised:
	XLA_FLAGS= $(MAKE) test TESTS="tests/_resampling/test_bootstrap.py tests/_simulation/test_simulation.py \
	    tests/_solve/test_long_data.py"

# mypy and import-linter cannot follow the mapping of models/ to eqsolve.models, so they read a copy laid out as installed.
lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typecheck && mkdir -p build/typecheck
	cp -r eqsolve build/typecheck/ && cp -r models build/typecheck/eqsolve/
	cd build/typecheck && $(abspath $(BIN))/lint-imports ../../pyproject.toml --no-cache
	cd build/typecheck && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache -p eqsolve

bench: $(VENV)/.bench
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks $(ARGS)

docs: $(VENV)/.docs
	$(BIN)/sphinx-build -q -E --fail-on-warning -c docs/tools . build/site

outputs: $(VENV)/.test
	$(BIN)/python docs/tools/outputs.py $(ARGS) $(PAGES)

study: $(VENV)/.test
	mkdir -p build
	$(BIN)/eqsolve reproduce $(STUDY) --format csv --checkpoint build/studies $(ARGS) > build/$(STUDY).csv
	mv build/$(STUDY).csv docs/reproductions/results/
	$(BIN)/python docs/tools/outputs.py docs/reproductions/$(STUDY).md

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e ".[docs]"
	touch $@ $(VENV)/.core

$(VENV)/.bench: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e ".[bench]"
	touch $@ $(VENV)/.test $(VENV)/.core

$(VENV)/.test: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e ".[test]"
	touch $@ $(VENV)/.core
