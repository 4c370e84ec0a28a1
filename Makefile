PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test slow lint docs benchmarks

demo: $(VENV)/has-plot
	$(BIN)/python examples/demo.py

test: $(VENV)/has-test
	$(BIN)/python -m pytest -n 2 --dist worksteal

slow: $(VENV)/has-test
	$(BIN)/python -m pytest -n 2 --dist worksteal -m slow

lint: $(VENV)/has-test $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/has-docs
	$(BIN)/sphinx-build -W --keep-going -b html docs docs/_build/html

benchmarks: $(VENV)/has-bench $(VENV)/has-cholmod
	for name in accuracy calibration ablation tables outputs counts surveys speed scaling maps sampler space_time coasts polygons ordering published globe; do $(BIN)/python benchmarks/$$name.py || exit; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Debian's SuiteSparse is too old for scikit-sparse 0.5, which .ci/cholmod tests.
$(VENV)/has-cholmod: PIN := "scikit-sparse<0.5"

$(VENV)/has-%: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]" $(PIN)
	touch $@
