PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint docs gpu-check

demo: $(VENV)/installed-core
	$(BIN)/femad demo

test: $(VENV)/installed-test
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m "not slow"

test-slow: $(VENV)/installed-test
	$(BIN)/pytest --numprocesses 2 --dist loadscope -m slow

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python femad

docs: $(VENV)/installed-dev
	$(BIN)/mkdocs build --strict

# A GPU needs its own build of JAX. So an environment that has femad's requirements is used as it is.
gpu-check:
	if $(PYTHON) -c "import femad.commands" 2>/dev/null; then python=$(PYTHON); \
	else $(MAKE) $(VENV)/installed-core && python=$(BIN)/python; fi && \
	PYTHONPATH="$(CURDIR):$$PYTHONPATH" $$python benchmarks/gpu_check.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-%: pyproject.toml femad/_version.py | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter core,$*),,[$*])"
	touch $@
