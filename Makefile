PYTHON ?= python3
UV := $(or $(shell command -v uv),.tools/bin/uv)

.PHONY: demo test lint install

demo: install
	@.venv/bin/stationd-sim demo $(ARGS)

test: install $(if $(shell command -v npm),tests/ocpp/node_modules)
	.venv/bin/pytest -n 4 --dist worksteal $(ARGS)

lint: install
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

install: $(UV)
	@$(UV) sync --quiet --frozen --all-extras

tests/ocpp/node_modules: tests/ocpp/package-lock.json
	npm ci --silent --no-audit --no-fund --prefix tests/ocpp

.tools/bin/uv:
	@echo "Installing into .venv; the first time takes a minute."
	@$(PYTHON) -m venv .tools || { echo "This needs Python's venv module (Debian: python3-venv)." >&2; exit 1; }
	@.tools/bin/pip install --quiet uv
