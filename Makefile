PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: paper test test-quick test-long test-cluster test-lowest lint site dashboard benchmark install

paper: $(READY)
	$(BIN)/snakemake --cores all

install: $(READY)

test: $(READY)
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

test-quick: $(READY)
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m 'not slow and not long and not cluster'

test-long: $(READY)
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m long

# Needs root, and Debian's slurmctld slurmd slurm-client munge iproute2.
test-cluster: $(READY)
	$(BIN)/pytest -m cluster

# The tests again, with the oldest version of each dependency that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv .venv/lowest
	.venv/lowest/bin/pip install --quiet uv
	.venv/lowest/bin/uv pip install --quiet --python .venv/lowest --resolution lowest-direct --editable .
	.venv/lowest/bin/uv pip install --quiet --python .venv/lowest --editable '.[test]'
	.venv/lowest/bin/pytest -n auto --maxprocesses 4 --dist worksteal $(TESTS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/snakefmt --check Snakefile workflow
	$(BIN)/snakemake --lint

# Open site/index.html afterwards. A broken link or a page outside the contents is an error.
site: $(READY)
	$(BIN)/mkdocs build --strict

dashboard: $(READY)
	$(BIN)/rnnsynth dashboard

# make benchmark SECTIONS="nef lorenz" runs a part.
benchmark: $(READY)
	$(BIN)/pip install --quiet --no-deps -r benchmarks/requirements.txt
	$(BIN)/python -m benchmarks $(SECTIONS)

$(READY): requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: set PYTHON=...")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -r requirements.txt
	$(BIN)/pip install --quiet --no-deps --no-build-isolation --editable .
	$(BIN)/python -m compileall -q rnnsynth
	touch $@
