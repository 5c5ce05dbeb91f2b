# Every target that needs .venv sets it up first. docs/install.md lists the targets.

BIN := .venv/bin
RANKS ?= 2
WORKERS ?= 2
DOLFINX ?= 0.11
DEMOS := between_docks far_bank

# The ranks and the test workers fill the cores already.
export OMP_NUM_THREADS ?= 1
export OPENBLAS_NUM_THREADS ?= 1

.PHONY: help setup demo test lint bench pictures test-install image test-image test-slurm pins
.PHONY: test-quick test-conda test-debian test-lowest

help:
	@echo "make demo        design the river experiment for both QoIs, on $(RANKS) ranks"
	@echo "make test        run the tests"
	@echo "make test-quick  run a few tests of every folder, in under three minutes"
	@echo "make docs        build the manual into site/"
	@echo "docs/install.md lists the other targets."

setup:
	@bash scripts/setup.sh

demo: setup
	@set -e; for name in $(DEMOS); do \
	    (set -x; $(BIN)/mpirun -n $(RANKS) $(BIN)/fevaldesign design \
	        demos/river/$$name.toml --out results/$$name); \
	done
	@echo; echo "Open the reports in a browser:"; printf '  results/%s/report.html\n' $(DEMOS)

test: setup
	$(BIN)/python -m pytest -n $(WORKERS) --dist worksteal $(ARGS)

test-quick: setup
	$(BIN)/python -m pytest -n $(WORKERS) --dist worksteal @tests/quick.txt $(ARGS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

.PHONY: docs
.venv/docs-installed: requirements/docs.txt | setup
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-deps --require-hashes -r $<
	touch $@

# Any warning, a dead link among them, fails the build.
docs: setup .venv/docs-installed
	$(BIN)/python scripts/site/build.py
	@echo "Open site/index.html in a browser."

# The peer goes into a folder of its own, which only the benchmarks put on the path.
.venv-peer/installed: benchmarks/requirements.txt | setup
	rm -rf .venv-peer
	$(BIN)/python -m pip install --quiet --no-deps --target .venv-peer --requirement $<
	touch $@

bench: setup .venv-peer/installed
	@$(BIN)/python benchmarks/run.py $(ARGS)

test-install: setup
	bash scripts/try-install.sh

test-lowest: setup
	bash scripts/try-lowest.sh $(ARGS)

test-debian:
	bash scripts/try-debian.sh $(or $(ARGS),tests/pde tests/cases tests/demos tests/methods/test_doctor.py)

test-conda:
	bash scripts/try-conda.sh $(DOLFINX) -n $(WORKERS) $(or $(ARGS),tests/pde tests/methods/test_doctor.py)

pictures: setup
	$(BIN)/python scripts/pictures $(ARGS)

image:
	bash docker/build.sh

test-image: image
	bash docker/try.sh

test-slurm: setup
	bash slurm/try.sh
	bash slurm/try-two-nodes.sh

# Keeps the present versions where it can. ARGS=--upgrade takes the newest.
PIN := $(BIN)/uv pip compile --quiet --generate-hashes --no-header \
	--no-annotate --python-version 3.12 --python-platform x86_64-manylinux_2_34
COMPILE := $(PIN) pyproject.toml --extra pde --group build
pins:
	test -x $(BIN)/uv || $(BIN)/python -m pip install uv
	$(COMPILE) --extra dev --output-file requirements/dev.txt $(ARGS)
	$(COMPILE) --constraint requirements/dev.txt --output-file requirements/run.txt
	$(PIN) --group docs --constraint requirements/dev.txt --output-file requirements/docs.txt $(ARGS)
