# Each target sets up what it needs in a local venv.
PYTHON ?= python3
VENV ?= .venv
# The peer robpy holds scikit-learn back, so benchmarks get a venv of their own.
BENCH_VENV ?= .venv-bench
LOWEST_PYTHON ?= python3.12
LOWEST_VENV ?= .venv-lowest
# A folder with the public data sets that docs/accuracy.md lists.
DATA ?=
# For a benchmark, such as "--only gaps" for bench-accuracy. "--help" lists them.
OPTIONS ?=

WITH_DATA = $(if $(DATA),--data $(DATA))
IN_PARALLEL = --numprocesses auto --maxprocesses 4 --dist worksteal
BIN = $(VENV)/bin
BENCH = $(BENCH_VENV)/bin/python
LOWEST = $(LOWEST_VENV)/bin/python

.PHONY: demo test test-lowest lint docs bench-trials bench-accuracy bench-speed bench-paper

$(BIN)/python $(BENCH):
	$(PYTHON) -m venv $(patsubst %/bin,%,$(@D))

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

$(BENCH_VENV)/.has-bench: pyproject.toml | $(BENCH)
	$(BENCH) -m pip install --quiet --editable ".[bench]"
	touch $@

$(LOWEST_VENV)/.has-lowest: pyproject.toml .ci/lowest.py
	$(LOWEST_PYTHON) -m venv --clear $(LOWEST_VENV)
	$(LOWEST) .ci/lowest.py > $(LOWEST_VENV)/lowest.txt
	$(LOWEST) -m pip install --quiet --requirement $(LOWEST_VENV)/lowest.txt
	$(LOWEST) -m pip install --quiet --no-deps --editable .
	touch $@

demo: $(VENV)/.has-demo
	$(BIN)/python tutorials/demo.py build/demo.png

test: $(VENV)/.has-test
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest $(IN_PARALLEL)

test-lowest: $(LOWEST_VENV)/.has-lowest
	$(LOWEST) -m pytest

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.has-docs
	rm -rf build/docs docs/tutorials
	$(BIN)/sphinx-build --quiet --fail-on-warning docs build/docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --builder doctest --doctree-dir build/docs/.doctrees docs build/doctest

bench-trials: $(BENCH_VENV)/.has-bench
	$(BENCH) benchmarks/trials.py $(WITH_DATA) $(OPTIONS)

bench-accuracy: $(BENCH_VENV)/.has-bench
	$(BENCH) benchmarks/accuracy.py $(WITH_DATA) $(OPTIONS)

bench-speed: $(BENCH_VENV)/.has-bench
	$(BENCH) benchmarks/speed.py $(WITH_DATA) $(OPTIONS)
	$(BENCH) benchmarks/out_of_core.py

bench-paper: $(BENCH_VENV)/.has-bench
	$(BENCH) benchmarks/paper.py build/paper.png
