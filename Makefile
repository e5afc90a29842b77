PYTHON ?= python3
VENV ?= .venv
# Installed first, so that no dependency chooses another build. On Linux without a GPU,
# point pip at PyTorch's CPU index to avoid the CUDA libraries.
TORCH ?= torch==2.13.0
BIN = $(VENV)/bin

.PHONY: demo test doc benchmark-env

demo: $(VENV)/extra-plot
	$(BIN)/python demo.py

test: $(VENV)/extra-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	OMP_NUM_THREADS=1 OMP_WAIT_POLICY=passive MPLBACKEND=agg $(BIN)/pytest -n 2 --dist loadfile

doc: $(VENV)/extra-doc
	$(BIN)/sphinx-build -W --keep-going -b html doc doc/_build/html

benchmark-env: $(VENV)/extra-benchmark

$(VENV)/extra-%: setup.cfg
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet "$(TORCH)"
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
