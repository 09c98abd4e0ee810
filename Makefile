PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 8 --dist worksteal

.PHONY: demo quick test lint docs

demo: $(VENV)/app.stamp
	$(BIN)/bids-mixmod-example demo/data
	$(BIN)/bids-mixmod demo/data demo/out participant
	$(BIN)/bids-mixmod demo/data demo/out group
	@echo
	@echo "The results are in demo/out. Open demo/out/sub-01.html and demo/out/group.html."

quick: $(VENV)/test.stamp
	$(PYTEST) -m "not slow"

test: $(VENV)/test.stamp
	$(PYTEST)

lint: $(VENV)/lint.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/hadolint Dockerfile

docs: $(VENV)/docs.stamp
	$(BIN)/mkdocs build --strict

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/app.stamp: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/%.stamp: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
