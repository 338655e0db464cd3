PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test test-slow lint bench bench-qm9

demo: $(VENV)/.molecules
	$(BIN)/eqlayers-train $(ARGS)

test: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 $(ARGS)

test-slow: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 -m slow $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.linear
	$(BIN)/python -m benchmarks.high_rank

bench-qm9: $(VENV)/.molecules
	$(BIN)/python -m benchmarks.qm9 $(ARGS)

# torch comes first, at its pinned version, so that no other package picks a build.
$(VENV)/.torch: constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) $$(grep '^torch==' constraints.txt)
	touch $@

$(VENV)/.molecules $(VENV)/.bench: $(VENV)/.%: $(VENV)/.torch pyproject.toml
	$(INSTALL) --editable ".[$*]"
	touch $@

$(VENV)/.dev: $(VENV)/.torch pyproject.toml
	$(INSTALL) --editable ".[molecules,dev]"
	touch $@
