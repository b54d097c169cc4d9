PYTHON ?= python3
BIN := .venv/bin
BENCHMARKS ?= sarima rbfn evolution wavelets reading accuracy robustness scaling fleet

.PHONY: demo test lint bench install

demo: .venv/.ready
	$(BIN)/rollcast backtest sample

install: .venv/.ready

test: .venv/.dev-ready
	$(BIN)/pytest -q -n 2 --dist loadfile

lint: .venv/.dev-ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.dev-ready .venv-peers/.ready
	@for name in $(BENCHMARKS); do \
		echo "== $$name"; \
		OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.$$name || exit 1; \
	done

.venv/.ready: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit("rollcast needs Python 3.11 or later: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	@echo "Installing into .venv. The first time, this takes a few minutes."
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e .
	@touch $@

.venv/.dev-ready: .venv/.ready
	$(BIN)/pip install --quiet -c constraints.txt -e '.[dev]'
	@touch $@

# The peers hold pandas back, so they get an environment of their own.
.venv-peers/.ready: benchmarks/peers/requirements.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install --quiet -r $<
	@touch $@
