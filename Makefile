PYTHON ?= python3
BIN := .venv/bin

# The versions that the tests and the benchmarks ran on. pyproject.toml has the ranges.
TORCH := torch==2.13.0
PINS := $(TORCH) botorch==0.18.1 gpytorch==1.15.2 numba==0.68.1 numpy==2.4.6 \
	scipy==1.17.1 matplotlib==3.11.2 openpyxl==3.1.5 pandas==3.1.2 psutil==7.2.2 \
	chardet==7.8.0 click==8.5.1 filelock==4.7.0 jinja2==3.1.6 pydantic==2.14.4 regex==2026.12.32 \
	simpleeval==1.0.8
DEV_PINS := ax-platform==1.3.1 dask==2026.11.0 distributed==2026.11.0 mypy==2.5.0 \
	openturns==1.28 playwright==1.66.1 pytest==9.2.0 ruff==0.17.8 \
	SQLAlchemy==1.4.17 tabulate==0.10.0
SITE_PINS := mkdocs==1.6.1 mkdocs-jupyter==0.26.3 mkdocs-material==9.8.3 \
	mkdocstrings==1.0.8 mkdocstrings-python==2.0.11 latex2mathml==3.81.1

.PHONY: demo test examples lint tutorials site

demo: .venv/.core
	$(BIN)/python -m botorch_glw oscillator

test: .venv/.dev
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "not example"

examples: .venv/.dev
	$(BIN)/python -m pytest -n 2 --dist worksteal -m example

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Runs the notebooks at full size, and stores their outputs.
tutorials: .venv/.dev
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace tutorials/*.ipynb

# Builds the manual as build/site/index.html. It needs neither torch nor the package.
site: build/venv/.done
	rm -rf build/manual && mkdir build/manual
	cp -R README.md CHANGELOG.md LICENSE docs tutorials benchmarks examples build/manual
	NO_MKDOCS_2_WARNING=1 build/venv/bin/mkdocs build

build/venv/.done: Makefile
	$(PYTHON) -m venv build/venv
	build/venv/bin/python -m pip install $(SITE_PINS)
	touch $@

.venv/.core: Makefile pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed. Try: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install $(TORCH)
	$(BIN)/python -m pip install $(PINS) -e .
	touch $@

.venv/.dev: .venv/.core
	$(BIN)/python -m pip install $(PINS) $(DEV_PINS) -e '.[ax,dask,dev,openturns]'
	touch $@
