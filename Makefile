PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
KERNEL := $(wildcard wlra_compress/kernels/csrc/*)

.PHONY: demo test lint

demo: $(VENV)/installed-demo
	$(BIN)/wlra run demo --latency

test: $(VENV)/installed-dev
	$(BIN)/pytest --numprocesses=auto --maxprocesses=4

lint: $(VENV)/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/clang-format --dry-run --Werror $(KERNEL) tests/kernels/driver.c

$(VENV)/installed-%: pyproject.toml hatch_build.py $(KERNEL)
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --editable ".[$*]"
	touch $@
