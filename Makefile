# Every target sets up what it needs in $(VENV), except those for a GPU.
PYTHON ?= python3
VENV ?= .venv
SEED ?= $(shell git rev-list --count HEAD)
PLATFORMS ?= cuda,cpu
BIN = $(VENV)/bin
CXX_SOURCES = $(shell find riemax/_native/cpp -name '*.cc' -o -name '*.h')
KERNELS = riemax/_native/kernels.so

.PHONY: demo test test-all test-as-users test-gpu lint docs notebooks bench bench-gpu gpu-check sanitize

demo: $(VENV)/.has-base $(KERNELS)
	$(BIN)/python -m riemax

test: $(VENV)/.has-test $(KERNELS)
	$(BIN)/python -m pytest -n auto --dist loadfile $(ARGS)

test-all: $(VENV)/.has-test $(KERNELS)
	RIEMAX_OPTIMIZE=1 RIEMAX_SEED=$(SEED) $(BIN)/python -m pytest -n auto --dist worksteal -m '' $(ARGS)

test-as-users: $(VENV)/.has-test $(KERNELS)
	$(BIN)/python -m pytest --noconftest tests/as_users.py

# These two install nothing: they take the JAX that $(PYTHON) has, and fail if that finds no GPU.
ON_GPU = JAX_PLATFORMS=$(PLATFORMS) XLA_PYTHON_CLIENT_PREALLOCATE=false $(PYTHON)

test-gpu:
	RIEMAX_OPTIMIZE=1 $(ON_GPU) -m pytest -n auto --dist worksteal -m gpu $(ARGS)

bench-gpu:
	-$(PYTHON) riemax/_native/build.py
	$(ON_GPU) -m benchmarks.gpu $(ARGS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check . .ci
	$(BIN)/ruff format --check . .ci
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(CXX_SOURCES)

docs: $(VENV)/.has-test $(VENV)/.has-docs $(KERNELS)
	$(BIN)/python .ci/run_examples.py
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.has-test $(VENV)/.has-docs $(KERNELS)
	$(BIN)/python notebooks/execute.py $(ARGS)

bench: $(VENV)/.has-bench $(KERNELS)
	$(BIN)/python -m benchmarks $(ARGS)

# The CUDA plugin gets an environment of its own: on a machine without a GPU it complains at every start.
gpu-check:
	$(MAKE) VENV=$(VENV)-gpu $(VENV)-gpu/.has-cuda12
	$(VENV)-gpu/bin/python -m benchmarks.gpu_check $(ARGS)

sanitize: $(VENV)/.has-test
	.ci/sanitize $(BIN)/python

# If this fails, for want of a compiler, riemax runs on plain JAX.
$(KERNELS): $(CXX_SOURCES) riemax/_native/build.py | $(VENV)/.has-base
	-$(BIN)/python riemax/_native/build.py

$(VENV)/.has-base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: $(VENV)/.has-base
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
