PYTHON ?= python3
BIN := .venv/bin
# Options for every study, such as ARGS="--recipe small --set data.root=DIR".
ARGS ?=
STUDY ?= search_spaces/aux_decoders.yaml
STUDIES ?= aux_decoders filters losses label_ratios
WORKSPACE ?= .

.PHONY: study paper test test-slow test-gpu lint docs seal

study: .venv/installed
	$(BIN)/python -m eln_study.run $(STUDY) --workspace "$(WORKSPACE)" $(ARGS)

# Status 1 means that some trials failed; the tables then show the smaller n.
paper: .venv/installed
	$(BIN)/python -m eln_study.run $(STUDIES:%=search_spaces/%.yaml) --workspace "$(WORKSPACE)" $(ARGS) \
		|| [ $$? -eq 1 ]
	$(BIN)/python -m eln_study paper --workspace "$(WORKSPACE)"

test: .venv/installed-dev
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow and not gpu"

test-slow: .venv/installed-dev
	$(BIN)/python -m pytest -n 2 --dist loadfile -m slow

test-gpu: .venv/installed-dev
	$(BIN)/python -m pytest -rs tests/gpu

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/hadolint Dockerfile

docs: .venv/installed
	$(BIN)/python -m docs.build.reference
	$(BIN)/python -m docs.build.evidence
	$(BIN)/python -m docs.build.pictures

seal: .venv/installed-dev
	$(BIN)/python tests/method.py

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --constraint constraints.txt --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/python -m pip install --constraint constraints.txt --editable ".[dev]"
	touch $@
