PYTHON ?= python3
BIN := .venv/bin
FLOORS := .venv-floors
METADATA := setup.cfg pyproject.toml constraints.txt
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable

.PHONY: demo test lint docs examples floors

demo: .venv/package-installed
	$(BIN)/python examples/demo.py

# The tests fit small models, so a second process gains more than a second thread.
test: .venv/tools-installed
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2

lint: .venv/tools-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual as a site: open site/index.html.
docs: .venv/tools-installed
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs/tools \
		--doctree-dir build/doctrees docs site

# Runs the manual's examples, and puts their output and figures into its pages.
examples: .venv/tools-installed
	$(BIN)/python -m docs.tools.examples

# The tests, on the oldest versions that setup.cfg allows. TESTS= chooses some.
floors: $(FLOORS)/installed
	OMP_NUM_THREADS=1 $(FLOORS)/bin/python -m pytest --numprocesses 2 $(TESTS)

$(FLOORS)/installed: $(METADATA) tests/floors.py
	$(PYTHON) -m venv $(FLOORS)
	$(PYTHON) tests/floors.py > $(FLOORS)/floors.txt
	$(FLOORS)/bin/python -m pip install --quiet --no-compile --constraint constraints.txt \
		--constraint $(FLOORS)/floors.txt --editable ".[test]"
	touch $@

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/package-installed: $(METADATA) | .venv/pyvenv.cfg
	$(INSTALL) .
	touch $@

.venv/tools-installed: $(METADATA) | .venv/pyvenv.cfg
	$(INSTALL) ".[dev]"
	touch $@ .venv/package-installed
