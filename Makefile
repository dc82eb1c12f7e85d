PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
QUICK := tests/core tests/smc tests/observers tests/statespace tests/promises tests/inspection
SLOW := compiled or cuda or True or test_gradients or test_whole_step or test_long or any_model \
	or awkward_models or test_smoothing or test_moves or test_properties or test_automatic

.PHONY: demo test quick lint

demo: $(READY)
	$(BIN)/torchflow demo

# Some thirty processes import the package, and would each compile it where bytecode is not kept.
test: $(READY)
	$(BIN)/python -m compileall -q torchflow experiments
	$(BIN)/pytest -q -n 2 --dist worksteal -rfEs

# The driver, the filter's parts and the promises, mostly eager. It is for use between commits.
quick: $(READY)
	$(BIN)/pytest -q -n 2 --dist worksteal -x $(QUICK) -k "not ($(SLOW))"

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e '.[dev]'
	touch $@
