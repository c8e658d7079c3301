PYTHON ?= python3
BIN := .venv/bin
# uv installs in a fraction of pip's time. Bytecode is compiled once, since every test process imports JAX.
INSTALL := $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python

.PHONY: demo test lint benchmarks experiments gpu-check

demo: .venv/installed
	$(BIN)/jaxseason sweep malaria_immunity:persistence --vary alpha_n=0.1:0.9:200 --vary d_v=0.03:0.12:200 \
		-o demo.nc --plot demo.png

test: .venv/installed-for-tests
	$(BIN)/python -m pytest -n auto --dist loadfile $(ARGS)

lint: .venv/installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: .venv/installed
	$(BIN)/python -m benchmarks.speed $(ARGS)

experiments: .venv/installed-for-tests
	$(BIN)/python -m experiments $(ARGS)

# An environment of its own, since JAX for CUDA takes 3 GB. It needs no GPU.
gpu-check: .venv-gpu/installed
	.venv-gpu/bin/python -m benchmarks.gpu_check $(ARGS)

.venv-gpu/installed: pyproject.toml | $(BIN)/uv
	$(BIN)/uv venv --quiet --allow-existing --python $(BIN)/python .venv-gpu
	$(BIN)/uv pip install --quiet --python .venv-gpu/bin/python --editable '.[cuda]'
	touch $@

$(BIN)/uv:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv

.venv/installed: pyproject.toml | $(BIN)/uv
	$(INSTALL) --editable .
	touch $@

.venv/installed-for-tests: pyproject.toml | $(BIN)/uv
	$(INSTALL) --editable '.[test]'
	touch $@ .venv/installed
