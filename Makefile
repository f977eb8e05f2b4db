# Each target sets up all that it needs, in a virtual environment of its own.

PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

# pip is spared the bytecode of all that is never imported. So Python must be free to write the rest.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test test-slow lint
.NOTPARALLEL:

demo: $(VENV)/installed-plot
	$(BIN)/pyhf-pvalues grid examples/search --plot contour.png --seed 1 \
	    --xlabel "Heavy mass [GeV]" --ylabel "Light mass [GeV]"

docs: $(VENV)/installed-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs/site \
	    --doctree-dir build/doctrees . build/site
	@echo "Open build/site/index.html"

# Beside the linters, two examples compile the fits, which each of pytest's workers would otherwise do.
test: $(VENV)/installed-test
	($(BIN)/python examples/few_events.py && $(BIN)/python examples/ckm_fit.py) > /dev/null & \
	    $(MAKE) --no-print-directory lint && wait $$!
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "not slow"

test-slow: $(VENV)/installed-test
	$(BIN)/python -m pytest -n 2 --dist worksteal -m slow

lint: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The stem names an extra.
$(VENV)/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --editable ".[$*]"
	touch $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit( \
	    "Python 3.11 or later is needed. Name one, as in: make demo PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
