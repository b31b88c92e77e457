PYTHON ?= python3
BIN := .venv/bin
BENCHMARKS ?= race scaling files network cluster
# One interpreter for every cargo call, so that they share their builds.
export PYO3_PYTHON := $(abspath $(BIN)/python)
export VIRTUAL_ENV := $(abspath .venv)

.PHONY: build demo test lint bench figures dist

.venv/.base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --upgrade "pip>=25.1" maturin
	touch $@

.venv/.group-%: .venv/.base
	$(BIN)/python -m pip install --quiet --group $*
	touch $@

build: .venv/.base
	$(BIN)/maturin develop --release --quiet

demo: build
	$(BIN)/fdadmm demo

test: build .venv/.group-test
	cargo test --quiet --release
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadgroup

lint: build .venv/.group-test .venv/.group-lint
	cargo fmt --check
	rustfmt --check --edition 2024 fuzz/frames.rs
	cargo clippy --quiet --all-targets --all-features -- -D warnings
	cargo clippy --quiet --test allocation -- -D warnings
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

# Two variables that some machines set would slow the peers down.
bench: build .venv/.group-bench
	for name in $(BENCHMARKS); do env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python benchmarks/$$name.py || exit; done

figures: build .venv/.group-figures
	$(BIN)/python benchmarks/figures.py

dist: .venv/.base
	$(BIN)/maturin build --release --out dist
	$(BIN)/maturin sdist --out dist
