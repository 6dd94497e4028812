PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: demo test test-all lint docs paper intervals benchmark

demo: .venv/.installed
	$(BIN)/capacc accredit rts-gmlc --by class --precision 0.001 --out results/demo

test: $(READY)
	$(BIN)/pytest -n 2 --dist loadfile -m 'not slow'

test-all: $(READY)
	THOROUGH=1 $(BIN)/pytest -n 2 --dist loadfile

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

docs: $(READY)
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict --config-file .mkdocs.yml

paper: $(READY)
	$(BIN)/python workflows/paper.py

intervals: $(READY)
	$(BIN)/python workflows/intervals.py

benchmark: $(READY) .venv-assetra/.ready .venv-riskmodels/.ready
	$(BIN)/python workflows/benchmark_study.py --against 30f0158
	$(BIN)/python workflows/benchmark_cluster.py
	$(BIN)/python workflows/benchmark.py
	$(BIN)/python workflows/benchmark_focus.py
	$(BIN)/python workflows/benchmark_focus.py --against d630ef8
	$(BIN)/python workflows/benchmark_markets.py
	$(BIN)/python workflows/benchmark_markets.py full-study --target lold=0.1
	$(BIN)/python workflows/benchmark_markets.py iso --against d630ef8
	$(BIN)/python workflows/benchmark_reading.py

# What a user needs. The tools for development are added to the same environment.
.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ .venv/.installed

# assetra pins an old xarray, so it has an environment of its own.
.venv-assetra/.ready:
	$(PYTHON) -m venv .venv-assetra
	.venv-assetra/bin/python -m pip install --quiet assetra==2026.8.12
	touch $@

# So has riskmodels, which needs pydantic 1.
.venv-riskmodels/.ready:
	$(PYTHON) -m venv .venv-riskmodels
	.venv-riskmodels/bin/python -m pip install --quiet riskmodels==2.3.0
	touch $@
