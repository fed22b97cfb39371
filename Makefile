PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: setup demo model quick test oldest lint

setup: $(VENV)/.installed

demo: setup
	$(BIN)/nightcast demo demo

model: setup
	$(BIN)/python -m tests.pretrained || echo "The tests of a pretrained model will be skipped."

quick: setup
	$(BIN)/python -m pytest -m "not cluster" --numprocesses 2 --dist loadfile

test: setup
	$(BIN)/python -m pytest

oldest: setup
	.ci/oldest $(BIN)/python

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(VENV)/.installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' \
		|| { echo "Nightcast needs Python 3.11 or later. Name one, as in: make PYTHON=python3.11"; exit 1; }
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable '.[dev]'
	touch $@
