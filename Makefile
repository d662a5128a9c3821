PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

OLDEST := .venv/oldest
# Two workers, with the groups and the order that tests/conftest.py gives the tests.
SHARED_OUT := --numprocesses 2 --dist loadgroup --no-loadscope-reorder
# Each worker has one core, on which further threads would only wait for each other.
pytest test-quick test-oldest: export OPENBLAS_NUM_THREADS = 1

.PHONY: demo test lint pytest test-quick test-long test-oldest reference notebooks spec-page bench environment

demo: .venv/spark.installed
	@$(BIN)/sparkrate demo

test: .venv/test.installed
	@$(MAKE) --no-print-directory --jobs 2 lint pytest

lint: .venv/test.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

pytest: .venv/test.installed
	$(BIN)/sparkrate jars >/dev/null
	$(BIN)/pytest $(SHARED_OUT) $(TESTS)

test-quick: .venv/test-quick.installed
	$(BIN)/pytest $(SHARED_OUT) --no-spark -m 'not long and not slow' $(TESTS)

test-long: .venv/test.installed
	$(BIN)/sparkrate jars >/dev/null
	$(BIN)/pytest -m long

test-oldest: $(OLDEST)/installed
	$(OLDEST)/bin/sparkrate jars >/dev/null
	$(OLDEST)/bin/pytest $(SHARED_OUT) $(TESTS)

reference: .venv/test-quick.installed
	$(BIN)/python -m tests.reference.portfolios build/reference
	Rscript tests/reference/cases.R build/reference tests/reference/results.json

spec-page: .venv/test-quick.installed
	$(BIN)/python docs/reference/spec_page.py

notebooks: .venv/test.installed
	$(BIN)/python notebooks/execute.py $(NOTEBOOKS)

environment: dist/environment.tar.gz

bench: .venv/bench.installed
	$(BIN)/python -m benchmarks $(JOBS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "sparkrate needs Python 3.11 or later. Try: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/%.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[spark,$*]"
	@touch $@

.venv/test-quick.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[test-quick]"
	@touch $@

$(OLDEST)/installed: pyproject.toml constraints-oldest.txt
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python -m pip install --quiet --constraint constraints-oldest.txt --editable ".[spark,test]"
	@touch $@

# The package and its libraries, less Spark, for jobs/submit.sh.
dist/environment.tar.gz: pyproject.toml constraints.txt $(shell find sparkrate -type f ! -name '*.pyc')
	rm -rf build/environment
	$(PYTHON) -m pip install --quiet --constraint constraints.txt --target build/environment .
	mkdir -p dist
	tar -czf $@ -C build/environment .
