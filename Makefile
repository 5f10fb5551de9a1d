PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
DEMO := build/demo
LOWEST := build/lowest

.PHONY: demo test test-all test-lowest mutants lint bench bench-large paper clean

demo: $(VENV)/.has-plot
	@mkdir -p $(DEMO)
	$(BIN)/tmac complete sample_data/indian_pines.npy --mask sample_data/indian_pines_mask.npz \
		--truth sample_data/indian_pines.npy -o $(DEMO)/filled.npy
	$(BIN)/tmac plot $(DEMO)/filled.log.json --slice 2:15 -o $(DEMO)/filled.png

test: $(VENV)/.has-test
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal -m "not slow"

test-all: $(VENV)/.has-test
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

# The tests, or those of TESTS, with every direct dependency at its lowest declared version.
test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/pytest -q -n auto --maxprocesses 4 -p no:cacheprovider $(TESTS)

mutants: $(VENV)/.has-mutants
	$(BIN)/python -m tests.mutants

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# RATINGS is the path of a file of ratings; see docs/performance.md.
bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks iteration accuracy growth stages profile tables lists waves kriging draws \
		$(if $(RATINGS),--ratings "$(RATINGS)")

bench-large: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks engines large network

# VIDEO is the path of escalator_data.mat; see docs/paper.md.
paper: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks phase convergence square $(if $(VIDEO),--video "$(VIDEO)")

clean:
	rm -rf build

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	@$(BIN)/python -m compileall -qq -j0 -x '/(tests?|mypy|typeshed)/' $(VENV)/lib || true  # faster than pip's
	@touch $@ $(if $(filter lint,$*),$(VENV)/.has-test)

$(LOWEST)/.installed: pyproject.toml $(VENV)/.has-lint
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct --editable ".[test]"
	@touch $@
