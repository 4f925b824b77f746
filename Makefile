# Every target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint docs notebooks bench

demo: $(VENV)/.has-base
	$(BIN)/python -m riemax

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -n auto --dist loadfile $(ARGS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check . .ci
	$(BIN)/ruff format --check . .ci
	$(BIN)/mypy

docs: $(VENV)/.has-test $(VENV)/.has-docs
	$(BIN)/python .ci/run_examples.py
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.has-test $(VENV)/.has-docs
	$(BIN)/python notebooks/execute.py $(ARGS)

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks $(ARGS)

$(VENV)/.has-base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: $(VENV)/.has-base
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
