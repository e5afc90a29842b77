PYTHON ?= python3
VENV ?= .venv
# Installed first, so that no dependency chooses another build. On Linux without a GPU,
# point pip at PyTorch's CPU index to avoid the CUDA libraries.
TORCH ?= torch==2.13.0
BIN = $(VENV)/bin
# Most installed modules are never imported. So pip compiles none, and Python keeps the
# bytecode of the others from their first import.
unexport PYTHONDONTWRITEBYTECODE

OLDEST ?= .venv-oldest
FLOORS = $(shell sed -n '/^install_requires/,/^$$/s/>=/==/p' setup.cfg) pandas==2.2.2
TEST_ENV = OMP_NUM_THREADS=1 OMP_WAIT_POLICY=passive MPLBACKEND=agg
# In the order of the files, a run ends with short tests and no worker is left idle.
PYTEST = $(TEST_ENV) $(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder
OLDEST_TESTS = tests/aggregators tests/conformal tests/hub tests/tables \
	tests/estimator/test_contract.py tests/models/test_gaussian_process.py \
	tests/nn/test_callbacks.py tests/stacking/test_self_check.py tests/test_distribution.py

.PHONY: demo test lint pytest test-slow test-gpu test-oldest doc pictures benchmark-env

demo: $(VENV)/extra-plot
	$(BIN)/python demo.py

test: $(VENV)/extra-test
	$(MAKE) --jobs=2 lint pytest

lint: $(VENV)/extra-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

pytest: $(VENV)/extra-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/extra-test
	$(PYTEST) -m slow

# It needs a CUDA card, and a build of torch for it.
test-gpu: $(VENV)/extra-benchmark
	$(BIN)/python -m benchmarks.gpu

# Each dependency at the oldest version that setup.cfg allows.
test-oldest:
	test -x $(OLDEST)/bin/python || $(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python -m pip install --quiet $(FLOORS) \
		matplotlib polars pyarrow pytest pytest-xdist pyyaml quantile-forest scoringrules skops
	$(TEST_ENV) $(OLDEST)/bin/python -m pytest -n 2 --dist loadfile $(OLDEST_TESTS)

doc: $(VENV)/extra-doc
	$(BIN)/sphinx-build -W --keep-going -b html doc doc/_build/html

pictures: $(VENV)/extra-doc
	MPLBACKEND=agg $(BIN)/python doc/draw.py

benchmark-env: $(VENV)/extra-benchmark

$(VENV)/extra-%: setup.cfg
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile "$(TORCH)"
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
