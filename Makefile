# Every target sets up what it needs in .venv. It takes Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# A strict editable install links each file, so that mypy reads the real code. It has to be redone
# when a file comes or goes, which is when a folder's time changes.
FOLDERS := $(shell find api proto lineage backends node sim cli -type d -not -name __pycache__)
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check \
	--config-settings editable_mode=strict --editable

.PHONY: demo test lint long bench

demo: $(VENV)/.core
	$(BIN)/anabranch demo

test: $(VENV)/.dev
	$(BIN)/pytest -q -n auto

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

long: $(VENV)/.dev
	$(BIN)/anabranch sim --runs 2000 --jobs 2
	$(BIN)/anabranch sim --nodes 100 --steps 400
	ANABRANCH_LONG=1 $(BIN)/pytest -q --timeout 3600 tests/hardening

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml $(FOLDERS) | $(BIN)/python
	$(INSTALL) .
	@touch $@

$(VENV)/.%: pyproject.toml $(FOLDERS) | $(BIN)/python
	$(INSTALL) '.[$*]'
	@touch $@
