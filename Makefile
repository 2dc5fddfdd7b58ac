# Every target does its own set-up, in .venv.
PYTHON ?= python3
VENV ?= .venv
TESTS ?=
SUITES ?=

BIN := $(abspath $(VENV))/bin
PIP := $(BIN)/python -m pip --quiet --disable-pip-version-check
PYTEST := -m pytest -q -n auto --dist loadfile
KERNELS := $(wildcard csrc/* $(addprefix src/skipfree/_kernels/*.,pyx pxd pxi))
export PATH := $(BIN):$(PATH)

.PHONY: demo test lint bench build wheel test-oldest sanitize campaign clean

demo: build
	$(BIN)/python examples/bursty_sweep.py

test: build $(VENV)/has-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python $(PYTEST) $(TESTS)

campaign: export SKIPFREE_TRIALS = 20
campaign: test

lint: $(VENV)/has-lint
	ruff check .
	ruff format --check .
	@cython-lint $(filter-out csrc/%,$(KERNELS))
	mypy

bench: build $(VENV)/has-bench
	$(BIN)/python bench/run.py $(SUITES)

wheel: $(VENV)/has-wheel
	.ci/check-wheel

test-oldest:
	.ci/test-in-copy oldest $(TESTS)

sanitize:
	.ci/test-in-copy sanitize $(TESTS)

build: $(VENV)/built

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)
	$(PIP) install "pip>=25.1"

# One dependency group of pyproject.toml.
$(VENV)/has-%: pyproject.toml | $(VENV)/bin/python
	$(PIP) install --group $*
	@touch $@

$(VENV)/installed: $(VENV)/has-build
	$(PIP) install --no-build-isolation --editable .
	@touch $@ $(VENV)/built

$(VENV)/built: $(KERNELS) setup.py | $(VENV)/installed
	@test -z "$$(find $^ -newer $@)" || $(BIN)/python setup.py --quiet build_ext --inplace
	@touch $@

clean:
	rm -rf build dist wheelhouse src/*.egg-info src/skipfree/_kernels/*.so $(VENV)
