PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

.PHONY: setup demo model quick test oldest lint

setup: $(VENV)/.installed

demo: setup
	$(BIN)/nightcast demo demo

model: setup
	$(BIN)/python -m tests.pretrained || echo "The tests of a pretrained model will be skipped."

quick: setup
	$(PYTEST) -m "not cluster"

test: setup
	$(PYTEST)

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
