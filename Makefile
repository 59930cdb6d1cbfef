# Every target sets up what it needs in $(VENV), the first time and whenever pyproject.toml changes.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Packages are installed without bytecode, so Python must be allowed to keep what it compiles.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo kernels test test-slow test-arm test-windows test-lowest lint examples docs bench calibration

demo: $(VENV)/.has-plot
	$(BIN)/python examples/quickstart.py

kernels: $(VENV)/.has-test
	$(BIN)/python -m tests.compile_kernels

# Without a C compiler PyTensor runs small graphs in Python, which is quicker than compiling each Op.
# The slow tests use its C back end too.
test: kernels
	PYTENSOR_FLAGS="cxx=,traceback__limit=0,$$PYTENSOR_FLAGS" $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal -m "not slow" $(ARGS)

test-slow: kernels
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal -m slow $(ARGS)

test-arm:
	tests/on_arm.sh -m "not slow" tests/sweeps tests/processes/test_contract.py tests/methods/test_nile.py $(ARGS)

# All the tests are collected, and those run that touch the system or each kind of kernel.
test-windows:
	tests/on_windows.sh -k "test_platforms or test_background or (not slow and (test_nile or test_promises or test_dates or test_calendars))" $(ARGS)

# The quick tests, with each dependency at the lowest version that pyproject.toml allows.
# The pip that comes with Python 3.11 fails to find versions of the peers that suit these pins.
test-lowest:
	$(PYTHON) -m venv --upgrade-deps .venv-lowest
	mkdir -p build && $(PYTHON) tests/lowest_versions.py > build/lowest.txt
	PIP_CONSTRAINT=$(CURDIR)/build/lowest.txt $(MAKE) test VENV=.venv-lowest

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

examples: $(VENV)/.has-examples
	$(BIN)/python examples/run_notebooks.py $(ARGS)

docs: $(VENV)/.has-docs
	$(BIN)/python -m sphinx -q -W --keep-going docs build/docs

# The peers' newest releases need Python 3.12 or later.
bench:
	$(MAKE) .venv-bench/.has-bench VENV=.venv-bench
	.venv-bench/bin/python -m tests.benchmarks $(ARGS)

calibration: $(VENV)/.has-test
	$(BIN)/python -m tests.benchmarks.calibration $(ARGS)
	$(BIN)/python -m tests.benchmarks.agreement

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

.PRECIOUS: $(VENV)/.has-%
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
