PYTHON ?= python3
BIN := .venv/bin

.PHONY: install run test lint docs

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --constraint constraints.txt --editable ".[dev]"
	touch $@

run: install
	$(BIN)/python -m antn_lightning fit --config conf/vmc_4x4.yaml

test: install
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal

docs: install
	$(BIN)/python scripts/api_reference.py > docs/api.md

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
