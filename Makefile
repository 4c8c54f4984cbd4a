PYTHON ?= python3
BIN := .venv/bin
LOWEST := build/lowest
ONE_THREAD := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 VECLIB_MAXIMUM_THREADS=1
# Installs leave compiling to Python. If it could not keep the result, every command would start seconds later.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: help demo live test lint lowest bench schemas

help:
	@echo 'make demo      replay real sea temperatures, and write a forecast and a report to demo/'
	@echo 'make live      stream them through a local broker, a consumer and the HTTP server, until Ctrl-C'
	@echo 'make test      run the tests; ARGS goes to pytest'
	@echo 'make lint      check style, types and layers'
	@echo 'make lowest    run the main job with the lowest declared version of each dependency'
	@echo 'make bench     measure speed and memory against their targets; ARGS may name benchmarks'
	@echo 'make schemas   regenerate schemas/ from the models'

demo: .venv/installed
	$(BIN)/python -m replay.examples.demo

live: .venv/installed-dev
	$(ONE_THREAD) $(BIN)/python -m replay.examples.live $(ARGS)

test: .venv/installed-dev
	$(ONE_THREAD) $(BIN)/python -m pytest -n 2 $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Wheels only: a release with none for this Python is too old for it.
lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet uv
	$(LOWEST)/bin/uv pip install --python $(LOWEST) --resolution lowest-direct --only-binary :all: --editable '.[s3]'
	$(ONE_THREAD) $(LOWEST)/bin/python -m replay.examples.main_job

bench: export STREAMST_REFERENCE_DATA ?= $(wildcard ../shared/data)
bench: .venv/installed
	$(ONE_THREAD) $(BIN)/python -m replay.benchmarks.speed $(ARGS)

schemas: .venv/installed
	$(BIN)/python -m streamst.cli.schemas schemas

$(BIN)/pip:
	$(PYTHON) -m venv .venv

# Compiling every module of the dependencies would double the time of an install; Python compiles those it imports.
.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	@touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[dev]'
	@touch $@ .venv/installed
