# Each target sets up what it needs in a local venv.
PYTHON ?= python3
VENV ?= .venv
# The peer robpy holds scikit-learn back, so benchmarks get a venv of their own.
BENCH_VENV ?= .venv-bench
LOWEST_PYTHON ?= python3.12
LOWEST_VENV ?= .venv-lowest
# A folder with the public data sets that docs/accuracy.md lists.
DATA ?=
# For bench-trials, such as "--save before.csv" and then "--against before.csv".
OPTIONS ?=

WITH_DATA = $(if $(DATA),--data $(DATA))
IN_PARALLEL = --numprocesses auto --maxprocesses 4 --dist worksteal
BIN = $(VENV)/bin
BENCH = $(BENCH_VENV)/bin/python
LOWEST = $(LOWEST_VENV)/bin/python

.PHONY: demo test test-lowest lint docs bench bench-accuracy bench-calibrate bench-eofs
.PHONY: scoreboard bench-gaps bench-portfolios bench-wild bench-paper bench-solvers bench-dask
.PHONY: bench-filling bench-constants bench-forecasts bench-stability bench-climatology
.PHONY: bench-trials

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

bench: $(BENCH_VENV)/.has-bench
	$(BENCH) benchmarks/real_speed.py $(WITH_DATA)
	$(BENCH) benchmarks/speed.py
	$(BENCH) benchmarks/out_of_core.py

bench-accuracy: $(BENCH_VENV)/.has-bench
	$(BENCH) benchmarks/whole_matrix.py $(WITH_DATA)
	$(BENCH) benchmarks/accuracy.py $(WITH_DATA)

scoreboard: $(BENCH_VENV)/.has-bench
	$(BENCH) benchmarks/scoreboard.py $(WITH_DATA)

bench-trials: $(BENCH_VENV)/.has-bench
	$(BENCH) benchmarks/trials.py $(WITH_DATA) $(OPTIONS)

bench-portfolios: $(BENCH_VENV)/.has-bench
	$(BENCH) benchmarks/portfolios.py $(WITH_DATA)

bench-forecasts: $(BENCH_VENV)/.has-bench
	$(BENCH) benchmarks/forecasts.py $(WITH_DATA)

bench-wild: $(BENCH_VENV)/.has-bench
	$(BENCH) benchmarks/wild_values.py $(WITH_DATA)

bench-gaps: $(BENCH_VENV)/.has-bench
	$(BENCH) benchmarks/gaps.py $(WITH_DATA)

bench-filling: $(BENCH_VENV)/.has-bench
	$(BENCH) benchmarks/filling.py $(WITH_DATA)

bench-constants: $(BENCH_VENV)/.has-bench
	$(BENCH) benchmarks/constants.py $(WITH_DATA)

bench-stability: $(BENCH_VENV)/.has-bench
	$(BENCH) benchmarks/stability.py $(WITH_DATA)

bench-calibrate: $(BENCH_VENV)/.has-bench
	$(BENCH) benchmarks/calibrate.py

bench-eofs: $(BENCH_VENV)/.has-bench
	$(BENCH) benchmarks/eofs.py $(WITH_DATA)

bench-climatology: $(BENCH_VENV)/.has-bench
	$(BENCH) benchmarks/climatology.py $(WITH_DATA)

bench-paper: $(BENCH_VENV)/.has-bench
	$(BENCH) benchmarks/paper.py build/paper.png

bench-solvers: $(BENCH_VENV)/.has-bench
	$(BENCH) benchmarks/solvers.py
	$(BENCH) benchmarks/rank_one.py

bench-dask: $(BENCH_VENV)/.has-bench
	$(BENCH) benchmarks/out_of_core.py
