PYTHON ?= python3
BIN := .venv/bin
BENCHMARKS ?= race sweep targets survival reviewers scaling files matching network confidential sealed questions serving guards cluster
# One interpreter for every cargo call, so that they share their builds.
export PYO3_PYTHON := $(abspath $(BIN)/python)
export VIRTUAL_ENV := $(abspath .venv)
export PATH := $(VIRTUAL_ENV)/bin:$(PATH):$(HOME)/.cargo/bin
# Python compiles the modules that are used, once, which is quicker than having pip compile all.
export PIP_NO_COMPILE := 0
unexport PYTHONDONTWRITEBYTECODE

.PHONY: build demo test test-lowest lint bench figures notebooks api dist test-dist

.venv/.base: pyproject.toml
	@command -v cargo >/dev/null || { echo "fdadmm needs Rust 1.89 or later: install it with rustup"; exit 1; }
	@$(PYTHON) -m venv .venv || { echo "fdadmm needs Python's venv module: on Debian, install python3-venv"; exit 1; }
	$(BIN)/python -m pip install --quiet --upgrade "pip>=25.1" maturin
	touch $@

.venv/.group-%: .venv/.base
	$(BIN)/python -m pip install --quiet --group $*
	touch $@

.venv/.built: .venv/.base Cargo.toml Cargo.lock $(shell find src -name '*.rs')
	$(BIN)/maturin develop --release
	touch $@

build: .venv/.built

demo: build
	$(BIN)/fdadmm demo

# The Rust tests share the dependencies of the build, and need less than its speed from this crate.
test: build .venv/.group-test
	cargo test --quiet --release --config profile.release.package.fdadmm.opt-level=1
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 3 --dist loadgroup

# The oldest Python that is at hand, with the lowest version of each package that pyproject.toml allows.
OLD_PYTHON ?= $(firstword $(wildcard $(HOME)/.pyenv/versions/3.10*/bin/python /usr/bin/python3.10) $(PYTHON))
.venv/lowest/.ready: pyproject.toml .venv/.base
	$(OLD_PYTHON) -m venv --clear --without-pip $(@D)
	$(BIN)/python -m pip --python $(@D) install --quiet --group test-quick \
		$$(sed -n '/^dependencies/,/^plot/s/.*"\([^";]*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml)
	touch $@

test-lowest: build .venv/lowest/.ready
	PYTHONPATH=$(abspath python) OPENBLAS_NUM_THREADS=1 .venv/lowest/bin/pytest -q -n 2 --dist loadgroup \
		@tests/quick.txt tests/dask/test_dask_deployment.py

lint: build .venv/.group-test .venv/.group-lint
	cargo fmt --check
	rustfmt --check --edition 2024 fuzz/frames.rs
	cargo clippy --quiet --release --all-targets --all-features -- -D warnings
	cargo clippy --quiet --release --test allocation -- -D warnings
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

# SecretFlow's spu needs an older NumPy, and so an environment of its own.
.venv/spu: .venv/.base
	$(PYTHON) -m venv $@
	$@/bin/python -m pip install --quiet spu==0.9.5

# Only the data files of mvlearn are read. Its dependencies would bring an old Matplotlib.
.venv/.mvlearn: .venv/.base
	$(BIN)/python -m pip install --quiet --no-deps mvlearn==0.5.0
	touch $@

# Two variables that some machines set would slow the peers down.
bench: build .venv/.group-bench .venv/.mvlearn $(if $(filter confidential sealed,$(BENCHMARKS)),.venv/spu)
	for name in $(BENCHMARKS); do env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python benchmarks/$$name.py || exit; done

figures: build .venv/.group-figures
	$(BIN)/python benchmarks/figures.py

notebooks: build .venv/.group-test
	$(BIN)/python notebooks/refresh.py

api: build .venv/.group-test
	$(BIN)/python docs/api.py

# On Linux, zig links against glibc 2.17, so that the wheel runs on old servers too.
dist: .venv/.group-dist
	rm -rf dist
	$(BIN)/maturin build --release --out dist $(if $(filter Linux,$(shell uname)),--zig --compatibility manylinux2014)
	$(BIN)/maturin sdist --out dist

# Each is installed into an environment of its own, outside the checkout.
test-dist: dist
	set -e; for package in dist/*.whl dist/*.tar.gz; do ( \
		away=$$(mktemp -d); trap 'rm -rf $$away' EXIT; \
		cp -r tests benchmarks pyproject.toml $$package $$away; cd $$away; \
		$(PYTHON) -m venv --without-pip env; pip="$(abspath $(BIN))/python -m pip --python env install --quiet"; \
		$$pip $${package#dist/}; env/bin/fdadmm demo; \
		$$pip --group test-quick; OPENBLAS_NUM_THREADS=1 env/bin/pytest -q -n 2 @tests/quick.txt \
	); done
