PYTHON ?= python3
BIN := .venv/bin
PYTEST := pytest -q -n 2 --dist loadfile --no-loadscope-reorder
BENCHMARKS ?= auto rani first_run sarima rbfn evolution wavelets reading database accuracy quantiles competitions weather robustness disturbances pretrained scaling fleet networks reconciling scenarios
# A commit that the benchmarks also run, to compare the working tree with: make bench BASELINE=HEAD~5
BASELINE ?= $(ROLLCAST_BASELINE)
IMAGE ?= rollcast:$(shell $(BIN)/rollcast --version | cut -d ' ' -f 2)

.PHONY: demo test test-quick test-lowest image lint docs bench install

demo: .venv/.ready
	$(BIN)/rollcast backtest sample

install: .venv/.ready

# The tests start many processes, which would each compile the source if its bytecode were not kept.
test test-quick: export PYTHONDONTWRITEBYTECODE :=
test test-quick: .venv/.dev-ready
	@$(BIN)/python -m forecasting.compiled.precompile
	$(BIN)/$(PYTEST) $(CHOSEN)

test-quick: CHOSEN := -m "not processes"

# The same tests with the lowest versions that pyproject.toml allows, and the newest of all else.
test-lowest: .venv/.ready
	$(BIN)/pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --seed --python $(BIN)/python .venv-lowest
	$(BIN)/python -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' \
		| sed -e 's/\[.*\]//' -e 's/>=/==/' > .venv-lowest/lowest.txt
	$(BIN)/uv pip install --quiet --compile-bytecode --python .venv-lowest -c .venv-lowest/lowest.txt -e '.[dev]'
	.venv-lowest/bin/$(PYTEST)

image: .venv/.ready
	docker build -f deployments/Dockerfile -t $(IMAGE) --build-arg EXTRAS="$(EXTRAS)" --build-arg CHECKPOINT="$(CHECKPOINT)" \
		--build-arg PYTHON=$$($(BIN)/python -c 'import sys; print("%d.%d" % sys.version_info[:2])') .

lint: .venv/.dev-ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.ready
	$(BIN)/python -m forecasting.study.reference > docs/keys.md

bench: export ROLLCAST_BASELINE := $(BASELINE)
bench: .venv/.chronos-ready .venv-peers/.ready
	@$(BIN)/python -m compileall -q rollcast deployments flows tasks forecasting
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

.venv/.chronos-ready: .venv/.dev-ready
	$(BIN)/pip install --quiet --no-compile -c constraints.txt -e '.[chronos]'
	@touch $@

# The peers hold pandas back, so they get an environment of their own.
.venv-peers/.ready: benchmarks/peers/requirements.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install --quiet -r $<
	@touch $@
