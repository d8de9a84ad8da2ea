# Every target sets up what it needs in .venv. Choose the interpreter with `make PYTHON=python3.13`.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: paper test lint bench clean

paper: .venv/installed
	$(BIN)/mcstudy run experiments/paper.toml --out results/paper.zarr
	$(BIN)/mcstudy report results/paper.zarr --out results/paper.html

test: .venv/installed-test
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 -m "not slow"

lint: .venv/installed-ci
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed-bench
	$(BIN)/python -m compileall -q mcstudy
	$(BIN)/python -m benchmarks.study

clean:
	rm -rf .venv results

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"mcstudy needs Python 3.11 or newer. Name one, as in: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	@echo "Installing mcstudy in .venv. This takes a minute or so, once."
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/installed-%: pyproject.toml | $(BIN)/pip
	@echo "Installing mcstudy[$*] in .venv. This takes a minute or so, once."
	$(BIN)/pip install --quiet --editable ".[$*]"
	@touch $@ .venv/installed
