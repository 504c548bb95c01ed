PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet -c constraints.txt

LOWEST := .venv-lowest
# The folders that are quick.
TESTS ?= tests/config tests/core tests/envs tests/utilities tests/releases tests/cli tests/test_*.py

.PHONY: train docs test test-lowest lint

# Flags go in ARGS: make train ARGS="--env karate --welfare leximin"
train: .venv/installed
	$(BIN)/teamrl train $(ARGS)

# One thread a worker: outside a solve, nothing keeps the workers' threads off each other's cores.
test: lint docs
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 $(ARGS)

# The lowest versions that setup.cfg declares. PINS replaces some: PINS="torch==2.13.0"
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python scripts/lowest.py $(PINS) > $(LOWEST)/pins.txt
	$(LOWEST)/bin/python -m pip install --quiet -c $(LOWEST)/pins.txt -e '.[dev]'
	OMP_NUM_THREADS=1 $(LOWEST)/bin/pytest $(TESTS) $(ARGS)

# The manual as a site. To read and search it: python3 -m http.server -d site
docs: .venv/installed-dev
	PATH="$(CURDIR)/$(BIN):$$PATH" NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else \
		"teamrl needs Python 3.11 or newer. Name one: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: setup.cfg constraints.txt | $(BIN)/python
	@echo "Installing teamrl in .venv; the first time takes a few minutes."
	$(INSTALL) -e .
	@touch $@

.venv/installed-dev: setup.cfg constraints.txt | $(BIN)/python
	$(INSTALL) -e '.[dev]'
	@touch $@ .venv/installed
