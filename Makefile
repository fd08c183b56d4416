PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint constraints test-lowest

demo: $(VENV)/installed-demo
	$(BIN)/wlra run demo --latency

test: $(VENV)/installed-dev
	$(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal

lint: $(VENV)/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

# pip applies no constraints to an isolated build, so the build tools are installed beforehand.
$(VENV)/installed-%: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --constraint constraints.txt hatchling editables
	$(BIN)/pip install --constraint constraints.txt --no-build-isolation --editable ".[$*]"
	touch $@

# uv only resolves versions. It can do that for all platforms at once, and for the lowest releases.
UV := build/uv/bin/uv
RESOLVE := $(UV) pip compile pyproject.toml --quiet --no-annotate --upgrade
PIP_CONSTRAINTS = $(shell build/uv/bin/pip config list | sed -n "s/^.*\.constraint='\(.*\)'/\1/p")

$(UV):
	$(PYTHON) -m venv build/uv
	build/uv/bin/pip install uv

# Pins the newest releases. pip must install them, so the constraints in its settings hold too.
constraints: $(UV)
	$(RESOLVE) --extra dev --universal --python-version 3.11 --fork-strategy fewest \
		$(addprefix --constraint ,$(PIP_CONSTRAINTS)) \
		--custom-compile-command "make constraints" --output-file constraints.txt

# Checks the lower bounds in pyproject.toml. It needs Python 3.11, and installs a second torch.
LOWEST ?= build/lowest
LOWEST_TESTS ?= tests/pipeline/test_pipeline.py tests/storage/test_checkpoint.py \
	$(addprefix tests/storage/test_,format_2.py format_3.py) tests/pipeline/streaming/test_job.py \
	$(addprefix tests/deploy/test_,export_onnx.py onnx_cache.py for_inference.py) \
	$(addprefix tests/hosts/test_,transformers.py saving.py peft.py lightning.py) \
	tests/deploy/gguf/test_gguf_job.py $(addprefix tests/tasks/test_,reading.py pictures.py plots.py) \
	$(addprefix tests/cli/test_,interface.py config.py compress.py models.py predict.py) \
	-k "not coded"

test-lowest: $(UV)
	test -x $(LOWEST)/bin/pip || $(PYTHON) -m venv $(LOWEST)
	$(RESOLVE) --extra test --resolution lowest-direct --python $(LOWEST)/bin/python \
		--output-file $(LOWEST)/requirements.txt
	$(LOWEST)/bin/pip install --requirement $(LOWEST)/requirements.txt --editable .
	$(LOWEST)/bin/pytest $(LOWEST_TESTS)
